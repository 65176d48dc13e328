//! Frames in, and replies out, seven bytes to a feature report.

use std::collections::VecDeque;

use super::{crc, execute, status};
use crate::Interface;
use crate::state::State;

/// The OTP interface between reports.
#[derive(Default)]
pub(crate) struct Frames {
    chunks: [[u8; 7]; 10],
    reply: VecDeque<[u8; 8]>,
}

impl Frames {
    pub fn read(&mut self, state: &State) -> [u8; 8] {
        self.reply.pop_front().unwrap_or_else(|| {
            let mut report = [0; 8];
            report[1..7].copy_from_slice(&status(state));
            report
        })
    }

    pub fn write(&mut self, state: &mut State, report: &[u8; 8]) {
        let [data @ .., flags] = *report;
        self.reply.clear();
        let Some(index @ 0..=9) = flags.checked_sub(WRITE).map(usize::from) else {
            return;
        };
        // The host leaves out chunks of zeros.
        if index == 0 {
            self.chunks = Default::default();
        }
        self.chunks[index] = data;
        if index == 9 {
            self.finish(state);
        }
    }

    fn finish(&mut self, state: &mut State) {
        let chunks = std::mem::take(&mut self.chunks);
        let Some((payload, &[command, low, high, ..])) = chunks.as_flattened().split_first_chunk()
        else {
            return;
        };
        if crc(payload) != u16::from_le_bytes([low, high]) || state.claim(Interface::Otp).is_err() {
            return;
        }
        let Some(mut data) = execute(state, command, payload) else {
            return;
        };
        data.extend((!crc(&data)).to_le_bytes());
        for (index, chunk) in (0..).zip(data.chunks(7)) {
            let mut report = [0, 0, 0, 0, 0, 0, 0, PENDING | index];
            report[..chunk.len()].copy_from_slice(chunk);
            self.reply.push_back(report);
        }
        // A return to chunk 0 ends the reply.
        self.reply.push_back([0, 0, 0, 0, 0, 0, 0, PENDING]);
    }
}

const WRITE: u8 = 0x80;
const PENDING: u8 = 0x40;
