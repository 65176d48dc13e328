//! What differs by model or by history: resets, PIN lengths, chains, signs of use, and the lock.

use std::cell::RefCell;
use std::time::Duration;

use keyrig_device::{
    Access, Attestation, Enrollment, Error, Hotp, Interface, OathEntry, Policy, Prompt, Sign, Slot,
    Trust,
};
use keyrig_emulator::{
    self as emulator, ATTESTATION_INTERMEDIATES, ATTESTATION_ROOT, Fault, Model,
};
use keyrig_token::{Advice, Digits, Token};

use crate::{Bench, SERIAL, assert_fails, pin, rfc_secret, text};

fn alice() -> Enrollment {
    Enrollment::new("ipa.test", "alice").unwrap()
}

/// What a reset asks for, and whether it ends well.
fn reset(bench: &Bench) -> (Vec<Prompt>, Result<(), Error>) {
    let (key, asked) = (bench.key(), RefCell::new(Vec::new()));
    let result = key.reset_fido(Duration::from_secs(60), &|prompt| {
        asked.borrow_mut().push(prompt);
        if prompt == Prompt::Replug {
            assert!(key.emulate_replug().unwrap());
        }
    });
    (asked.take(), result.map(drop))
}

#[test]
fn a_reset_asks_for_the_touch_that_the_key_wants_and_ends_its_passkeys() {
    let bench = Bench::new(Model::Yk58);
    let made = bench.key().fido().unwrap().enroll(&alice(), None, &|| {});
    let mapping = made.unwrap().mapping;
    let holds = || {
        bench
            .key()
            .fido()
            .unwrap()
            .holds("ipa.test", &mapping)
            .unwrap()
    };
    assert!(holds());
    assert_eq!(reset(&bench).0, [Prompt::Replug, Prompt::Touch]);
    assert!(!holds());
    bench.inject(Fault::LongTouchReset);
    assert_eq!(reset(&bench).0, [Prompt::Replug, Prompt::Hold]);
}

#[test]
fn a_reset_that_the_key_would_refuse_is_not_begun() {
    let bench = Bench::new(Model::Yk58);
    bench.inject(Fault::ResetOverUsbOnly);
    reset(&bench).1.unwrap();
    bench.tray.plug_nfc(SERIAL).unwrap();
    assert!(
        matches!(reset(&bench), (asked, Err(Error::ResetElsewhere { .. })) if asked.is_empty())
    );
    bench.tray.clear_faults(SERIAL).unwrap();
    reset(&bench).1.unwrap();

    let bench = Bench::new(Model::Bio);
    bench.inject(Fault::ResetBlocked);
    assert!(matches!(reset(&bench), (asked, Err(Error::ResetBlocked { .. })) if asked.is_empty()));
    assert_fails!(
        bench.key().fido().unwrap().reset(&|| {}),
        Error::ResetBlocked { .. }
    );
}

#[test]
fn a_bio_key_gets_no_pin_or_minimum_past_its_maximum() {
    let bench = Bench::new(Model::Bio);
    let mut fido = bench.key().fido().unwrap();
    assert_fails!(
        fido.set_pin(&pin("409172635")),
        Error::PinTooLong { most: 8, .. }
    );
    let mut policy = Policy::default();
    policy.min_length = Some(9);
    assert_fails!(fido.set_policy(None, policy), Error::PinTooLong { .. });
    fido.set_pin(&pin("40917263")).unwrap();
}

#[test]
fn firmware_5_8_attests_through_intermediates_and_takes_fido_on_its_card() {
    let bench = Bench::new(Model::Yk58);
    let mut fido = bench.key().fido_over(Interface::Ccid).unwrap();
    let roots = Trust::default()
        .with_roots(ATTESTATION_ROOT.as_bytes())
        .unwrap();
    let whole = (roots.clone()).with_intermediates(ATTESTATION_INTERMEDIATES.as_bytes());
    let mut enroll = |trust| fido.enroll(&alice().with_trust(trust), None, &|| {});
    assert_fails!(enroll(roots), Error::Untrusted { reason, .. } if reason.contains("intermediate B"));
    assert_eq!(
        enroll(whole.unwrap()).unwrap().attestation,
        Attestation::Trusted
    );

    bench.inject(Fault::SwitchedOff(emulator::Interface::Ccid));
    assert_fails!(
        bench.key().fido_over(Interface::Ccid),
        Error::Unsupported { .. }
    );
    assert_fails!(
        Bench::new(Model::Yk5).key().fido_over(Interface::Ccid),
        Error::Unsupported { .. }
    );
}

#[test]
fn a_yubikey_4_without_its_keyboard_has_otp_switched_off() {
    let bench = Bench::new(Model::Yk4);
    bench.inject(Fault::SwitchedOff(emulator::Interface::Otp));
    assert_fails!(
        bench.key().slots(),
        error @ Error::SwitchedOff { .. } if error.help().unwrap().contains("config mode")
    );
}

#[test]
fn no_model_leaves_the_factory_with_a_sign_of_use_and_each_use_shows() {
    for &model in Model::ALL {
        assert_eq!(
            Bench::new(model).key().signs_of_use().unwrap(),
            [],
            "{model}"
        );
    }
    let bench = Bench::new(Model::Yk5);
    let key = bench.key();
    let hotp = Hotp::new(&rfc_secret(), Digits::SIX, 0).unwrap();
    (key.slots()
        .unwrap()
        .program(Slot::Two, &hotp, &Access::default()))
    .unwrap();
    let entry = OathEntry::new("alice", &Token::hotp(rfc_secret(), Digits::SIX, 0)).unwrap();
    key.oath().unwrap().add(&entry).unwrap();
    let resident = alice().with_discoverable(true);
    key.fido().unwrap().enroll(&resident, None, &|| {}).unwrap();
    use Sign::*;
    assert_eq!(
        key.signs_of_use().unwrap(),
        [SlotTwo, OathEntries, Passkeys]
    );
    key.oath()
        .unwrap()
        .set_password(Some(&text("secret")))
        .unwrap();
    key.fido().unwrap().set_pin(&pin("409172")).unwrap();
    assert_eq!(
        key.signs_of_use().unwrap(),
        [SlotTwo, OathPassword, Pin, Passkeys]
    );
}

#[test]
fn a_lock_holds_one_key_across_a_replug_until_dropped() {
    let bench = Bench::new(Model::Yk5);
    bench.tray.add(Model::Yk5, SERIAL + 1, 1).unwrap();
    let lock = |serial| bench.bus.find(serial).unwrap().lock(Duration::ZERO);
    let held = lock(SERIAL).unwrap();
    bench.replug();
    assert_fails!(lock(SERIAL), Error::InUse { .. });
    drop(lock(SERIAL + 1).unwrap());
    drop(held);
    drop(lock(SERIAL).unwrap());
}
