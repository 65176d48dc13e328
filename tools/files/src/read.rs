//! Reading a whole file within a limit, and looking at the start of a stream.

use std::fs::File;
use std::io::{self, Chain, Cursor, Read};
use std::path::{Path, PathBuf};

use keyrig_token::{Advice, Class};

use crate::{NotText, text};

/// The bytes of a file, which is refused if it has more than `limit`.
pub fn read_bytes(path: &Path, limit: u64) -> Result<Vec<u8>, ReadError> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    let path = path.into();
    match read {
        Ok(length) if length as u64 <= limit => Ok(bytes),
        Ok(_) => Err(ReadError::TooLarge { path, limit }),
        Err(source) => Err(ReadError::Io { path, source }),
    }
}

/// The [`text`] of a file of at most `limit` bytes.
pub fn read_text(path: &Path, limit: u64) -> Result<String, ReadError> {
    text(&read_bytes(path, limit)?).map_err(|source| ReadError::NotText {
        path: path.into(),
        source,
    })
}

/// Why a file could not be read.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the fields")]
pub enum ReadError {
    #[error("cannot read {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is larger than {}", path.display(), size(*limit))]
    TooLarge { path: PathBuf, limit: u64 },
    #[error("{}, {source}", path.display())]
    NotText { path: PathBuf, source: NotText },
}

impl Advice for ReadError {
    fn class(&self) -> Class {
        Class::Input
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Io { .. } => "check the path and its permissions",
            Self::TooLarge { .. } => "check that this is the right file, and split it if so",
            Self::NotText { .. } => "save the file as UTF-8",
        };
        Some(help.into())
    }
}

/// A stream whose start can be looked at.
pub struct Peeked(Chain<Cursor<Vec<u8>>, Box<dyn Read + Send>>);

impl Peeked {
    /// Reads the first 64 KiB of `source`.
    pub fn new(mut source: impl Read + Send + 'static) -> io::Result<Self> {
        let mut head = Vec::with_capacity(HEAD);
        source.by_ref().take(HEAD as u64).read_to_end(&mut head)?;
        Ok(Self(Cursor::new(head).chain(Box::new(source))))
    }

    /// Up to 64 KiB from the start, less what has been read.
    pub fn head(&self) -> &[u8] {
        let head = self.0.get_ref().0;
        &head.get_ref()[head.position() as usize..]
    }

    /// Passes over `count` bytes of the head.
    pub(crate) fn skip(&mut self, count: usize) {
        let head = self.0.get_mut().0;
        head.set_position(head.position() + count as u64);
    }
}

impl Read for Peeked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

fn size(bytes: u64) -> String {
    match bytes.trailing_zeros() {
        20.. => format!("{} MiB", bytes >> 20),
        10.. => format!("{} KiB", bytes >> 10),
        _ => format!("{bytes} bytes"),
    }
}

const HEAD: usize = 64 * 1024;
