//! The NFC tag: one record, which ends in what a slot would type.

use serde::{Deserialize, Serialize};

use super::{Layout, touch};
use crate::state::{Bytes, State};

/// What the record begins with, and which slot ends it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Tag {
    slot: u8,
    /// `U` for a URI, `T` for text.
    kind: u8,
    start: Bytes,
}

impl Tag {
    /// A length, a kind and 54 bytes. The access code follows.
    pub const SIZE: usize = 56;

    pub fn parse(slot: u8, payload: &[u8; 64]) -> Option<Self> {
        let start = payload[2..Self::SIZE].get(..payload[0].into())?.into();
        let kind = payload[1];
        Some(Self { slot, kind, start })
    }
}

/// The tag's file. Reading it uses up a code.
pub(crate) fn read(state: &mut State) -> Vec<u8> {
    let (kind, payload) = match state.otp.tag.clone() {
        _ if state.nfc_restricted => (b'U', b"\x04yubico.com/getting-started".into()),
        Some(tag) => (tag.kind, [&tag.start[..], &code(state, tag.slot)].concat()),
        None => (
            b'U',
            [&b"\x04my.yubico.com/yk/#"[..], &code(state, 1)].concat(),
        ),
    };
    let record: &[u8] = &[&[0xd1, 1, payload.len() as u8, kind], &payload[..]].concat();
    [&(record.len() as u16).to_be_bytes(), record].concat()
}

fn code(state: &mut State, slot: u8) -> Vec<u8> {
    let typed = touch(state, slot, Layout::Us).unwrap_or_default();
    typed.trim().into()
}
