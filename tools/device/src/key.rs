//! One key, and connections that are known to lead to it.

use std::fmt;
use std::thread;
use std::time::{Duration, Instant};

use yubikit::core::{Transport, Version};
use yubikit::device::{DeviceError, read_info_ccid, read_info_fido, read_info_otp};
use yubikit::fido::{CtapHidError, FidoError};
use yubikit::management::ManagementError;
use yubikit::otp::OtpError;
use yubikit::smartcard::SmartCardError;

use crate::bus::{CardLink, FidoLink, OtpLink, Product};
use crate::{
    Application, Bus, Error, Fido, Firmware, Info, Interface, Oath, Packets, Port, Slot, Slots,
    Support,
};

/// A key that has said what it is. It holds no connection: each session opens its own.
///
/// It displays as messages name it, such as `YubiKey 1234567`.
#[derive(Clone)]
pub struct Key {
    reach: Reach,
    info: Info,
}

impl Key {
    pub(crate) fn open(bus: Bus, port: Port, first: Interface) -> Result<Self, Error> {
        let reach = Reach {
            product: bus.0.product(&port)?,
            name: format!("the key in {port}"),
            bus,
            port,
        };
        let mut order = [Interface::Otp, Interface::Fido, Interface::Ccid];
        order.sort_by_key(|&interface| interface != first);
        let mut outcome = None;
        for interface in order {
            let read = patiently(|last| match interface {
                Interface::Otp => reach.otp(last).map(|(_, info)| info),
                Interface::Fido => reach.fido().map(|(_, info)| info),
                // Without a serial, a USB key's card could be any other key's.
                Interface::Ccid => match &reach.bus.0.readers(&reach.port)?[..] {
                    [reader] if *reader == reach.port => reach.card(reader).map(|(_, info)| info),
                    _ => Err(reach.lacks(interface)),
                },
            });
            match read {
                // A NEO tells its serial only through the OTP application.
                Ok(info) if info.serial.is_none() && info.otp == Support::On => {
                    outcome = Some(Ok(info));
                }
                Ok(info) => return Ok(Self::new(reach, info)),
                Err(Error::NoInterface { .. } | Error::NoCardService) => {}
                Err(error @ Error::Denied { .. }) => _ = outcome.get_or_insert(Err(error)),
                Err(error) if interface != Interface::Ccid => return Err(error),
                Err(error) => _ = outcome.get_or_insert(Err(error)),
            }
        }
        let info = outcome.unwrap_or_else(|| Err(reach.lacks(first)))?;
        Ok(Self::new(reach, info))
    }

    fn new(mut reach: Reach, info: Info) -> Self {
        reach.name = match info.serial {
            Some(serial) => format!("YubiKey {serial}"),
            None => format!("{} in {}", info.model, reach.port),
        };
        Self { reach, info }
    }

    /// What the key said when it was opened.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Where the key is.
    pub fn port(&self) -> &Port {
        &self.reach.port
    }

    /// Opens the slots: over HID, or else over PC/SC where the firmware allows that.
    pub fn slots(&self) -> Result<Slots, Error> {
        match self.slots_over(Interface::Otp) {
            Err(error @ (Error::NoInterface { .. } | Error::Denied { .. })) => {
                match (self.slots_over(Interface::Ccid), error) {
                    (Err(_), error @ Error::Denied { .. }) => Err(error),
                    (result, _) => result,
                }
            }
            result => result,
        }
    }

    /// Opens the slots over [`Interface::Otp`] or [`Interface::Ccid`].
    pub fn slots_over(&self, interface: Interface) -> Result<Slots, Error> {
        self.require(Application::Otp)?;
        let hid_only = (Firmware(4, 0, 0)..Firmware(5, 3, 0)).contains(&self.info.firmware);
        match interface {
            Interface::Otp => Slots::over_hid(self, self.otp_link()?),
            Interface::Ccid if self.info.nfc || !hid_only => {
                Slots::over_card(self, self.card_link()?)
            }
            _ => Err(self.unsupported(format!("slots over its {interface} interface"))),
        }
    }

    /// Opens the OATH application.
    pub fn oath(&self) -> Result<Oath, Error> {
        self.require(Application::Oath)?;
        Oath::open(self, self.card_link()?)
    }

    /// Opens the FIDO2 application.
    pub fn fido(&self) -> Result<Fido, Error> {
        self.require(Application::Fido2)?;
        Fido::open(self)
    }

    /// Opens the FIDO interface for a relay.
    pub fn packets(&self) -> Result<Packets, Error> {
        Ok(Packets {
            key: self.to_string(),
            pipe: self.reach.bus.0.packets(&self.reach.port)?,
        })
    }

    /// Waits until the key has been pulled and plugged in again, and opens it by its FIDO interface,
    /// in time for a reset. A key with no serial must come back to the same socket.
    pub fn await_replug(&self, timeout: Duration) -> Result<Self, Error> {
        let Reach { bus, port, .. } = &self.reach;
        let start = Instant::now();
        let mut seen = bus.ports()?;
        // A quick hand may have been there already.
        seen.retain(|other| other == port || other.to_string() != port.to_string());
        while start.elapsed() < timeout {
            let now = bus.ports()?;
            let pulled = !now.contains(port);
            for new in now.into_iter().filter(|_| pulled) {
                if seen.contains(&new) {
                    continue;
                }
                // One that cannot be read yet gets another turn.
                let Ok(key) = bus.open_by(&new, Interface::Fido) else {
                    continue;
                };
                let same_place = new.to_string() == port.to_string();
                let same =
                    (key.info.serial, &key.info.model) == (self.info.serial, &self.info.model);
                if same && (self.info.serial.is_some() || same_place) {
                    return Ok(key);
                }
                seen.push(new);
            }
            thread::sleep(Duration::from_millis(50));
        }
        Err(Error::ResetTooLate {
            key: self.to_string(),
        })
    }

    /// Touches an emulated key and returns what it types. `None` for a real key: ask a person.
    pub fn emulate_touch(&self, slot: Slot) -> Result<Option<String>, Error> {
        self.reach.bus.0.touch(&self.reach.port, slot)
    }

    /// Fails unless the key has `application`, switched on. The key is not spoken to.
    pub fn require(&self, application: Application) -> Result<(), Error> {
        match self.info.support(application) {
            Support::On => Ok(()),
            Support::Off => Err(Error::SwitchedOff {
                key: self.to_string(),
                application,
            }),
            Support::Absent => Err(self.unsupported(format!("the {application} application"))),
        }
    }

    pub(crate) fn unsupported(&self, feature: impl Into<String>) -> Error {
        Error::unsupported(&self.reach.name, feature)
    }

    pub(crate) fn otp_link(&self) -> Result<OtpLink, Error> {
        let hidden = self.info.serial.is_none();
        patiently(|last| self.confirm(self.reach.otp(last || hidden)?))
    }

    pub(crate) fn fido_link(&self) -> Result<FidoLink, Error> {
        patiently(|_| self.confirm(self.reach.fido()?))
    }

    /// Whether a key without FIDO2 has a FIDO interface all the same. A NEO tells no serial there.
    pub(crate) fn shows_u2f(&self) -> bool {
        self.reach.bus.0.fido(&self.reach.port).is_ok()
    }

    /// Finds the key's card among the readers, by serial.
    pub(crate) fn card_link(&self) -> Result<CardLink, Error> {
        let Reach { bus, port, .. } = &self.reach;
        patiently(|_| {
            let mut readers = bus.0.readers(port)?;
            if readers == [port.clone()] {
                return self.confirm(self.reach.card(port)?);
            }
            if self.info.serial.is_none() && readers.len() > 1 {
                return Err(self.unsupported("use beside other keys, as it hides its serial"));
            }
            let last_seen = || bus.0.last_seen().and_then(|serials| serials.lock().ok());
            let rank = |reader: &Port| match last_seen().and_then(|all| all.get(reader).copied()) {
                Some(serial) if serial == self.info.serial => 0,
                None => 1,
                Some(_) => 2,
            };
            let mut trouble = None;
            // Other threads identify readers meanwhile, so each turn ranks the rest afresh.
            while let Some(at) = (0..readers.len()).min_by_key(|&at| rank(&readers[at])) {
                let reader = readers.remove(at);
                let read = self.reach.card(&reader);
                if let (Ok((_, info)), Some(mut serials)) = (&read, last_seen()) {
                    serials.insert(reader, info.serial);
                }
                match read.and_then(|read| self.confirm(read)) {
                    Ok(link) => return Ok(link),
                    Err(Error::WrongKey { .. }) => {}
                    Err(error) => _ = trouble.get_or_insert(error),
                }
            }
            Err(trouble.unwrap_or_else(|| Error::NoReader {
                key: self.to_string(),
            }))
        })
    }

    /// Passes a connection only if the serial just read on it is this key's.
    fn confirm<T>(&self, (link, seen): (T, Info)) -> Result<T, Error> {
        if seen.serial == self.info.serial {
            return Ok(link);
        }
        Err(Error::WrongKey {
            key: self.to_string(),
            found: seen
                .serial
                .map_or("no serial".into(), |serial| format!("serial {serial}")),
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reach.name)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.info).finish()
    }
}

/// The way to a key. Each method opens one interface and asks who is there.
#[derive(Clone)]
struct Reach {
    bus: Bus,
    port: Port,
    product: Product,
    name: String,
}

impl Reach {
    /// An old key that tells no serial may be hiding it or be busy. `settled` says that it is not busy.
    fn otp(&self, settled: bool) -> Result<(OtpLink, Info), Error> {
        let link = self.bus.0.otp(&self.port)?;
        let id = self.product.yubico_id.unwrap_or_default();
        let (device, link) = read_info_otp(link, id).map_err(|(error, _)| self.explain(error))?;
        if device.serial.is_none() && device.version < Version(4, 1, 0) && !settled {
            return Err(Error::Busy {
                key: self.name.clone(),
            });
        }
        Ok((link, Info::of_yubikey(&device, Transport::Usb)))
    }

    fn fido(&self) -> Result<(FidoLink, Info), Error> {
        let link = self.bus.0.fido(&self.port)?;
        let Some(id) = self.product.yubico_id else {
            let firmware = Firmware::of(link.device_version());
            let ctap2 = link.capabilities().has_cbor();
            let info = Info::of_other(self.product.name.clone(), firmware, ctap2, false);
            return Ok((link, info));
        };
        let (device, link) = read_info_fido(link, id).map_err(|(error, _)| self.explain(error))?;
        Ok((link, Info::of_yubikey(&device, Transport::Usb)))
    }

    fn card(&self, reader: &Port) -> Result<(CardLink, Info), Error> {
        let link = self.bus.0.card(reader)?;
        let transport = link.transport();
        let (device, link) =
            read_info_ccid(link, self.product.yubico_id).map_err(|error| self.explain(error))?;
        // yubikit takes any card with a FIDO application for a NEO of this version.
        let info = match (device.serial, device.version, transport) {
            (None, Version(3, 0, 0), Transport::Nfc) => {
                Info::of_other("NFC key".into(), Firmware(0, 0, 0), true, true)
            }
            _ => Info::of_yubikey(&device, transport),
        };
        Ok((link, info))
    }

    fn lacks(&self, interface: Interface) -> Error {
        Error::NoInterface {
            key: self.name.clone(),
            interface,
        }
    }

    fn explain(&self, error: DeviceError) -> Error {
        let key = &self.name;
        let cause = match error {
            DeviceError::NotYubiKey => {
                return Error::NotAKey {
                    port: self.port.to_string(),
                };
            }
            DeviceError::Management(ManagementError::Connection(cause)) => cause,
            other => return Error::protocol(key, other),
        };
        cause
            .downcast()
            .map(|error| from_otp(key, *error))
            .or_else(|cause| cause.downcast().map(|error| from_fido(key, *error)))
            .or_else(|cause| cause.downcast().map(|error| from_card(key, *error)))
            .unwrap_or_else(|cause| Error::protocol(key, cause))
    }
}

/// Repeats `attempt` while the key may only be changing interface, or its reader not yet be listed.
/// Only reads are repeated. `attempt` is told when its turn is the last.
fn patiently<T>(mut attempt: impl FnMut(bool) -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + SWITCH;
    loop {
        let last = Instant::now() >= deadline;
        match attempt(last) {
            Err(Error::Busy { .. } | Error::NoReader { .. }) if !last => {
                thread::sleep(Duration::from_millis(50));
            }
            result => return result,
        }
    }
}

/// How long a key may take to change interface: 3 s, as much again if the search for another key's
/// card comes in between, and a margin.
pub(crate) const SWITCH: Duration = Duration::from_secs(8);

pub(crate) fn from_otp(key: &str, error: OtpError) -> Error {
    match error {
        OtpError::CommandRejected(_) | OtpError::Timeout(_) => Error::Busy { key: key.into() },
        OtpError::Transport(cause) => Error::unplugged(key, cause),
        OtpError::BadResponse(detail) => Error::protocol(key, detail),
    }
}

pub(crate) fn from_fido(key: &str, error: FidoError) -> Error {
    match error {
        FidoError::CtapHidError(CtapHidError::ChannelBusy) => Error::Busy { key: key.into() },
        FidoError::Transport(cause) => Error::unplugged(key, cause),
        FidoError::Timeout | FidoError::ConnectionClosed => Error::unplugged(key, error),
        other => Error::protocol(key, other),
    }
}

pub(crate) fn from_card(key: &str, error: SmartCardError) -> Error {
    match error {
        SmartCardError::Transport(cause) => Error::unplugged(key, cause),
        SmartCardError::ApplicationNotAvailable => {
            Error::unsupported(key, "this application over PC/SC")
        }
        other => Error::protocol(key, other),
    }
}
