//! Cards through PC/SC. A card that another program holds is reported, and that program left alone.

use std::ffi::CString;
use std::thread;
use std::time::Duration;

use pcsc::{Card, Context, Disposition, Protocols, ReaderState, Scope, ShareMode, State};
use yubikit::core::{Connection, Transport};
use yubikit::smartcard::{Aid, SmartCardConnection, SmartCardError};

use super::{CardLink, Place, gone, split_status};
use crate::{Error, Port};

/// A reader that may hold a key.
pub(super) struct Reader {
    pub port: Port,
    /// Whether it is part of a YubiKey on USB that shows a HID interface too.
    pub with_hid: bool,
    /// Whether a program is connected to it.
    pub in_use: bool,
}

pub(super) fn scan() -> Result<Vec<Reader>, Error> {
    let failed = |error| explain("any reader", error);
    let context = Context::establish(Scope::User).map_err(failed)?;
    let names = match context.list_readers_owned() {
        Err(pcsc::Error::NoReadersAvailable) => Vec::new(),
        names => names.map_err(failed)?,
    };
    let mut readers = Vec::new();
    for name in names {
        // One at a time, so that a reader which has just gone does not hide the rest.
        let mut states = [ReaderState::new(name, State::UNAWARE)];
        if context
            .get_status_change(Duration::ZERO, &mut states)
            .is_err()
        {
            continue;
        }
        let [state] = states;
        let name = state.name().to_string_lossy().into_owned();
        let usb = is_yubikey(&name);
        let contactless = matches!(state.atr(), [0x3b, 0x80..=0x8f, 0x80, 0x01, ..]);
        if state.event_state().contains(State::PRESENT) && (usb || contactless) {
            readers.push(Reader {
                in_use: (state.event_state()).intersects(State::INUSE | State::EXCLUSIVE),
                with_hid: usb && ["OTP", "FIDO", "U2F"].iter().any(|hid| name.contains(hid)),
                port: Port(Place::Reader {
                    name,
                    events: state.event_count(),
                }),
            });
        }
    }
    Ok(readers)
}

pub(super) fn open(port: &Port) -> Result<CardLink, Error> {
    let transport = match is_yubikey(&port.to_string()) {
        true => Transport::Usb,
        false => Transport::Nfc,
    };
    Ok(Box::new(Apdus {
        card: Some(connect(port)?),
        transport,
    }))
}

/// Powers the card down and up, and then resets it, which is what some readers drop their field for.
pub(super) fn power_cycle(port: &Port) -> Result<(), Error> {
    let end = |disposition| {
        let ended = connect(port)?.disconnect(disposition);
        ended.map_err(|(_, error)| explain(&port.to_string(), error))
    };
    end(Disposition::UnpowerCard)?;
    thread::sleep(DISCHARGE);
    end(Disposition::ResetCard)
}

fn connect(port: &Port) -> Result<Card, Error> {
    let Place::Reader { name, .. } = &port.0 else {
        return Err(gone(port));
    };
    let failed = |error| explain(name, error);
    let reader = CString::new(name.as_str()).map_err(|_| gone(port))?;
    let mut card = Context::establish(Scope::User)
        .and_then(|context| context.connect(&reader, ShareMode::Shared, Protocols::ANY))
        .map_err(failed)?;
    // The transaction lasts until the card is dropped, so that no other program can select another
    // application between two APDUs. An exclusive connection would fail on any desktop that
    // watches for smart cards.
    std::mem::forget(card.transaction().map_err(failed)?);
    Ok(card)
}

fn is_yubikey(reader: &str) -> bool {
    reader.to_lowercase().contains("yubico yubikey")
}

fn explain(reader: &str, error: pcsc::Error) -> Error {
    use pcsc::Error::*;
    let key = format!("the key in {reader}");
    match error {
        NoService | ServiceStopped => Error::NoCardService,
        SecurityViolation => Error::CardServiceDenied,
        SharingViolation => Error::CardHeld {
            reader: reader.into(),
        },
        // What an old key looks like for 3 s after the use of another interface, or any key
        // while another program resets it.
        NoSmartcard | ResetCard | ProtoMismatch | UnresponsiveCard | UnpoweredCard => {
            Error::Busy { key }
        }
        _ => Error::unplugged(&key, error),
    }
}

struct Apdus {
    /// `None` only while being dropped.
    card: Option<Card>,
    transport: Transport,
}

impl Drop for Apdus {
    /// Selects the management application, which locks OATH again. A reset would do that too, but
    /// would also break the connections of everyone who waits for the card.
    fn drop(&mut self) {
        let _ = self.send_and_receive(&[&[0, 0xa4, 4, 0, 8], Aid::MANAGEMENT].concat());
        let _ = self
            .card
            .take()
            .map(|card| card.disconnect(Disposition::LeaveCard));
    }
}

impl Connection for Apdus {
    type Error = SmartCardError;

    fn close(&mut self) {}
}

impl SmartCardConnection for Apdus {
    fn send_and_receive(&mut self, apdu: &[u8]) -> Result<(Vec<u8>, u16), SmartCardError> {
        let mut buffer = vec![0; pcsc::MAX_BUFFER_SIZE_EXTENDED];
        let card = self.card.as_ref().ok_or(pcsc::Error::InvalidHandle);
        let reply = card.and_then(|card| card.transmit(apdu, &mut buffer));
        split_status(reply.map_err(|error| SmartCardError::Transport(error.into()))?)
    }

    fn transport(&self) -> Transport {
        self.transport
    }
}

/// How long a key is left without power.
const DISCHARGE: Duration = Duration::from_millis(250);
