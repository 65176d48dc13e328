//! What a touch types: characters become key positions, and the host's layout reads them back.

use aes::Aes128;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use keyrig_token::random_bytes;

use super::config::{Config, cfg, ext, ticket};
use super::{Slot, crc};
use crate::oath::{hmac, truncate};
use crate::state::State;

/// The keyboard layout of the computer that a key types into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// US English, which a key assumes.
    #[default]
    Us,
    /// French, where the digit row needs Shift.
    Azerty,
}

impl Layout {
    /// The characters of HID usages 4 to 56, plain or shifted.
    fn characters(self, shift: bool) -> &'static str {
        match (self, shift) {
            (Self::Us, false) => "abcdefghijklmnopqrstuvwxyz1234567890\n\x1b\x08\t -=[]\\#;'`,./",
            (Self::Us, true) => "ABCDEFGHIJKLMNOPQRSTUVWXYZ!@#$%^&*()\n\x1b\x08\t _+{}|~:\"~<>?",
            (Self::Azerty, false) => {
                "qbcdefghijkl,noparstuvzxyw&é\"'(-è_çà\n\x1b\x08\t )=^$**mù²;:!"
            }
            (Self::Azerty, true) => "QBCDEFGHIJKL?NOPARSTUVZXYW1234567890\n\x1b\x08\t °+¨£µµM%~./§",
        }
    }

    fn read(self, key: u8) -> Option<char> {
        let index = (key & !SHIFT).checked_sub(4)?;
        self.characters(key & SHIFT != 0).chars().nth(index.into())
    }
}

/// Fires slot 1 or 2. `None` if it types nothing.
pub(crate) fn touch(state: &mut State, slot: u8, layout: Layout) -> Option<String> {
    let index = usize::from(slot.checked_sub(1)?);
    let Slot { config, uses } = state.otp.slots.get_mut(index)?.as_mut()?;
    if config.is_challenge() || config.has_ext(ext::DORMANT) || state.faults.no_touch {
        return None;
    }
    let map = state.otp.scan_map.as_deref().unwrap_or(&US_MAP);
    let keys = |text: &str| -> Vec<u8> {
        let position = |c| MAPPED.find(c).and_then(|at| map.get(at).copied());
        text.chars().filter_map(position).collect()
    };
    let (id, code) = if config.has_ticket(ticket::HOTP) {
        (keys(&hotp_id(config)), keys(&hotp(config, *uses)))
    } else if config.has_cfg(cfg::SCAN_CODES) {
        (Vec::new(), config.scan_codes().to_vec())
    } else {
        let code = yubico_otp(config, *uses);
        (keys(&modhex(config.fixed())), keys(&code))
    };
    *uses = uses.wrapping_add(1);
    let flag = |bit, text| keys(if config.has_ticket(bit) { text } else { "" });
    let strokes = [
        flag(ticket::TAB_FIRST, "\t"),
        id,
        flag(ticket::TAB_AFTER_ID, "\t"),
        code,
        flag(ticket::TAB_LAST, "\t"),
        flag(ticket::ENTER, "\n"),
    ];
    let strokes = strokes.into_iter().flatten();
    Some(strokes.filter_map(|key| layout.read(key)).collect())
}

fn hotp(config: &Config, uses: u32) -> String {
    let counter = config.first_counter() + u64::from(uses);
    let tag = hmac::<sha1::Sha1>(&config.hmac_key(), &counter.to_be_bytes());
    match config.has_cfg(cfg::EIGHT_DIGITS) {
        true => format!("{:08}", truncate(&tag) % 100_000_000),
        false => format!("{:06}", truncate(&tag) % 1_000_000),
    }
}

/// The token identifier: its first bytes in modhex, the rest as decimal digits.
fn hotp_id(config: &Config) -> String {
    let fixed = config.fixed();
    let letters = match (
        config.has_cfg(cfg::MODHEX_ONE),
        config.has_cfg(cfg::MODHEX_TWO),
    ) {
        (false, false) => 0,
        (true, false) => 1,
        (false, true) => 2,
        (true, true) => fixed.len(),
    };
    let (letters, digits) = fixed.split_at(letters.min(fixed.len()));
    modhex(letters) + &data_encoding::HEXLOWER.encode(digits)
}

fn yubico_otp(config: &Config, uses: u32) -> String {
    let [session, low, high, _] = uses.to_le_bytes();
    let mut block = [0; 16];
    block[..6].copy_from_slice(config.uid());
    let power_ups = u16::from_le_bytes([low, high]).wrapping_add(1);
    block[6..8].copy_from_slice(&power_ups.to_le_bytes());
    block[11] = session;
    block[12..14].copy_from_slice(&random_bytes::<2>());
    let sum = !crc(&block[..14]);
    block[14..].copy_from_slice(&sum.to_le_bytes());
    let mut block = block.into();
    Aes128::new(&config.key().into()).encrypt_block(&mut block);
    modhex(&block)
}

fn modhex(bytes: &[u8]) -> String {
    let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0x0f]);
    nibbles
        .map(|nibble| char::from(MAPPED.as_bytes()[usize::from(nibble)]))
        .collect()
}

const SHIFT: u8 = 0x80;

pub(super) const MAP_SIZE: usize = 45;

/// The characters that a scan map places, in its order.
const MAPPED: &str = "cbdefghijklnrtuvCBDEFGHIJKLNRTUV0123456789!\t\n";

const US_MAP: [u8; MAP_SIZE] = [
    0x06, 0x05, 0x07, 0x08, 0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x0e, 0x0f, 0x11, 0x15, 0x17, 0x18, 0x19,
    0x86, 0x85, 0x87, 0x88, 0x89, 0x8a, 0x8b, 0x8c, 0x8d, 0x8e, 0x8f, 0x91, 0x95, 0x97, 0x98, 0x99,
    0x27, 0x1e, 0x1f, 0x20, 0x21, 0x22, 0x23, 0x24, 0x25, 0x26, 0x9e, 0x2b, 0x28,
];
