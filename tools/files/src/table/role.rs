//! What one column is, by its own title and values.

use std::collections::HashSet;

use super::Field::{self, *};
use super::Purpose;
use super::cells::is_digits;
use super::titles::{Rank, Title};
use super::values::{self, Numbering, fits};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Read(Field),
    /// It could have been this field, and says the same as the column that is.
    Copy(Field),
    RowNumber,
    /// Row numbers under the title of a serial.
    NotSerials,
    Remark,
    Figure,
    /// A field that matters, and that this kind of table does not use.
    Unused(Field),
    Unknown(Option<Field>),
    /// It has values and no title, as when the titles have slipped.
    Untitled,
    /// Past the last title.
    Extra,
    Ignored,
}

impl Role {
    /// What a column is by its own title and values, in a sample of so many `rows`.
    pub fn of(title: Title, values: &[&str], rows: usize, purpose: Purpose) -> (Self, Rank) {
        let numbering = values::numbering(values).filter(|_| values.len() == rows);
        let counts_rows = numbering == Some(Numbering::Consecutive);
        let role = match title {
            Title::Fields(fields, rank) => {
                let fitting = fields
                    .iter()
                    .find(|&&field| mostly(values, |cell| fits(field, cell, purpose)));
                let field = *fitting.unwrap_or(&fields[0]);
                let numbers = mostly(values, is_digits);
                let role = match field {
                    Serial if counts_rows && purpose == Purpose::Batch => Self::NotSerials,
                    _ if counts_rows && (purpose == Purpose::Batch || rank == Rank::Likely) => {
                        Self::RowNumber
                    }
                    User if numbers => Self::Unknown(None),
                    _ if fitting.is_none() && rank == Rank::Likely && !values.is_empty() => {
                        Self::Unknown(None)
                    }
                    _ if purpose.fields().contains(&field) => Self::Read(field),
                    Email => Self::Unused(Email),
                    Expires => Self::Figure,
                    _ if field.is_label() => Self::Remark,
                    _ if fitting.is_some() => Self::Unused(field),
                    _ => Self::Unknown(Some(field)),
                };
                return (role, rank);
            }
            Title::Remark => Self::Remark,
            Title::Figure => Self::Figure,
            Title::RowNumber => Self::RowNumber,
            // In a seed list, 6, 7 may be digits and 0, 1 counters.
            Title::Unknown(None)
                if counts_rows && (purpose != Purpose::Seeds || rows > 2 && values[0] == "1") =>
            {
                Self::RowNumber
            }
            Title::Unknown(_) if counts_rows && purpose == Purpose::Batch => Self::RowNumber,
            Title::Unknown(Some(User)) if !distinct(values) => Self::Unknown(None),
            Title::Unknown(pointer) => Self::Unknown(pointer),
        };
        (role, Rank::Likely)
    }
}

pub(super) fn mostly(values: &[&str], holds: impl Fn(&str) -> bool) -> bool {
    2 * values.iter().filter(|cell| holds(cell)).count() > values.len()
}

pub(super) fn distinct(values: &[&str]) -> bool {
    HashSet::<_>::from_iter(values).len() == values.len()
}
