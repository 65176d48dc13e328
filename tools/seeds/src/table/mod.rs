//! Delimited text as people save it, and CSV that is safe to open in a spreadsheet.
//!
//! ```
//! use keyrig_seeds::table::{Reader, Writer};
//!
//! let mut writer = Writer::new(Vec::new());
//! writer.row(["user", "name"])?;
//! writer.row(["alice", "=1+1"])?;
//! let csv = writer.finish()?;
//! assert_eq!(csv, b"user,name\nalice,'=1+1\n");
//!
//! let rows = Reader::new("roster.csv", std::io::Cursor::new(csv))?;
//! let rows = rows.collect::<Result<Vec<_>, _>>()?;
//! assert_eq!((rows[1].line, rows[1].cell(1)), (2, "=1+1"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod reader;
mod split;

use std::borrow::Cow;
use std::io::{self, Write};

pub use reader::{Error, Reader, Row};

/// The longest row that is read, in bytes.
pub const MAX_ROW: usize = 64 * 1024;

/// Writes CSV. A cell that a spreadsheet would run as a formula gets a `'` in front,
/// which [`Reader`] takes off again.
pub struct Writer<W: Write>(csv::Writer<W>);

impl<W: Write> Writer<W> {
    /// A writer of UTF-8 with commas. Rows may differ in length.
    pub fn new(out: W) -> Self {
        Self(csv::WriterBuilder::new().flexible(true).from_writer(out))
    }

    /// Writes one row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
        for cell in cells {
            let cell = cell.as_ref();
            let cell = match is_formula(cell) {
                true => Cow::Owned(format!("'{cell}")),
                false => Cow::Borrowed(cell),
            };
            self.0.write_field(cell.as_bytes())?;
        }
        Ok(self.0.write_record(None::<&[u8]>)?)
    }

    /// Flushes, and hands back the output.
    pub fn finish(self) -> io::Result<W> {
        self.0.into_inner().map_err(|error| error.into_error())
    }
}

/// Whether `cell` is a long number that a spreadsheet has rounded, such as `1.23E+07`.
///
/// `12E34` is not: without a point or a sign it may well be hex.
pub fn is_rounded_number(cell: &str) -> bool {
    let Some((mantissa, exponent)) = cell.trim().split_once(['E', 'e']) else {
        return false;
    };
    let unsigned = exponent.strip_prefix('+');
    match mantissa.split_once(['.', ',']) {
        Some((whole, part)) => [whole, part, unsigned.unwrap_or(exponent)]
            .into_iter()
            .all(is_digits),
        None => is_digits(mantissa) && unsigned.is_some_and(is_digits),
    }
}

/// A column's title in lower case with only its letters and digits, so that `Serial No.`,
/// `serial_no` and `SerialNo` are one.
pub fn heading(cell: &str) -> String {
    cell.chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

/// Looks past apostrophes too, so that adding and removing one is lossless.
fn is_formula(cell: &str) -> bool {
    let cell = cell.trim_start_matches(|c: char| c == '\'' || c.is_whitespace());
    cell.starts_with(['=', '+', '-', '@']) && !cell.strip_prefix('-').is_some_and(is_digits)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
