//! What can go wrong with a key, and what to do about it.

use std::io;
use std::path::PathBuf;

use keyrig_token::{Advice, Class};

use crate::{Action, Application, Firmware, Interface, Slot};

/// A key is missing, unsuitable, or has refused. `key` names it as people would.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say what each field is")]
pub enum Error {
    #[error(transparent)]
    Tray(#[from] keyrig_emulator::Error),
    #[error("cannot list USB devices: {detail}")]
    Enumerate { detail: String },
    #[error("no key is plugged in")]
    NoKeys,
    #[error("no key {wanted} is plugged in{}", unreadable_note(*unreadable))]
    NotFound { wanted: String, unreadable: usize },
    #[error("{count} keys are plugged in")]
    Several { count: usize },
    #[error("{port} holds a card that is not a security key")]
    NotAKey { port: String },
    #[error("{key} has NFC restricted, as a new key has until its first use over USB")]
    NfcRestricted { key: String },
    #[error("another keyrig is working on {key}")]
    InUse { key: String },
    #[error("cannot lock {}: {source}", path.display())]
    Lock { path: PathBuf, source: io::Error },
    #[error("no permission to open {node}")]
    Denied { node: String },
    #[error("the smart-card service, pcscd, is not running")]
    NoCardService,
    #[error("the smart-card service, pcscd, denies this user access")]
    CardServiceDenied,
    #[error("another program holds the card in {reader}")]
    CardHeld { reader: String },
    #[error("{key} shows no {interface} interface")]
    NoInterface { key: String, interface: Interface },
    #[error("pcscd lists no reader for {key}")]
    NoReader { key: String },
    #[error("{key} stays busy")]
    Busy { key: String },
    /// Whatever was being written may or may not have reached the key.
    #[error("{key} stopped answering: {detail}")]
    Unplugged { key: String, detail: String },
    #[error("expected {key}, and found {found} on the connection; nothing was written")]
    WrongKey { key: String, found: String },
    #[error("{key} gave an answer that makes no sense: {detail}")]
    Protocol { key: String, detail: String },
    #[error("{key} does not support {feature}")]
    Unsupported { key: String, feature: String },
    #[error("the {application} application of {key} is switched off")]
    SwitchedOff {
        key: String,
        application: Application,
        firmware: Firmware,
    },
    #[error("{what} {rule}")]
    Invalid { what: &'static str, rule: String },
    #[error("{key} was not touched in time")]
    NoTouch { key: String },
    #[error("{key} acknowledged {what}, but did not keep it")]
    WriteLost { key: String, what: String },
    /// The key may hold the old value or the new.
    #[error("{key} does not show whether it kept {what}")]
    Unconfirmed { key: String, what: String },
    #[error("{key} may be showing its slots as they were before the last write")]
    StaleSlots { key: String },
    #[error("{key} has no room for another {what}")]
    Full { key: String, what: &'static str },

    #[error("slot {slot} of {key} is already programmed")]
    Occupied { key: String, slot: Slot },
    #[error("slot {slot} of {key} is empty")]
    Empty { key: String, slot: Slot },
    /// The key is unchanged. It gives no reason.
    #[error("{key} refused to {action}")]
    Refused { key: String, action: Action },

    #[error("the OATH application of {key} needs its password")]
    OathLocked { key: String },
    #[error("the OATH password of {key} is wrong")]
    WrongOathPassword { key: String },
    #[error("{key} already has an OATH entry {name}")]
    EntryExists { key: String, name: String },
    #[error("{key} has no OATH entry {name}")]
    NoEntry { key: String, name: String },

    #[error("{key} needs its PIN")]
    PinRequired { key: String },
    #[error("{key} has no PIN")]
    PinNotSet { key: String },
    #[error("{key} already has a PIN")]
    PinSet { key: String },
    #[error("the PIN for {key} must have at least {least} characters")]
    PinTooShort { key: String, least: usize },
    #[error("the PIN for {key} must have at most {most} characters")]
    PinTooLong { key: String, most: usize },
    #[error("the PIN of {key} is wrong; tries left: {tries_left}")]
    WrongPin { key: String, tries_left: u32 },
    #[error("{key} has had three wrong PINs in a row{}", tries_note(*tries_left))]
    PinNeedsReplug {
        key: String,
        tries_left: Option<u32>,
    },
    #[error("the PIN of {key} is blocked; tries left: 0")]
    PinBlocked { key: String },
    #[error("the PIN of {key} must be changed before it can be used")]
    PinChangeRequired { key: String },
    #[error("{key} does not hold this credential")]
    NoCredential { key: String },
    #[error("the signature of {key} does not match the mapping's public key")]
    WrongSignature { key: String },
    #[error("the attestation of {key} is not accepted: {reason}")]
    Untrusted { key: String, reason: String },
    #[error("{key} takes a reset only in its first seconds after being plugged in")]
    ResetTooLate { key: String },
    #[error("{key} takes no FIDO2 reset while its PIV application is in use")]
    ResetBlocked { key: String },
    #[error("{key} takes a reset only over {}", allowed.join(" or ").to_uppercase())]
    ResetElsewhere { key: String, allowed: Vec<String> },
}

impl Error {
    /// Whether a write that failed this way surely left the key as it was. After any other failure,
    /// the key may hold either the old value or the new.
    pub fn changed_nothing(&self) -> bool {
        match self {
            Self::Tray(_)
            | Self::Busy { .. }
            | Self::Unplugged { .. }
            | Self::Protocol { .. }
            | Self::Unconfirmed { .. } => false,
            Self::Enumerate { .. }
            | Self::NoKeys
            | Self::NotFound { .. }
            | Self::Several { .. }
            | Self::NotAKey { .. }
            | Self::NfcRestricted { .. }
            | Self::StaleSlots { .. }
            | Self::InUse { .. }
            | Self::Lock { .. }
            | Self::Denied { .. }
            | Self::NoCardService
            | Self::CardServiceDenied
            | Self::CardHeld { .. }
            | Self::NoInterface { .. }
            | Self::NoReader { .. }
            | Self::WrongKey { .. }
            | Self::Unsupported { .. }
            | Self::SwitchedOff { .. }
            | Self::Invalid { .. }
            | Self::NoTouch { .. }
            | Self::WriteLost { .. }
            | Self::Full { .. }
            | Self::Occupied { .. }
            | Self::Empty { .. }
            | Self::Refused { .. }
            | Self::OathLocked { .. }
            | Self::WrongOathPassword { .. }
            | Self::EntryExists { .. }
            | Self::NoEntry { .. }
            | Self::PinRequired { .. }
            | Self::PinNotSet { .. }
            | Self::PinSet { .. }
            | Self::PinTooShort { .. }
            | Self::PinTooLong { .. }
            | Self::WrongPin { .. }
            | Self::PinNeedsReplug { .. }
            | Self::PinBlocked { .. }
            | Self::PinChangeRequired { .. }
            | Self::NoCredential { .. }
            | Self::WrongSignature { .. }
            | Self::Untrusted { .. }
            | Self::ResetTooLate { .. }
            | Self::ResetBlocked { .. }
            | Self::ResetElsewhere { .. } => true,
        }
    }

    /// Whether the key refused a change that a slot's access code would guard against.
    pub fn may_need_access_code(&self) -> bool {
        matches!(self, Self::Refused { action, .. } if action.takes_access_code())
    }

    /// This failure of the check that follows an acknowledged write. Only [`Error::WriteLost`]
    /// shows that the key did not keep the new value, so no other may make the caller forget it.
    pub(crate) fn after_write(self, key: &str) -> Self {
        match self.changed_nothing() && !matches!(self, Self::WriteLost { .. }) {
            true => Self::protocol(key, format!("it took a write, whose check failed: {self}")),
            false => self,
        }
    }

    pub(crate) fn invalid(what: &'static str, rule: impl Into<String>) -> Self {
        Self::Invalid {
            what,
            rule: rule.into(),
        }
    }

    pub(crate) fn refused(key: &str, action: Action) -> Self {
        let key = key.into();
        Self::Refused { key, action }
    }

    pub(crate) fn unsupported(key: &str, feature: impl Into<String>) -> Self {
        Self::Unsupported {
            key: key.into(),
            feature: feature.into(),
        }
    }

    pub(crate) fn protocol(key: &str, detail: impl ToString) -> Self {
        Self::Protocol {
            key: key.into(),
            detail: detail.to_string(),
        }
    }

    pub(crate) fn unplugged(key: &str, detail: impl ToString) -> Self {
        Self::Unplugged {
            key: key.into(),
            detail: detail.to_string(),
        }
    }
}

impl Advice for Error {
    fn class(&self) -> Class {
        match self {
            Self::Tray(error) => error.class(),
            Self::Enumerate { .. }
            | Self::NoKeys
            | Self::NotFound { .. }
            | Self::NotAKey { .. }
            | Self::Denied { .. }
            | Self::NoCardService
            | Self::CardServiceDenied
            | Self::CardHeld { .. }
            | Self::NoInterface { .. }
            | Self::NoReader { .. }
            | Self::NfcRestricted { .. }
            | Self::StaleSlots { .. }
            | Self::SwitchedOff { .. } => Class::Missing,
            Self::Several { .. }
            | Self::Unsupported { .. }
            | Self::Invalid { .. }
            | Self::Occupied { .. }
            | Self::Empty { .. }
            | Self::OathLocked { .. }
            | Self::PinRequired { .. }
            | Self::PinNotSet { .. }
            | Self::PinSet { .. }
            | Self::PinTooShort { .. }
            | Self::PinTooLong { .. }
            | Self::ResetBlocked { .. }
            | Self::ResetElsewhere { .. }
            | Self::EntryExists { .. }
            | Self::NoEntry { .. } => Class::Input,
            _ => Class::Failed,
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Tray(error) => return error.help(),
            Self::Enumerate { .. } => "check that /sys is mounted and readable",
            Self::NoKeys | Self::NotFound { .. } => {
                "plug it in; `keyrig list` shows the keys, and `keyrig check` why one is not seen"
            }
            Self::Several { .. } => "choose one with --serial or --port; `keyrig list` shows them",
            Self::NotAKey { .. } => "take the card off the reader",
            Self::NfcRestricted { .. } => "plug it into USB for a few seconds",
            Self::InUse { .. } => "wait for that command to end, or stop it",
            Self::Lock { .. } => "check that you may write in its directory, and read the file",
            Self::Denied { .. } => {
                "run `keyrig check --udev-rule | sudo tee /etc/udev/rules.d/70-keyrig.rules`, \
                 then plug the key in again"
            }
            Self::NoCardService => {
                "install pcscd and its CCID driver, and run `sudo systemctl start pcscd.socket`"
            }
            Self::CardServiceDenied => {
                "work at the console, or add a polkit rule that grants you \
                 org.debian.pcsc-lite.access_pcsc and access_card"
            }
            Self::CardHeld { .. } => "if it is GnuPG, run `gpgconf --kill scdaemon`",
            Self::NoInterface { .. } => {
                "`keyrig check` tells whether it is switched off or its driver is missing"
            }
            Self::NoReader { .. } => {
                "install pcscd's CCID driver, and before pcsc-lite 2.5 use at most 16 readers; \
                 if GnuPG holds the key, run `gpgconf --kill scdaemon` and plug it in again"
            }
            Self::Busy { .. } => "close other programs that use the key, or plug it in again",
            Self::Unplugged { .. } | Self::WrongKey { .. } | Self::WriteLost { .. } => {
                "plug the key in again and repeat the command"
            }
            Self::Unconfirmed { .. } | Self::StaleSlots { .. } => {
                "plug the key into USB, and repeat the command"
            }
            Self::Protocol { .. } => "plug the key in again; if this persists, try another key",
            Self::Unsupported { .. } => "use another model; `keyrig list` shows what each key has",
            Self::SwitchedOff { firmware, .. } if firmware.0 < 5 => {
                "switch it on with `ykman config mode OTP+FIDO+CCID`, and plug the key in again"
            }
            Self::SwitchedOff { application, .. } => {
                return Some(format!(
                    "switch it on with `ykman config usb --enable {application}` (or `config nfc`)"
                ));
            }
            Self::Invalid { .. } => "correct it and repeat the command",
            Self::NoTouch { .. } => "repeat the command, and touch the key when it blinks",
            Self::Full { .. } => "delete one that is no longer used",
            Self::Occupied { slot, .. } => {
                return Some(format!(
                    "choose --slot {}, or pass --overwrite to destroy its secret",
                    slot.other()
                ));
            }
            Self::Empty { .. } => "`keyrig list` shows which slots are programmed",
            Self::Refused { action, .. } => {
                return Some(format!("likely causes: {}", action.causes()));
            }
            Self::OathLocked { .. } => "pass --password-file FILE",
            Self::WrongOathPassword { .. } => {
                "try again; `keyrig oath reset` removes the password along with every entry"
            }
            Self::EntryExists { .. } => {
                "choose another name, or pass --overwrite to destroy its secret"
            }
            Self::NoEntry { .. } => "`keyrig oath list` shows the names",
            Self::PinRequired { .. } | Self::PinSet { .. } => {
                "give it with --pin-file FILE; if it is lost, only `keyrig fido reset` helps"
            }
            Self::PinNotSet { .. } => "set one with `keyrig fido pin`",
            Self::PinTooShort { .. } => "choose a longer one with `keyrig fido pin`",
            Self::PinTooLong { .. } => "choose a shorter one",
            Self::WrongPin { .. } => {
                "do not guess: at 0 only a reset, which destroys every credential, helps"
            }
            Self::PinNeedsReplug { .. } => "make sure of the PIN, then plug the key in again",
            Self::PinBlocked { .. } => "run `keyrig fido reset`, which destroys every credential",
            Self::PinChangeRequired { .. } => "change it with `keyrig fido pin`",
            Self::NoCredential { .. } => {
                "check the key and the domain; a reset ends every credential made before it"
            }
            Self::WrongSignature { .. } => "enroll the key again, and replace the mapping",
            Self::Untrusted { .. } => "use an approved key, or check the roots and AAGUIDs given",
            Self::ResetTooLate { .. } => "repeat the command, and plug the key in again when asked",
            Self::ResetBlocked { .. } => {
                "`ykman config reset` resets the whole key, and destroys its PIV keys too"
            }
            Self::ResetElsewhere { .. } => "connect it that way, and repeat the command",
        };
        Some(help.into())
    }
}

fn tries_note(left: Option<u32>) -> String {
    left.map(|left| format!("; tries left: {left}"))
        .unwrap_or_default()
}

fn unreadable_note(count: usize) -> String {
    match count {
        0 => String::new(),
        _ => format!(", though {count} could not be read"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn after_a_write_only_its_loss_means_that_nothing_changed() {
        let key = || "key 1".to_owned();
        let unchanged = |error: Error| error.after_write("key 1").changed_nothing();
        assert!(!unchanged(Error::NoTouch { key: key() }));
        assert!(!unchanged(Error::OathLocked { key: key() }));
        assert!(!unchanged(Error::Busy { key: key() }));
        let what = "the PIN".into();
        assert!(unchanged(Error::WriteLost { key: key(), what }));
    }
}
