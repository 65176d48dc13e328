//! pcscd's socket, with readers that come and go as a USB key's does.
//!
//! vpcd's readers are there for good, and have two slots. ykman counts a key for each slot with a
//! YubiKey's name, and a program's hold on a card would outlast the key. So this hides the slots
//! that have no key, and ends the connections to a key that has left.
//!
//! The messages are those of pcsc-lite's `winscard_msg.h`. A request is its size, its command and a
//! structure of 32-bit words, which comes back with the result in its last word.

use std::io::{self, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// One slot of a reader that is there only while its key is.
pub(super) struct Seat {
    /// As pcscd names it.
    name: String,
    /// The id of the insertion that is in it, or 0.
    stay: AtomicU64,
}

impl Seat {
    pub fn new(name: String) -> Arc<Self> {
        let stay = AtomicU64::new(0);
        Arc::new(Self { name, stay })
    }

    pub fn set(&self, stay: Option<u64>) {
        self.stay.store(stay.unwrap_or(0), Ordering::SeqCst);
    }

    fn stay(&self) -> u64 {
        self.stay.load(Ordering::SeqCst)
    }

    fn find_in(&self, bytes: &[u8]) -> Option<usize> {
        (bytes.windows(self.name.len())).position(|part| part == self.name.as_bytes())
    }
}

/// Passes each connection at `front` on to `daemon`.
pub(super) fn start(front: &Path, daemon: PathBuf, seats: Vec<Arc<Seat>>) -> io::Result<()> {
    let listener = UnixListener::bind(front)?;
    thread::spawn(move || {
        for client in listener.incoming().filter_map(Result::ok) {
            let (daemon, seats) = (daemon.clone(), seats.clone());
            thread::spawn(move || {
                let relay = Relay {
                    client,
                    daemon: UnixStream::connect(daemon)?,
                    seats,
                    open: Vec::new(),
                    ended: Vec::new(),
                };
                relay.serve()
            });
        }
    });
    Ok(())
}

struct Relay {
    client: UnixStream,
    daemon: UnixStream,
    seats: Vec<Arc<Seat>>,
    /// The client's handles, each with the stay that it was made in.
    open: Vec<(u32, Arc<Seat>, u64)>,
    ended: Vec<u32>,
}

impl Relay {
    fn serve(mut self) -> io::Result<()> {
        let (mut command, mut answered) = (0, true);
        loop {
            let mut ends = [&self.client, &self.daemon].map(|end| PollFd::new(end, PollFlags::IN));
            poll(&mut ends, Some(&IDLE))?;
            match ends.map(|end| !end.revents().is_empty()) {
                [_, true] => answered = self.pass_answer().map(|()| true)?,
                [true, _] => (command, answered) = self.take_request()?,
                // A client that waits for a change may be sent it at any moment.
                _ if answered && command != WAIT_FOR_CHANGE => self.end_stale_handles()?,
                _ => {}
            }
        }
    }

    /// pcscd sends its table of readers in one write. A row with no name is unused.
    fn pass_answer(&mut self) -> io::Result<()> {
        let mut buffer = [0; 16 << 10];
        let bytes = match self.daemon.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => &mut buffer[..len],
        };
        for seat in self.seats.iter().filter(|seat| seat.stay() == 0) {
            if let Some(at) = seat.find_in(bytes) {
                bytes[at..][..seat.name.len()].fill(0);
            }
        }
        self.client.write_all(bytes)
    }

    /// The request's command, and whether it has had its answer.
    fn take_request(&mut self) -> io::Result<(u32, bool)> {
        let head = read(&self.client, 8)?;
        let command = word(&head, 1);
        let mut body = read(&self.client, word(&head, 0))?;
        let data = match command {
            TRANSMIT => read(&self.client, word(&body, 3))?,
            CONTROL => read(&self.client, word(&body, 2))?,
            _ => Vec::new(),
        };
        let handle = Some(word(&body, 0)).filter(|_| WITH_HANDLE.contains(&command));
        if command == DISCONNECT {
            self.open.retain(|(open, ..)| Some(*open) != handle);
        }
        if handle.is_some_and(|handle| self.ended.contains(&handle)) {
            let result = if command == DISCONNECT { 0 } else { NO_READER };
            body.truncate(body.len().saturating_sub(4));
            body.extend(result.to_ne_bytes());
            return self.client.write_all(&body).map(|()| (command, true));
        }
        self.daemon.write_all(&[&head[..], &body, &data].concat())?;
        if command != CONNECT {
            return Ok((command, false));
        }
        let answer = read(&self.daemon, word(&head, 0))?;
        let seat = self.seats.iter().find(|seat| seat.find_in(&body).is_some());
        if let (Some(seat), 0) = (seat, word(&answer, CONNECT_RESULT)) {
            (self.open).push((word(&answer, CONNECT_HANDLE), seat.clone(), seat.stay()));
        }
        self.client.write_all(&answer).map(|()| (command, true))
    }

    fn end_stale_handles(&mut self) -> io::Result<()> {
        for (handle, ..) in (self.open).extract_if(.., |(_, seat, stay)| seat.stay() != *stay) {
            let request = [12, DISCONNECT, handle, LEAVE_CARD, 0].map(u32::to_ne_bytes);
            self.daemon.write_all(request.as_flattened())?;
            read(&self.daemon, 12)?;
            self.ended.push(handle);
        }
        Ok(())
    }
}

fn read(from: &UnixStream, len: u32) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match from.take(len.into()).read_to_end(&mut bytes)? == len as usize {
        true => Ok(bytes),
        false => Err(io::ErrorKind::UnexpectedEof.into()),
    }
}

fn word(bytes: &[u8], index: usize) -> u32 {
    let word = bytes.as_chunks().0.get(index);
    word.map_or(0, |&word| u32::from_ne_bytes(word))
}

const IDLE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 50_000_000,
};

const CONNECT: u32 = 0x04;
const DISCONNECT: u32 = 0x06;
const TRANSMIT: u32 = 0x09;
const CONTROL: u32 = 0x0a;
const WAIT_FOR_CHANGE: u32 = 0x13;
/// The commands whose first word is a card's handle.
const WITH_HANDLE: [u32; 9] = [0x05, 0x06, 0x07, 0x08, 0x09, 0x0a, 0x0b, 0x0f, 0x10];
/// Places in a connection's answer, which begins with a context and a name of 128 bytes.
const CONNECT_HANDLE: usize = 35;
const CONNECT_RESULT: usize = 37;
const LEAVE_CARD: u32 = 0;
/// SCARD_E_READER_UNAVAILABLE.
const NO_READER: u32 = 0x8010_0017;
