//! A key's FIDO interface as bare CTAPHID packets.

use std::fmt;
use std::time::Duration;

use keyrig_token::random_bytes;
use yubikit::core::{Connection, Version};
use yubikit::fido::{CtapHidCapability, CtapHidError, FidoConnection, FidoError};

use crate::Error;

/// The packets of a real or emulated key, for relaying it to a program elsewhere.
pub struct Packets {
    pub(crate) key: String,
    pub(crate) pipe: Box<dyn Pipe>,
}

impl Packets {
    /// Sends a packet, without the report id that hidraw puts in front.
    pub fn write(&mut self, packet: &[u8; 64]) -> Result<(), Error> {
        let written = self.pipe.write(packet);
        written.map_err(|cause| Error::unplugged(&self.key, cause))
    }

    /// The next packet, or `None` if there is none within `timeout`.
    pub fn read(&mut self, timeout: Duration) -> Result<Option<[u8; 64]>, Error> {
        let read = self.pipe.read(timeout);
        read.map_err(|cause| Error::unplugged(&self.key, cause))
    }
}

impl fmt::Debug for Packets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Packets").field(&self.key).finish()
    }
}

pub(crate) type Broken = Box<dyn std::error::Error + Send + Sync>;

pub(crate) trait Pipe: Send {
    fn write(&mut self, packet: &[u8; 64]) -> Result<(), Broken>;
    fn read(&mut self, timeout: Duration) -> Result<Option<[u8; 64]>, Broken>;
}

/// A CTAPHID channel to an emulated key. On USB yubikit does this, in code that takes only hidapi.
pub(super) struct Channel {
    pipe: Box<dyn Pipe>,
    id: [u8; 4],
    version: Version,
    abilities: u8,
}

impl Channel {
    pub fn open(pipe: Box<dyn Pipe>) -> Result<Self, FidoError> {
        let mut channel = Self {
            pipe,
            id: [0xff; 4],
            version: Version(0, 0, 0),
            abilities: 0,
        };
        let nonce = random_bytes::<8>();
        let reply = channel.call(INIT, &nonce, None, None)?;
        let Some(&[a, b, c, d, _, major, minor, patch, abilities]) = reply.strip_prefix(&nonce)
        else {
            return Err(FidoError::WrongNonce);
        };
        Ok(Self {
            id: [a, b, c, d],
            version: Version(major, minor, patch),
            abilities,
            ..channel
        })
    }

    fn send(&mut self, command: u8, data: &[u8]) -> Result<(), FidoError> {
        let body = [&(data.len() as u16).to_be_bytes(), data].concat();
        for (index, chunk) in body.chunks(59).enumerate() {
            let kind = index.checked_sub(1).map_or(0x80 | command, |n| n as u8);
            let mut bytes = self.id.iter().chain([&kind]).chain(chunk).copied();
            let packet = std::array::from_fn(|_| bytes.next().unwrap_or(0));
            self.pipe.write(&packet).map_err(FidoError::Transport)?;
        }
        Ok(())
    }

    fn next(&mut self) -> Result<[u8; 64], FidoError> {
        let packet = self.pipe.read(Duration::from_secs(5));
        match packet.map_err(FidoError::Transport)? {
            Some(packet) if packet.starts_with(&self.id) => Ok(packet),
            Some(_) => Err(FidoError::WrongChannel),
            None => Err(FidoError::Timeout),
        }
    }

    fn receive(&mut self) -> Result<(u8, Vec<u8>), FidoError> {
        let [_, _, _, _, kind, high, low, body @ ..] = self.next()?;
        let (len, mut data) = (u16::from_be_bytes([high, low]).into(), body.to_vec());
        for sequence in 0..0x80 {
            if data.len() >= len {
                break;
            }
            match self.next()? {
                [_, _, _, _, found, body @ ..] if found == sequence => data.extend(body),
                _ => return Err(FidoError::WrongSequence),
            }
        }
        data.truncate(len);
        Ok((kind ^ 0x80, data))
    }
}

impl Connection for Channel {
    type Error = FidoError;

    fn close(&mut self) {}
}

impl FidoConnection for Channel {
    fn call(
        &mut self,
        command: u8,
        data: &[u8],
        mut on_keepalive: Option<&mut dyn FnMut(u8)>,
        cancel: Option<&dyn Fn() -> bool>,
    ) -> Result<Vec<u8>, FidoError> {
        self.send(command, data)?;
        loop {
            let (kind, reply) = self.receive()?;
            match (kind, &reply[..]) {
                (KEEPALIVE, &[status]) => on_keepalive.iter_mut().for_each(|tell| tell(status)),
                (ERROR, &[code]) => {
                    return Err(FidoError::CtapHidError(CtapHidError::from_byte(code)));
                }
                _ if kind == command => return Ok(reply),
                _ => return Err(FidoError::InvalidResponse),
            }
            if cancel.is_some_and(|cancelled| cancelled()) {
                self.send(CANCEL, &[])?;
            }
        }
    }

    fn device_version(&self) -> Version {
        self.version
    }

    fn capabilities(&self) -> CtapHidCapability {
        CtapHidCapability(self.abilities)
    }
}

const INIT: u8 = 0x06;
const CANCEL: u8 = 0x11;
const KEEPALIVE: u8 = 0x3b;
const ERROR: u8 = 0x3f;
