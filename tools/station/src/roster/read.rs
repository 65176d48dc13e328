//! Finds a roster's header, and takes a user from each row under it.

use std::collections::HashMap;
use std::hash::Hash;
use std::io::Cursor;
use std::path::Path;

use keyrig_files::table::{
    self, Choice, Columns, Field, HEADER_WITHIN, Options, Purpose, Row, Rows,
};
use keyrig_files::{Input, InputError, Peeked};
use keyrig_token::quoted;

use super::{RosterError, RowFault};

/// What reading a roster found beside its rows.
#[derive(Clone, Debug, Default)]
pub struct Remarks {
    /// What was passed over that the user may have meant.
    pub warnings: Vec<String>,
    /// The user's choices that name a column of this file.
    pub choices: Vec<Choice>,
}

/// Gives `take` each row that has a user, and reports all the errors of the file at once.
pub(super) fn each_user(
    path: &Path,
    options: &Options,
    purpose: Purpose,
    mut take: impl FnMut(&Columns, &Row, &str) -> Result<(), RowFault>,
) -> Result<Remarks, RosterError> {
    let known = |row: &Row| table::known_titles(purpose, row, &[Field::User], &options.choices);
    let bytes = Cursor::new(keyrig_files::read_bytes(path, table::MAX_FILE)?);
    let raw = Peeked::new(bytes).map_err(|error| InputError::io(path, error))?;
    let input = Input::new(path, raw, options.encoding)?;
    let mut rows = Rows::new(path, input, options.sheet.as_deref(), |row| {
        known(row).is_some()
    })?;

    let sample = rows.sample();
    if let Some(error) = rows.take_error() {
        return Err(error.into());
    }
    // Of the rows that name a user column, the first that has the most known titles. With none,
    // the widest that could be titles, for the message that asks which column is meant.
    let top = || sample.iter().enumerate().take(HEADER_WITHIN).rev();
    let could_be_titles = |row: &Row| {
        row.cells()
            .all(|(_, cell)| !cell.starts_with(|c: char| c.is_ascii_digit()))
    };
    let (at, header) = (top()
        .filter(|(_, row)| known(row).is_some())
        .max_by_key(|(_, row)| known(row)))
    .or_else(|| {
        top()
            .filter(|(_, row)| could_be_titles(row))
            .max_by_key(|(_, row)| row.cells().len())
    })
    .filter(|(_, row)| known(row).is_some() || row.cells().any(|(_, cell)| is_title(cell)))
    .ok_or_else(|| RosterError::NoHeader { path: path.into() })?;
    let is_header = |row: &Row| row.cells().eq(header.cells());
    let below = sample[at + 1..].iter();
    let below: Vec<_> = below
        .filter(|row| !is_header(row) && !is_aside(row, header))
        .collect();
    let columns = Columns::titled(purpose, header, &below, &options.choices).map_err(|error| {
        let faults = vec![RowFault::Column {
            row: header.line,
            error,
        }];
        RosterError::Rows {
            path: path.into(),
            faults,
        }
    })?;

    let mut remarks = Remarks {
        warnings: Vec::from_iter(columns.warning()),
        choices: columns.choices().into(),
    };
    let (mut faults, mut any) = (Vec::new(), false);
    for row in sample[..at].iter().filter(|row| !is_header(row)) {
        if fits_below(&columns, row, &below) {
            faults.push(RowFault::AboveHeader {
                row: row.line,
                header: header.line,
            });
        } else if is_marked(row) {
            remarks.warnings.extend(commented_out(&columns, row));
        } else {
            let warning = format!("row {} is taken for a title, and is left out", row.line);
            remarks.warnings.push(warning);
        }
    }
    for (count, row) in rows.enumerate().skip(at + 1) {
        let row = row?;
        if count == table::MAX_ROWS {
            return Err(RosterError::TooLong { path: path.into() });
        }
        if is_header(&row) {
            continue;
        }
        match user(&columns, &row, &mut remarks.warnings) {
            Ok(None) => {}
            Ok(Some(user)) => {
                any = true;
                faults.extend(take(&columns, &row, user).err());
            }
            Err(fault) => faults.push(fault),
        }
    }
    match (faults.is_empty(), any) {
        (false, _) => Err(RosterError::Rows {
            path: path.into(),
            faults,
        }),
        (true, false) => Err(RosterError::Empty { path: path.into() }),
        (true, true) => Ok(remarks),
    }
}

/// The error for a cell of `field` that is not what is `expected`.
pub(super) fn misfit(columns: &Columns, row: &Row, field: Field, expected: &str) -> RowFault {
    RowFault::Column {
        row: row.line,
        error: columns.misfit(row, field, expected),
    }
}

/// The row in which `key` was first seen, unless this is the first time. A workbook can give two
/// rows one number, so the numbers alone do not tell.
pub(super) fn first_row<K: Eq + Hash>(seen: &mut HashMap<K, u64>, key: K, row: u64) -> Option<u64> {
    let first = seen.get(&key).copied();
    seen.entry(key).or_insert(row);
    first
}

/// The row's user; `None` for a comment, or a row that has only columns which are not read.
fn user<'a>(
    columns: &Columns,
    row: &'a Row,
    warnings: &mut Vec<String>,
) -> Result<Option<&'a str>, RowFault> {
    let (line, user) = (row.line, columns.cell(row, Field::User));
    if is_marked(row) && !columns.is_numbered(row) {
        let first = row.cells().next().map(|(column, _)| column);
        if first != columns.position(Field::User) && table::is_login(user) {
            return Err(RowFault::NumberSign { row: line });
        }
        warnings.extend(commented_out(columns, row));
        return Ok(None);
    }
    columns
        .check(row)
        .map_err(|error| RowFault::Column { row: line, error })?;
    if user.is_empty() {
        let others = [
            Field::Serial,
            Field::Id,
            Field::Counter,
            Field::Name,
            Field::FirstName,
            Field::LastName,
            Field::Email,
        ];
        return match others
            .iter()
            .all(|&field| columns.cell(row, field).is_empty())
        {
            true => Ok(None),
            false => Err(RowFault::NoUser { row: line }),
        };
    }
    if !table::is_login(user) || !columns.is_plausible(row, Field::User) {
        return Err(misfit(columns, row, Field::User, "a login"));
    }
    // Logins are in lower case, and these are how spreadsheets label the row under a table.
    if TOTALS.contains(&user.trim_end_matches(':')) {
        return Err(RowFault::Total {
            row: line,
            text: user.into(),
        });
    }
    Ok(Some(user))
}

/// No login starts with `#`, so such a user is left out on purpose.
fn commented_out(columns: &Columns, row: &Row) -> Option<String> {
    let (line, user) = (row.line, columns.cell(row, Field::User));
    (table::is_login(user.trim_start_matches('#')) && !user.starts_with("```"))
        .then(|| format!("row {line}: {} is a comment, and is left out", quoted(user)))
}

/// Whether a row above the header could be one of those `below` it, as after sorting a sheet.
fn fits_below(columns: &Columns, row: &Row, below: &[&Row]) -> bool {
    let user = columns.cell(row, Field::User);
    if !table::is_login(user) || !columns.is_plausible(row, Field::User) || user.starts_with("```")
    {
        return false;
    }
    // A title has a capital, and may have a year beside it.
    let capital = |row: &Row| columns.cell(row, Field::User).contains(char::is_uppercase);
    let telling = |field| {
        let cell = columns.cell(row, field);
        cell.len() > 4 && !cell.contains(' ') && columns.is_plausible(row, field)
    };
    let like_the_others = !capital(row) || below.iter().any(|row| capital(row));
    like_the_others && columns.is_plausible(row, Field::Serial)
        || user.contains('@')
        || [Field::Serial, Field::Email].into_iter().any(telling)
}

/// Whether the row starts with `#` or a Markdown fence.
fn is_marked(row: &Row) -> bool {
    let first = row.cells().next().map_or("", |(_, cell)| cell);
    (first.starts_with('#') || first.starts_with("```")) && !table::is_error_value(first)
}

/// Whether the row is a comment or a footer, whose cells say nothing of the columns.
fn is_aside(row: &Row, header: &Row) -> bool {
    let first = row.cells().next().map_or("", |(_, cell)| cell);
    let numbered = first.trim_start_matches('#').parse::<u32>().is_ok();
    is_marked(row) && !numbered
        || row.cells().len() == 1 && header.cells().len() > 1 && first.contains(' ')
}

/// Logins are in lower case, so a list of them has no such cell.
fn is_title(cell: &str) -> bool {
    cell.starts_with(char::is_uppercase) || ["name", "serial", "email"].contains(&cell)
}

const TOTALS: &[&str] = &[
    "Total", "TOTAL", "Totals", "Subtotal", "Sum", "SUM", "Summe", "Count",
];
