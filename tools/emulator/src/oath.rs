//! The OATH application.

use hmac::{EagerHash, Hmac, KeyInit, Mac};
use keyrig_token::random_bytes;
use serde::{Deserialize, Serialize};

use crate::Model;
use crate::card::{Apdu, Sw};
use crate::state::{Bytes, State};
use crate::tlv::{push, take};

/// What the application stores.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Memory {
    salt: Bytes,
    password_key: Option<Bytes>,
    entries: Vec<Entry>,
}

impl Memory {
    pub fn new() -> Self {
        Self {
            salt: Bytes(random_bytes::<8>().into()),
            password_key: None,
            entries: Vec::new(),
        }
    }

    pub fn has_password(&self) -> bool {
        self.password_key.is_some()
    }

    fn position(&self, name: &[u8]) -> Result<usize, Sw> {
        let found = self.entries.iter().position(|entry| *entry.name == *name);
        found.ok_or(Sw::NO_SUCH_OBJECT)
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Entry {
    name: Bytes,
    /// The type in the high nibble, the hash in the low.
    algorithm: u8,
    digits: u8,
    secret: Bytes,
    touch: bool,
    counter: u32,
}

impl Entry {
    fn is_hotp(&self) -> bool {
        self.algorithm & 0xf0 == HOTP
    }

    fn respond(&mut self, out: &mut Vec<u8>, challenge: &[u8], truncated: bool) {
        let count = u64::from(self.counter).to_be_bytes();
        let message = if self.is_hotp() { &count } else { challenge };
        let tag = match self.algorithm & 0x0f {
            1 => hmac::<sha1::Sha1>(&self.secret, message),
            2 => hmac::<sha2::Sha256>(&self.secret, message),
            _ => hmac::<sha2::Sha512>(&self.secret, message),
        };
        if self.is_hotp() {
            self.counter = self.counter.wrapping_add(1);
        }
        let (kind, value) = match truncated {
            true => (TRUNCATED, truncate(&tag).to_be_bytes().to_vec()),
            false => (RESPONSE, tag),
        };
        push(out, kind, &[&[self.digits], &value[..]].concat());
    }
}

/// The application while it is selected.
pub(crate) struct Session {
    /// The challenge that the host has yet to answer.
    lock: Option<[u8; 8]>,
}

impl Session {
    pub fn select(state: &State) -> (Self, Vec<u8>) {
        let mut reply = Vec::new();
        let version = match state.model {
            Model::Neo => [1, 0, 0],
            model => model.firmware(),
        };
        push(&mut reply, VERSION, &version);
        push(&mut reply, NAME, &state.oath.salt);
        let lock = state.oath.has_password().then(random_bytes::<8>);
        if let Some(challenge) = &lock {
            push(&mut reply, CHALLENGE, challenge);
            push(&mut reply, ALGORITHM, &[1]);
        }
        (Self { lock }, reply)
    }

    pub fn execute(&mut self, state: &mut State, apdu: &Apdu) -> Result<Vec<u8>, Sw> {
        let mut data = apdu.data;
        let mut out = Vec::new();
        match apdu.ins {
            RESET if (apdu.p1, apdu.p2) != (0xde, 0xad) => return Err(Sw::BAD_PARAMETERS),
            RESET => (state.oath, self.lock) = (Memory::new(), None),
            VALIDATE => {
                let (Some(key), Some(ours)) = (&state.oath.password_key, self.lock) else {
                    return Err(Sw::NO_SUCH_OBJECT);
                };
                if need(&mut data, RESPONSE)? != hmac::<sha1::Sha1>(key, &ours) {
                    return Err(Sw::BAD_DATA);
                }
                let theirs = need(&mut data, CHALLENGE)?;
                push(&mut out, RESPONSE, &hmac::<sha1::Sha1>(key, theirs));
                self.lock = None;
            }
            _ if self.lock.is_some() => return Err(Sw::LOCKED),
            PUT => put(state, data)?,
            DELETE => {
                let at = state.oath.position(need(&mut data, NAME)?)?;
                state.oath.entries.remove(at);
            }
            RENAME if state.model.firmware() >= [5, 3, 1] => {
                let at = state.oath.position(need(&mut data, NAME)?)?;
                let name = need(&mut data, NAME)?;
                if !(1..=64).contains(&name.len()) || state.oath.position(name).is_ok() {
                    return Err(Sw::BAD_DATA);
                }
                state.oath.entries[at].name = name.into();
            }
            SET_CODE => set_code(state, data)?,
            LIST => {
                for entry in &state.oath.entries {
                    let value = [&[entry.algorithm], &entry.name[..]].concat();
                    push(&mut out, NAME_LIST, &value);
                }
            }
            CALCULATE => {
                let at = state.oath.position(need(&mut data, NAME)?)?;
                let entry = &mut state.oath.entries[at];
                if entry.touch && state.faults.no_touch && !state.nfc {
                    return Err(Sw::LOCKED);
                }
                entry.respond(&mut out, need(&mut data, CHALLENGE)?, apdu.p2 == 1);
            }
            CALCULATE_ALL => {
                let challenge = need(&mut data, CHALLENGE)?;
                for entry in &mut state.oath.entries {
                    push(&mut out, NAME, &entry.name);
                    match (entry.is_hotp(), entry.touch) {
                        (true, _) => push(&mut out, NO_RESPONSE, &[entry.digits]),
                        (_, true) => push(&mut out, NEEDS_TOUCH, &[entry.digits]),
                        _ => entry.respond(&mut out, challenge, apdu.p2 == 1),
                    }
                }
            }
            _ => return Err(Sw::BAD_INSTRUCTION),
        }
        Ok(out)
    }
}

fn put(state: &mut State, mut data: &[u8]) -> Result<(), Sw> {
    let name = need(&mut data, NAME)?;
    let &[algorithm, digits, ref secret @ ..] = need(&mut data, KEY)? else {
        return Err(Sw::BAD_DATA);
    };
    // The property is the one tag with no length.
    let mut touch = false;
    if let [PROPERTY, flags, rest @ ..] = data {
        (touch, data) = (flags & 0x02 != 0, rest);
    }
    let counter = match take(&mut data, COUNTER) {
        Some(bytes) => u32::from_be_bytes(bytes.try_into().map_err(|_| Sw::BAD_DATA)?),
        None => 0,
    };
    let neo = state.model == Model::Neo;
    let block = match algorithm & 0x0f {
        1 | 2 => 64,
        3 if !neo => 128,
        _ => return Err(Sw::BAD_DATA),
    };
    let valid = data.is_empty()
        && (1..=64).contains(&name.len())
        && matches!(algorithm & 0xf0, HOTP | TOTP)
        && (6..=8).contains(&digits)
        && (14..=block).contains(&secret.len())
        && !(neo && touch);
    if !valid {
        return Err(Sw::BAD_DATA);
    }
    if state.model == Model::Fips && (state.nfc || !state.oath.has_password()) {
        return Err(Sw::NOT_SATISFIED);
    }
    let capacity = match state.model {
        Model::Neo => 28,
        Model::Yk4 | Model::Yk54 => 32,
        _ => 64,
    };
    let old = state.oath.position(name);
    if old.is_err() && (state.faults.full || state.oath.entries.len() >= capacity) {
        return Err(Sw::FULL);
    }
    let entry = Entry {
        name: name.into(),
        algorithm,
        digits,
        secret: secret.into(),
        touch,
        counter,
    };
    match old {
        _ if !state.faults.keeps_write() => {}
        Ok(at) => state.oath.entries[at] = entry,
        Err(_) => state.oath.entries.push(entry),
    }
    Ok(())
}

fn set_code(state: &mut State, mut data: &[u8]) -> Result<(), Sw> {
    let fips = state.model == Model::Fips;
    state.oath.password_key = match need(&mut data, KEY)? {
        _ if fips && state.nfc => return Err(Sw::NOT_SATISFIED),
        [] if fips => return Err(Sw::NOT_SATISFIED),
        [] => None,
        [_, key @ ..] => {
            let challenge = need(&mut data, CHALLENGE)?;
            if need(&mut data, RESPONSE)? != hmac::<sha1::Sha1>(key, challenge) {
                return Err(Sw::NO_SUCH_OBJECT);
            }
            Some(key.into())
        }
    };
    Ok(())
}

fn need<'a>(data: &mut &'a [u8], tag: u8) -> Result<&'a [u8], Sw> {
    take(data, tag).ok_or(Sw::BAD_DATA)
}

pub(crate) fn hmac<D: EagerHash>(key: &[u8], message: &[u8]) -> Vec<u8> {
    let mac = Hmac::<D>::new_from_slice(key).expect("HMAC takes a key of any length");
    mac.chain_update(message).finalize().into_bytes().to_vec()
}

/// The 31 bits that RFC 4226 picks from an HMAC.
pub(crate) fn truncate(tag: &[u8]) -> u32 {
    let offset = tag.last().map_or(0, |last| usize::from(last % 16));
    let picked = tag.iter().skip(offset).take(4);
    picked.fold(0, |word, &byte| word << 8 | u32::from(byte)) & 0x7fff_ffff
}

const PUT: u8 = 0x01;
const DELETE: u8 = 0x02;
const SET_CODE: u8 = 0x03;
const RESET: u8 = 0x04;
const RENAME: u8 = 0x05;
const LIST: u8 = 0xa1;
const CALCULATE: u8 = 0xa2;
const VALIDATE: u8 = 0xa3;
const CALCULATE_ALL: u8 = 0xa4;

const NAME: u8 = 0x71;
const NAME_LIST: u8 = 0x72;
const KEY: u8 = 0x73;
const CHALLENGE: u8 = 0x74;
const RESPONSE: u8 = 0x75;
const TRUNCATED: u8 = 0x76;
const NO_RESPONSE: u8 = 0x77;
const PROPERTY: u8 = 0x78;
const VERSION: u8 = 0x79;
const COUNTER: u8 = 0x7a;
const ALGORITHM: u8 = 0x7b;
const NEEDS_TOUCH: u8 = 0x7c;

const HOTP: u8 = 0x10;
const TOTP: u8 = 0x20;
