//! The self-test: what it finds, and what it leaves, however it ends.

use std::cell::Cell;
use std::num::NonZeroU32;

use keyrig_device::selftest::{
    Allowed, Check, Hands, OATH_PASSWORD, Outcome, PINS, Report, Selftest,
};
use keyrig_device::{Access, AccessCode, Enrollment, Error, Hotp, Key, OathEntry, Prompt, Slot};
use keyrig_emulator::{Fault, Model};
use keyrig_token::{Digits, Secret, Token};

use crate::{Bench, SERIAL, pin, rfc_secret, text};

const ALL: Allowed = Allowed {
    swap: true,
    layout: true,
    oath_reset: true,
    fido_reset: true,
    restrict_nfc: true,
};

/// Hands that do `after` each check, and stop when it says so.
struct Script<'a, F> {
    bench: &'a Bench,
    after: F,
    done: Cell<usize>,
    stop: Cell<bool>,
}

impl<F: Fn(usize) -> bool> Hands for Script<'_, F> {
    fn typed(&self, key: &Key, slot: Slot) -> Option<String> {
        key.emulate_touch(slot).ok()?
    }

    fn ask(&self, key: &Key, prompt: Prompt) {
        if prompt == Prompt::Replug {
            // The test would wait a minute for a key that is pulled as it comes back.
            self.bench.tray.clear_faults(SERIAL).unwrap();
            key.emulate_replug().unwrap();
        }
    }

    fn tell(&self, _: &Check) {
        self.done.set(self.done.get() + 1);
        self.stop
            .set(self.stop.get() | (self.after)(self.done.get()));
    }

    fn wants_to_stop(&self) -> bool {
        self.stop.get()
    }
}

fn play(bench: &Bench, test: Selftest, after: impl Fn(usize) -> bool) -> Report {
    let (done, stop) = Default::default();
    let report = test.run(&Script {
        bench,
        after,
        done,
        stop,
    });
    assert!(
        !format!("{report:?}").contains(&SERIAL.to_string()),
        "{report:#?}"
    );
    report
}

fn run(bench: &Bench, allowed: Allowed, after: impl Fn(usize) -> bool) -> Report {
    play(bench, Selftest::new(bench.key(), allowed).unwrap(), after)
}

fn named(report: &Report, result: Outcome) -> Vec<&str> {
    let checks = report.checks.iter().filter(|check| check.result == result);
    checks.map(|check| check.name.as_str()).collect()
}

#[track_caller]
fn assert_as_new(bench: &Bench) {
    let key = bench.key();
    assert_eq!(key.signs_of_use().unwrap(), []);
    assert!(!key.info().nfc_restricted);
    bench.tray.plug(SERIAL).unwrap();
    if bench.key().slots().is_ok() {
        // The factory's Yubico OTP, whose public id is the serial.
        assert!(
            bench
                .tray
                .touch(SERIAL, 1)
                .unwrap()
                .starts_with("cccccbebdtcb")
        );
    }
}

#[test]
fn it_passes_on_a_reader_too_and_leaves_nothing() {
    for model in [Model::Yk58, Model::Yk54, Model::Neo, Model::Fips] {
        let bench = Bench::new(model);
        bench.tray.plug_nfc(SERIAL).unwrap();
        let report = run(&bench, ALL, |_| false);
        assert!(report.passed && report.nfc, "{report:#?}");
        assert_as_new(&bench);
    }
}

#[test]
fn it_finds_a_reader_that_cannot_restart_an_old_key() {
    let bench = Bench::new(Model::Yk54);
    bench.tray.plug_nfc(SERIAL).unwrap();
    bench.inject(Fault::SteadyField);
    let report = run(&bench, Allowed::default(), |_| false);
    assert!(named(&report, Outcome::Failed).contains(&"program a slot"));
    bench.replug();
    assert_as_new(&bench);
}

#[test]
fn a_key_in_use_keeps_all_that_it_holds() {
    let bench = Bench::new(Model::Yk5);
    let (key, own, password) = (bench.key(), pin("739105"), text("her own"));
    let hotp = Hotp::new(&rfc_secret(), Digits::SIX, 0).unwrap();
    (key.slots()
        .unwrap()
        .program(Slot::Two, &hotp, &Access::default()))
    .unwrap();
    let entry = OathEntry::new("alice", &Token::hotp(rfc_secret(), Digits::SIX, 0)).unwrap();
    key.oath().unwrap().add(&entry).unwrap();
    key.oath().unwrap().set_password(Some(&password)).unwrap();
    let mut fido = key.fido().unwrap();
    fido.set_pin(&own).unwrap();
    let wanted = Enrollment::new("ipa.test", "alice")
        .unwrap()
        .with_discoverable(true);
    fido.enroll(&wanted, Some(&own), &|| {}).unwrap();
    let passkeys = fido.list(&own).unwrap();

    let with = |pin, password| {
        let test = Selftest::new(bench.key(), Allowed::default()).unwrap();
        play(&bench, test.with_secrets(pin, password), |_| false)
    };
    assert!(named(&with(None, None), Outcome::Skipped).contains(&"enroll and log in with es256"));
    let wrong = with(Some(pin("000000")), Some(text("wrong")));
    assert_eq!(
        named(&wrong, Outcome::Failed),
        ["list the entries", "present the PIN"]
    );
    assert_eq!(fido.info().unwrap().pin.tries_left, Some(7));
    let right = with(Some(own.clone()), Some(password.clone()));
    assert!(
        right.passed && named(&right, Outcome::Passed).contains(&"keep, list and delete a passkey")
    );

    assert_eq!(bench.tray.touch(SERIAL, 2).unwrap(), "755224\n");
    let mut oath = key.oath().unwrap();
    oath.unlock(&password).unwrap();
    assert_eq!(
        (oath.list().unwrap().len(), oath.code("alice", 0).unwrap()),
        (1, "755224".into())
    );
    assert_eq!(fido.list(&own).unwrap(), passkeys);
}

#[test]
fn a_key_that_misbehaves_fails_it_and_is_cleaned_up() {
    for (fault, check) in [
        (Fault::SkipFirstCode, "type 6 digits from counter 0"),
        (Fault::LoseWrite, "program a slot"),
        (Fault::WrongAccessCode, "program a slot"),
        (Fault::Full, "HOTP with SHA-1"),
        (Fault::NoTouch, "TOTP with a touch"),
    ] {
        let bench = Bench::new(Model::Yk5);
        bench.inject(fault);
        let report = run(&bench, Allowed::default(), |_| false);
        assert!(
            !report.passed && named(&report, Outcome::Failed).contains(&check),
            "{report:#?}"
        );
        bench.tray.clear_faults(SERIAL).unwrap();
        assert_as_new(&bench);
    }
}

/// Calls `case` with each check's number, from several threads.
fn at_each_check(case: impl Fn(usize) + Sync) {
    let checks = run(&Bench::new(Model::Yk5), ALL, |_| false).checks.len();
    std::thread::scope(|scope| {
        for first in 1..=4 {
            let case = &case;
            scope.spawn(move || (first..checks).step_by(4).for_each(case));
        }
    });
}

#[test]
fn stopped_or_losing_a_write_at_any_check_it_leaves_nothing() {
    at_each_check(|at| {
        let bench = Bench::new(Model::Yk5);
        let report = run(&bench, ALL, |done| {
            if done + 1 == at {
                bench.inject(Fault::LoseWrite);
            }
            done == at
        });
        assert!(!report.passed, "{report:#?}");
        if report.left.iter().any(|left| left.contains("NFC")) {
            bench.replug();
        }
        assert_as_new(&bench);
    });
}

#[test]
fn pulled_during_any_check_it_names_what_is_left_and_each_secret_is_a_public_one() {
    at_each_check(|at| {
        let bench = Bench::new(Model::Yk5);
        let packet = NonZeroU32::new(1 + (at as u32 * 17) % 60).unwrap();
        let report = run(&bench, ALL, |done| {
            if done == at {
                bench.inject(Fault::UnplugAt(packet));
            }
            done > at + 1
        });
        bench.tray.clear_faults(SERIAL).unwrap();
        bench.replug();
        let key = bench.key();
        let told = |what| {
            assert!(
                report.left.iter().any(|left| left.contains(what)),
                "{report:#?}"
            )
        };

        let mut slots = key.slots().unwrap();
        if !slots.is_programmed(Slot::One) {
            told("swapped");
            slots.swap().unwrap();
        } else if slots.is_programmed(Slot::Two) {
            told("010203040506");
            let code = AccessCode::new(Secret::new(vec![1, 2, 3, 4, 5, 6])).unwrap();
            slots.delete(Slot::Two, Some(&code)).unwrap();
        }
        let mut oath = key.oath().unwrap();
        if oath.is_locked() {
            told(OATH_PASSWORD);
            oath.unlock(&text(OATH_PASSWORD)).unwrap();
        }
        let mut fido = key.fido().unwrap();
        if fido.info().unwrap().pin.set {
            told(PINS[0]);
            match fido.check_pin(&pin(PINS[0])) {
                Err(Error::WrongPin { .. }) => fido.check_pin(&pin(PINS[1])).unwrap(),
                first => first.unwrap(),
            }
        }
    });
}
