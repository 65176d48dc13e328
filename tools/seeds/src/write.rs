//! What the writers of seed files share.

use std::io;

use keyrig_token::{Advice, Class, Kind, Suite, Token};

/// Why a seed file could not be written.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the fields")]
pub enum WriteError {
    #[error("cannot write the seed file: {0}")]
    Io(#[from] io::Error),
    #[error("the key for the output is not 16, 24 or 32 bytes long, raw or in hex")]
    KeyLength,
    #[error("there is no token to write")]
    Empty,
    #[error("token {token} has no {field}, which {format} needs")]
    Missing {
        token: String,
        field: &'static str,
        format: &'static str,
    },
    #[error("{format} cannot hold the {field} of token {token}")]
    Unfit {
        token: String,
        field: &'static str,
        format: &'static str,
    },
    #[error("the Suite of token {token}, {suite:?}, names no known hash")]
    UnknownHash { token: String, suite: String },
    #[error(
        "privacyIDEA would get the hash of token {token} wrong: in CSV it goes by the secret's length"
    )]
    HashByLength { token: String },
}

impl Advice for WriteError {
    fn class(&self) -> Class {
        match self {
            Self::Io(_) => Class::Failed,
            _ => Class::Input,
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Io(_) => "check that the disk has room",
            Self::KeyLength => "make one with: head -c 16 /dev/urandom > transport.key",
            Self::Empty => "a seed file needs at least one token",
            Self::Missing { .. } | Self::Unfit { .. } => {
                "correct that token in its source, or choose another format"
            }
            Self::HashByLength { .. } => "write PSKC, which states the hash",
            Self::UnknownHash { .. } => "ask the vendor which hash it is, and state it with --hash",
        };
        Some(help.into())
    }
}

impl WriteError {
    pub(crate) fn unfit(token: &Token, field: &'static str, format: &'static str) -> Self {
        Self::Unfit {
            token: label(token).into(),
            field,
            format,
        }
    }

    pub(crate) fn missing(token: &Token, field: &'static str, format: &'static str) -> Self {
        Self::Missing {
            token: label(token).into(),
            field,
            format,
        }
    }
}

/// What messages call a token: its id, or else its serial.
pub(crate) fn label(token: &Token) -> &str {
    [&token.id, &token.serial, &token.user]
        .into_iter()
        .find_map(Option::as_deref)
        .unwrap_or("(unnamed)")
}

/// Refuses an HOTP or TOTP token whose hash the next reader would have to guess.
pub(crate) fn require_hash(token: &Token) -> Result<(), WriteError> {
    match (&token.kind, &token.suite) {
        (Kind::Hotp { .. } | Kind::Totp { .. }, Suite::Unknown(suite)) => {
            Err(WriteError::UnknownHash {
                token: label(token).into(),
                suite: suite.clone(),
            })
        }
        _ => Ok(()),
    }
}
