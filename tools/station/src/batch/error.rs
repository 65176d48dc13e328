//! What stops a whole run, and what stops one key.

use std::path::PathBuf;

use keyrig_token::{Advice, Class};

use crate::{JobError, RosterError};

/// Why a run could not start, or could not go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum BatchError {
    #[error("the job {} has begun keys under another profile", path.display())]
    OtherProfile { path: PathBuf },
    #[error("the profile registers keys, and no directory is given")]
    NoDirectory,
    #[error("the profile makes passkeys for {named}, but the realm's domain is {realm}")]
    OtherDomain { named: String, realm: String },
    #[error(transparent)]
    Directory(#[from] keyrig_directory::Error),
    #[error(transparent)]
    Roster(#[from] RosterError),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Device(#[from] keyrig_device::Error),
}

impl Advice for BatchError {
    fn class(&self) -> Class {
        match self {
            Self::OtherProfile { .. } | Self::NoDirectory | Self::OtherDomain { .. } => {
                Class::Input
            }
            Self::Directory(error) => error.class(),
            Self::Roster(error) => error.class(),
            Self::Job(error) => error.class(),
            Self::Device(error) => error.class(),
        }
    }

    fn help(&self) -> Option<String> {
        match self {
            Self::OtherProfile { .. } => {
                Some("leave out --profile to go on as before, or start a new job".into())
            }
            Self::NoDirectory => Some("name the directory, or set `register = false`".into()),
            Self::OtherDomain { .. } => Some("correct `passkey.domain` in the profile".into()),
            Self::Directory(error) => error.help(),
            Self::Roster(error) => error.help(),
            Self::Job(error) => error.help(),
            Self::Device(error) => error.help(),
        }
    }
}

/// Why work on one key stopped.
#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    /// This ends the run, since no key may be written that the job cannot record.
    #[error(transparent)]
    Job(#[from] JobError),
    #[error("{}", with_remedy(.0))]
    Device(#[from] keyrig_device::Error),
    #[error("it tells no serial")]
    NoSerial,
    #[error("slot {slot} is already programmed, and the profile does not say `overwrite = true`")]
    Occupied { slot: u8 },
    #[error("it still holds what was written for {user}; wipe it with `keyrig batch recycle`")]
    Former { user: String },
    #[error("it has a PIN that this job did not set; `keyrig fido reset` removes it")]
    ForeignPin,
    #[error("it does not support the PIN settings of the profile")]
    NoPinPolicy,
    #[error("it typed no code")]
    NoCode,
    #[error("its code is not that of the secret just written")]
    WrongCode,
    #[error("the keyboard layout {layout} garbles its codes; set `keyboard` in the profile")]
    Garbled { layout: &'static str },
}

impl Trouble {
    /// Whether the key would refuse again.
    pub fn is_lasting(&self) -> bool {
        use keyrig_device::Error::*;
        matches!(
            self,
            Self::Device(
                Full { .. }
                    | Refused { .. }
                    | Unsupported { .. }
                    | EntryExists { .. }
                    | OathLocked { .. }
            )
        )
    }
}

/// The other remedies name flags of the commands for single keys.
fn with_remedy(error: &keyrig_device::Error) -> String {
    match (error, error.class(), error.help()) {
        _ if error.may_need_access_code() => {
            format!("{error}, probably for want of its access code")
        }
        (keyrig_device::Error::Refused { .. }, _, Some(help)) | (_, Class::Missing, Some(help)) => {
            format!("{error}; {help}")
        }
        _ => error.to_string(),
    }
}
