//! `emulator run` as a container for a command, and `check` on what it can stage.

use std::fs;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Stdio};

use crate::desk::{Desk, Way};

fn desk() -> Desk {
    Desk::new(Way::Drivers, &["yk5"])
}

/// Starts a run that idles, and waits until it does. Returns its work directory too.
fn idle(desk: &Desk) -> (Child, BufReader<ChildStdout>, String) {
    let script = "exec keyrig emulator run tray -- sh -c 'echo $UMOCKDEV_DIR; exec sleep 600'";
    let mut run = desk
        .command(script)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut out, mut work) = (BufReader::new(run.stdout.take().unwrap()), String::new());
    out.read_line(&mut work).unwrap();
    (run, out, work.trim_end().into())
}

#[test]
fn the_exit_status_and_stdin_pass_through() {
    let desk = desk();
    desk.shown(42, "exit 42");
    desk.sh(143, "keyrig emulator run tray -- sh -c 'kill $$'");
    assert_eq!(
        desk.sh(0, "echo ping | keyrig emulator run tray -- cat")
            .out,
        "ping\n"
    );
    desk.sh(3, "keyrig emulator run tray -- no-such-program")
        .has(&["cannot run no-such-program"]);
    desk.sh(1, "keyrig emulator helper -- cards . tray")
        .has(&["only `emulator run`"]);
}

#[test]
fn the_command_cannot_kill_a_process_outside() {
    let desk = desk();
    // The bystander leads a process group of this test's own, which the run then joins.
    let mut bystander = desk
        .command("exec sleep 600")
        .process_group(0)
        .spawn()
        .unwrap();
    let id = bystander.id();
    let script = format!("keyrig emulator run tray -- sh -c 'kill -9 {id} || kill -9 0'");
    let status = desk
        .command(&script)
        .process_group(id as i32)
        .stderr(Stdio::null())
        .status();
    let survived = bystander.try_wait().unwrap().is_none();
    bystander.kill().unwrap();
    bystander.wait().unwrap();
    assert_eq!((status.unwrap().code(), survived), (Some(137), true));
}

#[test]
fn a_signal_reaches_the_command_and_nothing_is_left() {
    let desk = desk();
    let (mut run, _out, work) = idle(&desk);
    assert!(fs::exists(&work).unwrap());
    desk.sh(0, &format!("kill {}", run.id()));
    assert_eq!(run.wait().unwrap().code(), Some(143));
    assert!(!fs::exists(&work).unwrap());
}

#[test]
fn kill_9_ends_the_command_and_pcscd_too() {
    let desk = desk();
    let (mut run, mut out, work) = idle(&desk);
    let mut err = run.stderr.take().unwrap();
    run.kill().unwrap();
    run.wait().unwrap();
    // The command holds stdout, and each helper stderr, for as long as it lives.
    assert_eq!(out.read_to_end(&mut Vec::new()).unwrap(), 0);
    err.read_to_end(&mut Vec::new()).unwrap();
    let probe = format!(
        "until PCSCLITE_CSOCK_NAME={work}/pcsc/pcscd/pcscd.comm python3 -c \"$GONE\"; do :; done"
    );
    let gone = "from smartcard import scard; exit(not scard.SCardEstablishContext(0)[0])";
    let mut wait = desk.command("timeout 60 sh -c \"$PROBE\"");
    assert!(
        wait.env("PROBE", probe)
            .env("GONE", gone)
            .status()
            .unwrap()
            .success()
    );
    fs::remove_dir_all(work).unwrap();
}

#[test]
fn an_ordinary_user_needs_only_user_namespaces() {
    let desk = desk();
    let script = "./keyrig emulator run tray -- sh -c 'id -u; ./keyrig check'";
    fs::copy(env!("CARGO_BIN_EXE_keyrig"), desk.path("keyrig")).unwrap();
    let (user, lower) = match fs::metadata(desk.path("keyrig")).unwrap().uid() {
        0 => (
            65534,
            "chown -R 65534 .; setpriv --reuid 65534 --regid 65534 --clear-groups",
        ),
        own => (own, ""),
    };
    let allowed = format!("{lower} unshare --map-root-user --pid --fork --mount-proc --net true");
    match desk.command(&allowed).status().unwrap().success() {
        true => desk
            .sh(0, &format!("{lower} {script}"))
            .has(&[&format!("{user} YubiKey 5 NFC 1 in usb:1-1: ok")]),
        false => desk
            .sh(3, &format!("{lower} {script}"))
            .has(&["cannot make namespaces", "--emulated"]),
    };
}

#[test]
fn check_names_each_reason_for_an_unseen_key() {
    let desk = desk();
    desk.shown(3, "PCSCLITE_CSOCK_NAME=$PWD/none keyrig check")
        .has(&["pcscd, is not running", "pcscd.socket"]);
    desk.shown(3, "python3 \"$REPO/ci/interop/hold_card.py\" keyrig check")
        .has(&["holds the card", "gpgconf --kill scdaemon"]);
    // Root may open anything, so the nodes are closed to a process without that power.
    let closed = "chmod 0 $(readlink -f $UMOCKDEV_DIR/dev/hidraw*); \
        [ $(id -u) != 0 ] || lower='setpriv --bounding-set=-dac_override'; $lower keyrig";
    desk.shown(3, &format!("{closed} check"))
        .has(&["no permission to open /dev/hidraw0", "--udev-rule"]);
    desk.shown(0, &format!("{closed} oath list --serial 1"));
    desk.sh(0, "keyrig check --udev-rule")
        .has(&["ATTRS{idVendor}==\"1050\", TAG+=\"uaccess\""]);
    desk.hand("unplug", "");
    desk.keyrig(3, "check").has(&["no key is seen", "lsusb"]);
}

#[test]
fn a_key_pulled_in_mid_request_is_reported_through_the_drivers() {
    let desk = desk();
    desk.hand("fault", "--unplug-at 30");
    desk.keyrig(1, "hotp program --slot 2 --out a.pskc --plain")
        .has(&["stopped answering"]);
    desk.hand("plug", "");
    desk.hand("fault", "--manual-touch");
    let enroll = |hand| {
        format!(
            "keyrig fido enroll --domain ipa.test --user alice --no-test --no-pin 2> told &
         until grep -qs Touch told; do sleep 0.05; done
         keyrig emulator {hand} tray --serial 1
         wait $! || {{ cat told; false; }}"
        )
    };
    desk.shown(0, &enroll("touch")).has(&["passkey:"]);
    fs::remove_file(desk.path("told")).unwrap();
    desk.shown(1, &enroll("unplug")).has(&["stopped answering"]);
}

#[test]
fn a_key_and_its_card_come_back_after_being_pulled() {
    let desk = desk();
    desk.keyrig(0, "oath add alice --out a.pskc --plain");
    let script = "keyrig emulator unplug tray --serial 1
        until keyrig list | grep 'No keys'; do :; done
        keyrig emulator plug tray --serial 1
        until keyrig list | grep YubiKey; do :; done
        keyrig oath list";
    desk.shown(0, script).has(&["alice totp 30 s"]);
}

#[test]
fn old_keys_do_not_keep_each_other_busy() {
    let desk = Desk::new(Way::Drivers, &["yk5.4"; 4]);
    desk.sh(
        0,
        "for n in 1 2 3 4; do keyrig emulator fault tray --serial $n --slow-switch; done",
    );
    let checked = desk.keyrig(0, "check");
    assert_eq!(checked.out.matches(": ok").count(), 4);
}
