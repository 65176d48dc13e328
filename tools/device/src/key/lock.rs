//! The sole right to write a key, among threads, processes and users.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use super::Key;
use crate::Error;

/// Keeps every other [`Key::lock`] of one key waiting. It ends when dropped, or with its process.
#[derive(Debug)]
#[must_use = "the lock ends when this is dropped"]
pub struct KeyLock(File);

impl Drop for KeyLock {
    fn drop(&mut self) {
        // A child that is about to `exec` shares the file, so closing it is not enough.
        let _ = self.0.unlock();
    }
}

impl Key {
    /// Takes the key's lock, or fails with [`Error::InUse`] after `wait`. Take it before looking at
    /// what the key holds. It goes by the serial, so it outlasts a re-plug; a key with no serial
    /// goes by its port.
    pub fn lock(&self, wait: Duration) -> Result<KeyLock, Error> {
        let path = self.shared_file("lock");
        let failed = |source| Error::Lock {
            path: path.clone(),
            source,
        };
        let file = open(&path).map_err(failed)?;
        let start = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(KeyLock(file)),
                Err(TryLockError::Error(error)) => return Err(failed(error)),
                Err(TryLockError::WouldBlock) if start.elapsed() < wait => thread::sleep(POLL),
                Err(TryLockError::WouldBlock) => {
                    let key = self.to_string();
                    return Err(Error::InUse { key });
                }
            }
        }
    }

    /// A file about this key that every keyrig on the machine sees.
    pub(crate) fn shared_file(&self, extension: &str) -> PathBuf {
        let name = match self.info.serial {
            Some(serial) => serial.to_string(),
            None => (self.port().to_string()).replace(|c: char| !c.is_ascii_alphanumeric(), "-"),
        };
        match self.reach.bus.0.tray() {
            Some(tray) => tray.join("locks").join(format!("{name}.{extension}")),
            None => Path::new(SHARED).join(format!("keyrig-{name}.{extension}")),
        }
    }
}

/// A file that exists may be another user's, and reading it is enough to lock it.
pub(crate) fn open(path: &Path) -> io::Result<File> {
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    // Under umockdev's preload library, the error of a failed `open` does not say that it exists.
    match File::create_new(path) {
        Ok(file) => (file.set_permissions(Permissions::from_mode(0o444))).map(|()| file),
        Err(_) if path.exists() => File::open(path),
        Err(error) => Err(error),
    }
}

/// Every user may write here on every distribution, which is not so of /run/lock, and services
/// share it, which is not so of /tmp.
const SHARED: &str = "/dev/shm";
const POLL: Duration = Duration::from_millis(20);
