//! Showing a tray to any program, as hidraw devices and as cards.
//!
//! This process serves the hidraw nodes. Two helpers, each the first process of its own PID
//! namespace, do the rest: one runs pcscd out of reach of the network, the other runs the command.
//! Each ends when this process does, and its namespace with it.

mod cards;
mod hidraw;
mod init;
mod relay;
mod sysfs;

use std::ffi::{OsStr, OsString};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, fs, thread};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::tray::SHOWN;
use crate::{Error, Tray};

impl Tray {
    /// The most plugged keys that [`Tray::run`] shows.
    pub const MAX_SHOWN: usize = 64;

    /// Runs `command`, which sees the plugged keys in place of the machine's own, and returns its
    /// exit code: 128 + N if signal N ended it. Signals to this process are passed on to it.
    ///
    /// `helper` is a command line that calls [`run_helper`] with whatever is appended to it.
    pub fn run(&self, helper: &[OsString], command: &[OsString]) -> Result<u8, Error> {
        let count = self.plugged()?.len();
        if count > Self::MAX_SHOWN {
            return Err(Error::TooMany { count });
        }
        let preload = library("libumockdev-preload.so.0", "umockdev")?;
        let namespaces = Namespaces::probe()?;
        let mut signals = Signals::new([SIGHUP, SIGINT, SIGQUIT, SIGTERM]).map_err(set_up)?;
        let work = work_dir().map_err(set_up)?;
        let tray = fs::canonicalize(self.path()).map_err(Error::io(self.path()))?;

        let mut service = namespaces.command("--map-root-user", helper, &["--net"]);
        service.arg(CARDS).arg(work.path()).arg(&tray);
        let _cards = CardService::start(service)?;
        let _nodes = hidraw::Nodes::start(Self::open(&tray)?, work.path()).map_err(set_up)?;

        let lifeline = UnixListener::bind(work.path().join(init::LIFELINE)).map_err(set_up)?;
        let mut child = (namespaces.command("--map-current-user", helper, &[]))
            .args([OsStr::new(INIT), work.path().as_ref(), preload.as_ref()])
            .args(command)
            .env(SHOWN, &tray)
            .spawn()
            .map_err(set_up)?;
        let relay = signals.handle();
        thread::spawn(move || -> io::Result<()> {
            let (mut line, _) = lifeline.accept()?;
            (signals.forever()).try_for_each(|signal| line.write_all(&[signal as u8]))
        });
        let status = child.wait().map_err(set_up);
        relay.close();
        status.map(exit_code)
    }
}

/// The body of the helper processes of [`Tray::run`]. Exit with the code that it returns.
pub fn run_helper(args: &[OsString]) -> Result<u8, Error> {
    // The helpers mount and signal as only a namespace of their own can bear.
    let contained = std::process::id() == 1;
    match args {
        [role, work, tray] if contained && role == CARDS => {
            cards::serve(&Tray::open(tray)?, work.as_ref()).map(|()| 0)
        }
        [role, work, preload, program, args @ ..] if contained && role == INIT => {
            init::run(work.as_ref(), preload, program, args)
        }
        _ => Err(set_up("only `emulator run` can start its helper")),
    }
}

/// How this user gets namespaces.
struct Namespaces {
    unshare: PathBuf,
    /// Whether a user namespace must come first.
    unprivileged: bool,
}

impl Namespaces {
    fn probe() -> Result<Self, Error> {
        let unshare = program("unshare", "util-linux")?;
        let mut detail = String::new();
        for unprivileged in [false, true] {
            let way = Self {
                unshare: unshare.clone(),
                unprivileged,
            };
            let mut trial = way.command("--map-root-user", &["true".into()], &["--net"]);
            let output = trial.stdin(Stdio::null()).output().map_err(set_up)?;
            if output.status.success() {
                return Ok(way);
            }
            detail = String::from_utf8_lossy(&output.stderr).trim().into();
        }
        Err(Error::NoNamespaces { detail })
    }

    fn command(&self, identity: &str, inner: &[OsString], more: &[&str]) -> Command {
        let mut command = Command::new(&self.unshare);
        command.args(self.unprivileged.then_some(identity));
        command.args(["--pid", "--fork", "--kill-child", "--mount-proc"]);
        command.args(more).arg("--").args(inner);
        command
    }
}

/// The helper that runs pcscd. It ends when its stdin closes.
struct CardService(Child);

impl CardService {
    fn start(mut command: Command) -> Result<Self, Error> {
        cards::requirements()?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut service = Self(command.process_group(0).spawn().map_err(set_up)?);
        let mut lines = service
            .0
            .stdout
            .take()
            .map(|out| BufReader::new(out).lines());
        match lines.as_mut().and_then(Iterator::next) {
            Some(Ok(line)) if line == cards::READY => Ok(service),
            Some(Ok(cause)) => Err(set_up(cause)),
            _ => Err(set_up("the private pcscd did not start")),
        }
    }
}

impl Drop for CardService {
    fn drop(&mut self) {
        // Waiting closes its stdin first. A helper that cannot be waited for has gone already.
        let _ = self.0.wait();
    }
}

fn work_dir() -> io::Result<tempfile::TempDir> {
    use std::os::unix::fs::PermissionsExt;
    // A socket's whole path must fit 108 bytes, and pcscd's helper mounts over /run.
    let fits = |dir: &PathBuf| dir.as_os_str().len() <= 50 && !dir.starts_with("/run");
    let parent = fs::canonicalize(env::temp_dir()).ok().filter(fits);
    tempfile::Builder::new()
        .prefix("keyrig-")
        .permissions(fs::Permissions::from_mode(0o700))
        .tempdir_in(parent.unwrap_or_else(|| "/tmp".into()))
}

fn program(name: &'static str, package: &'static str) -> Result<PathBuf, Error> {
    let path = env::var_os("PATH").unwrap_or_default();
    let dirs = env::split_paths(&path).chain(["/usr/bin", "/usr/sbin"].map(PathBuf::from));
    find(dirs, name, package)
}

fn library(name: &'static str, package: &'static str) -> Result<PathBuf, Error> {
    let multiarch = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
    let dirs = [&multiarch, "/usr/lib64", "/usr/lib", "/usr/local/lib"];
    find(dirs.into_iter().map(PathBuf::from), name, package)
}

fn find(
    dirs: impl Iterator<Item = PathBuf>,
    name: &'static str,
    package: &'static str,
) -> Result<PathBuf, Error> {
    let found = dirs
        .map(|dir| dir.join(name))
        .find(|path| Path::is_file(path));
    found.ok_or(Error::NotInstalled { name, package })
}

fn exit_code(status: ExitStatus) -> u8 {
    let signal = status.signal().map(|signal| 128 + signal);
    status.code().or(signal).unwrap_or(1) as u8
}

fn set_up(cause: impl ToString) -> Error {
    Error::SetUp {
        detail: cause.to_string(),
    }
}

const CARDS: &str = "cards";
const INIT: &str = "init";
