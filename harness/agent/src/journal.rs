//! One log for syslog and for the servers' standard error, as systemd's journal would keep it.
//!
//! A line has the time at which it was written, which the kernel notes. The time at which the agent
//! reads it can be later than what it caused.

use std::fs::{self, File, Permissions};
use std::io::{self, IoSliceMut, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use keyrig_agent::JOURNAL;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockType, recvmsg, setsockopt,
    socketpair, sockopt::ReceiveTimestampns,
};
use nix::sys::time::TimeSpec;

use crate::lock;

/// Opens the journal and listens on `/dev/log`.
pub fn start() -> io::Result<()> {
    let _ = FILE.set(File::options().create(true).append(true).open(JOURNAL)?);
    let _ = fs::remove_file(SYSLOG);
    let socket = UnixDatagram::bind(SYSLOG)?;
    fs::set_permissions(SYSLOG, Permissions::from_mode(0o666))?;
    setsockopt(&socket, ReceiveTimestampns, &true)?;
    follow(socket.into(), None)
}

/// Starts `command` with its standard error in the journal, under `name` and its process id.
pub fn spawn(name: &str, command: &mut Command) -> io::Result<Child> {
    // A stream would not keep the time of each write.
    let (ours, theirs) = socketpair(
        AddressFamily::Unix,
        SockType::SeqPacket,
        None,
        SockFlag::SOCK_CLOEXEC,
    )?;
    setsockopt(&ours, ReceiveTimestampns, &true)?;
    let child = command.stderr(theirs).spawn()?;
    follow(ours, Some(format!("{name}[{}]", child.id())))?;
    Ok(child)
}

/// Logs what the agent itself did.
pub fn note(message: &str) {
    flush();
    write(
        now(),
        &format!("keyrig-agent[{}]: {message}", std::process::id()),
    );
}

/// Takes in all that has been logged up to now.
pub fn flush() {
    lock(&SOURCES).retain(|source| source.upgrade().is_some_and(|source| lock(&source).drain()));
}

/// The last lines, to explain a failed start.
pub fn tail() -> String {
    flush();
    let text = fs::read_to_string(JOURNAL).unwrap_or_default();
    let lines: Vec<_> = text
        .lines()
        .filter_map(|line| line.splitn(3, ' ').nth(2))
        .collect();
    lines[lines.len().saturating_sub(3)..].join(" | ")
}

struct Source {
    socket: OwnedFd,
    /// Whose standard error it is; `None` for syslog.
    tag: Option<String>,
    partial: Vec<u8>,
    buffer: Vec<u8>,
}

impl Source {
    /// Logs whatever is waiting. False once the source has closed.
    fn drain(&mut self) -> bool {
        loop {
            let (bytes, time) = match self.receive() {
                Ok((0, None)) if self.tag.is_some() => return false,
                Ok((len, time)) => (&self.buffer[..len], time.unwrap_or_else(now)),
                Err(error) => return matches!(error, Errno::EAGAIN | Errno::EINTR),
            };
            let Some(tag) = &self.tag else {
                write(time, without_header(&String::from_utf8_lossy(bytes)));
                continue;
            };
            self.partial.extend(bytes);
            while let Some(end) = self.partial.iter().position(|&byte| byte == b'\n') {
                let line: Vec<u8> = self.partial.drain(..=end).collect();
                write(time, &format!("{tag}: {}", String::from_utf8_lossy(&line)));
            }
        }
    }

    /// The length of the next message, and when it was sent.
    fn receive(&mut self) -> nix::Result<(usize, Option<Duration>)> {
        let mut control = nix::cmsg_space!(TimeSpec);
        let mut into = [IoSliceMut::new(&mut self.buffer)];
        let (fd, flags) = (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let message = recvmsg::<()>(fd, &mut into, Some(&mut control), flags)?;
        let time = message.cmsgs()?.find_map(|control| match control {
            ControlMessageOwned::ScmTimestampns(time) => Some(time.into()),
            _ => None,
        });
        Ok((message.bytes, time))
    }
}

fn follow(socket: OwnedFd, tag: Option<String>) -> io::Result<()> {
    let fd = socket.try_clone()?;
    let source = Arc::new(Mutex::new(Source {
        socket,
        tag,
        partial: Vec::new(),
        buffer: vec![0; 65_536],
    }));
    lock(&SOURCES).push(Arc::downgrade(&source));
    thread::spawn(move || {
        while lock(&source).drain() {
            let _ = poll(
                &mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)],
                PollTimeout::NONE,
            );
        }
    });
    Ok(())
}

fn now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

fn write(time: Duration, entry: &str) {
    let line = format!(
        "{} ipa {}\n",
        iso_time(time),
        entry.trim_end().replace('\n', " ")
    );
    if let Some(mut file) = FILE.get() {
        let _ = file.write_all(line.as_bytes());
    }
}

/// Drops the priority and the time from `<86>Jan  2 03:04:05 sshd[7]: text`.
fn without_header(datagram: &str) -> &str {
    datagram
        .split_once('>')
        .and_then(|(_, rest)| rest.get(16..))
        .unwrap_or(datagram)
}

fn iso_time(since_epoch: Duration) -> String {
    let leap = |year: u64| u64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0));
    let (mut days, second) = (
        since_epoch.as_secs() / 86_400,
        since_epoch.as_secs() % 86_400,
    );
    let (mut year, mut month) = (1970, 1);
    while days >= 365 + leap(year) {
        days -= 365 + leap(year);
        year += 1;
    }
    for length in [31, 28 + leap(year), 31, 30, 31, 30, 31, 31, 30, 31, 30] {
        if days < length {
            break;
        }
        days -= length;
        month += 1;
    }
    format!(
        "{year}-{month:02}-{:02}T{:02}:{:02}:{:02}.{:06}+00:00",
        days + 1,
        second / 3600,
        second / 60 % 60,
        second % 60,
        since_epoch.subsec_micros()
    )
}

static FILE: OnceLock<File> = OnceLock::new();
static SOURCES: Mutex<Vec<Weak<Mutex<Source>>>> = Mutex::new(Vec::new());

const SYSLOG: &str = "/dev/log";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_are_iso_8601() {
        let at = |seconds, micros: u32| iso_time(Duration::new(seconds, micros * 1000));
        assert_eq!(at(0, 0), "1970-01-01T00:00:00.000000+00:00");
        assert_eq!(at(1_709_251_199, 42), "2024-02-29T23:59:59.000042+00:00");
        assert_eq!(at(1_735_689_599, 0), "2024-12-31T23:59:59.000000+00:00");
        assert_eq!(at(4_107_542_400, 0), "2100-03-01T00:00:00.000000+00:00");
    }

    #[test]
    fn syslog_keeps_tag_and_text() {
        assert_eq!(
            without_header("<86>Jan  2 03:04:05 sshd[7]: a > b"),
            "sshd[7]: a > b"
        );
        assert_eq!(without_header("bare"), "bare");
    }
}
