//! The first process of the command's PID namespace. From in here, no other process can be named.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufReader, IsTerminal, Read};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command, ExitStatus};
use std::{env, thread};

use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, setsid, wait};

use super::{cards, exit_code, set_up};
use crate::Error;

/// The socket on which signals arrive, a byte each. Its end is the end of the run.
pub(super) const LIFELINE: &str = "lifeline";

pub(super) fn run(
    work: &Path,
    preload: &OsStr,
    program: &OsStr,
    args: &[OsString],
) -> Result<u8, Error> {
    let lifeline = UnixStream::connect(work.join(LIFELINE)).map_err(set_up)?;
    // A process group reaches across namespaces. Only job control is reason to stay in one.
    let on_terminal = io::stdin().is_terminal();
    if !on_terminal {
        setsid().map_err(set_up)?;
    }
    let mut libraries = preload.to_owned();
    if let Some(others) = env::var_os("LD_PRELOAD") {
        libraries.extend([OsStr::new(":"), &others]);
    }
    let child = Command::new(program)
        .args(args)
        .env("LD_PRELOAD", libraries)
        .env("UMOCKDEV_DIR", work)
        .env("PCSCLITE_CSOCK_NAME", work.join(cards::SOCKET))
        .spawn()
        .map(|child| Pid::from_child(&child))
        .map_err(|source| Error::Command {
            program: program.into(),
            source,
        })?;

    thread::spawn(move || {
        for number in BufReader::new(lifeline).bytes().map_while(Result::ok) {
            match Signal::from_named_raw(number.into()) {
                // The terminal has sent these to the command itself.
                Some(Signal::INT | Signal::QUIT) if on_terminal => {}
                Some(signal) => _ = kill_process(child, signal),
                None => {}
            }
        }
        process::exit(1);
    });
    // Orphans come here too, and are reaped on the way.
    loop {
        match wait(WaitOptions::empty()) {
            Ok(Some((pid, status))) if pid == child => {
                return Ok(exit_code(ExitStatus::from_raw(status.as_raw())));
            }
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(set_up(error)),
        }
    }
}
