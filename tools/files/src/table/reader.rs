//! Reads rows, whatever the encoding and the separator.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use keyrig_token::{Advice, Class};

use super::MAX_ROW;
use super::split::{Fault, Splitter};
use crate::{Peeked, decoded};

/// The rows of a table, one at a time. Blank rows are left out, and an error ends the rows.
///
/// The text may be UTF-8, UTF-16 or Windows-1252, with any line ends. The separator is the one
/// that a first line `sep=;` names, or else that of `,` `;` tab `|` which best fits the first
/// 64 KiB. Titles, comments and headers are rows like any other.
pub struct Reader {
    path: PathBuf,
    splitter: Option<Splitter<BufReader<Peeked>>>,
}

impl Reader {
    /// Opens the file at `path`.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref().to_owned();
        match File::open(&path) {
            Ok(file) => Self::new(path, file),
            Err(source) => Err(Error::Io { path, source }),
        }
    }

    /// Reads `source`, which messages call `name`.
    pub fn new(
        name: impl Into<PathBuf>,
        source: impl Read + Send + 'static,
    ) -> Result<Self, Error> {
        let path = name.into();
        match Peeked::new(decoded(source, None)) {
            Ok(text) => Self::from_text(path, text),
            Err(source) => Err(Error::Io { path, source }),
        }
    }

    /// Reads each line as one cell.
    pub fn lines(path: PathBuf, text: Peeked) -> Self {
        Self {
            path,
            splitter: Some(Splitter::new(BufReader::new(text), 0)),
        }
    }

    /// Reads text that is already decoded.
    pub fn from_text(path: PathBuf, mut text: Peeked) -> Result<Self, Error> {
        if text.head().starts_with(b"PK\x03\x04") || text.head().starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(Error::Workbook { path });
        }
        let separator = match stated_separator(text.head()) {
            Some((separator, length)) => {
                text.skip(length);
                separator
            }
            // Of equals the last wins: a comma is the likeliest to be mere text.
            None => SEPARATORS
                .into_iter()
                .max_by_key(|&separator| fit(text.head(), separator))
                .unwrap_or(b','),
        };
        Ok(Self {
            path,
            splitter: Some(Splitter::new(BufReader::new(text), separator)),
        })
    }
}

impl Iterator for Reader {
    type Item = Result<Row, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let splitter = self.splitter.as_mut()?;
        let (line, fault) = loop {
            let line = splitter.line;
            match splitter.row().transpose()? {
                Ok(mut cells) => {
                    if let Some(last) = cells.iter().rposition(|cell| !cell.is_empty()) {
                        cells.truncate(last + 1);
                        return Some(Ok(Row { line, cells }));
                    }
                }
                Err(fault) => break (line, fault),
            }
        };
        self.splitter = None;
        let path = self.path.clone();
        Some(Err(match fault {
            Fault::Io(source) => Error::Io { path, source },
            Fault::Binary => Error::Binary { path, line },
            Fault::Quote => Error::Quote { path, line },
            Fault::TooLong => Error::TooLong { path, line },
        }))
    }
}

/// A row with at least one cell that is not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// The line on which the row starts, from 1.
    pub line: u64,
    /// The cells without their outer blanks, up to the last that is not empty.
    pub cells: Vec<String>,
}

impl Row {
    /// The cell in `column`, from 0; empty past the end of the row.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }
}

/// Why a table could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages describe the fields")]
pub enum Error {
    #[error("cannot read {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} is a workbook or an archive, not text", path.display())]
    Workbook { path: PathBuf },
    #[error("{}, line {line}: the text is not UTF-8", path.display())]
    Binary { path: PathBuf, line: u64 },
    #[error("{}, line {line}: a quotation mark is never closed", path.display())]
    Quote { path: PathBuf, line: u64 },
    #[error("{}, line {line}: the row is longer than {MAX_ROW} bytes", path.display())]
    TooLong { path: PathBuf, line: u64 },
}

impl Advice for Error {
    fn class(&self) -> Class {
        Class::Input
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Io { .. } => "check the path and its permissions",
            Self::Workbook { .. } => "save the sheet as CSV, or unpack the archive",
            Self::Binary { .. } | Self::TooLong { .. } => {
                "check that this is the right file, and that it is saved as CSV"
            }
            Self::Quote { .. } => "close the quotation mark, or remove it",
        };
        Some(help.into())
    }
}

/// The separator of a `sep=;` line, and that line's length without its end.
fn stated_separator(head: &[u8]) -> Option<(u8, usize)> {
    let line = head.split(|byte| matches!(byte, b'\r' | b'\n')).next()?;
    let (key, rest) = line
        .strip_prefix(b"\"")
        .unwrap_or(line)
        .split_at_checked(4)?;
    let (&separator, padding) = rest.split_first()?;
    let stated = key.eq_ignore_ascii_case(b"sep=")
        && separator.is_ascii()
        && padding
            .iter()
            .all(|&byte| byte == separator || b"\" ".contains(&byte));
    stated.then_some((separator, line.len()))
}

/// How many rows `separator` splits outside quotes, how many in all, how many of them alike, and
/// into how many cells.
fn fit(head: &[u8], separator: u8) -> (usize, usize, Option<(usize, usize)>) {
    // What is left when a split falls inside a cell that another separator's file has quoted.
    let opens_quotes = |cell: &str| {
        let opens = |other: &u8| cell.as_bytes().windows(2).any(|two| two == [*other, b'"']);
        cell.matches('"').count() % 2 == 1 && SEPARATORS.iter().any(opens)
    };
    let mut splitter = Splitter::new(head, separator);
    let (mut rows_of_width, mut outside) = (BTreeMap::new(), 0);
    for cells in std::iter::from_fn(|| splitter.row().ok().flatten()).take(200) {
        if cells.len() > 1 && !cells[0].starts_with('#') {
            *rows_of_width.entry(cells.len()).or_insert(0) += 1;
            outside += usize::from(!opens_quotes(&cells[0]));
        }
    }
    let commonest = rows_of_width.iter().map(|(&width, &rows)| (rows, width));
    (outside, rows_of_width.values().sum(), commonest.max())
}

const SEPARATORS: [u8; 4] = [b',', b'|', b';', b'\t'];
