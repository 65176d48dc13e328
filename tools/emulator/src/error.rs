//! What can go wrong with a tray.

use std::io;
use std::path::{Path, PathBuf};

use keyrig_token::{Advice, Class};

use crate::{Interface, Model, Tray};

/// A tray, or one of its keys, cannot do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say what each field is")]
pub enum Error {
    #[error("{} is not a tray of emulated keys", path.display())]
    NoTray { path: PathBuf },
    #[error("{} already exists and is not empty", path.display())]
    Exists { path: PathBuf },
    #[error("{} has format {format}, and this keyrig reads format 1", path.display())]
    Newer { path: PathBuf, format: u64 },
    #[error("{} is damaged at line {line}, column {column}", path.display())]
    Damaged {
        path: PathBuf,
        line: usize,
        column: usize,
    },
    #[error("cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("a tray cannot hold {count} keys numbered from {first}")]
    Range { first: u32, count: u32 },
    #[error("the tray has no key {serial}")]
    NoKey { serial: u32 },
    #[error("the tray already has a key {serial}")]
    Duplicate { serial: u32 },
    #[error("key {serial} is not plugged in")]
    Unplugged { serial: u32 },
    #[error("key {serial} shows no {interface} interface")]
    NoInterface { serial: u32, interface: Interface },
    #[error("key {serial} is a {model}, which has no NFC")]
    NoNfc { serial: u32, model: Model },
    #[error("key {serial} is a {model}, which cannot restrict NFC")]
    NoRestriction { serial: u32, model: Model },
    #[error("slot {slot} of key {serial} types nothing")]
    Silent { serial: u32, slot: u8 },
    #[error("{count} keys are plugged in, and a program can be shown 64")]
    TooMany { count: usize },
    #[error("showing keys to a program needs {name}, which is not installed")]
    NotInstalled {
        name: &'static str,
        package: &'static str,
    },
    #[error("this user cannot make namespaces here ({detail})")]
    NoNamespaces { detail: String },
    #[error("cannot show the keys to a program: {detail}")]
    SetUp { detail: String },
    #[error("cannot run {}: {source}", program.display())]
    Command { program: PathBuf, source: io::Error },
}

impl Error {
    pub(crate) fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io {
            path: path.to_owned(),
            source,
        }
    }
}

impl Advice for Error {
    fn class(&self) -> Class {
        match self {
            Self::NoTray { .. }
            | Self::NoKey { .. }
            | Self::Unplugged { .. }
            | Self::NotInstalled { .. }
            | Self::NoNamespaces { .. }
            | Self::Command { .. }
            | Self::NoInterface { .. } => Class::Missing,
            Self::Io { .. } | Self::SetUp { .. } | Self::Silent { .. } => Class::Failed,
            _ => Class::Input,
        }
    }

    fn help(&self) -> Option<String> {
        Some(match self {
            Self::NoTray { .. } => "make one with `keyrig emulator create TRAY --count N`".into(),
            Self::Exists { .. } => "name a new directory, or pass --add to extend a tray".into(),
            Self::Newer { .. } => "use a newer keyrig".into(),
            Self::Damaged { .. } => "restore the file, or make a new tray".into(),
            Self::Io { .. } => "check the path, its permissions and the free space".into(),
            Self::Range { .. } => format!(
                "choose 1 to {} keys, with serials from 1 to {}",
                Tray::MAX_KEYS,
                u32::MAX
            ),
            Self::NoKey { .. } => "`keyrig --emulated TRAY list` shows the plugged keys".into(),
            Self::Duplicate { .. } => "choose another --first-serial".into(),
            Self::Unplugged { serial } => {
                format!("run `keyrig emulator plug TRAY --serial {serial}`")
            }
            Self::NoInterface { .. } => {
                "the model lacks it, it is switched off, or the key lies on an NFC reader".into()
            }
            Self::NoNfc { .. } => "plug it in without --nfc".into(),
            Self::NoRestriction { .. } => "use a model with NFC and firmware 5.7 or later".into(),
            Self::Silent { .. } => "program it with `keyrig hotp program`".into(),
            Self::TooMany { .. } => "unplug some, or make a smaller tray".into(),
            Self::NotInstalled { package, .. } => {
                format!("install the package {package} (Debian's name)")
            }
            Self::NoNamespaces { .. } => "run as root, or allow unprivileged user namespaces; \
                `keyrig --emulated TRAY` needs neither"
                .into(),
            Self::SetUp { .. } => "check the free space in /tmp and the limit on open files".into(),
            Self::Command { .. } => "check its name and that it is on PATH".into(),
        })
    }
}
