//! Resetting the FIDO2 application, by whatever rules the key has for that.

use std::fmt;
use std::time::Duration;

use yubikit::ctap2::{Ctap2Error, CtapStatus};

use super::{Fido, FidoInfo};
use crate::{Error, Key};

/// What a reset needs a person to do. It displays as a request, such as `touch the key`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Prompt {
    /// Pull the key out and plug it in again, or lift it off its reader and put it back.
    Replug,
    /// Touch it.
    Touch,
    /// Touch it until it stops blinking.
    Hold,
}

impl fmt::Display for Prompt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Replug => "pull the key out and plug it in again",
            Self::Touch => "touch the key",
            Self::Hold => "touch the key and hold it for at least 5 s, until it stops blinking",
        })
    }
}

impl Key {
    /// Fails if the key says that it takes no FIDO2 reset as it is connected. Nothing is changed.
    pub fn check_reset(&self) -> Result<(), Error> {
        let fido = self.fido()?;
        fido.check_reset(&fido.info()?)
    }

    /// Has the key plugged in again `within` a time, resets it, and returns it in its new port.
    /// That destroys the PIN, the policy and every credential, server-side ones too.
    pub fn reset_fido(&self, within: Duration, ask: &dyn Fn(Prompt)) -> Result<Self, Error> {
        let fido = self.fido()?;
        let info = fido.info()?;
        fido.check_reset(&info)?;
        drop(fido);
        ask(Prompt::Replug);
        let key = self.await_replug(within)?;
        key.fido()?.reset(&|| match info.long_touch_for_reset {
            true => ask(Prompt::Hold),
            false => ask(Prompt::Touch),
        })?;
        Ok(key)
    }
}

impl Fido {
    /// The reset itself, which a key takes only in its first seconds after being plugged in.
    /// [`Key::reset_fido`] sees to that.
    pub fn reset(&mut self, on_touch: &dyn Fn()) -> Result<(), Error> {
        use CtapStatus::{NotAllowed, PinAuthBlocked};
        let mut session = self.session()?;
        match self.with_touch(on_touch, |notify, cancel| session.reset(notify, cancel)) {
            Ok(()) => {}
            Err(Ctap2Error::StatusError(NotAllowed | PinAuthBlocked)) => {
                self.check_reset(&self.info()?)?;
                return Err(Error::ResetTooLate { key: self.name() });
            }
            Err(other) => return Err(self.explain(other)),
        }
        let info = self.info().map_err(|e| e.after_write(&self.name()))?;
        match info.pin.set {
            true => Err(self.lost("the reset")),
            false => Ok(()),
        }
    }

    fn check_reset(&self, info: &FidoInfo) -> Result<(), Error> {
        let (key, allowed) = (self.name(), info.reset_transports.clone());
        let transport = if self.key.info().nfc { "nfc" } else { "usb" };
        if self.key.info().fido_reset_blocked {
            return Err(Error::ResetBlocked { key });
        }
        match allowed.is_empty() || allowed.iter().any(|way| way == transport) {
            true => Ok(()),
            false => Err(Error::ResetElsewhere { key, allowed }),
        }
    }
}
