//! What can be wrong with a table.

use std::{fmt, io};

use super::{Field, Purpose};
use crate::input::{Wrapping, word};

/// What is wrong with a file, or with how a row of it is written.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Io(io::Error),
    #[error("is {0}")]
    Wrapped(Wrapping),
    #[error("is past the limit of {0}")]
    TooLarge(&'static str),
    #[error("is not a readable xlsx workbook: {0}")]
    Workbook(String),
    #[error("is not a workbook, so it has no sheets")]
    NoSheets,
    #[error("has no sheet {0:?}, only {1:?}")]
    NoSuchSheet(String, Vec<String>),
    #[error("has a table in each of the sheets {0:?}")]
    SeveralSheets(Vec<String>),
    #[error("the text is not UTF-8, or UTF-16 with a byte order mark")]
    NotText,
    #[error("a quotation mark is never closed")]
    Quote,
    #[error("a quotation mark joins what seem to be several rows or cells into one cell")]
    Swallowed,
    #[error("the row is too long")]
    TooLong,
}

/// A column or a cell whose meaning is not certain. It never quotes a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct ColumnError {
    cause: String,
    help: String,
}

impl ColumnError {
    /// What settles it.
    pub fn help(&self) -> &str {
        &self.help
    }

    /// Each of `columns` may matter, as the field beside it if that can be offered.
    pub(super) fn unknown(purpose: Purpose, columns: &[(Address, Option<Field>)]) -> Self {
        let (shown, rest) = columns.split_at(columns.len().min(10));
        let mut names = Vec::from_iter(shown.iter().map(|(column, _)| column.to_string()));
        names.extend((!rest.is_empty()).then(|| format!("{} more", rest.len())));
        let flags = shown.iter().map(|(column, field)| match field {
            Some(field) => format!(
                "pass {} if that is what it holds, or {} if it does not matter",
                column.as_field(field.name()),
                column.ignored()
            ),
            None => column.either(purpose),
        });
        let (verb, their) = if names.len() == 1 {
            ("is", "its")
        } else {
            ("are", "their")
        };
        Self {
            cause: format!(
                "{} {verb} not understood, and {their} values may matter",
                names.join(" and ")
            ),
            help: Vec::from_iter(flags).join("; "),
        }
    }

    pub(super) fn missing(field: Field, candidates: &[Address]) -> Self {
        let name = field.name();
        let flags = Vec::from_iter(
            candidates
                .iter()
                .take(3)
                .map(|column| column.as_field(name)),
        );
        let flags = match flags.is_empty() {
            true => format!("--column TITLE={name}"),
            false => flags.join(" or "),
        };
        let what = if field == Field::User { "login" } else { name };
        Self {
            cause: format!("no column is known to hold the {what}"),
            help: format!("title that column `{name}`, or name it, as with {flags}"),
        }
    }

    pub(super) fn twice(field: Field, [one, other]: [Address; 2]) -> Self {
        Self {
            cause: format!("both {one} and {other} could be the {}", field.name()),
            help: format!(
                "leave out the one that is not meant: {} or {}",
                one.ignored(),
                other.ignored()
            ),
        }
    }

    pub(super) fn unused(purpose: Purpose, column: Address, field: Field) -> Self {
        Self {
            cause: format!(
                "{column} is said to be the {}, which this file cannot give",
                field.name()
            ),
            help: column.either(purpose),
        }
    }

    pub(super) fn row_numbers(column: Address) -> Self {
        Self {
            cause: format!("{column} holds small rising numbers, which look like row numbers"),
            help: format!(
                "pass {} if they are, or {}",
                column.ignored(),
                column.as_field("serial")
            ),
        }
    }

    pub(super) fn extra(purpose: Purpose, column: Address, titled: bool) -> Self {
        let than = if titled { "the header" } else { "its format" };
        Self {
            cause: format!("the row has more cells than {than}: one is in {column}"),
            help: format!(
                "if a cell has the separator in it, put that cell in quotation marks; otherwise {}",
                column.either(purpose)
            ),
        }
    }

    pub(super) fn short(column: Address) -> Self {
        Self {
            cause: format!("the row has fewer cells than the header, and ends before {column}"),
            help: "put back the cell that is missing; an empty one still needs its separator"
                .into(),
        }
    }

    pub(super) fn shifted(column: Address) -> Self {
        Self {
            cause: format!("the row has no serial, and {column} holds what looks like one"),
            help: format!(
                "move it to the column of serials or, if it is no serial, pass {}",
                column.ignored()
            ),
        }
    }

    pub(super) fn no_result(column: Address) -> Self {
        Self {
            cause: format!("{column} holds a formula whose result is not stored in the file"),
            help: "open the workbook in a spreadsheet and save it, or write values in place of formulas".into(),
        }
    }

    pub(super) fn secret(column: Address, field: Field) -> Self {
        Self {
            cause: format!(
                "{column} is read as the {}, but holds what looks like a secret",
                field.name()
            ),
            help: "check that each cell is in its column, and any --format or --column".into(),
        }
    }

    pub(super) fn misfit(purpose: Purpose, column: Address, cell: &str, expected: &str) -> Self {
        Self {
            cause: format!(
                "{column} holds {}, which is not {expected}",
                keyrig_token::quoted(cell)
            ),
            help: format!(
                "correct the cell; if the column means something else, {}",
                column.either(purpose)
            ),
        }
    }
}

/// What messages and flags call a column.
#[derive(Clone, PartialEq)]
pub(super) enum Address {
    Title(String),
    /// From 1. It has no title, shares it with another, or has a secret in that place.
    Number(usize, Option<String>),
}

impl Address {
    pub fn as_field(&self, field: &str) -> String {
        match self {
            Self::Number(number, _) => format!("--column {number}={field}"),
            Self::Title(title) if word(title) == *title => format!("--column {title}={field}"),
            Self::Title(title) => format!("--column {}", word(&format!("{title}={field}"))),
        }
    }

    fn ignored(&self) -> String {
        match self {
            Self::Number(number, _) => format!("--ignore-column {number}"),
            Self::Title(title) => format!("--ignore-column {}", word(title)),
        }
    }

    fn either(&self, purpose: Purpose) -> String {
        format!(
            "pass {} if it does not matter, or {} with one of {}",
            self.ignored(),
            self.as_field("FIELD"),
            purpose.field_names()
        )
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Title(title) => write!(f, "column {title:?}"),
            Self::Number(number, None) => write!(f, "column {number}"),
            Self::Number(number, Some(title)) => write!(f, "column {number} ({title:?})"),
        }
    }
}
