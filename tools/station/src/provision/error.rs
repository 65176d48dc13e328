//! Why a key was not changed, or may have been.

use std::path::PathBuf;

use keyrig_device as device;
use keyrig_files::OutputError;
use keyrig_seeds::WriteError;
use keyrig_token::{Advice, Class};

use crate::JobError;

/// Why a [`Provision`](super::Provision) did not do what was asked.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum ProvisionError {
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Device(#[from] device::Error),
    #[error(transparent)]
    Output(#[from] OutputError),
    #[error(transparent)]
    Pskc(#[from] WriteError),
    #[error("{key} reports no serial number, by which a job would know it")]
    NoSerial { key: String },
    #[error("the job has given {key} to {user}, not to {asked}")]
    OtherUser {
        key: String,
        user: String,
        asked: String,
    },
    #[error("a generated {what} would be lost with nowhere to store it")]
    NoJob { what: &'static str },
    #[error("an update replaces how slot {slot} types, and {key} does not tell how it does now")]
    TypingUnknown { key: String, slot: device::Slot },
    #[error("{key} has no PIN, so whoever holds it could log in with its passkey")]
    NoPin { key: String },
    #[error("the job is not sure of the PIN of {key}, which has too few tries left to find out")]
    FewTries { key: String },
    #[error("{error}; the unused secret is now in {}", path.display())]
    Unused { error: Box<Self>, path: PathBuf },
    #[error("{error}; do not import {}", path.display())]
    Useless { error: Box<Self>, path: PathBuf },
    #[error("{error}; the key may hold the new secret, so keep {}", path.display())]
    MayHold { error: Box<Self>, path: PathBuf },
}

impl ProvisionError {
    /// The key's own error, if it is one.
    pub fn device(&self) -> Option<&device::Error> {
        match self.cause() {
            Self::Device(error) => Some(error),
            _ => None,
        }
    }

    /// The error without what became of a secret's file.
    fn cause(&self) -> &Self {
        match self {
            Self::Unused { error, .. }
            | Self::Useless { error, .. }
            | Self::MayHold { error, .. } => error,
            error => error,
        }
    }
}

impl Advice for ProvisionError {
    fn class(&self) -> Class {
        match self {
            Self::Job(error) => error.class(),
            Self::Device(error) => error.class(),
            Self::Output(error) => error.class(),
            Self::Pskc(error) => error.class(),
            Self::NoSerial { .. }
            | Self::OtherUser { .. }
            | Self::NoJob { .. }
            | Self::TypingUnknown { .. }
            | Self::NoPin { .. }
            | Self::FewTries { .. } => Class::Input,
            Self::Unused { error, .. }
            | Self::Useless { error, .. }
            | Self::MayHold { error, .. } => error.class(),
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Job(error) => return error.help(),
            Self::Device(error) if error.may_need_access_code() => {
                let causes = error.help().unwrap_or_default();
                return Some(format!("{causes}. Pass --access-code-file or --job"));
            }
            Self::Device(error) => return error.help(),
            Self::Output(error) => return error.help(),
            Self::Pskc(error) => return error.help(),
            Self::NoSerial { .. } => "leave out --job, and give secrets in files",
            Self::OtherUser { .. } => "name that user, or first run `keyrig batch recycle`",
            Self::NoJob { .. } => "pass --job FILE",
            Self::TypingUnknown { .. } => {
                "pass --enter or --no-enter, with --pacing if the slot has one; or the --job that \
                 programmed it"
            }
            Self::NoPin { .. } => {
                "give it one with --pin-file FILE, or `keyrig fido pin`; --no-pin goes on without"
            }
            Self::FewTries { .. } => {
                "give the PIN with --pin-file FILE, or run `keyrig fido reset`"
            }
            Self::Unused { error, .. }
            | Self::Useless { error, .. }
            | Self::MayHold { error, .. } => {
                return error.help();
            }
        };
        Some(help.into())
    }
}

/// The failure of a write.
pub(super) struct Failure {
    pub error: ProvisionError,
    /// Whether the key surely did not make the change.
    pub changed_nothing: bool,
}

impl Failure {
    /// A failure that came before the key was told of the change.
    pub fn before(error: impl Into<ProvisionError>) -> Self {
        Self {
            error: error.into(),
            changed_nothing: true,
        }
    }

    /// A failure of the check that follows an acknowledged write, which says nothing of that write.
    pub fn after(error: impl Into<ProvisionError>) -> Self {
        Self {
            error: error.into(),
            changed_nothing: false,
        }
    }
}

impl From<device::Error> for Failure {
    fn from(error: device::Error) -> Self {
        Self {
            changed_nothing: error.changed_nothing(),
            error: error.into(),
        }
    }
}

impl From<JobError> for Failure {
    fn from(error: JobError) -> Self {
        Self::after(error)
    }
}

impl From<Failure> for ProvisionError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}
