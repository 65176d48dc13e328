//! Ports, listing, and trays from earlier versions.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{fs, thread};

use keyrig_device::{Access, Bus, Error, Hotp, Interface, Slot, Support};
use keyrig_emulator::{self as emulator, Fault, Model, Tray};
use keyrig_token::Digits;

use crate::{Bench, SERIAL, assert_fails, pin, rfc_secret};

#[test]
fn a_key_plugged_in_again_is_in_a_new_port() {
    let bench = Bench::new(Model::Yk5);
    let (key, before) = (bench.key(), bench.bus.ports().unwrap());
    bench.tray.plug(SERIAL).unwrap();
    assert_eq!(bench.bus.ports().unwrap(), before);
    bench.tray.unplug(SERIAL).unwrap();
    assert_fails!(bench.bus.find(SERIAL), Error::NotFound { .. });
    assert_fails!(bench.bus.choose(None, Interface::Otp), Error::NoKeys);
    bench.tray.plug(SERIAL).unwrap();
    assert_ne!(bench.bus.ports().unwrap(), before);
    assert_fails!(key.slots(), Error::Unplugged { .. });
}

#[test]
fn an_unreadable_key_hides_no_other() {
    let bench = Bench::new(Model::Yk5);
    bench.tray.add(Model::Yk5, SERIAL + 1, 2).unwrap();
    fs::write(
        bench.tray.path().join(format!("keys/{}.json", SERIAL + 1)),
        "{",
    )
    .unwrap();
    bench.inject(Fault::SwitchedOff(emulator::Interface::Otp));
    let found = bench.bus.survey().unwrap();
    let [off, whole, unreadable] = &found[..] else {
        panic!("{found:?}")
    };

    assert_eq!(off.info.as_ref().unwrap().otp, Support::Off);
    assert_eq!(off.interfaces, [Interface::Fido, Interface::Ccid]);
    assert!(matches!(off.problems[..], [Error::SwitchedOff { .. }]));
    assert_eq!(
        (whole.slots, whole.problems.len()),
        (Some([true, false]), 0)
    );
    assert!(unreadable.info.is_none());
    assert!(matches!(unreadable.problems[..], [Error::Tray(_)]));
    assert_fails!(
        bench.bus.choose(None, Interface::Otp),
        Error::Several { count: 3 }
    );
}

#[test]
fn the_interface_switch_of_old_firmware_is_waited_out() {
    use Interface::*;
    thread::scope(|scope| {
        let cases = [
            (Model::Yk54, Otp, Fido),
            (Model::Yk54, Fido, Otp),
            (Model::Yk4, Otp, Ccid),
            (Model::Neo, Ccid, Otp),
        ];
        for (model, from, to) in cases {
            scope.spawn(move || {
                let bench = Bench::new(model);
                bench.inject(Fault::SlowSwitch);
                let start = Instant::now();
                let key = bench.bus.find_by(SERIAL, from).unwrap();
                match to {
                    Otp => {
                        let hotp = Hotp::new(&rfc_secret(), Digits::SIX, 0).unwrap();
                        key.slots()
                            .unwrap()
                            .program(Slot::Two, &hotp, &Access::default())
                    }
                    Fido => key.fido().unwrap().info().map(drop),
                    Ccid => key.oath().unwrap().list().map(drop),
                }
                .unwrap();
                assert!(
                    start.elapsed() > Duration::from_millis(2900),
                    "{model} to {to}"
                );
            });
        }
    });
}

#[test]
fn bare_packets_reach_the_key() {
    let bench = Bench::new(Model::Yk54);
    let mut packets = bench.key().packets().unwrap();
    let mut init = [0; 64];
    init[..15].copy_from_slice(b"\xff\xff\xff\xff\x86\x00\x08a nonce!");
    packets.write(&init).unwrap();
    let reply = packets.read(Duration::from_secs(60)).unwrap().unwrap();
    assert_eq!(
        (&reply[7..15], &reply[20..23]),
        (&b"a nonce!"[..], &[5, 4, 3][..])
    );
    assert_eq!(packets.read(Duration::ZERO).unwrap(), None);
}

#[test]
fn a_tray_of_format_1_still_works() {
    let dir = tempfile::tempdir().unwrap();
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures/format-1/tray");
    let mut copy = Command::new("cp");
    assert!(
        copy.arg("-r")
            .arg(sample)
            .arg(dir.path())
            .status()
            .unwrap()
            .success()
    );
    let tray = Tray::open(dir.path().join("tray")).unwrap();
    assert_eq!(tray.serials().unwrap(), [SERIAL, SERIAL + 1]);
    assert_eq!(tray.touch(SERIAL, 2).unwrap(), "287082\n");

    let key = Bus::tray(tray).choose(None, Interface::Otp).unwrap();
    assert_fails!(
        key.slots().unwrap().delete(Slot::Two, None),
        Error::Refused { .. }
    );
    assert_eq!(key.oath().unwrap().code("alice", 0).unwrap(), "755224");
    let (mut fido, pin) = (key.fido().unwrap(), pin("409172"));
    let mapping = include_str!("format-1.mapping").parse().unwrap();
    fido.verify("ipa.example.test", &mapping, Some(&pin), &|| {})
        .unwrap();
    assert_eq!(fido.list(&pin).unwrap()[0].mapping, Some(mapping));
}
