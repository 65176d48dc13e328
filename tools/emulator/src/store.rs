//! One key's file, shared between processes.
//!
//! The file is only ever replaced whole, under a lock on the file being replaced, so a process that
//! dies leaves the old state or the new. A key is plugged in while `plugged/` holds an empty file
//! named after its insertion, which lets one directory listing stand for a scan of the bus.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::Error;
use crate::state::State;

pub(crate) const KEYS: &str = "keys";
pub(crate) const PLUGGED: &str = "plugged";

/// A key's state, read again only when another handle has replaced it.
pub(crate) struct Store {
    path: PathBuf,
    plugged: PathBuf,
    /// Held open, so that its inode number cannot pass to a successor.
    file: File,
    inode: u64,
    state: State,
}

/// A key while its lock is held.
pub(crate) struct Held {
    pub state: State,
    pub plugged: bool,
}

impl Store {
    pub fn create(tray: &Path, state: &State) -> Result<(), Error> {
        let path = key_path(tray, state.serial);
        let draft = write_draft(&path, state)?;
        let linked = fs::hard_link(&draft, &path);
        fs::remove_file(&draft).map_err(Error::io(&draft))?;
        linked.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => Error::Duplicate {
                serial: state.serial,
            },
            _ => Error::io(&path)(error),
        })?;
        mark(&tray.join(PLUGGED), state)
    }

    pub fn open(tray: &Path, serial: u32) -> Result<Self, Error> {
        Self::load(key_path(tray, serial), tray.join(PLUGGED), serial)
    }

    /// The state as of the last [`Store::update`].
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Runs `change` on the current state, alone, and stores what it changed.
    pub fn update<T>(
        &mut self,
        change: impl FnOnce(&mut Held) -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            self.file.lock().map_err(Error::io(&self.path))?;
            if fs::metadata(&self.path).is_ok_and(|now| now.ino() == self.inode) {
                break;
            }
            self.file.unlock().map_err(Error::io(&self.path))?;
            *self = Self::load(self.path.clone(), self.plugged.clone(), self.state.serial)?;
        }
        let result = self.apply(change);
        self.file.unlock().map_err(Error::io(&self.path))?;
        result
    }

    fn apply<T>(&self, change: impl FnOnce(&mut Held) -> Result<T, Error>) -> Result<T, Error> {
        let marker = self.plugged.join(self.state.insertion().file_name());
        let was_plugged = marker.exists();
        let mut held = Held {
            state: self.state.clone(),
            plugged: was_plugged,
        };
        let result = change(&mut held);
        let moved = held.state.insertion() != self.state.insertion();
        if was_plugged && (moved || !held.plugged) {
            fs::remove_file(&marker).map_err(Error::io(&marker))?;
        }
        if held.state != self.state {
            let draft = write_draft(&self.path, &held.state)?;
            // Whoever opens the successor waits until its marker is in place.
            let successor = File::open(&draft).map_err(Error::io(&draft))?;
            successor.lock().map_err(Error::io(&draft))?;
            fs::rename(&draft, &self.path).map_err(Error::io(&self.path))?;
            if held.plugged && moved {
                mark(&self.plugged, &held.state)?;
            }
            successor.unlock().map_err(Error::io(&self.path))?;
        }
        result
    }

    fn load(path: PathBuf, plugged: PathBuf, serial: u32) -> Result<Self, Error> {
        let file = File::open(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::NoKey { serial },
            _ => Error::io(&path)(error),
        })?;
        Ok(Self {
            inode: file.metadata().map_err(Error::io(&path))?.ino(),
            state: read_json(&file, &path)?,
            path,
            plugged,
            file,
        })
    }
}

pub(crate) fn read_json<T: DeserializeOwned>(file: &File, path: &Path) -> Result<T, Error> {
    const MAX_FILE: u64 = 16 << 20;
    let mut bytes = Vec::new();
    keyrig_files::decoded(file.take(MAX_FILE), None)
        .read_to_end(&mut bytes)
        .map_err(Error::io(path))?;
    // The parser's own message may quote the file, which holds secrets.
    serde_json::from_slice(&bytes).map_err(|error| Error::Damaged {
        path: path.to_owned(),
        line: error.line(),
        column: error.column(),
    })
}

pub(crate) fn key_path(tray: &Path, serial: u32) -> PathBuf {
    tray.join(KEYS).join(format!("{serial}.json"))
}

fn mark(plugged: &Path, state: &State) -> Result<(), Error> {
    let marker = plugged.join(state.insertion().file_name());
    write_private(&marker, b"")
        // Version control and some archivers drop an empty directory.
        .or_else(|_| fs::create_dir_all(plugged).and_then(|()| write_private(&marker, b"")))
        .map_err(Error::io(&marker))
}

fn write_draft(path: &Path, state: &State) -> Result<PathBuf, Error> {
    let draft = path.with_extension("new");
    serde_json::to_vec(state)
        .map_err(io::Error::from)
        .and_then(|json| write_private(&draft, &json))
        .map_err(Error::io(&draft))?;
    Ok(draft)
}

pub(crate) fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(path)?
        .write_all(bytes)
}
