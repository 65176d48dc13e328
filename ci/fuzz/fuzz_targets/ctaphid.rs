//! CTAPHID packets, with CBOR or U2F inside. The input is a byte of settings, then steps.

#![no_main]

use std::collections::HashMap;

use keyrig_emulator::{Error, Interface};
use keyrig_fuzz::ctap::{self, Host};
use keyrig_fuzz::rig::Rig;
use keyrig_fuzz::{hex, joined, padded, parts, sow};

libfuzzer_sys::fuzz_target!(init: sow(first_inputs(), run), |input: &[u8]| {
    run(input);
});

fn run(input: &[u8]) -> bool {
    let Some((&settings, steps)) = input.split_first() else {
        return false;
    };
    let mut link = Link {
        rig: Rig::new(settings & !8),
        host: Host::new(settings & 0x10 == 0),
        asked: HashMap::new(),
        granted: true,
    };
    let outcome = link.open().and_then(|()| {
        let mut steps = parts(steps).filter_map(<[u8]>::split_first);
        steps.try_for_each(|(&kind, data)| link.step(kind, data))
    });
    // A step may switch the interface off, and that is the only way for one to fail.
    assert!(matches!(outcome, Ok(()) | Err(Error::NoInterface { .. })));
    link.rig.replug();
    if link.rig.key.shows(Interface::Fido) {
        link.open().unwrap();
    }
    outcome.is_ok() && link.granted
}

struct Link {
    rig: Rig,
    host: Host,
    /// The CTAP command that each channel awaits an answer to, where that is known.
    asked: HashMap<u32, u8>,
    granted: bool,
}

impl Link {
    fn step(&mut self, kind: u8, data: &[u8]) -> Result<(), Error> {
        let channel = 1 + u32::from(kind >> 7);
        match (kind & 7, data) {
            (PACKET, _) => {
                // Such a request could reset the key unseen.
                self.host.forget_counter();
                self.asked.clear();
                self.rig.key.write_packet(&padded(data))?;
            }
            (MESSAGE, [command, data @ ..]) => return self.ask(channel, command & 0x7f, data),
            (HANDS, [how, ..]) => {
                let before = self.rig.key.insertion();
                self.rig.handle(*how);
                if self.rig.key.insertion() != before {
                    self.asked.clear();
                    return self.open();
                }
            }
            _ => return self.ask(channel, CBOR, &self.host.complete(data)),
        }
        self.replies().map(drop)
    }

    /// Opens channels 1 and 2.
    fn open(&mut self) -> Result<(), Error> {
        for channel in 1..=2u32 {
            self.send(u32::MAX, INIT, b"a nonce.")?;
            let (_, reply) = self.replies()?.pop().expect("INIT is answered");
            assert_eq!(
                reply[..12],
                [&b"a nonce."[..], &channel.to_be_bytes()].concat()
            );
        }
        Ok(())
    }

    fn ask(&mut self, channel: u32, command: u8, data: &[u8]) -> Result<(), Error> {
        if let (CBOR, Some(&first), false) = (command, data.first(), self.rig.key.has_packets()) {
            self.asked.insert(channel, first);
        }
        self.send(channel, command, data)?;
        let replies = self.replies()?;
        assert!(command == CANCEL || !replies.is_empty(), "no answer");
        for (answer, reply) in replies {
            assert!(answer != PING || reply == data, "PING echoes");
            self.granted &= match answer {
                CBOR => reply[0] == 0,
                U2F => reply.ends_with(&[0x90, 0]),
                _ => answer != ERROR,
            };
        }
        Ok(())
    }

    fn send(&mut self, channel: u32, command: u8, data: &[u8]) -> Result<(), Error> {
        let body = [&(data.len() as u16).to_be_bytes(), data].concat();
        for (kind, chunk) in [0x80 | command]
            .into_iter()
            .chain(0..0x80)
            .zip(body.chunks(59))
        {
            let packet = [&channel.to_be_bytes()[..], &[kind], chunk].concat();
            self.rig.key.write_packet(&padded(&packet))?;
        }
        Ok(())
    }

    /// The command and data of each message that is ready. Each must be whole and in order.
    fn replies(&mut self) -> Result<Vec<(u8, Vec<u8>)>, Error> {
        let mut replies = Vec::new();
        while let Some(first) = self.rig.key.read_packet()? {
            let command = first[4].checked_sub(0x80).expect("a first packet");
            let length = u16::from_be_bytes([first[5], first[6]]).into();
            let (mut data, mut sequence) = (first[7..].to_vec(), 0);
            while data.len() < length {
                let next = self.rig.key.read_packet()?.expect("the rest of a message");
                assert_eq!((&next[..4], next[4]), (&first[..4], sequence));
                data.extend(&next[5..]);
                sequence += 1;
            }
            data.truncate(length);
            let channel = u32::from_be_bytes(padded(&first));
            if command == CBOR {
                self.host
                    .learn(self.asked.remove(&channel).unwrap_or(0), &data);
            }
            replies.push((command, data));
        }
        Ok(replies)
    }
}

fn first_inputs() -> Vec<Vec<u8>> {
    let mut inputs = Vec::new();
    for session in ctap::sessions() {
        let steps: Vec<_> = (session
            .iter()
            .map(|request| [&[REQUEST], &request[..]].concat()))
        .collect();
        inputs.extend([joined(&[0], &steps), joined(&[0x10], &steps)]);
    }
    let message = |command, data: &[u8]| [&[MESSAGE, command], data].concat();
    let register = [hex("00 01 00 00 40"), vec![7; 64]].concat();
    let others = [
        message(PING, &[7; 130]),
        message(0x08, &[]),
        message(0x42, &[0]),
        message(0x43, &hex("04 0302 0223")),
        message(U2F, &hex("00 03 00 00")),
        message(U2F, &register),
        [vec![PACKET], hex("00000001 81 003a")].concat(),
        [vec![PACKET], hex("00000001 00 2a")].concat(),
    ];
    let by_hand = [vec![HANDS, 3], vec![REQUEST, 0x0b], vec![HANDS, 7]];
    inputs.extend([joined(&[0], &others), joined(&[0], &by_hand)]);
    inputs
}

// The kinds of step.
const PACKET: u8 = 0;
const MESSAGE: u8 = 1;
const HANDS: u8 = 2;
const REQUEST: u8 = 3;

const PING: u8 = 0x01;
const U2F: u8 = 0x03;
const INIT: u8 = 0x06;
const CBOR: u8 = 0x10;
const CANCEL: u8 = 0x11;
const ERROR: u8 = 0x3f;
