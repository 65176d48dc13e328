//! The list of who gets a key, read as spreadsheets save it.

mod cells;
mod columns;
mod error;
mod workbook;

use std::collections::HashMap;
use std::fs::File;
use std::hash::Hash;
use std::io::{Cursor, Read};
use std::path::{Path, PathBuf};

use keyrig_files::table;
use serde::Serialize;

use self::columns::Columns;
pub use self::error::{RosterError, RowFault};

/// A roster in which no user and no serial comes twice.
///
/// ```
/// use keyrig_station::Roster;
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("staff.csv");
/// std::fs::write(&path, "Login;Serial No.\nalice;23 456 789\nbob;\n")?;
/// let roster = Roster::read(&path)?;
/// assert_eq!(roster.entries()[0].serial, Some(23_456_789));
/// assert_eq!(roster.entries()[1].serial, None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Roster {
    path: PathBuf,
    entries: Vec<RosterEntry>,
}

impl Roster {
    /// Reads a CSV or xlsx file. Of a workbook, the one visible sheet with a `user` column.
    pub fn read(path: &Path) -> Result<Self, RosterError> {
        Self::load(path, None)
    }

    /// Reads the named sheet of an xlsx file.
    pub fn read_sheet(path: &Path, sheet: &str) -> Result<Self, RosterError> {
        Self::load(path, Some(sheet))
    }

    /// The users, in the file's order.
    pub fn entries(&self) -> &[RosterEntry] {
        &self.entries
    }

    /// The file that was read.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn load(path: &Path, sheet: Option<&str>) -> Result<Self, RosterError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes))
            .map_err(|source| RosterError::Io {
                path: path.into(),
                source,
            })?;
        if bytes.len() as u64 > MAX_FILE {
            return Err(RosterError::TooLarge { path: path.into() });
        }
        let lines = match sheet {
            _ if bytes.starts_with(b"PK\x03\x04") => workbook::lines(path, &bytes, sheet)?,
            None => table::Reader::new(path, Cursor::new(bytes))?
                .take(MAX_LINES + 1)
                .map(|row| row.map(Line::from))
                .collect::<Result<_, _>>()?,
            Some(_) => return Err(RosterError::NoSheets { path: path.into() }),
        };
        Self::from_lines(path.into(), &lines)
    }

    fn from_lines(path: PathBuf, lines: &[Line]) -> Result<Self, RosterError> {
        if lines.len() > MAX_LINES {
            return Err(RosterError::TooLarge { path });
        }
        let Some(header) = columns::find_header(lines) else {
            return Err(RosterError::NoUserColumn { path });
        };
        let columns = match Columns::of(&lines[header]) {
            Ok(columns) => columns,
            Err(fault) => {
                let faults = vec![fault];
                return Err(RosterError::Rows { path, faults });
            }
        };

        let (mut entries, mut faults) = (Vec::new(), Vec::new());
        let (mut users, mut serials) = (HashMap::new(), HashMap::new());
        for line in &lines[header + 1..] {
            let row = line.number;
            let entry = match columns.entry(line) {
                Ok(Some(entry)) => entry,
                Ok(None) => continue,
                Err(fault) => {
                    faults.push(fault);
                    continue;
                }
            };
            // FreeIPA takes `Alice` and `alice` for one user.
            if let Some(first) = first_row(&mut users, entry.user.to_lowercase(), row) {
                let user = entry.user.clone();
                faults.push(RowFault::DuplicateUser { row, user, first });
            }
            if let Some(serial) = entry.serial
                && let Some(first) = first_row(&mut serials, serial, row)
            {
                faults.push(RowFault::DuplicateSerial { row, serial, first });
            }
            entries.push(entry);
        }
        match (faults.is_empty(), entries.is_empty()) {
            (false, _) => Err(RosterError::Rows { path, faults }),
            (true, true) => Err(RosterError::Empty { path }),
            (true, false) => Ok(Self { path, entries }),
        }
    }
}

/// One user of a roster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RosterEntry {
    /// The login.
    pub user: String,
    /// The key that the user is to get; with `None`, any.
    pub serial: Option<u32>,
    /// The full name.
    pub name: Option<String>,
    /// The address.
    pub email: Option<String>,
    /// The line or the sheet's row, from 1.
    #[serde(skip)]
    pub row: u64,
}

/// A row of either kind of file: those of its cells that hold something, by column.
struct Line {
    number: u64,
    cells: Vec<(usize, String)>,
}

impl Line {
    fn cell(&self, column: usize) -> Option<&str> {
        let found = self.cells.iter().find(|(at, _)| *at == column);
        found.map(|(_, text)| text.as_str())
    }
}

impl From<table::Row> for Line {
    fn from(row: table::Row) -> Self {
        let cells = row.cells.into_iter().enumerate();
        Self {
            number: row.line,
            cells: cells.filter(|(_, text)| !text.is_empty()).collect(),
        }
    }
}

/// The row in which `key` was first seen, unless this is the first time. A workbook can give two
/// rows one number, so the numbers alone do not tell.
fn first_row<K: Eq + Hash>(seen: &mut HashMap<K, u64>, key: K, row: u64) -> Option<u64> {
    let first = seen.get(&key).copied();
    seen.entry(key).or_insert(row);
    first
}

const MAX_FILE: u64 = 32 << 20;
const MAX_LINES: usize = 100_000;
