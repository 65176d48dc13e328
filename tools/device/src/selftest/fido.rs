//! The checks of the FIDO2 application. A PIN is set only on a key that has just taken a reset,
//! so that it is known to take the one that removes the PIN again.

use std::time::Duration;

use keyrig_token::SecretText;

use super::run::{Miss, Run, expect, only_if};
use super::{Hands, PINS, REPLUG_WITHIN, Selftest, UNREAD};
use crate::{Algorithm, Enrollment, Error, Fido, FidoInfo, Interface, Key, Pin, Policy, Prompt};

pub(super) const DOMAIN: &str = "selftest.keyrig.invalid";

pub(super) fn check(run: &mut Run, test: &Selftest) {
    let hands = run.hands;
    let [first, second] =
        PINS.map(|pin| Pin::new(&SecretText::new(pin.into())).expect("it is 8 digits"));

    run.begin("FIDO2", None);
    if !run.step("find the application", |key| Ok(key.fido().map(drop)?)) {
        return;
    }
    run.skip_unless(test.pin_set.is_some(), UNREAD);
    let (mut set, mut pin) = (false, None);
    if test.allowed.fido_reset {
        run.step("reset", |key| reset(hands, key));
        run.step("set a PIN", |key| {
            set = true;
            Ok(key.fido()?.set_pin(&first)?)
        });
        let changed = run.step("change the PIN", |key| {
            let mut fido = key.fido()?;
            fido.change_pin(&first, &second)?;
            let refused = matches!(fido.check_pin(&first), Err(Error::WrongPin { .. }));
            expect(refused, "the old PIN was not refused")?;
            Ok(fido.check_pin(&second)?)
        });
        pin = changed.then_some(&second);
    } else {
        run.aside("set a PIN and a policy, and reset", |_| {
            only_if(false, "it takes --allow fido-reset")
        });
        if let Some(own) = &test.pin
            && run.step("present the PIN", |key| Ok(key.fido()?.check_pin(own)?))
        {
            pin = Some(own);
        }
    }

    for interface in [Interface::Fido, Interface::Ccid] {
        passkeys(run, test, interface, pin);
    }

    if let (true, Some(pin)) = (set, pin) {
        run.begin("FIDO2", None);
        run.step("set a policy, and force a change", |key| {
            let policy = Policy {
                min_length: Some(8),
                always_uv: Some(true),
                force_change: true,
            };
            let mut fido = key.fido()?;
            fido.set_policy(Some(pin), policy)?;
            fido.change_pin(pin, &first)?;
            expect(!fido.info()?.pin.force_change, "a change is still forced")
        });
    }
    if set && reset(hands, &mut run.key).is_err() {
        let [first, second] = PINS;
        run.leave(format!(
            "the PIN may be {first} or {second}: `keyrig fido reset`"
        ));
    }
}

/// `pin` is known to be the key's.
fn passkeys(run: &mut Run, test: &Selftest, interface: Interface, pin: Option<&Pin>) {
    let hands = run.hands;
    let mut read: Option<FidoInfo> = None;
    run.begin("FIDO2", Some(interface));
    run.step("read its info", |key| {
        let info = read.insert(key.fido_over(interface)?.info()?);
        Ok(Some(info.versions.join(" ")))
    });
    let Some(info) = read else { return };
    run.skip_unless(test.pin_set.is_some(), UNREAD);
    run.skip_unless(!info.pin.force_change, "the PIN must be changed first");
    run.skip_unless(
        pin.is_some() || !info.pin.set,
        "it takes the PIN, in --pin-file",
    );
    run.skip_unless(
        pin.is_some() || !info.always_uv,
        "the key makes none without a PIN",
    );

    let enroll = |key: &Key, fido: &mut Fido, algorithm, discoverable| {
        let wanted = Enrollment::new(DOMAIN, "keyrig-selftest")?;
        let wanted = wanted
            .with_algorithm(algorithm)
            .with_discoverable(discoverable);
        fido.enroll(&wanted, pin, &|| hands.ask(key, Prompt::Touch))
    };
    for &algorithm in &info.algorithms {
        run.aside(&format!("enroll and log in with {algorithm}"), |key| {
            let mut fido = key.fido_over(interface)?;
            let made = enroll(key, &mut fido, algorithm, false)?;
            fido.verify(DOMAIN, &made.mapping, pin, &|| {
                hands.ask(key, Prompt::Touch)
            })?;
            expect(
                fido.holds(DOMAIN, &made.mapping)?,
                "it does not sign without a touch",
            )?;
            Ok(Some(format!("attestation: {}", made.attestation)))
        });
    }

    let mut kept = false;
    run.aside("keep, list and delete a passkey", |key| {
        only_if(info.management, "the key cannot delete one")?;
        let pin = pin.ok_or(Miss::Skipped("only a key with a PIN can delete one".into()))?;
        let mut fido = key.fido_over(interface)?;
        kept = true;
        let made = enroll(key, &mut fido, Algorithm::Es256, true)?;
        let listed =
            (fido.list(pin)?.iter()).any(|held| held.mapping.as_ref() == Some(&made.mapping));
        kept = !tidy(&mut fido, pin)?;
        expect(listed, "it was not listed")?;
        expect(!kept, "it is still there")
    });
    if let (true, Some(pin)) = (kept, pin)
        && !matches!(
            run.key.fido().and_then(|mut fido| tidy(&mut fido, pin)),
            Ok(true)
        )
    {
        run.leave(format!(
            "a passkey for {DOMAIN} may be left: `keyrig fido list`, then `delete`"
        ));
    }
}

/// Deletes the test's passkeys, and tells whether they are gone.
fn tidy(fido: &mut Fido, pin: &Pin) -> Result<bool, Error> {
    for held in fido.list(pin)?.iter().filter(|held| held.domain == DOMAIN) {
        fido.delete(pin, &held.id)?;
    }
    Ok(fido.list(pin)?.iter().all(|held| held.domain != DOMAIN))
}

fn reset(hands: &dyn Hands, key: &mut Key) -> Result<(), Miss> {
    match key.reset_fido(REPLUG_WITHIN, &|prompt| hands.ask(key, prompt)) {
        Ok(replugged) => {
            *key = replugged;
            Ok(())
        }
        Err(error) => {
            // The key may be in a new port all the same.
            if let Ok(replugged) = key.await_replug(Duration::from_millis(100)) {
                *key = replugged;
            }
            Err(error.into())
        }
    }
}
