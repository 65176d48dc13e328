//! Emulated keys and physical ones are never mixed, and each kind keeps to its own directories.

use std::fmt;

use keyrig_device::{Bus, Key};
use keyrig_directory::Directory;
use keyrig_token::{Advice, Class, EMULATED};

use super::{Fault, Job, JobError, Journal, Tx};

/// The kind of keys that a job is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keys {
    /// Those of a tray: the job is a rehearsal.
    Emulated,
    /// Those that people hold.
    Physical,
}

impl Keys {
    /// Fails if these keys are emulated and `directory` is no lab, or physical and it is one.
    pub fn check(self, directory: &Directory) -> Result<(), WrongDirectory> {
        match (self, directory.is_lab()?) {
            (Self::Emulated, false) => Err(WrongDirectory::NoLab),
            (Self::Physical, true) => Err(WrongDirectory::Lab),
            _ => Ok(()),
        }
    }

    pub(crate) fn of(key: &Key) -> Self {
        Self::when(key.is_emulated())
    }

    pub(crate) fn on(bus: &Bus) -> Self {
        Self::when(bus.is_emulated())
    }

    fn when(emulated: bool) -> Self {
        match emulated {
            true => Self::Emulated,
            false => Self::Physical,
        }
    }
}

impl fmt::Display for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Emulated => "emulated",
            Self::Physical => "physical",
        })
    }
}

/// Keys and a directory that do not belong together.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum WrongDirectory {
    #[error("these keys are emulated, and the directory is not a lab")]
    NoLab,
    #[error("the job is for physical keys, and the directory is a lab")]
    Lab,
    #[error(transparent)]
    Unknown(#[from] keyrig_directory::Error),
}

impl Advice for WrongDirectory {
    fn class(&self) -> Class {
        match self {
            Self::NoLab | Self::Lab => Class::Input,
            Self::Unknown(error) => error.class(),
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::NoLab => {
                "rehearse in a lab (`keyrig-lab up`), or pass --allow-emulated if this is a test realm"
            }
            Self::Lab => {
                "unset what `keyrig-lab env` has set, or pass --allow-physical: a lab's passwords \
                 are public, so its seeds are too"
            }
            Self::Unknown(error) => return error.help(),
        };
        Some(help.into())
    }
}

impl Journal {
    /// The kind of the job's keys; `None` before its first key, or its next one after format 1.
    pub fn keys(&self) -> Result<Option<Keys>, JobError> {
        self.read_store(|store| match store.format {
            1 => Ok(None),
            _ => keys(&store.db),
        })
    }

    /// Fails if the job has keys of the other kind.
    pub(crate) fn admit(&self, given: Keys) -> Result<(), JobError> {
        match self.keys()? {
            Some(keys) if keys != given => Err(JobError::OtherKeys {
                path: self.path.clone(),
                keys,
                given,
            }),
            _ => Ok(()),
        }
    }
}

impl Job {
    /// Makes `given` the job's kind, unless it has one.
    pub(crate) fn adopt(&self, given: Keys) -> Result<(), JobError> {
        if self.journal.keys()?.is_some() {
            return self.journal.admit(given);
        }
        self.write(|tx| tx.adopt_kind(given))
    }
}

impl Tx<'_> {
    pub(super) fn adopt_kind(&self, given: Keys) -> Result<(), Fault> {
        let sql = "UPDATE job SET keys = ? WHERE keys IS NULL";
        if self.execute(sql, [given.to_string()])? > 0 && given == Keys::Emulated {
            self.execute("UPDATE assignments SET model = model || ?", [EMULATED])?;
        }
        Ok(())
    }
}

pub(super) fn keys(db: &rusqlite::Connection) -> Result<Option<Keys>, Fault> {
    let mut query = db.prepare_cached("SELECT keys = 'emulated' FROM job")?;
    let emulated: Option<bool> = query.query_row([], |row| row.get(0))?;
    Ok(emulated.map(Keys::when))
}
