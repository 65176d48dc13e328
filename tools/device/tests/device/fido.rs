//! PINs, policy, credentials and reset.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use keyrig_device::{Algorithm, Attestation, Enrollment, Error, Mapping, Policy, Trust};
use keyrig_emulator::{ATTESTATION_ROOT, Fault, Model};

use crate::{Bench, SERIAL, assert_fails, pin};

const DOMAIN: &str = "ipa.example.test";

fn alice() -> Enrollment {
    Enrollment::new(DOMAIN, "alice").unwrap()
}

fn test_root() -> Trust {
    Trust::default()
        .with_roots(ATTESTATION_ROOT.as_bytes())
        .unwrap()
}

#[test]
fn every_model_enrolls_in_the_algorithms_that_it_offers() {
    use Algorithm::*;
    let cases = [
        (Model::Yk5, EdDsa, Rs256),
        (Model::Yk54, Es256, Rs256),
        (Model::Fips, Es256, Rs256),
        (Model::SecurityKey, Es256, Rs256),
        (Model::Generic, Rs256, EdDsa),
    ];
    for (model, offered, lacking) in cases {
        let bench = Bench::new(model);
        let mut fido = bench.key().fido().unwrap();
        let pin = pin("40917263");
        fido.set_pin(&pin).unwrap();
        let touches = Cell::new(0);
        let touch = || touches.set(touches.get() + 1);
        let wanted = alice().with_algorithm(offered).with_trust(test_root());
        let made = fido.enroll(&wanted, Some(&pin), &touch).unwrap();
        assert_eq!(made.attestation, Attestation::Trusted, "{model}");

        let mapping: Mapping = made.mapping.to_string().parse().unwrap();
        assert_eq!(mapping.algorithm(), offered);
        fido.verify(DOMAIN, &mapping, Some(&pin), &touch).unwrap();
        assert_eq!(touches.get(), 2);
        let other = alice().with_algorithm(lacking);
        assert_fails!(
            fido.enroll(&other, Some(&pin), &touch),
            Error::Unsupported { .. }
        );
    }
    for model in [Model::Yk4, Model::Neo] {
        assert_fails!(Bench::new(model).key().fido(), Error::Unsupported { .. });
    }
}

#[test]
fn a_credential_answers_only_for_its_key_domain_and_public_key() {
    let (bench, other) = (Bench::new(Model::Yk5), Bench::new(Model::Yk5));
    let mut fido = bench.key().fido().unwrap();
    let realm = Enrollment::new("IPA.EXAMPLE.TEST.", "alice").unwrap();
    let mapping = fido.enroll(&realm, None, &|| {}).unwrap().mapping;
    fido.verify(DOMAIN, &mapping, None, &|| {}).unwrap();
    assert_fails!(
        fido.verify("other.test", &mapping, None, &|| {}),
        Error::NoCredential { .. }
    );
    let mut stranger = other.key().fido().unwrap();
    assert_fails!(
        stranger.verify(DOMAIN, &mapping, None, &|| {}),
        Error::NoCredential { .. }
    );

    let (first, second) = (
        mapping.to_string(),
        fido.enroll(&realm, None, &|| {}).unwrap(),
    );
    let second = second.mapping.to_string();
    let (id, key) = (
        first.split_once(',').unwrap().0,
        second.split_once(',').unwrap().1,
    );
    let mixed = format!("{id},{key}").parse().unwrap();
    assert_fails!(
        fido.verify(DOMAIN, &mixed, None, &|| {}),
        Error::WrongSignature { .. }
    );
}

#[test]
fn wrong_pins_cost_one_try_each_until_the_key_blocks() {
    let bench = Bench::new(Model::Yk5);
    let (right, wrong) = (pin("409172"), pin("000000"));
    bench.key().fido().unwrap().set_pin(&right).unwrap();
    let attempt = |pin| {
        bench
            .key()
            .fido()
            .unwrap()
            .enroll(&alice(), Some(pin), &|| {})
    };
    for left in [7, 4] {
        assert_fails!(attempt(&wrong), Error::WrongPin { tries_left, .. } if tries_left == left);
        assert_fails!(attempt(&wrong), Error::WrongPin { tries_left, .. } if tries_left == left - 1);
        assert_fails!(attempt(&wrong), Error::PinNeedsReplug { .. });
        assert_fails!(attempt(&right), Error::PinNeedsReplug { tries_left, .. } if tries_left == Some(left - 2));
        bench.replug();
    }
    assert_fails!(attempt(&wrong), Error::WrongPin { tries_left: 1, .. });
    assert_fails!(attempt(&wrong), Error::PinBlocked { .. });
    bench.replug();
    assert_fails!(attempt(&right), Error::PinBlocked { .. });
}

#[test]
fn a_policy_can_be_repeated_and_a_forced_change_blocks_all_but_the_change() {
    let bench = Bench::new(Model::Yk5);
    let mut fido = bench.key().fido().unwrap();
    let (first, second) = (pin("409172"), pin("58203941"));
    let mut policy = Policy::default();
    (policy.min_length, policy.always_uv) = (Some(6), Some(true));
    fido.set_policy(None, policy).unwrap();
    assert_fails!(
        fido.set_pin(&pin("4091")),
        Error::PinTooShort { least: 6, .. }
    );
    assert_fails!(fido.enroll(&alice(), None, &|| {}), Error::PinNotSet { .. });
    fido.set_pin(&first).unwrap();
    assert_fails!(fido.set_pin(&second), Error::PinSet { .. });
    fido.set_policy(Some(&first), policy).unwrap();
    assert!(fido.info().unwrap().always_uv);

    policy.min_length = Some(8);
    assert_fails!(
        fido.set_policy(Some(&first), policy),
        Error::PinTooShort { least: 8, .. }
    );
    policy.force_change = true;
    fido.set_policy(Some(&first), policy).unwrap();
    fido.set_policy(Some(&first), policy).unwrap();
    assert_fails!(
        fido.enroll(&alice(), Some(&first), &|| {}),
        Error::PinChangeRequired { .. }
    );
    fido.check_pin(&first).unwrap();
    assert_fails!(fido.check_pin(&second), Error::WrongPin { .. });
    fido.change_pin(&first, &second).unwrap();
    let state = fido.info().unwrap().pin;
    assert_eq!(
        (state.force_change, state.min_length, state.tries_left),
        (false, 8, Some(8))
    );
}

#[test]
fn models_differ_in_their_policy() {
    let mut policy = Policy::default();
    policy.min_length = Some(6);
    let old = Bench::new(Model::Yk54);
    assert_fails!(
        old.key().fido().unwrap().set_policy(None, policy),
        Error::Unsupported { .. }
    );

    let fips = Bench::new(Model::Fips);
    let mut fido = fips.key().fido().unwrap();
    fido.set_policy(None, policy).unwrap();
    assert_fails!(
        fido.set_pin(&pin("409172")),
        Error::PinTooShort { least: 8, .. }
    );
    assert_fails!(fido.set_pin(&pin("12345678")), Error::Refused { .. });
    policy.always_uv = Some(false);
    assert_fails!(fido.set_policy(None, policy), Error::Unsupported { .. });
}

#[test]
fn discoverable_credentials_are_listed_and_deleted() {
    for model in [Model::Yk5, Model::Yk54] {
        let bench = Bench::new(model);
        let mut fido = bench.key().fido().unwrap();
        let pin = pin("409172");
        fido.set_pin(&pin).unwrap();
        assert_eq!(fido.list(&pin).unwrap(), []);
        let mut enroll = |domain, user| {
            let wanted = Enrollment::new(domain, user)
                .unwrap()
                .with_discoverable(true);
            fido.enroll(&wanted, Some(&pin), &|| {})
                .map(|made| made.mapping)
        };
        let made = [(DOMAIN, "alice"), (DOMAIN, "zoë"), ("other.test", "bob")]
            .map(|(domain, user)| enroll(domain, user).unwrap());
        bench.inject(Fault::Full);
        assert_fails!(enroll(DOMAIN, "carol"), Error::Full { .. });

        fido.delete(&pin, made[0].credential_id()).unwrap();
        let held = fido
            .list(&pin)
            .unwrap()
            .into_iter()
            .map(|held| held.mapping.unwrap());
        assert_eq!(held.collect::<Vec<_>>(), made[1..]);
        assert_fails!(
            fido.verify(DOMAIN, &made[0], Some(&pin), &|| {}),
            Error::NoCredential { .. }
        );
    }
}

#[test]
fn a_key_that_is_not_trusted_keeps_no_credential() {
    let bench = Bench::new(Model::Yk5);
    let mut fido = bench.key().fido().unwrap();
    let pin = pin("409172");
    fido.set_pin(&pin).unwrap();
    let own = fido.info().unwrap().aaguid;
    let mut enroll = |trust| {
        let wanted = alice().with_discoverable(true).with_trust(trust);
        fido.enroll(&wanted, Some(&pin), &|| {})
            .map(|made| made.attestation)
    };
    let stranger = include_bytes!("../certificates/root.der");
    assert_fails!(
        enroll(Trust::default().with_roots(stranger).unwrap()),
        Error::Untrusted { .. }
    );
    let other = "ee882879-721c-4913-9775-3dfcce97072a".parse().unwrap();
    assert_fails!(
        enroll(test_root().with_aaguid(other)),
        Error::Untrusted { .. }
    );
    assert_eq!(
        enroll(test_root().with_aaguid(other).with_aaguid(own)).unwrap(),
        Attestation::Trusted
    );
    assert_eq!(enroll(Trust::default()).unwrap(), Attestation::Certificate);
    assert_eq!(fido.list(&pin).unwrap().len(), 2);
}

#[test]
fn a_touch_can_come_late_or_never_or_be_called_off() {
    let bench = Bench::new(Model::Yk5);
    let cancel = Arc::new(AtomicBool::new(false));
    let mut fido = bench.key().fido().unwrap().cancelled_by(cancel.clone());
    bench.inject(Fault::ManualTouch);
    fido.enroll(&alice(), None, &|| bench.tray.press(SERIAL).unwrap())
        .unwrap();
    let call_off = || cancel.store(true, Ordering::Relaxed);
    assert_fails!(
        fido.enroll(&alice(), None, &call_off),
        Error::NoTouch { .. }
    );
    cancel.store(false, Ordering::Relaxed);
    bench.inject(Fault::NoTouch);
    assert_fails!(fido.enroll(&alice(), None, &|| {}), Error::NoTouch { .. });
}

#[test]
fn a_lost_pin_is_noticed() {
    let bench = Bench::new(Model::Yk5);
    let mut fido = bench.key().fido().unwrap();
    let (first, second) = (pin("409172"), pin("582039"));
    bench.inject(Fault::LoseWrite);
    assert_fails!(fido.set_pin(&first), Error::WriteLost { .. });
    fido.set_pin(&first).unwrap();
    bench.inject(Fault::LoseWrite);
    assert_fails!(fido.change_pin(&first, &second), Error::WriteLost { .. });
    fido.check_pin(&first).unwrap();
}

#[test]
fn a_reset_needs_a_fresh_plug_and_ends_every_credential() {
    let bench = Bench::new(Model::Yk54);
    let key = bench.key();
    let mut fido = key.fido().unwrap();
    let mapping = fido.enroll(&alice(), None, &|| {}).unwrap().mapping;
    fido.set_pin(&pin("409172")).unwrap();
    assert_fails!(
        key.await_replug(Duration::from_millis(5100)),
        Error::ResetTooLate { .. }
    );
    assert_fails!(fido.reset(&|| {}), Error::ResetTooLate { .. });

    bench.replug();
    assert_fails!(fido.info(), Error::Unplugged { .. });
    let mut fido = key
        .await_replug(Duration::from_secs(60))
        .unwrap()
        .fido()
        .unwrap();
    fido.reset(&|| {}).unwrap();
    assert!(!fido.info().unwrap().pin.set);
    assert_fails!(
        fido.verify(DOMAIN, &mapping, None, &|| {}),
        Error::NoCredential { .. }
    );
}

#[test]
fn fido_works_over_nfc() {
    let bench = Bench::new(Model::Yk5);
    bench.tray.plug_nfc(SERIAL).unwrap();
    let mut fido = bench.key().fido().unwrap();
    let pin = pin("409172");
    fido.set_pin(&pin).unwrap();
    let made = fido
        .enroll(&alice().with_trust(test_root()), Some(&pin), &|| {})
        .unwrap();
    bench.tray.plug(SERIAL).unwrap();
    let mut fido = bench.key().fido().unwrap();
    fido.verify(DOMAIN, &made.mapping, Some(&pin), &|| {})
        .unwrap();
}
