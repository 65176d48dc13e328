//! Keys on an NFC reader.

use keyrig_device::{Access, AccessCode, Enrollment, Error, Hotp, Slot};
use keyrig_emulator::{Fault, Model};
use keyrig_token::Digits;

use crate::{Bench, SERIAL, assert_fails, pin, rfc_secret};

fn on_reader(model: Model) -> Bench {
    let bench = Bench::new(model);
    bench.tray.plug_nfc(SERIAL).unwrap();
    bench
}

fn hotp(counter: u64) -> Hotp {
    Hotp::new(&rfc_secret(), Digits::SIX, counter).unwrap()
}

fn guarded() -> Access {
    Access {
        current: None,
        new: Some(AccessCode::random()),
    }
}

fn typed(bench: &Bench) -> Option<String> {
    bench.tray.plug(SERIAL).unwrap();
    bench.tray.touch(SERIAL, 2).ok()
}

#[test]
fn old_firmware_is_read_afresh_after_each_write() {
    let bench = on_reader(Model::Yk54);
    let (slots, none) = (|| bench.key().slots().unwrap(), Access::default());
    let guard = guarded();
    slots().program(Slot::Two, &hotp(16), &guard).unwrap();
    assert_fails!(
        slots().program(Slot::Two, &hotp(0), &none),
        Error::Occupied { .. }
    );
    assert_fails!(slots().delete(Slot::Two, None), Error::Refused { .. });
    slots().delete(Slot::Two, guard.new.as_ref()).unwrap();
    assert_fails!(slots().delete(Slot::Two, None), Error::Empty { .. });
    slots().program(Slot::Two, &hotp(16), &none).unwrap();
    slots().replace(Slot::Two, &hotp(0), &none).unwrap();
    slots().delete(Slot::One, None).unwrap();
    assert_eq!(typed(&bench).unwrap(), "755224\n");
}

#[test]
fn a_lost_write_is_never_taken_for_done() {
    for model in [Model::Yk5, Model::Yk54, Model::Neo] {
        let bench = on_reader(model);
        bench.inject(Fault::LoseWrite);
        let mut slots = bench.key().slots().unwrap();
        assert_fails!(
            slots.program(Slot::Two, &hotp(0), &Access::default()),
            Error::WriteLost { .. } | Error::Unconfirmed { .. }
        );
        assert_eq!(typed(&bench), None, "{model}");
    }
}

#[test]
fn a_reader_that_cannot_restart_a_key_costs_no_secret_and_hides_none() {
    let bench = on_reader(Model::Yk54);
    bench.inject(Fault::SteadyField);
    let slots = || bench.key().slots().unwrap();
    let written = slots().program(Slot::Two, &hotp(0), &guarded());
    assert!(!written.unwrap_err().changed_nothing());
    assert_fails!(bench.key().slots(), Error::StaleSlots { .. });
    bench.tray.replug(SERIAL).unwrap();
    assert!(slots().is_programmed(Slot::Two));
    assert_eq!(typed(&bench).unwrap(), "755224\n");
}

#[test]
fn a_passkey_is_tested_though_a_power_up_gives_one_touch() {
    let (wanted, pin) = (Enrollment::new("ipa.test", "alice").unwrap(), pin("409172"));
    for steady in [false, true] {
        let bench = on_reader(Model::Yk5);
        if steady {
            bench.inject(Fault::SteadyField);
        }
        let mut fido = bench.key().fido().unwrap();
        fido.set_pin(&pin).unwrap();
        let made = fido.enroll(&wanted, Some(&pin), &|| {}).unwrap();
        (fido.verify("ipa.test", &made.mapping, Some(&pin), &|| {})).unwrap();
        match steady {
            true => assert_fails!(
                fido.enroll(&wanted, Some(&pin), &|| {}),
                Error::NoTouch { .. }
            ),
            false => drop(fido.enroll(&wanted, Some(&pin), &|| {}).unwrap()),
        }
    }
}

#[test]
fn a_restricted_key_is_named_as_that_until_it_has_been_on_usb() {
    for from_reader in [false, true] {
        let bench = if from_reader { on_reader } else { Bench::new }(Model::Yk5);
        bench.inject(Fault::LoseWrite);
        assert_fails!(bench.key().restrict_nfc(), Error::WriteLost { .. });
        bench.key().restrict_nfc().unwrap();
        bench.tray.plug_nfc(SERIAL).unwrap();
        assert_fails!(bench.bus.find(SERIAL), Error::NfcRestricted { .. });
        let problems = &bench.bus.survey().unwrap()[0].problems;
        assert!(matches!(problems[..], [Error::NfcRestricted { .. }]));
        bench.tray.plug(SERIAL).unwrap();
        bench.tray.plug_nfc(SERIAL).unwrap();
        assert!(!bench.key().info().nfc_restricted);
    }
    for model in [Model::Yk54, Model::Generic] {
        assert_fails!(
            Bench::new(model).key().restrict_nfc(),
            Error::Unsupported { .. }
        );
    }
    Bench::new(Model::Bio).key().restrict_nfc().unwrap();
}
