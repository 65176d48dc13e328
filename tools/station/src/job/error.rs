//! What can go wrong with a job's file.

use std::io;
use std::path::{Path, PathBuf};

use keyrig_token::{Advice, Class};
use rusqlite::ErrorCode;

/// Trouble with a job's file.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum JobError {
    #[error("there is no job at {}", path.display())]
    NotFound { path: PathBuf },
    #[error("cannot open the job {}: {source}", path.display())]
    Open { path: PathBuf, source: io::Error },
    #[error("{} is not a keyrig job", path.display())]
    NotAJob { path: PathBuf },
    #[error("the job {} has format {format}, and this keyrig reads format 1", path.display())]
    Newer { path: PathBuf, format: i32 },
    #[error("another process is using the job {}", path.display())]
    InUse { path: PathBuf },
    #[error("wrong passphrase for the job {}", path.display())]
    WrongPassphrase {
        path: PathBuf,
        flaw: Option<&'static str>,
    },
    #[error("the job {} is damaged or was edited: {what}", path.display())]
    Damaged { path: PathBuf, what: String },
    #[error("the job {} is closed, and its seeds and PINs are purged", path.display())]
    Closed { path: PathBuf },
    #[error("the token for key {serial} cannot be stored: {why}")]
    Unstorable { serial: u32, why: &'static str },
    #[error("cannot use the job {}: {cause}", path.display())]
    Storage { path: PathBuf, cause: String },
}

impl Advice for JobError {
    fn class(&self) -> Class {
        match self {
            Self::Storage { .. } => Class::Failed,
            _ => Class::Input,
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::NotFound { .. } => "check the path; `keyrig batch run` starts a job",
            Self::Open { .. } => "check the path and its permissions",
            Self::NotAJob { .. } => {
                "name a job's file or, for a new job, a file that does not exist"
            }
            Self::Newer { .. } => "use the newer keyrig that wrote it",
            Self::InUse { .. } => "wait for it to end; `keyrig batch status` works meanwhile",
            Self::WrongPassphrase {
                flaw: Some(flaw), ..
            } => {
                return Some(format!(
                    "the passphrase file {flaw}, which is the likely cause: save it as one line of plain UTF-8"
                ));
            }
            Self::WrongPassphrase { .. } => "give the passphrase with which the job was started",
            Self::Damaged { .. } => "keep this file, and restore the job from a backup",
            Self::Closed { .. } => "use the export made before closing, or start a new job",
            Self::Unstorable { .. } => return None,
            Self::Storage { .. } => {
                "make room on its disk or mend the fault, then run the same command again"
            }
        };
        Some(help.into())
    }
}

/// A failure inside a transaction, which does not yet name the file.
pub(super) enum Fault {
    Sql(rusqlite::Error),
    Damaged(String),
    Closed,
    /// The transaction that this write was part of did not reach the disk.
    Commit(String),
}

impl Fault {
    pub fn at(self, path: &Path) -> JobError {
        let path = path.to_owned();
        match self {
            Self::Commit(cause) => JobError::Storage { path, cause },
            Self::Closed => JobError::Closed { path },
            Self::Damaged(what) => JobError::Damaged { path, what },
            Self::Sql(error) => {
                let cause = error.to_string();
                match error.sqlite_error_code() {
                    Some(ErrorCode::NotADatabase) => JobError::NotAJob { path },
                    Some(ErrorCode::DatabaseCorrupt) | None => {
                        JobError::Damaged { path, what: cause }
                    }
                    Some(_) => JobError::Storage { path, cause },
                }
            }
        }
    }
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sql(error)
    }
}
