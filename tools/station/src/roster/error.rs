//! What can be wrong with a roster.

use std::io;
use std::path::PathBuf;

use keyrig_files::table;
use keyrig_token::{Advice, Class};

/// Why a roster was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum RosterError {
    #[error("cannot read {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Table(#[from] table::Error),
    #[error("{} is not a readable xlsx workbook: {cause}", path.display())]
    Workbook { path: PathBuf, cause: String },
    #[error("{} is past the limit of 100,000 rows or 32 MiB (128 MiB unpacked)", path.display())]
    TooLarge { path: PathBuf },
    #[error("{} is not a workbook, so it has no sheets", path.display())]
    NoSheets { path: PathBuf },
    #[error("{} has no sheet {sheet:?}, only {sheets:?}", path.display())]
    NoSuchSheet {
        path: PathBuf,
        sheet: String,
        sheets: Vec<String>,
    },
    #[error("{} has a user column in each of the sheets {sheets:?}", path.display())]
    SeveralSheets { path: PathBuf, sheets: Vec<String> },
    #[error("{} has no header with the column `user` in its first 100 rows", path.display())]
    NoUserColumn { path: PathBuf },
    #[error("{} has a header but no users", path.display())]
    Empty { path: PathBuf },
    #[error("{}, {}", path.display(), listed(faults))]
    Rows {
        path: PathBuf,
        faults: Vec<RowFault>,
    },
}

impl Advice for RosterError {
    fn class(&self) -> Class {
        Class::Input
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::Io { .. } => "check the path and its permissions",
            Self::Table(table::Error::Workbook { .. }) | Self::Workbook { .. } => {
                "save it as xlsx or CSV, without a password"
            }
            Self::Table(error) => return error.help(),
            Self::TooLarge { .. } => "split it into several rosters",
            Self::NoSheets { .. } => "leave out --sheet",
            Self::NoSuchSheet { .. } | Self::SeveralSheets { .. } => "choose one with --sheet NAME",
            Self::NoUserColumn { .. } => {
                "title the column of logins `user`; `serial`, `name` and `email` are optional"
            }
            Self::Empty { .. } => "add a row for each user",
            Self::Rows { faults, .. } => {
                let mut remedies = Vec::new();
                for remedy in faults.iter().map(RowFault::remedy) {
                    if !remedies.contains(&remedy) {
                        remedies.push(remedy);
                    }
                }
                return Some(remedies.join("; "));
            }
        };
        Some(help.into())
    }
}

/// What is wrong with one row. Rows count from 1, as in the spreadsheet.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum RowFault {
    #[error("row {row}: both {:?} and {:?} could be the column `{column}`", titles[0], titles[1])]
    TwoColumns {
        row: u64,
        column: &'static str,
        titles: [String; 2],
    },
    #[error("row {row}: the user is missing")]
    NoUser { row: u64 },
    #[error("row {row}: {text:?} is not a login")]
    NotALogin { row: u64, text: String },
    #[error("row {row}: {text:?} looks like the label of a total")]
    Total { row: u64, text: String },
    #[error("row {row}: a spreadsheet has rounded the serial to {text}")]
    RoundedSerial { row: u64, text: String },
    #[error("row {row}: {text:?} is not a serial")]
    NotASerial { row: u64, text: String },
    #[error("row {row}: {user} is already in row {first}")]
    DuplicateUser { row: u64, user: String, first: u64 },
    #[error("row {row}: the serial {serial} is already in row {first}")]
    DuplicateSerial { row: u64, serial: u32, first: u64 },
    #[error("row {row}: the directory has no user {user}")]
    UnknownUser { row: u64, user: String },
    #[error("row {row}: {user} is to get key {serial}, but the job has given them key {taken}")]
    UserHasKey {
        row: u64,
        user: String,
        serial: u32,
        taken: u32,
    },
    #[error("row {row}: the job has given key {serial} to {owner}")]
    KeyHasUser {
        row: u64,
        serial: u32,
        owner: String,
    },
}

impl RowFault {
    fn remedy(&self) -> &'static str {
        match self {
            Self::TwoColumns { .. } => "rename the column that is not meant",
            Self::NoUser { .. } => "fill in the user, or remove the row",
            Self::NotALogin { .. } => "give the name that the user logs in with, or remove the row",
            Self::Total { .. } => {
                "remove the row or, if it is a user's, write the login in lower case"
            }
            Self::RoundedSerial { .. } => {
                "format the column as text and enter the serials again, as digits may be lost"
            }
            Self::NotASerial { .. } => "give the number on the key, or leave it empty for any key",
            Self::DuplicateUser { .. } | Self::DuplicateSerial { .. } => {
                "keep one row for each user and each key"
            }
            Self::UnknownUser { .. } => "correct the login, or create the user first",
            Self::UserHasKey { .. } | Self::KeyHasUser { .. } => {
                "correct the roster, or free the key with `keyrig batch recycle`"
            }
        }
    }
}

fn listed(faults: &[RowFault]) -> String {
    let mut parts: Vec<_> = faults.iter().take(SHOWN).map(|f| f.to_string()).collect();
    if faults.len() > SHOWN {
        parts.push(format!("and {} more", faults.len() - SHOWN));
    }
    parts.join("; ")
}

const SHOWN: usize = 20;
