//! The two slots of the OTP application.

mod config;
#[cfg(test)]
mod vectors;

use yubikit::otp::OtpError;
use yubikit::smartcard::SmartCardError;
use yubikit::yubiotp::{AccessCode as RawCode, SlotConfiguration, YubiOtpError, YubiOtpSession};

pub use self::config::{Access, AccessCode, Hotp, Layout, Pacing, Settings, Slot};
use crate::bus::{CardLink, OtpLink};
use crate::key::{from_card, from_otp};
use crate::{Error, Firmware, Interface, Key};

/// An open connection to a key's slots.
///
/// Write at once: on old firmware, a pause lets another interface take the key. After
/// [`Error::Unplugged`], only a typed code tells whether the write arrived.
pub struct Slots {
    key: String,
    session: Session,
}

enum Session {
    Hid(YubiOtpSession<OtpLink>),
    Card(YubiOtpSession<CardLink>),
}

/// Runs `$call` on the session of either kind, and sorts its error.
macro_rules! on_session {
    ($slots:expr, |$session:ident| $call:expr) => {
        match &mut $slots.session {
            Session::Hid($session) => $call.map_err(|error| sort_hid(&$slots.key, error)),
            Session::Card($session) => $call.map_err(|error| sort_card(&$slots.key, error)),
        }
    };
}

impl Slots {
    pub(crate) fn over_hid(key: &Key, link: OtpLink) -> Result<Self, Error> {
        let key = key.to_string();
        let session = YubiOtpSession::new_otp(link)
            .map_err(|(error, _)| sort_hid(&key, error).or_refused(&key, OPEN, NO_OTP))?;
        let session = Session::Hid(session);
        Ok(Self { key, session })
    }

    pub(crate) fn over_card(key: &Key, link: CardLink) -> Result<Self, Error> {
        let key = key.to_string();
        let session = YubiOtpSession::new(link)
            .map_err(|(error, _)| sort_card(&key, error).or_refused(&key, OPEN, NO_OTP))?;
        let session = Session::Card(session);
        Ok(Self { key, session })
    }

    /// The interface that this connection uses.
    pub fn interface(&self) -> Interface {
        match self.session {
            Session::Hid(_) => Interface::Otp,
            Session::Card(_) => Interface::Ccid,
        }
    }

    /// Whether `slot` holds anything. A key tells neither what, nor whether it has an access code.
    pub fn is_programmed(&self, slot: Slot) -> bool {
        let state = match &self.session {
            Session::Hid(session) => session.get_config_state(),
            Session::Card(session) => session.get_config_state(),
        };
        // Firmware too old to tell is taken for occupied, which destroys nothing.
        state.is_configured(slot.raw()).unwrap_or(true)
    }

    /// Fails with [`Error::Occupied`] unless `slot` is empty.
    pub fn require_empty(&self, slot: Slot) -> Result<(), Error> {
        let key = self.key.clone();
        match self.is_programmed(slot) {
            true => Err(Error::Occupied { key, slot }),
            false => Ok(()),
        }
    }

    /// Fails with [`Error::Empty`] unless `slot` is programmed.
    pub fn require_programmed(&self, slot: Slot) -> Result<(), Error> {
        let key = self.key.clone();
        match self.is_programmed(slot) {
            true => Ok(()),
            false => Err(Error::Empty { key, slot }),
        }
    }

    /// Writes `hotp` to an empty slot.
    pub fn program(&mut self, slot: Slot, hotp: &Hotp, access: &Access) -> Result<(), Error> {
        self.require_empty(slot)?;
        self.overwrite(slot, hotp, access)
    }

    /// Writes `hotp` to a slot, destroying what it holds. A write that is acknowledged and lost
    /// shows only if the slot was empty; otherwise it takes a typed code to tell.
    pub fn overwrite(&mut self, slot: Slot, hotp: &Hotp, access: &Access) -> Result<(), Error> {
        let (new, current) = raw_codes(access);
        on_session!(self, |session| session.put_configuration(
            slot.raw(),
            &hotp.0,
            new.as_ref(),
            current.as_ref()
        ))
        .map_err(|e| e.or_refused(&self.key, &format!("program slot {slot}"), WRONG_CODE))?;
        self.expect(slot, true)
    }

    /// Empties a slot if it is taken, then writes `hotp`, so that a lost write always shows. After a
    /// failure the slot may be empty.
    pub fn replace(&mut self, slot: Slot, hotp: &Hotp, access: &Access) -> Result<(), Error> {
        if self.is_programmed(slot) {
            self.delete(slot, access.current.as_ref())?;
        }
        self.overwrite(slot, hotp, access)
    }

    /// Replaces a slot's settings and access code, and keeps its secret and counter.
    pub fn update(&mut self, slot: Slot, settings: Settings, access: &Access) -> Result<(), Error> {
        self.require_programmed(slot)?;
        let config = settings.apply(SlotConfiguration::update());
        let (new, current) = raw_codes(access);
        on_session!(self, |session| session.update_configuration(
            slot.raw(),
            &config,
            new.as_ref(),
            current.as_ref()
        ))
        .map_err(|e| e.or_refused(&self.key, &format!("update slot {slot}"), NO_UPDATE))
    }

    /// Empties a slot, which also removes its access code.
    pub fn delete(&mut self, slot: Slot, code: Option<&AccessCode>) -> Result<(), Error> {
        self.require_programmed(slot)?;
        let code = AccessCode::raw(code);
        on_session!(self, |session| session
            .delete_slot(slot.raw(), code.as_ref()))
        .map_err(|e| e.or_refused(&self.key, &format!("delete slot {slot}"), WRONG_CODE))?;
        self.expect(slot, false)
    }

    /// Exchanges the two slots. Neither may have an access code.
    pub fn swap(&mut self) -> Result<(), Error> {
        let second = self.is_programmed(Slot::Two);
        if !second {
            self.require_programmed(Slot::One)?;
        }
        on_session!(self, |session| session.swap_slots())
            .map_err(|e| e.or_refused(&self.key, "swap its slots", NO_SWAP))?;
        self.expect(Slot::One, second)
    }

    /// Makes the whole key, both slots, type for `layout`.
    pub fn set_layout(&mut self, layout: Layout, code: Option<&AccessCode>) -> Result<(), Error> {
        let map = layout.scan_map();
        let code = code.map(|code| code.secret().expose());
        on_session!(self, |session| session.set_scan_map(&map, code))
            .map_err(|e| e.or_refused(&self.key, "change its keyboard layout", NO_MAP))
    }

    /// Checks the status that followed a write.
    fn expect(&self, slot: Slot, programmed: bool) -> Result<(), Error> {
        // Over PC/SC before 5.5 the slot bits may be stale until the key restarts.
        let stale = matches!(&self.session, Session::Card(session)
            if Firmware::of(session.version()) < Firmware(5, 5, 0));
        if stale || self.is_programmed(slot) == programmed {
            return Ok(());
        }
        Err(Error::WriteLost {
            key: self.key.clone(),
            what: format!("the change to slot {slot}"),
        })
    }
}

fn raw_codes(access: &Access) -> (Option<RawCode>, Option<RawCode>) {
    (
        AccessCode::raw(access.new.as_ref()),
        AccessCode::raw(access.current.as_ref()),
    )
}

/// A failure, with the key's bare "no" apart: only the caller knows what that may mean.
enum Failure {
    No,
    Other(Error),
}

impl Failure {
    fn or_refused(self, key: &str, action: &str, causes: &'static str) -> Error {
        match self {
            Self::Other(error) => error,
            Self::No => Error::Refused {
                key: key.into(),
                action: action.into(),
                causes,
            },
        }
    }
}

fn sort_hid(key: &str, error: YubiOtpError<OtpError>) -> Failure {
    Failure::Other(match error {
        YubiOtpError::Connection(OtpError::CommandRejected(_)) => return Failure::No,
        YubiOtpError::Connection(error) => from_otp(key, error),
        YubiOtpError::NotSupported(what) => Error::unsupported(key, format!("this ({what})")),
        other => Error::protocol(key, other),
    })
}

fn sort_card(key: &str, error: YubiOtpError<SmartCardError>) -> Failure {
    Failure::Other(match error {
        YubiOtpError::InvalidData(_) | YubiOtpError::Connection(SmartCardError::Apdu { .. }) => {
            return Failure::No;
        }
        YubiOtpError::Connection(error) => from_card(key, error),
        YubiOtpError::NotSupported(what) => Error::unsupported(key, format!("this ({what})")),
        other => Error::protocol(key, other),
    })
}

const OPEN: &str = "open its slots";
const NO_OTP: &str = "the OTP application is switched off";
const WRONG_CODE: &str = "the slot has an access code, and none or another was given \
    (pass --access-code-file or --job); or slot 1 write-protects slot 2";
const NO_UPDATE: &str = "the slot has an access code, and none or another was given \
    (pass --access-code-file or --job); or it was programmed to forbid updates";
const NO_SWAP: &str = "a slot has an access code (remove it with `keyrig hotp update`), \
    or was programmed to forbid updates";
const NO_MAP: &str = "a slot has an access code, and none or another was given; \
    or the two slots have different codes";
