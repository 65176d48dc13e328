//! Misbehaviour on request.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use crate::Interface;

/// Something for a key to do wrong, or slowly. It lasts until cleared, unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Come unplugged at the Nth report, packet or APDU from now, in either direction. Once.
    UnplugAt(NonZeroU32),
    /// Acknowledge the next write of a slot, an OATH entry or a PIN, and keep nothing. Once.
    LoseWrite,
    /// Nobody touches the key: whatever needs a touch times out at once.
    NoTouch,
    /// A FIDO request waits up to 30 s for [`Tray::press`](crate::Tray::press).
    ManualTouch,
    /// Refuse every write to a slot, as if it had an access code that nobody knows.
    WrongAccessCode,
    /// There is no room for another OATH entry or discoverable credential.
    Full,
    /// A newly programmed slot types the code of its counter + 1 first.
    SkipFirstCode,
    /// Change interface only 3 s after the last use of another; 0.1 s from firmware 5.6.
    SlowSwitch,
    /// The applications behind this interface are switched off over USB.
    SwitchedOff(Interface),
    /// Answer nothing over NFC, as a new key does from firmware 5.7. Until it is plugged into USB.
    RestrictNfc,
    /// The NFC reader keeps its field on when told to power the key down.
    SteadyField,
    /// Say that a FIDO reset needs a long touch.
    LongTouchReset,
    /// Refuse a FIDO reset, as a Bio key does once its PIV application is in use.
    ResetBlocked,
    /// Take a FIDO reset over USB only.
    ResetOverUsbOnly,
}

/// The faults in force on one key.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Faults {
    pub unplug_in: Option<NonZeroU32>,
    pub lose_write: bool,
    pub no_touch: bool,
    pub manual_touch: bool,
    pub wrong_access_code: bool,
    pub full: bool,
    pub skip_first_code: bool,
    pub slow_switch: bool,
    pub steady_field: bool,
    pub long_touch_reset: bool,
    pub reset_blocked: bool,
    pub reset_over_usb_only: bool,
}

impl Faults {
    /// Whether the write in hand is to be kept. Uses up [`Fault::LoseWrite`].
    pub fn keeps_write(&mut self) -> bool {
        !std::mem::take(&mut self.lose_write)
    }
}
