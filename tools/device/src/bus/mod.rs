//! Where keys are found: USB and card readers, or a tray of emulated keys.

#[cfg(feature = "usb")]
mod hid;
mod packets;
#[cfg(feature = "usb")]
mod readers;
mod tray;
#[cfg(feature = "usb")]
mod usb;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keyrig_emulator::{Insertion, Tray};
use serde::Serialize;
use yubikit::fido::FidoConnection;
use yubikit::management::UsbInterface;
use yubikit::otp::OtpConnection;
use yubikit::smartcard::{SmartCardConnection, SmartCardError};

pub use self::packets::Packets;
pub(crate) use self::packets::Pipe;
use crate::{Error, Key, Slot};

/// A source of keys. Clones share one source, and any thread may use it.
#[derive(Clone)]
pub struct Bus(pub(crate) Arc<dyn Wire>);

impl Bus {
    /// The keys on USB and on card readers.
    #[cfg(feature = "usb")]
    pub fn usb() -> Self {
        Self(Arc::new(usb::Usb::default()))
    }

    /// The plugged keys of `tray`.
    pub fn tray(tray: Tray) -> Self {
        Self(Arc::new(tray))
    }

    /// Whether the keys are a tray's, in this process or shown to it by `keyrig emulator run`.
    pub fn is_emulated(&self) -> bool {
        self.0.tray().is_some()
    }

    /// One port for each key that is there now. No key is spoken to, so polling disturbs nothing.
    pub fn ports(&self) -> Result<Vec<Port>, Error> {
        Ok([self.0.sockets()?, self.0.reader_ports()].concat())
    }

    /// Asks the key in `port` what it is.
    pub fn open(&self, port: &Port) -> Result<Key, Error> {
        self.open_by(port, Interface::Otp)
    }

    /// As [`Bus::open`], trying `first` before the other interfaces. Before firmware 5.6 a change
    /// of interface takes 3 s, so name the one that the work will begin with.
    pub fn open_by(&self, port: &Port, first: Interface) -> Result<Key, Error> {
        Key::open(self.clone(), port.clone(), first)
    }

    /// The key with `serial`.
    pub fn find(&self, serial: u32) -> Result<Key, Error> {
        self.find_by(serial, Interface::Otp)
    }

    /// As [`Bus::find`], with the interface of [`Bus::open_by`].
    pub fn find_by(&self, serial: u32, first: Interface) -> Result<Key, Error> {
        let mut failures = Vec::new();
        let mut search = |ports: Vec<Port>| {
            let likely = |port: &&Port| port.serial_hint().is_none_or(|hint| hint == serial);
            ports.iter().filter(likely).find_map(|port| {
                match self.open_by(port, first) {
                    Ok(key) if key.info().serial == Some(serial) => return Some(key),
                    Ok(_) | Err(Error::NotAKey { .. }) => {}
                    Err(error) => failures.push(error),
                }
                None
            })
        };
        // Most keys are on USB, and are found without a word with pcscd.
        let found = search(self.0.sockets()?)
            .or_else(|| search(self.0.reader_ports()))
            .or_else(|| search(self.0.spare_ports()));
        match (found, failures.len()) {
            (Some(key), _) => Ok(key),
            // With one unreadable key, why it is unreadable is the best that can be said.
            (None, 1) => Err(failures.remove(0)),
            (None, unreadable) => Err(Error::NotFound {
                wanted: format!("with serial {serial}"),
                unreadable,
            }),
        }
    }

    /// Fails unless the smart-card service answers. Without it, keys show no card and readers no key.
    pub fn check_card_service(&self) -> Result<(), Error> {
        self.0.check_card_service()
    }

    /// The key in the port that displays as `name`, or with no name the only key that is there.
    pub fn choose(&self, name: Option<&str>, first: Interface) -> Result<Key, Error> {
        let mut ports = self.ports()?;
        ports.retain(|port| name.is_none_or(|name| port.to_string() == name));
        match (&ports[..], name) {
            ([port], _) => self.open_by(port, first),
            ([], None) => Err(Error::NoKeys),
            ([], Some(name)) => Err(Error::NotFound {
                wanted: format!("in port {name}"),
                unreadable: 0,
            }),
            _ => Err(Error::Several { count: ports.len() }),
        }
    }
}

impl fmt::Debug for Bus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Bus").finish_non_exhaustive()
    }
}

/// One stay of a key in a socket or on a reader. A key that is plugged in again has another port,
/// though it may display the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Port(pub(crate) Place);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(not(feature = "usb"), allow(dead_code))]
pub(crate) enum Place {
    Tray(Insertion),
    /// A socket such as `1-4.2`, and the device number that the kernel gave this stay.
    Usb {
        socket: String,
        number: u32,
    },
    /// A reader, and how many insertions and removals it has seen.
    Reader {
        name: String,
        events: u32,
    },
}

impl Port {
    fn serial_hint(&self) -> Option<u32> {
        match &self.0 {
            Place::Tray(insertion) => Some(insertion.serial),
            _ => None,
        }
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Tray(insertion) => write!(f, "tray:{}", insertion.serial),
            Place::Usb { socket, .. } => write!(f, "usb:{socket}"),
            Place::Reader { name, .. } => f.write_str(name),
        }
    }
}

/// One of a key's three ways in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Interface {
    /// The keyboard's feature reports, for slots.
    Otp,
    /// CTAPHID, for FIDO2.
    Fido,
    /// PC/SC, for OATH, and for everything over NFC.
    Ccid,
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Otp => "OTP",
            Self::Fido => "FIDO",
            Self::Ccid => "CCID",
        })
    }
}

/// The one seam between real and emulated keys. An interface that a key lacks is
/// [`Error::NoInterface`].
pub(crate) trait Wire: Send + Sync {
    /// The keys that are found without pcscd.
    fn sockets(&self) -> Result<Vec<Port>, Error>;

    /// The keys that only pcscd shows.
    fn reader_ports(&self) -> Vec<Port> {
        Vec::new()
    }

    /// The tray that the keys are in, if they are emulated.
    fn tray(&self) -> Option<PathBuf>;

    /// Readers that belong to keys in [`Wire::sockets`]: another way to a key whose HID is closed.
    fn spare_ports(&self) -> Vec<Port> {
        Vec::new()
    }

    fn check_card_service(&self) -> Result<(), Error> {
        Ok(())
    }

    fn product(&self, port: &Port) -> Result<Product, Error>;

    fn otp(&self, port: &Port) -> Result<OtpLink, Error>;

    fn fido(&self, port: &Port) -> Result<FidoLink, Error>;

    fn packets(&self, port: &Port) -> Result<Box<dyn Pipe>, Error>;

    fn readers(&self, port: &Port) -> Result<Readers, Error>;

    /// Remembers the serial just read from `reader`.
    fn note(&self, _reader: &Port, _serial: Option<u32>) {}

    /// Whether `reader` last gave `serial`. This only orders a search: the card is read again.
    fn guess(&self, _reader: &Port, _serial: Option<u32>) -> Guess {
        Guess::Unknown
    }

    fn card(&self, reader: &Port) -> Result<CardLink, Error>;

    /// Powers the card in `reader` down and up.
    fn power_cycle(&self, reader: &Port) -> Result<(), Error>;

    /// What the key types, where a program can touch it.
    fn touch(&self, _port: &Port, _slot: Slot) -> Result<Option<String>, Error> {
        Ok(None)
    }

    /// Pulls the key and puts it back, where a program can.
    fn replug(&self, _port: &Port) -> Result<bool, Error> {
        Ok(false)
    }
}

/// What the bus knows of a key without asking it.
#[derive(Clone, Default)]
pub(crate) struct Product {
    /// The USB product id, if the vendor is Yubico.
    pub yubico_id: Option<u16>,
    /// The USB product's, or the reader's that a YubiKey is.
    pub name: String,
}

impl Product {
    /// Whether a YubiKey on USB has `interface` switched on.
    pub fn shows(&self, interface: Interface) -> bool {
        let Some(id) = self.yubico_id else {
            return self.name.contains(&interface.to_string());
        };
        yubikit::device::usb_interfaces_from_pid(id).contains(match interface {
            Interface::Otp => UsbInterface::OTP,
            Interface::Fido => UsbInterface::FIDO,
            Interface::Ccid => UsbInterface::CCID,
        })
    }
}

/// Where a key's card is.
#[cfg_attr(not(feature = "usb"), allow(dead_code))]
pub(crate) enum Readers {
    /// In the key's own port.
    Own,
    Among {
        /// Each with whether a program is connected to it.
        readers: Vec<(Port, bool)>,
        /// Whether every key has its reader listed. pcscd adds one a moment after the kernel.
        complete: bool,
    },
}

/// Whose card a reader held when it was last read, the most promising first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(not(feature = "usb"), allow(dead_code))]
pub(crate) enum Guess {
    Same,
    Unknown,
    Other,
}

pub(crate) type OtpLink = Box<dyn OtpConnection + Send>;
pub(crate) type FidoLink = Box<dyn FidoConnection + Send>;
pub(crate) type CardLink = Box<dyn SmartCardConnection + Send>;

const YUBICO: u16 = 0x1050;

fn no_interface(port: &Port, interface: Interface) -> Error {
    Error::NoInterface {
        key: format!("the key in {port}"),
        interface,
    }
}

fn gone(port: &Port) -> Error {
    Error::unplugged(&format!("the key in {port}"), "it is no longer there")
}

fn split_status(reply: &[u8]) -> Result<(Vec<u8>, u16), SmartCardError> {
    match reply.split_last_chunk() {
        Some((data, status)) => Ok((data.to_vec(), u16::from_be_bytes(*status))),
        None => Err(SmartCardError::Transport("no status word".into())),
    }
}
