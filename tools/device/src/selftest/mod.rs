//! Trying each thing that keyrig does on one key, and putting the key back as it was.
//!
//! Every secret that the test writes is a constant here and in the manual. However the test ends,
//! the key holds no seed, access code, password or PIN that nobody has.

mod fido;
mod oath;
mod report;
mod run;
mod slots;

use std::time::Duration;

use keyrig_token::{Secret, SecretText};

pub use self::report::{Check, Outcome, Report};
use self::run::Run;
use crate::{Error, Key, KeyLock, Pin, Prompt, Slot};

/// The access code that the test gives its slot, in hex.
pub const ACCESS_CODE: &str = "010203040506";
/// The password that it gives the OATH application, if it may reset that.
pub const OATH_PASSWORD: &str = "keyrig-selftest";
/// The PINs that it sets one after the other, if it may reset the FIDO2 application.
pub const PINS: [&str; 2] = ["40917263", "52830194"];

/// What the test does only when it is allowed to, because it touches what was on the key before.
#[derive(Clone, Copy, Debug, Default)]
pub struct Allowed {
    /// Move the key's own slot to the other place, and back.
    pub swap: bool,
    /// Change the keyboard layout. A key does not tell its layout, so it ends as US.
    pub layout: bool,
    /// Reset the OATH application, which a test of its password needs.
    pub oath_reset: bool,
    /// Reset the FIDO2 application, which a test of its PIN and policy needs.
    pub fido_reset: bool,
    /// Restrict NFC, and lift that again.
    pub restrict_nfc: bool,
}

/// The person at the key.
pub trait Hands {
    /// What `slot` types at a touch, or `None` if nobody can be asked.
    fn typed(&self, key: &Key, slot: Slot) -> Option<String>;

    /// Asks for something to be done to the key.
    fn ask(&self, key: &Key, prompt: Prompt);

    /// Tells of a check as it ends.
    fn tell(&self, check: &Check);

    /// Whether to clean up and end early.
    fn wants_to_stop(&self) -> bool;
}

/// A test that has looked at its key, holds its lock, and has changed nothing yet.
#[derive(Debug)]
pub struct Selftest {
    key: Key,
    allowed: Allowed,
    /// An empty slot. A taken one is never written.
    slot: Option<Slot>,
    /// Whether each application answered, and has a password or PIN.
    oath_locked: Option<bool>,
    pin_set: Option<bool>,
    password: Option<SecretText>,
    pin: Option<Pin>,
    _lock: KeyLock,
}

impl Selftest {
    /// What cannot be read now is not written later.
    pub fn new(key: Key, allowed: Allowed) -> Result<Self, Error> {
        let _lock = key.lock(Duration::ZERO)?;
        let pin_set = key.fido().and_then(|fido| fido.info()).ok();
        let oath_locked = key.oath().ok().map(|oath| oath.is_locked());
        let slot = key.slots().ok().and_then(|slots| {
            ([Slot::Two, Slot::One].into_iter()).find(|&slot| !slots.is_programmed(slot))
        });
        Ok(Self {
            pin_set: pin_set.map(|info| info.pin.set),
            oath_locked,
            slot,
            key,
            allowed,
            password: None,
            pin: None,
            _lock,
        })
    }

    /// Whether the passkey checks need the key's own PIN.
    pub fn needs_pin(&self) -> bool {
        self.pin_set == Some(true) && !self.allowed.fido_reset
    }

    /// Whether the OATH checks need the key's own password.
    pub fn needs_password(&self) -> bool {
        self.oath_locked == Some(true) && !self.allowed.oath_reset
    }

    /// Gives the key's own PIN and OATH password. Neither is changed, and a wrong PIN is tried once.
    pub fn with_secrets(self, pin: Option<Pin>, password: Option<SecretText>) -> Self {
        Self {
            pin: pin.filter(|_| self.needs_pin()),
            password,
            ..self
        }
    }

    /// Each change that [`Selftest::run`] may make, as a verb phrase.
    pub fn changes(&self) -> Vec<String> {
        let allowed = self.allowed;
        let (oath, fido) = (self.oath_locked.is_some(), self.pin_set.is_some());
        let [first, second] = PINS;
        let slot = self.slot.map(|slot| {
            format!(
                "program the empty slot {slot}, with the access code {ACCESS_CODE}, and empty it"
            )
        });
        let in_slot = slot.is_some();
        let changes = [
            (in_slot, slot.unwrap_or_default()),
            (
                in_slot && allowed.swap,
                "swap the slots, and swap them back".into(),
            ),
            (
                in_slot && allowed.layout,
                "change the keyboard layout, and leave it as US".into(),
            ),
            (
                oath,
                format!("add the OATH entry {}, and delete it", oath::NAME),
            ),
            (
                oath && allowed.oath_reset,
                format!(
                    "DESTROY every OATH entry, set the password {OATH_PASSWORD}, and reset again"
                ),
            ),
            (
                fido,
                format!("make passkeys for {}, and leave none", fido::DOMAIN),
            ),
            (
                fido && allowed.fido_reset,
                format!(
                    "DESTROY every passkey and the PIN, set the PINs {first} and {second}, and reset again"
                ),
            ),
            (allowed.restrict_nfc, "restrict NFC, and lift that".into()),
        ];
        (changes
            .into_iter()
            .filter_map(|(made, change)| made.then_some(change)))
        .collect()
    }

    /// Makes every check that suits the key, and cleans up after each application.
    pub fn run(self, hands: &dyn Hands) -> Report {
        let mut run = Run::new(self.key.clone(), hands);
        slots::check(&mut run, &self);
        oath::check(&mut run, &self);
        fido::check(&mut run, &self);
        self.check_nfc(&mut run);
        run.finish()
    }

    fn check_nfc(&self, run: &mut Run) {
        let (info, hands) = (self.key.info(), run.hands);
        run.begin("NFC", None);
        run.skip_unless(info.has_nfc, "the key has no NFC");
        run.skip_unless(self.allowed.restrict_nfc, "it takes --allow restrict-nfc");
        run.skip_unless(!info.nfc, "it is undone only over USB");
        run.skip_unless(!info.nfc_restricted, "it is restricted already");
        let mut restricted = false;
        run.step("restrict", |key| {
            key.check_restrict_nfc()?;
            restricted = true;
            Ok(key.restrict_nfc()?)
        });
        run.step("lift by USB power", |key| {
            hands.ask(key, Prompt::Replug);
            *key = key.await_replug(REPLUG_WITHIN)?;
            restricted = key.info().nfc_restricted;
            run::expect(!restricted, "NFC is still restricted")
        });
        if restricted {
            run.leave("NFC may be restricted: plug the key into USB again".into());
        }
    }
}

/// The seed of RFC 4226.
fn seed() -> Secret {
    Secret::new(b"12345678901234567890".into())
}

const REPLUG_WITHIN: Duration = Duration::from_secs(60);
/// Why an application that answers now is left alone: the list of changes did not name it.
const UNREAD: &str = "it could not be read before the test";
