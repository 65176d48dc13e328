//! The tests that also run on a physical key: the one in `KEYRIG_TEST_SERIAL`.
//!
//! They use the slot in `KEYRIG_TEST_SLOT`, which must be empty, and the OATH entry `keyrig-test`,
//! and empty both again. They reset nothing and set no PIN.

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{env, fs, io};

use keyrig_device::{
    Access, AccessCode, Application, Bus, Enrollment, Error, Firmware, Hotp, Interface, Key,
    OathEntry, Settings, Slot,
};
use keyrig_emulator::Model;
use keyrig_token::{Digits, Secret, Token};

use crate::{Bench, assert_fails, pin, rfc_secret};

struct Subject {
    key: Key,
    slot: Slot,
    _bench: Option<Bench>,
    _alone: MutexGuard<'static, ()>,
}

impl Subject {
    fn new() -> Self {
        static TURN: Mutex<()> = Mutex::new(());
        let _alone = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let Ok(serial) = env::var("KEYRIG_TEST_SERIAL") else {
            let bench = Bench::new(Model::Yk5);
            let (key, _bench) = (bench.key(), Some(bench));
            return Self {
                key,
                slot: Slot::Two,
                _bench,
                _alone,
            };
        };
        let slot = env::var("KEYRIG_TEST_SLOT").expect("KEYRIG_TEST_SLOT names the slot, 1 or 2");
        Self {
            key: usb().find(serial.parse().unwrap()).unwrap(),
            slot: Slot::from_number(slot.parse().unwrap()).unwrap(),
            _bench: None,
            _alone,
        }
    }

    /// What the key types, less the Enter. `KEYRIG_TEST_TOUCH` may name a command that touches it.
    fn touch(&self) -> String {
        let typed = self
            .key
            .emulate_touch(self.slot)
            .unwrap()
            .unwrap_or_else(|| {
                let Ok(finger) = env::var("KEYRIG_TEST_TOUCH") else {
                    eprintln!("Touch {} for slot {}.", self.key, self.slot);
                    return io::stdin().lines().next().unwrap().unwrap();
                };
                let output = Command::new("sh").args(["-c", &finger]).output().unwrap();
                String::from_utf8(output.stdout).unwrap()
            });
        typed.trim_end().into()
    }

    /// Whether the key has `application`. Only a physical key may lack it.
    fn has(&self, application: Application) -> bool {
        let checked = self.key.require(application);
        checked
            .as_ref()
            .inspect_err(|error| eprintln!("not tested: {error}"))
            .is_ok()
    }
}

#[cfg(feature = "usb")]
fn usb() -> Bus {
    Bus::usb()
}

#[cfg(not(feature = "usb"))]
fn usb() -> Bus {
    panic!("a physical key needs --features usb")
}

#[test]
fn a_slot_types_the_codes_of_rfc_4226_from_its_first_counter() {
    let subject = Subject::new();
    let (key, slot) = (&subject.key, subject.slot);
    let hid_only = (Firmware(4, 0, 0)..Firmware(5, 3, 0)).contains(&key.info().firmware);
    let second = if hid_only {
        Interface::Otp
    } else {
        Interface::Ccid
    };
    let cases = [
        (Interface::Otp, Digits::SIX, 0, ["755224", "287082"]),
        (second, Digits::EIGHT, 16, ["22186581", "94447589"]),
    ];
    for (interface, digits, counter, codes) in cases {
        let hotp = Hotp::new(&rfc_secret(), digits, counter).unwrap();
        let slots = || key.slots_over(interface).unwrap();
        slots().program(slot, &hotp, &Access::default()).unwrap();
        let typed = [subject.touch(), subject.touch()];
        key.slots().unwrap().delete(slot, None).unwrap();
        assert_eq!(typed, codes, "over {interface}");
    }
}

#[test]
fn an_access_code_guards_a_slot() {
    let subject = Subject::new();
    let (slots, slot) = (|| subject.key.slots().unwrap(), subject.slot);
    let code = AccessCode::new(Secret::new(vec![1, 2, 3, 4, 5, 6])).unwrap();
    let guard = Access {
        current: None,
        new: Some(code.clone()),
    };
    let hotp = Hotp::new(&rfc_secret(), Digits::SIX, 0).unwrap();
    slots().program(slot, &hotp, &guard).unwrap();

    let wrong = AccessCode::new(Secret::new(vec![9; 6])).unwrap();
    assert_fails!(slots().delete(slot, None), Error::Refused { .. });
    assert_fails!(slots().delete(slot, Some(&wrong)), Error::Refused { .. });
    assert_fails!(
        slots().update(slot, Settings::default(), &guard),
        Error::Refused { .. }
    );
    let keep = Access {
        current: Some(code.clone()),
        ..guard
    };
    slots().update(slot, Settings::default(), &keep).unwrap();
    let typed = subject.touch();
    slots().delete(slot, Some(&code)).unwrap();
    assert_eq!(typed, "755224");
    assert!(!slots().is_programmed(slot));
}

#[test]
fn an_oath_entry_gives_the_codes_of_rfc_4226() {
    let subject = Subject::new();
    if !subject.has(Application::Oath) {
        return;
    }
    let mut oath = subject.key.oath().unwrap();
    let entry = OathEntry::new("keyrig-test", &Token::hotp(rfc_secret(), Digits::SIX, 1)).unwrap();
    oath.add(&entry).unwrap();
    assert_fails!(oath.add(&entry), Error::EntryExists { .. });
    let codes = [0; 2].map(|_| oath.code("keyrig-test", 0).unwrap());
    oath.delete("keyrig-test").unwrap();
    assert_eq!(codes, ["287082", "359152"]);
}

#[test]
fn a_new_passkey_signs() {
    let subject = Subject::new();
    if !subject.has(Application::Fido2) {
        return;
    }
    let file = env::var("KEYRIG_TEST_PIN_FILE")
        .ok()
        .filter(|_| subject._bench.is_none());
    let pin = file.map(|file| pin(fs::read_to_string(file).unwrap().trim_end()));
    let touch = || eprintln!("Touch {}.", subject.key);
    let mut fido = subject.key.fido().unwrap();
    let wanted = Enrollment::new("keyrig.test", "keyrig-test").unwrap();
    let made = fido.enroll(&wanted, pin.as_ref(), &touch).unwrap();
    assert_eq!(made.aaguid, fido.info().unwrap().aaguid);
    fido.verify("keyrig.test", &made.mapping, pin.as_ref(), &touch)
        .unwrap();
}
