//! The smart card: APDU parsing, chaining, and the choice of application.

use std::mem;

use crate::model::{self, Interface, Model};
use crate::state::State;
use crate::{fido, management, oath, otp};

/// What a card keeps between APDUs.
#[derive(Default)]
pub(crate) struct Card {
    selected: Option<Application>,
    /// The data of a chained command so far.
    chain: Vec<u8>,
    /// The part of a reply that the host has yet to fetch.
    rest: Vec<u8>,
}

enum Application {
    Management,
    Otp,
    /// PIV or OpenPGP, which can be selected and no more.
    Absent,
    Tag,
    Oath(oath::Session),
    Fido(Box<fido::Session>),
}

/// A command with its chained data joined.
pub(crate) struct Apdu<'a> {
    pub ins: u8,
    pub p1: u8,
    pub p2: u8,
    pub data: &'a [u8],
}

/// A status word other than success.
#[derive(Clone, Copy)]
pub(crate) struct Sw(pub u16);

impl Sw {
    pub const WRONG_LENGTH: Self = Self(0x6700);
    pub const LOCKED: Self = Self(0x6982);
    pub const NO_SUCH_OBJECT: Self = Self(0x6984);
    pub const NOT_SATISFIED: Self = Self(0x6985);
    pub const BAD_DATA: Self = Self(0x6a80);
    pub const NOT_FOUND: Self = Self(0x6a82);
    pub const FULL: Self = Self(0x6a84);
    pub const BAD_PARAMETERS: Self = Self(0x6b00);
    pub const BAD_INSTRUCTION: Self = Self(0x6d00);
}

impl Card {
    pub fn transmit(&mut self, state: &mut State, bytes: &[u8]) -> Vec<u8> {
        let (mut reply, limit) = match self.execute(state, bytes) {
            Ok(reply) => reply,
            Err(Sw(word)) => return word.to_be_bytes().to_vec(),
        };
        self.rest = reply.split_off(limit.min(reply.len()));
        reply.extend(match self.rest.len() {
            0 => [0x90, 0],
            left => [0x61, u8::try_from(left).unwrap_or(0)],
        });
        reply
    }

    /// The whole reply, and how much of it one response may carry.
    fn execute(&mut self, state: &mut State, bytes: &[u8]) -> Result<(Vec<u8>, usize), Sw> {
        let rest = mem::take(&mut self.rest);
        let mut data = mem::take(&mut self.chain);
        let (class, apdu, extended) = parse(bytes).ok_or(Sw::WRONG_LENGTH)?;
        data.extend_from_slice(apdu.data);
        if extended && state.model == Model::Neo || data.len() > MAX_DATA {
            return Err(Sw::WRONG_LENGTH);
        }
        let limit = if extended { MAX_DATA } else { 256 };
        if class & 0x10 != 0 {
            self.chain = data;
            return Ok((Vec::new(), limit));
        }
        let apdu = Apdu {
            data: &data,
            ..apdu
        };
        let fetch = match self.selected {
            Some(Application::Oath(_)) => 0xa5,
            _ => 0xc0,
        };
        let reply = match &mut self.selected {
            _ if apdu.ins == fetch && !rest.is_empty() => rest,
            _ if (apdu.ins, apdu.p1) == (0xa4, 0x04) => self.select(state, apdu.data)?,
            Some(Application::Management) => manage(state, &apdu)?,
            Some(Application::Otp) => slots(state, &apdu)?,
            Some(Application::Oath(session)) => session.execute(state, &apdu)?,
            Some(Application::Fido(session)) if apdu.ins == 0x10 => {
                session.execute_as_card(state, apdu.data)
            }
            Some(Application::Tag) => match (apdu.ins, apdu.data) {
                (0xa4, [0xe1, 0x04]) => Vec::new(),
                (0xb0, _) => otp::read_tag(state),
                _ => return Err(Sw::NOT_FOUND),
            },
            Some(Application::Fido(_)) => fido::u2f(state, &apdu, true)?,
            Some(Application::Absent) | None => return Err(Sw::BAD_INSTRUCTION),
        };
        Ok((reply, limit))
    }

    fn select(&mut self, state: &State, aid: &[u8]) -> Result<Vec<u8>, Sw> {
        self.selected = None;
        let (application, reply) = match aid.strip_prefix(&[0xa0, 0, 0]) {
            None if state.nfc && aid == TAG && (state.nfc_restricted || state.runs(model::OTP)) => {
                (Application::Tag, Vec::new())
            }
            _ if state.nfc && state.nfc_restricted => return Err(Sw::NOT_FOUND),
            Some([0x05, 0x27, 0x47, 0x11, 0x17]) => {
                let [major, minor, patch] = state.model.firmware();
                let text = format!("Virtual mgr - FW version {major}.{minor}.{patch}");
                (Application::Management, text.into_bytes())
            }
            Some([0x05, 0x27, 0x20, 0x01] | [0x05, 0x27, 0x20, 0x01, 0x01])
                if state.runs(model::OTP) && state.model != Model::Yk4 =>
            {
                (Application::Otp, otp::card_status(state).to_vec())
            }
            Some([0x05, 0x27, 0x21, 0x01] | [0x05, 0x27, 0x21, 0x01, 0x01])
                if state.runs(model::OATH) =>
            {
                let (session, reply) = oath::Session::select(state);
                (Application::Oath(session), reply)
            }
            Some([0x06, 0x47, 0x2f, 0x00, 0x01]) if state.nfc || state.runs(model::FIDO_CCID) => {
                let u2f = state.runs(model::U2F);
                let version = if u2f { "U2F_V2" } else { "FIDO_2_0" };
                (Application::Fido(Box::default()), version.into())
            }
            // A NEO has no device info. Hosts know it by these, and join its interfaces so.
            Some([0x03, 0x08, ..]) if state.model == Model::Neo => {
                (Application::Absent, Vec::new())
            }
            None if state.model == Model::Neo && aid == b"\xd2\x76\x00\x01\x24\x01" => {
                (Application::Absent, Vec::new())
            }
            _ => return Err(Sw::NOT_FOUND),
        };
        self.selected = Some(application);
        Ok(reply)
    }
}

/// The class, the command, and whether its lengths are extended.
pub(crate) fn parse(bytes: &[u8]) -> Option<(u8, Apdu<'_>, bool)> {
    let (&[class, ins, p1, p2], body) = bytes.split_first_chunk()?;
    let (len, rest, extended) = match body {
        [] | [_] => (0, &[][..], false),
        [0, _, _] => (0, &[][..], true),
        [0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]).into(), rest, true),
        [len, rest @ ..] => (usize::from(*len), rest, false),
    };
    let (data, le) = rest.split_at_checked(len)?;
    let le_size = if extended { 2 } else { 1 };
    (le.is_empty() || le.len() == le_size).then_some((class, Apdu { ins, p1, p2, data }, extended))
}

fn manage(state: &mut State, apdu: &Apdu) -> Result<Vec<u8>, Sw> {
    match apdu.ins {
        0x1d => management::device_info(state, apdu.p1).ok_or(Sw::BAD_INSTRUCTION),
        0x1c => management::configure(state, apdu.data, Interface::Ccid)
            .map(|()| Vec::new())
            .ok_or(Sw::BAD_DATA),
        _ => Err(Sw::BAD_INSTRUCTION),
    }
}

fn slots(state: &mut State, apdu: &Apdu) -> Result<Vec<u8>, Sw> {
    let data = match apdu.ins {
        0x01 => {
            let mut payload = [0; 64];
            payload
                .get_mut(..apdu.data.len())
                .ok_or(Sw::WRONG_LENGTH)?
                .copy_from_slice(apdu.data);
            otp::execute(state, apdu.p1, &payload)
        }
        0x03 => None,
        _ => return Err(Sw::BAD_INSTRUCTION),
    };
    // A refused write succeeds at this level: only the sequence number tells.
    Ok(data.unwrap_or_else(|| otp::card_status(state).to_vec()))
}

const MAX_DATA: usize = 3052;
const TAG: &[u8] = b"\xd2\x76\x00\x00\x85\x01\x01";
