//! One log for syslog and for the servers' standard error, as systemd's journal would keep it.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::thread;
use std::time::{Duration, SystemTime};

use keyrig_agent::JOURNAL;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::lock;

/// Opens the journal and listens on `/dev/log`.
pub fn start() -> io::Result<()> {
    let _ = FILE.set(File::options().create(true).append(true).open(JOURNAL)?);
    let _ = fs::remove_file(SYSLOG);
    let socket = UnixDatagram::bind(SYSLOG)?;
    fs::set_permissions(SYSLOG, Permissions::from_mode(0o666))?;
    socket.set_nonblocking(true)?;
    let fd = socket.try_clone()?.into();
    follow(fd, Source::Syslog(socket));
    Ok(())
}

/// Starts `command` with its standard error in the journal, under `name` and its process id.
pub fn spawn(name: &str, command: &mut Command) -> io::Result<Child> {
    let (stream, theirs) = UnixStream::pair()?;
    stream.set_nonblocking(true)?;
    let fd = stream.try_clone()?.into();
    let child = command.stderr(OwnedFd::from(theirs)).spawn()?;
    let tag = format!("{name}[{}]", child.id());
    follow(
        fd,
        Source::Stderr {
            stream,
            tag,
            partial: Vec::new(),
        },
    );
    Ok(child)
}

/// Logs what the agent itself did.
pub fn note(message: &str) {
    flush();
    write(&format!("keyrig-agent[{}]: {message}", std::process::id()));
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

enum Source {
    Syslog(UnixDatagram),
    Stderr {
        stream: UnixStream,
        tag: String,
        partial: Vec<u8>,
    },
}

impl Source {
    /// Logs whatever is waiting. False once the source has closed.
    fn drain(&mut self) -> bool {
        let mut buffer = [0; 8192];
        match self {
            Self::Syslog(socket) => {
                while let Ok(len) = socket.recv(&mut buffer) {
                    write(without_header(&String::from_utf8_lossy(&buffer[..len])));
                }
                true
            }
            Self::Stderr {
                stream,
                tag,
                partial,
            } => loop {
                match stream.read(&mut buffer) {
                    Ok(0) => return false,
                    Ok(len) => partial.extend(&buffer[..len]),
                    Err(error) => return error.kind() == io::ErrorKind::WouldBlock,
                }
                while let Some(end) = partial.iter().position(|&byte| byte == b'\n') {
                    let line: Vec<u8> = partial.drain(..=end).collect();
                    write(&format!("{tag}: {}", String::from_utf8_lossy(&line)));
                }
            },
        }
    }
}

fn follow(fd: OwnedFd, source: Source) {
    let source = Arc::new(Mutex::new(source));
    lock(&SOURCES).push(Arc::downgrade(&source));
    thread::spawn(move || {
        while lock(&source).drain() {
            let _ = poll(
                &mut [PollFd::new(fd.as_fd(), PollFlags::POLLIN)],
                PollTimeout::NONE,
            );
        }
    });
}

fn write(entry: &str) {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let line = format!(
        "{} ipa {}\n",
        iso_time(now),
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
