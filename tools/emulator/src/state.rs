//! All that a key remembers.

use std::ops::Deref;
use std::time::{Duration, SystemTime};

use data_encoding::HEXLOWER;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::fault::Faults;
use crate::{Fault, Insertion, Interface, Model, fido, oath, otp};

/// One key's file in a tray.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct State {
    pub serial: u32,
    pub model: Model,
    /// When the key was last plugged in, in microseconds since 1970.
    pub plugged_at: u64,
    pub nfc: bool,
    /// What ends when the key loses power.
    #[serde(default)]
    pub volatile: Volatile,
    #[serde(default)]
    pub nfc_restricted: bool,
    /// The applications that are switched off over USB.
    pub usb_off: u16,
    /// The interface last used, and when. Kept only under [`Fault::SlowSwitch`].
    pub active: Option<(Interface, u64)>,
    /// How often the key has been pressed.
    pub presses: u64,
    pub faults: Faults,
    pub otp: otp::Memory,
    pub oath: oath::Memory,
    pub fido: fido::Memory,
}

/// What has happened since a key last got power.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Volatile {
    /// When that was, if the key has restarted without leaving its port.
    restarted_at: Option<u64>,
    /// Whether the one touch that comes with entering an NFC field has been used.
    presence_spent: bool,
    /// The slot bits at power-up, on firmware whose card goes on showing them after a write.
    pub stale_slots: Option<u8>,
}

impl State {
    /// A key as the factory ships it, just plugged in.
    pub fn new(model: Model, serial: u32) -> Self {
        Self {
            serial,
            model,
            plugged_at: now(),
            nfc: false,
            volatile: Volatile::default(),
            nfc_restricted: false,
            usb_off: 0,
            active: None,
            presses: 0,
            faults: Faults::default(),
            otp: otp::Memory::new(serial),
            oath: oath::Memory::new(),
            fido: fido::Memory::new(),
        }
    }

    pub fn power_up(&mut self, nfc: bool) {
        self.plugged_at = now().max(self.plugged_at.saturating_add(1));
        self.nfc = nfc;
        self.nfc_restricted &= nfc;
        self.restart();
        self.volatile.restarted_at = None;
    }

    /// Loses power and regains it, in the same port.
    pub fn restart(&mut self) {
        self.active = None;
        self.fido.misses = 0;
        self.volatile = Volatile {
            restarted_at: Some(now()),
            ..Volatile::default()
        };
    }

    pub fn uptime(&self) -> Duration {
        since(self.volatile.restarted_at.unwrap_or(self.plugged_at))
    }

    /// Uses up the presence that CTAP 2.1 grants over NFC: once, in the first two minutes.
    pub fn spend_presence(&mut self) -> bool {
        let spent = std::mem::replace(&mut self.volatile.presence_spent, true);
        !spent && self.uptime() < Duration::from_secs(120)
    }

    pub fn insertion(&self) -> Insertion {
        Insertion {
            serial: self.serial,
            id: self.plugged_at,
            nfc: self.nfc,
        }
    }

    /// Whether any of `applications` answers on the transport in use.
    pub fn runs(&self, applications: u16) -> bool {
        let off = if self.nfc { 0 } else { self.usb_off };
        self.model.applications() & !off & applications != 0
    }

    pub fn shows(&self, interface: Interface) -> bool {
        match self.nfc {
            true => interface == Interface::Ccid,
            false => self.runs(interface.applications()),
        }
    }

    /// Turns the key to `interface`, or says how long another still holds it.
    pub fn claim(&mut self, interface: Interface) -> Result<(), Duration> {
        if !self.faults.slow_switch {
            return Ok(());
        }
        let hold = match self.model.firmware() < [5, 6, 0] {
            true => Duration::from_secs(3),
            false => Duration::from_millis(100),
        };
        match self.active {
            Some((other, at)) if other != interface && since(at) < hold => {
                Err(hold.saturating_sub(since(at)))
            }
            _ => {
                self.active = Some((interface, now()));
                Ok(())
            }
        }
    }

    pub fn inject(&mut self, fault: Fault) {
        let faults = &mut self.faults;
        match fault {
            Fault::UnplugAt(count) => faults.unplug_in = Some(count),
            Fault::LoseWrite => faults.lose_write = true,
            Fault::NoTouch => faults.no_touch = true,
            Fault::ManualTouch => faults.manual_touch = true,
            Fault::WrongAccessCode => faults.wrong_access_code = true,
            Fault::Full => faults.full = true,
            Fault::SkipFirstCode => faults.skip_first_code = true,
            Fault::SlowSwitch => faults.slow_switch = true,
            Fault::SwitchedOff(interface) => self.usb_off |= interface.applications(),
            Fault::RestrictNfc => self.nfc_restricted = true,
            Fault::SteadyField => faults.steady_field = true,
            Fault::LongTouchReset => faults.long_touch_reset = true,
            Fault::ResetBlocked => faults.reset_blocked = true,
            Fault::ResetOverUsbOnly => faults.reset_over_usb_only = true,
        }
    }
}

/// Bytes that are stored as hex.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Bytes(pub Vec<u8>);

impl Deref for Bytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.to_vec())
    }
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&HEXLOWER.encode(self))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        HEXLOWER
            .decode(text.as_bytes())
            .map(Self)
            .map_err(de::Error::custom)
    }
}

/// Microseconds since 1970. The wall clock is the only one that processes and reboots share.
pub(crate) fn now() -> u64 {
    let elapsed = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.as_micros() as u64
}

/// The distance from `moment`, so that a clock set back cannot hold a key for long.
pub(crate) fn since(moment: u64) -> Duration {
    Duration::from_micros(now().abs_diff(moment))
}
