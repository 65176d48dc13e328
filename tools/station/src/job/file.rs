//! A job's file: where it may lie, what may lie beside it, and who holds it.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use nix::sys::statfs::statfs;
use rusqlite::{OpenFlags, ffi};

use super::JobError;
use super::store::{self, Store};

/// Whether there is a file at `path`. An error if no job may be there, or SQLite must not open it.
pub(super) fn exists(path: &Path) -> Result<bool, JobError> {
    let owned = || path.to_owned();
    let found = match fs::metadata(path) {
        Ok(found) if found.is_file() => Some(found),
        Ok(_) => return Err(JobError::NotAJob { path: owned() }),
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        Err(source) => return Err(cannot_open(path, source)),
    };
    // SQLite follows a link, and keeps its journal beside the target.
    let real = fs::canonicalize(path).unwrap_or_else(|_| Path::new(".").join(path));
    if let Some(kind) = real.parent().and_then(network_file_system) {
        return Err(JobError::Network {
            path: owned(),
            kind,
        });
    }
    if found.as_ref().is_some_and(|file| file.len() == 0) {
        return Err(JobError::Empty { path: owned() });
    }
    let [journal, wal] = ["-journal", "-wal"].map(|ending| beside(&real, ending));
    let stray = match (is_filled(&journal), is_filled(&wal)) {
        (true, _) if found.is_none() || !journal_fits(&real)? => journal,
        (_, true) if !is_in_wal_mode(&real) => wal,
        _ => return Ok(found.is_some()),
    };
    Err(JobError::StrayJournal {
        path: owned(),
        journal: stray,
    })
}

/// The `flock` that keeps other processes out. The kernel drops it when its holder dies.
pub(super) struct Claim(File);

impl Claim {
    pub fn take(path: &Path) -> Result<Self, JobError> {
        let opened = OpenOptions::new().read(true).write(true).open(path);
        let file = opened.map_err(|source| cannot_open(path, source))?;
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(JobError::InUse { path: path.into() }),
            Err(TryLockError::Error(source)) => Err(cannot_open(path, source)),
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// SQLite applies a left-over journal to whatever file has the job's name, such as a restored
/// backup. So it is tried on a copy first.
fn journal_fits(path: &Path) -> Result<bool, JobError> {
    if !awaits_rollback(path) {
        return Ok(true);
    }
    let trial = || {
        let folder = tempfile::tempdir()?;
        let copy = folder.path().join("job");
        fs::write(
            beside(&copy, "-journal"),
            fs::read(beside(path, "-journal"))?,
        )?;
        fs::write(&copy, fs::read(path)?)?;
        let checked = Store::open(&copy).and_then(|mut store| store.read(|_| Ok(())));
        Ok(checked.is_ok())
    };
    match trial() {
        Ok(true) => Ok(true),
        // Another process has rolled it back meanwhile.
        _ if !awaits_rollback(path) => Ok(true),
        result => result.map_err(|source| cannot_open(path, source)),
    }
}

/// A running command has a journal too, and a lock that tells SQLite so.
fn awaits_rollback(path: &Path) -> bool {
    let read = store::connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
        .and_then(|db| db.query_row("PRAGMA user_version", [], |_| Ok(())));
    let code = read
        .err()
        .and_then(|e| Some(e.sqlite_error()?.extended_code.get()));
    code == Some(ffi::SQLITE_READONLY_ROLLBACK)
}

fn is_in_wal_mode(path: &Path) -> bool {
    let mut header = [0; 20];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut header));
    read.is_ok() && header[19] == 2
}

/// There `flock` is a byte-range lock, which shuts out SQLite, and a sync promises little.
fn network_file_system(folder: &Path) -> Option<&'static str> {
    // The numbers of statfs(2).
    match statfs(folder).ok()?.filesystem_type().0 as u32 {
        0x6969 => Some("NFS"),
        0x517b | 0xff53_4d42 | 0xfe53_4d42 => Some("SMB"),
        0x5346_414f | 0x6b41_4653 => Some("AFS"),
        0x00c3_6400 => Some("CephFS"),
        0x0bd0_0bd0 => Some("Lustre"),
        _ => None,
    }
}

fn is_filled(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|file| file.len() > 0)
}

fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

fn cannot_open(path: &Path, source: io::Error) -> JobError {
    let path = path.into();
    JobError::Open { path, source }
}
