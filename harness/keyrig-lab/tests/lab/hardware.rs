//! `--hardware` through the real USB code, on a key that `keyrig emulator run` shows as hidraw.

use std::io::{Read, Write};
use std::process::{Command, Stdio};

use keyrig_device::{Bus, Pin, Slot};
use keyrig_emulator::{Model, Tray};
use keyrig_token::SecretText;

use crate::{KEYRIG_LAB, Ran, keyrig, lab};

const SERIAL: u32 = 31_000_001;

#[test]
#[ignore = "needs a container engine"]
fn a_physical_key_is_asked_for_touched_and_left_empty() {
    lab(&["build"]).ends(0);
    let folder = tempfile::tempdir().unwrap();
    let tray = Tray::create(folder.path().join("tray"), Model::Yk5, SERIAL, 1).unwrap();
    let key = Bus::tray(tray.clone()).find(SERIAL).unwrap();
    key.fido()
        .unwrap()
        .set_pin(&Pin::new(&SecretText::new("31415926".into())).unwrap())
        .unwrap();
    std::fs::write(folder.path().join("pin"), "31415926\n").unwrap();
    let line = format!(
        "'{KEYRIG_LAB}' run replay-through-the-kdc passkey-pam --hardware {SERIAL} --pin-file pin"
    );
    let command = |words: &[&str]| {
        let mut command = Command::new(keyrig());
        command
            .current_dir(&folder)
            .args(["emulator", "run", "tray", "--"])
            .args(words);
        command
    };

    // Without a terminal nobody can consent.
    assert!(
        Ran::of(&mut command(&["sh", "-c", &line]), "y\n")
            .ends(2)
            .stderr
            .contains("was not granted")
    );

    let mut terminal = command(&[
        "script",
        "--quiet",
        "--return",
        "--command",
        &line,
        "/dev/null",
    ]);
    let mut run = terminal
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut keyboard, screen) = (run.stdin.take().unwrap(), run.stdout.take().unwrap());
    let (mut shown, mut touches) = (String::new(), 0);
    for byte in std::io::BufReader::new(screen).bytes() {
        shown.push(byte.unwrap().into());
        if shown.ends_with("It is empty. [y/N] ") {
            keyboard.write_all(b"y\n").unwrap();
        } else if shown.ends_with("until it types a code:") {
            touches += 1;
            keyboard
                .write_all(tray.touch(SERIAL, 2).unwrap().as_bytes())
                .unwrap();
        }
    }
    assert!(
        run.wait().unwrap().success() && shown.contains("2 passed, 0 failed"),
        "{shown}"
    );
    assert_eq!((touches, shown.matches("when it blinks").count()), (1, 2));
    let slots = key.slots().unwrap();
    assert_eq!(
        [Slot::One, Slot::Two].map(|slot| slots.is_programmed(slot)),
        [true, false]
    );
}
