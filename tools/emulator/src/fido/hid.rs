//! CTAPHID: channels, messages in 64-byte packets, and the wait for a touch.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Session, Status, u2f};
use crate::card::{self, Sw};
use crate::state::State;
use crate::{Interface, management, model};

/// The FIDO interface between packets.
#[derive(Default)]
pub(crate) struct Hid {
    session: Session,
    last_channel: u32,
    incoming: Option<Message>,
    waiting: Option<Waiting>,
    outgoing: VecDeque<[u8; 64]>,
    /// How often the key had been pressed when a U2F host began to poll.
    u2f_presses: Option<u64>,
}

struct Message {
    channel: u32,
    command: u8,
    len: usize,
    data: Vec<u8>,
    sequence: u8,
}

struct Waiting {
    request: Message,
    presses: u64,
    began: Instant,
    kept_alive: Instant,
}

impl Hid {
    /// Whether [`Hid::read`] may give anything before the next write.
    pub fn has_output(&self) -> bool {
        !self.outgoing.is_empty() || self.waiting.is_some()
    }

    pub fn read(&mut self, state: &mut State) -> Option<[u8; 64]> {
        if self.outgoing.is_empty() {
            self.look_for_touch(state);
        }
        self.outgoing.pop_front()
    }

    pub fn write(&mut self, state: &mut State, packet: &[u8; 64]) {
        let [a, b, c, d, kind, ref body @ ..] = *packet;
        let channel = u32::from_be_bytes([a, b, c, d]);
        let message = match kind.checked_sub(FIRST) {
            Some(command) => self.begin(channel, command, body),
            None => self.extend(channel, kind, body),
        };
        match message {
            Ok(Some(mut message)) if message.data.len() >= message.len => {
                message.data.truncate(message.len);
                if let Err(code) = self.execute(state, message) {
                    self.send(channel, ERROR, &[code]);
                }
            }
            Ok(Some(message)) => self.incoming = Some(message),
            Ok(None) => {}
            Err(code) => self.send(channel, ERROR, &[code]),
        }
    }

    fn begin(&mut self, channel: u32, command: u8, body: &[u8]) -> Result<Option<Message>, u8> {
        let len = usize::from(u16::from_be_bytes([body[0], body[1]]));
        let opened = (1..=self.last_channel).contains(&channel);
        if !(opened || channel == BROADCAST && command == INIT) {
            return Err(INVALID_CHANNEL);
        }
        let ends_wait = |waiting: &mut Waiting| {
            waiting.request.channel == channel && matches!(command, CANCEL | INIT)
        };
        if self.waiting.take_if(ends_wait).is_some() && command == CANCEL {
            self.send(channel, CBOR, &[Status::CANCELLED.0]);
        }
        let interrupted = self.incoming.take_if(|other| other.channel == channel);
        match command {
            CANCEL => return Ok(None),
            INIT => {}
            _ if interrupted.is_some() => return Err(INVALID_SEQUENCE),
            _ if self.waiting.is_some() => return Err(BUSY),
            // Another channel's half-sent message gives way, as it would after a time-out.
            _ => self.incoming = None,
        }
        if len > MAX_LEN {
            return Err(INVALID_LENGTH);
        }
        Ok(Some(Message {
            channel,
            command,
            len,
            data: body[2..].into(),
            sequence: 0,
        }))
    }

    fn extend(&mut self, channel: u32, sequence: u8, body: &[u8]) -> Result<Option<Message>, u8> {
        let Some(mut message) = self.incoming.take_if(|message| message.channel == channel) else {
            return Ok(None);
        };
        if sequence != message.sequence {
            return Err(INVALID_SEQUENCE);
        }
        message.sequence += 1;
        message.data.extend_from_slice(body);
        Ok(Some(message))
    }

    fn execute(&mut self, state: &mut State, message: Message) -> Result<(), u8> {
        let data = &message.data[..];
        if message.command != INIT {
            state.claim(Interface::Fido).map_err(|_| BUSY)?;
        }
        let reply = match message.command {
            INIT if data.len() == 8 => self.init(state, message.channel, data),
            INIT => return Err(INVALID_LENGTH),
            PING => data.into(),
            WINK => Vec::new(),
            U2F => self.u2f(state, data),
            CBOR if state.runs(model::FIDO2) => match self.session.execute(state, data, false) {
                Some(reply) => reply,
                None => {
                    self.send(message.channel, KEEPALIVE, &[TOUCH_NEEDED]);
                    self.waiting = Some(Waiting {
                        request: message,
                        presses: state.presses,
                        began: Instant::now(),
                        kept_alive: Instant::now(),
                    });
                    return Ok(());
                }
            },
            READ_CONFIG => management::device_info(state, data.first().copied().unwrap_or(0))
                .ok_or(INVALID_COMMAND)?,
            WRITE_CONFIG => management::configure(state, data, Interface::Fido)
                .map(|()| Vec::new())
                .ok_or(INVALID_COMMAND)?,
            _ => return Err(INVALID_COMMAND),
        };
        self.send(message.channel, message.command, &reply);
        Ok(())
    }

    fn init(&mut self, state: &State, mut channel: u32, nonce: &[u8]) -> Vec<u8> {
        if channel == BROADCAST {
            self.last_channel = self.last_channel % (BROADCAST - 1) + 1;
            channel = self.last_channel;
        }
        let cbor = if state.runs(model::FIDO2) { 0x04 } else { 0 };
        let no_u2f = if state.runs(model::U2F) { 0 } else { 0x08 };
        let (firmware, abilities) = (state.model.firmware(), [0x01 | cbor | no_u2f]);
        [nonce, &channel.to_be_bytes(), &[2], &firmware, &abilities].concat()
    }

    fn u2f(&mut self, state: &mut State, data: &[u8]) -> Vec<u8> {
        let pressed = *self.u2f_presses.get_or_insert(state.presses) != state.presses;
        let touched = !state.faults.no_touch && (pressed || !state.faults.manual_touch);
        let apdu = card::parse(data).ok_or(Sw::WRONG_LENGTH);
        match apdu.and_then(|(_, apdu, _)| u2f(state, &apdu, touched)) {
            Ok(reply) => {
                self.u2f_presses = None;
                [&reply[..], &[0x90, 0]].concat()
            }
            Err(Sw(word)) => word.to_be_bytes().into(),
        }
    }

    fn look_for_touch(&mut self, state: &mut State) {
        let Some(mut waiting) = self.waiting.take() else {
            return;
        };
        let Message { channel, data, .. } = &waiting.request;
        let reply = if state.faults.no_touch || waiting.began.elapsed() > TOUCH_TIMEOUT {
            Some(vec![Status::NO_TOUCH.0])
        } else if !state.faults.manual_touch || state.presses != waiting.presses {
            self.session.execute(state, data, true)
        } else {
            None
        };
        if let Some(reply) = reply {
            return self.send(*channel, CBOR, &reply);
        }
        if waiting.kept_alive.elapsed() >= Duration::from_millis(100) {
            self.send(*channel, KEEPALIVE, &[TOUCH_NEEDED]);
            waiting.kept_alive = Instant::now();
        }
        self.waiting = Some(waiting);
    }

    fn send(&mut self, channel: u32, command: u8, data: &[u8]) {
        let body = [&(data.len() as u16).to_be_bytes(), data].concat();
        let kinds = std::iter::once(FIRST | command).chain(0..FIRST);
        for (kind, chunk) in kinds.zip(body.chunks(59)) {
            let mut packet = [0; 64];
            packet[..4].copy_from_slice(&channel.to_be_bytes());
            packet[4] = kind;
            packet[5..][..chunk.len()].copy_from_slice(chunk);
            self.outgoing.push_back(packet);
        }
    }
}

const BROADCAST: u32 = u32::MAX;
const FIRST: u8 = 0x80;
const MAX_LEN: usize = 57 + 128 * 59;
const TOUCH_NEEDED: u8 = 2;
const TOUCH_TIMEOUT: Duration = Duration::from_secs(30);

const PING: u8 = 0x01;
const U2F: u8 = 0x03;
const INIT: u8 = 0x06;
const WINK: u8 = 0x08;
const CBOR: u8 = 0x10;
const CANCEL: u8 = 0x11;
const KEEPALIVE: u8 = 0x3b;
const ERROR: u8 = 0x3f;
const READ_CONFIG: u8 = 0x42;
const WRITE_CONFIG: u8 = 0x43;

const INVALID_COMMAND: u8 = 0x01;
const INVALID_LENGTH: u8 = 0x03;
const INVALID_SEQUENCE: u8 = 0x04;
const BUSY: u8 = 0x06;
const INVALID_CHANNEL: u8 = 0x0b;
