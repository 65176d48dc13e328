//! The OTP application: two slots, written by commands and read by touching the key.

mod config;
mod frames;
mod ndef;
mod typing;

use serde::{Deserialize, Serialize};

use self::config::{Config, ext};
pub(crate) use self::frames::Frames;
pub(crate) use self::ndef::read as read_tag;
pub use self::typing::Layout;
pub(crate) use self::typing::touch;
use crate::oath::hmac;
use crate::state::{Bytes, State};
use crate::{Interface, management};

/// What the application stores.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// Counts writes; 0 while both slots are empty.
    sequence: u8,
    slots: [Option<Slot>; 2],
    scan_map: Option<Bytes>,
    #[serde(default)]
    tag: Option<ndef::Tag>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Slot {
    config: Config,
    /// How many codes the slot has passed since it was written.
    uses: u32,
}

impl Memory {
    pub fn new(serial: u32) -> Self {
        let config = Config::factory(serial);
        Self {
            sequence: 1,
            slots: [Some(Slot { config, uses: 0 }), None],
            scan_map: None,
            tag: None,
        }
    }

    fn configs(&self) -> impl Iterator<Item = &Config> {
        self.slots.iter().flatten().map(|slot| &slot.config)
    }
}

/// Firmware, sequence number and slot bits.
pub(crate) fn status(state: &State) -> [u8; 6] {
    let mut bits = 0;
    for (index, slot) in state.otp.slots.iter().enumerate() {
        if let Some(Slot { config, .. }) = slot {
            let on_touch = if config.is_challenge() { 0 } else { 0x04 };
            bits |= (0x01 | on_touch) << index;
        }
    }
    let [major, minor, patch] = state.model.firmware();
    [major, minor, patch, state.otp.sequence, bits, 0]
}

/// [`status`] as the card shows it. Before firmware 5.5 its slot bits stay as they were when it got power.
/// Hosts take the deletion of 5.4.3's last slot for refused unless the bits clear, so there they do.
pub(crate) fn card_status(state: &State) -> [u8; 6] {
    let mut status = status(state);
    if let (Some(bits), 1..) = (state.volatile.stale_slots, state.otp.sequence) {
        status[4] = bits;
    }
    status
}

/// Runs a command and returns its data. A write has none, and nor has a refusal.
pub(crate) fn execute(state: &mut State, command: u8, payload: &[u8; 64]) -> Option<Vec<u8>> {
    match command {
        0x10 => {
            let mut configs = state.otp.configs().peekable();
            let visible = configs.peek().is_none() || configs.any(|c| c.has_ext(ext::SERIAL_API));
            return visible.then(|| state.serial.to_be_bytes().to_vec());
        }
        0x13 => return management::device_info(state, payload[0]),
        0x15 => management::configure(state, payload, Interface::Otp)?,
        0x30 => return challenge(state, 0, payload),
        0x38 => return challenge(state, 1, payload),
        _ => {
            let mut memory = state.otp.clone();
            write(&mut memory, command, payload, state.faults.skip_first_code)?;
            if state.faults.wrong_access_code {
                return None;
            }
            if ([4, 0, 0]..[5, 5, 0]).contains(&state.model.firmware()) {
                let bits = status(state)[4];
                state.volatile.stale_slots.get_or_insert(bits);
            }
            if state.faults.keeps_write() {
                state.otp = memory;
            }
        }
    }
    let is_blank = command != 0x12 && payload[..config::SIZE] == [0; 52];
    let emptied = is_blank && state.otp.configs().next().is_none();
    state.otp.sequence = match emptied {
        true => 0,
        false => state.otp.sequence.wrapping_add(1),
    };
    None
}

fn write(memory: &mut Memory, command: u8, payload: &[u8; 64], skip_first: bool) -> Option<()> {
    let (body, rest) = payload.split_first_chunk::<{ config::SIZE }>()?;
    match command {
        0x01 | 0x03 => {
            let slot = &mut memory.slots[usize::from(command == 0x03)];
            if slot.as_ref().is_some_and(|old| !old.config.opens(rest)) {
                return None;
            }
            *slot = match body.iter().all(|&byte| byte == 0) {
                true => None,
                false => Some(Slot {
                    config: Config::parse(body)?,
                    uses: skip_first.into(),
                }),
            };
        }
        0x04 | 0x05 => {
            let old = &mut memory.slots[usize::from(command == 0x05)].as_mut()?.config;
            let new = Config::parse(body)?;
            (old.opens(rest) && old.has_ext(ext::ALLOW_UPDATE)).then(|| old.update(&new))?;
        }
        0x06 => {
            let free = |config: &Config| config.opens(&[0; 6]) && config.has_ext(ext::ALLOW_UPDATE);
            memory.configs().all(free).then_some(())?;
            memory.slots.swap(0, 1);
        }
        0x08 | 0x09 => {
            let slot = memory.slots[usize::from(command - 0x08)].as_ref();
            let opens = slot.is_none_or(|slot| slot.config.opens(&payload[ndef::Tag::SIZE..]));
            memory.tag = Some(ndef::Tag::parse(command - 0x07, payload).filter(|_| opens)?);
        }
        0x12 => {
            let (map, code) = payload.split_at(typing::MAP_SIZE);
            // The NEO's wake-up call is a scan map with a made-up code, which must be refused.
            let guarded = memory.configs().any(|config| !config.opens(&[0; 6]));
            let opens = match guarded {
                true => memory.configs().all(|config| config.opens(code)),
                false => code[..6] == [0; 6],
            };
            opens.then(|| memory.scan_map = map.iter().any(|&key| key != 0).then(|| map.into()))?;
        }
        _ => return None,
    }
    Some(())
}

fn challenge(state: &State, index: usize, payload: &[u8; 64]) -> Option<Vec<u8>> {
    let config = &state.otp.slots[index].as_ref()?.config;
    let mut message = &payload[..];
    if config.has_cfg(config::cfg::HMAC_SHORT) {
        while let Some(shorter) = message.strip_suffix(&[payload[63]]) {
            message = shorter;
        }
    }
    (config.is_challenge() && config.has_cfg(config::cfg::HMAC))
        .then(|| hmac::<sha1::Sha1>(&config.hmac_key(), message))
}

/// The CRC-16 of ISO 13239, not inverted.
fn crc(data: &[u8]) -> u16 {
    data.iter().fold(0xffff, |sum, &byte| {
        (0..8).fold(sum ^ u16::from(byte), |sum, _| {
            (sum >> 1) ^ (0x8408 * (sum & 1))
        })
    })
}
