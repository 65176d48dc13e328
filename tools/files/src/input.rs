//! Opens what a vendor or an office sends: text or a workbook. Anything else is named.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use keyrig_token::{Advice, Class};

use crate::table::{Fault, MAX_FILE, MAX_ROW};
use crate::{Encoding, Peeked, decoded};

/// A file's content.
pub enum Input {
    /// Text, which ought to be UTF-8 by now.
    Text(Peeked),
    /// The bytes of an xlsx file.
    Workbook(Vec<u8>),
}

impl Input {
    /// Opens `raw`, which messages call `path`. Text with no byte order mark is in `encoding`, or
    /// else UTF-8.
    pub fn new(
        path: &Path,
        raw: Peeked,
        encoding: Option<&'static Encoding>,
    ) -> Result<Self, InputError> {
        let io = |error| InputError::new(path, Fault::Io(error));
        if let Some(wrapping) = Wrapping::of(raw.head()) {
            return Err(InputError::new(path, Fault::Wrapped(wrapping)));
        }
        if !raw.head().starts_with(b"PK\x03\x04") {
            return Peeked::new(decoded(raw, encoding))
                .map(Self::Text)
                .map_err(io);
        }
        let mut bytes = Vec::new();
        raw.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(io)?;
        match bytes.len() as u64 > MAX_FILE {
            true => Err(InputError::new(
                path,
                Fault::TooLarge("32 MiB for an xlsx or zip file"),
            )),
            false => Ok(Self::Workbook(bytes)),
        }
    }
}

/// Why a file, or a row of it, could not be read.
#[derive(Debug)]
pub struct InputError {
    path: PathBuf,
    line: Option<u64>,
    fault: Fault,
}

impl InputError {
    /// The file could not be opened or read.
    pub fn io(path: &Path, error: io::Error) -> Self {
        Self::new(path, Fault::Io(error))
    }

    pub(crate) fn new(path: &Path, fault: Fault) -> Self {
        Self {
            path: path.into(),
            line: None,
            fault,
        }
    }

    pub(crate) fn at(self, line: u64) -> Self {
        Self {
            line: Some(line),
            ..self
        }
    }
}

impl std::fmt::Display for InputError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (path, fault) = (self.path.display(), &self.fault);
        match (fault, self.line) {
            (Fault::Io(error), _) => write!(f, "cannot read {path}: {error}"),
            (_, Some(line)) => write!(f, "{path}, line {line}: {fault}"),
            (_, None) => write!(f, "{path} {fault}"),
        }
    }
}

impl std::error::Error for InputError {}

impl Advice for InputError {
    fn class(&self) -> Class {
        Class::Input
    }

    fn help(&self) -> Option<String> {
        Some(match &self.fault {
            Fault::Io(_) => "check the path and its permissions".into(),
            Fault::Wrapped(wrapping) => wrapping.remedy(&word(&self.path.to_string_lossy())),
            Fault::NotText => "save it as CSV UTF-8, give the xlsx, or name its code page, as in \
                --encoding windows-1252 (Western Europe), windows-1250, windows-1251 or shift_jis"
                .into(),
            Fault::Quote => "close the quotation mark, or remove it".into(),
            Fault::Swallowed => "remove the stray quotation marks; if the cell is meant so, \
                take out its line breaks or give the xlsx"
                .into(),
            Fault::TooLong => {
                format!("check that this is the right file; a row may have {MAX_ROW} bytes")
            }
            Fault::TooLarge(_) => "split it, or save the one sheet that matters as CSV".into(),
            Fault::Workbook(_) => "save it again as xlsx or CSV, without a password".into(),
            Fault::NoSheets => "leave out --sheet".into(),
            Fault::NoSuchSheet(..) | Fault::SeveralSheets(_) => {
                "choose one with --sheet NAME".into()
            }
        })
    }
}

/// A file that another program must open first.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Wrapping {
    #[error("an OpenPGP message")]
    OpenPgp,
    #[error("a zip archive")]
    Zip,
    #[error("a 7-Zip archive")]
    SevenZip,
    #[error("packed by gzip")]
    Gzip,
    #[error("a PDF document")]
    Pdf,
    #[error("an xls or ods workbook, or one with a password")]
    OtherWorkbook,
}

impl Wrapping {
    fn of(head: &[u8]) -> Option<Self> {
        let mut lines = head.split(|&byte| byte == b'\n').take(100);
        Some(match head {
            // The packet of a session key, in the old and the new framing, or of signed data.
            [0x84 | 0xc1, _, 3 | 6, ..]
            | [0x85 | 0xc1, _, _, 3 | 6, ..]
            | [0x8c | 0xc3, _, 4..=6, ..]
            | [0x90 | 0xc4, 0x0d, 3, ..]
            | [0xa3, 1..=3, ..] => Self::OpenPgp,
            [b'P', b'K', 5, 6, ..] | [b'P', b'K', 7, 8, ..] => Self::Zip,
            [b'7', b'z', 0xbc, 0xaf, ..] => Self::SevenZip,
            [0x1f, 0x8b, ..] => Self::Gzip,
            [b'%', b'P', b'D', b'F', b'-', ..] => Self::Pdf,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => Self::OtherWorkbook,
            _ if lines.any(|line| line.windows(15).any(|text| text == b"-----BEGIN PGP ")) => {
                Self::OpenPgp
            }
            _ => return None,
        })
    }

    fn remedy(self, file: &str) -> String {
        match self {
            Self::OpenPgp => format!(
                "open it with `gpg --decrypt {file}`; to keep the secrets off the disk, \
                 give keyrig <(gpg --decrypt {file}) as the file"
            ),
            Self::Zip => format!("unpack it with `unzip {file}`, and name the file that it holds"),
            Self::SevenZip => {
                format!("unpack it with `7z x {file}`, and name the file that it holds")
            }
            Self::Gzip => format!("unpack it with `gunzip {file}`"),
            Self::Pdf => "ask for the data as PSKC, CSV or xlsx".into(),
            Self::OtherWorkbook => "save it as xlsx or CSV, without a password".into(),
        }
    }
}

/// `text` as one word of a shell command.
pub(crate) fn word(text: &str) -> String {
    shlex::try_quote(text).map_or_else(|_| text.into(), Into::into)
}
