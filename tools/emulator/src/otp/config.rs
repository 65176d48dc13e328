//! The 52 bytes that configure a slot.

use keyrig_token::random_bytes;
use serde::{Deserialize, Serialize};

use super::crc;
use crate::state::Bytes;

pub(super) const SIZE: usize = 52;

/// A configuration whose checksum was right. The checksum itself is not kept.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Bytes", into = "Bytes")]
pub(super) struct Config([u8; SIZE - 2]);

impl Config {
    pub fn parse(bytes: &[u8; SIZE]) -> Option<Self> {
        let (body, sum) = bytes.split_first_chunk()?;
        (*sum == (!crc(body)).to_le_bytes() && body[FIXED_LEN] <= 16).then_some(Self(*body))
    }

    /// A Yubico OTP credential whose public id is the serial.
    pub fn factory(serial: u32) -> Self {
        let mut bytes = [0; SIZE - 2];
        bytes[2..6].copy_from_slice(&serial.to_be_bytes());
        bytes[UID..CODE].copy_from_slice(&random_bytes::<22>());
        bytes[FIXED_LEN] = 6;
        bytes[EXT] = ext::SERIAL_API | ext::ALLOW_UPDATE;
        bytes[TICKET] = ticket::ENTER;
        Self(bytes)
    }

    /// Takes the access code and the flags that an update may change.
    pub fn update(&mut self, new: &Self) {
        self.0[CODE..FIXED_LEN].copy_from_slice(&new.0[CODE..FIXED_LEN]);
        for (at, mask) in [(EXT, 0xff), (TICKET, 0x3f), (CFG, 0x0c)] {
            self.0[at] = self.0[at] & !mask | new.0[at] & mask;
        }
    }

    /// Whether the code at the front of `offered` allows a change.
    pub fn opens(&self, offered: &[u8]) -> bool {
        let code = &self.0[CODE..FIXED_LEN];
        code == [0; 6] || offered.starts_with(code)
    }

    pub fn fixed(&self) -> &[u8] {
        &self.0[..usize::from(self.0[FIXED_LEN].min(16))]
    }

    pub fn uid(&self) -> &[u8] {
        &self.0[UID..KEY]
    }

    pub fn key(&self) -> [u8; 16] {
        std::array::from_fn(|at| self.0[KEY + at])
    }

    pub fn hmac_key(&self) -> Vec<u8> {
        [&self.key(), &self.uid()[..4]].concat()
    }

    pub fn first_counter(&self) -> u64 {
        16 * u64::from(u16::from_be_bytes([self.uid()[4], self.uid()[5]]))
    }

    /// A static password: key positions, in the place of identifier and secret.
    pub fn scan_codes(&self) -> &[u8] {
        &self.0[..CODE]
    }

    pub fn is_challenge(&self) -> bool {
        self.has_ticket(ticket::HOTP) && self.has_cfg(cfg::CHALLENGE)
    }

    pub fn has_ext(&self, bits: u8) -> bool {
        self.0[EXT] & bits == bits
    }

    pub fn has_ticket(&self, bits: u8) -> bool {
        self.0[TICKET] & bits == bits
    }

    pub fn has_cfg(&self, bits: u8) -> bool {
        self.0[CFG] & bits == bits
    }
}

impl TryFrom<Bytes> for Config {
    type Error = &'static str;

    fn try_from(bytes: Bytes) -> Result<Self, Self::Error> {
        bytes.0.try_into().map(Self).map_err(|_| "wrong length")
    }
}

impl From<Config> for Bytes {
    fn from(config: Config) -> Self {
        Self(config.0.into())
    }
}

pub(super) mod ext {
    pub const SERIAL_API: u8 = 0x04;
    pub const ALLOW_UPDATE: u8 = 0x20;
    pub const DORMANT: u8 = 0x40;
}

pub(super) mod ticket {
    pub const TAB_FIRST: u8 = 0x01;
    pub const TAB_AFTER_ID: u8 = 0x02;
    pub const TAB_LAST: u8 = 0x04;
    pub const ENTER: u8 = 0x20;
    pub const HOTP: u8 = 0x40;
}

/// These bits mean different things in different kinds of slot.
pub(super) mod cfg {
    pub const EIGHT_DIGITS: u8 = 0x02;
    pub const MODHEX_ONE: u8 = 0x10;
    pub const MODHEX_TWO: u8 = 0x40;
    pub const SCAN_CODES: u8 = 0x02;
    pub const CHALLENGE: u8 = 0x20;
    pub const HMAC: u8 = 0x02;
    pub const HMAC_SHORT: u8 = 0x04;
}

const UID: usize = 16;
const KEY: usize = 22;
const CODE: usize = 38;
const FIXED_LEN: usize = 44;
const EXT: usize = 45;
const TICKET: usize = 46;
const CFG: usize = 47;
