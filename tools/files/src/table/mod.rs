//! Delimited text as people save it, and CSV that is safe to open in a spreadsheet.
//!
//! ```
//! use keyrig_files::table::{Reader, Writer};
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

use std::io::{self, BufWriter, Write};

pub use reader::{Error, Reader, Row};
pub use split::is_blank;

/// The longest row that is read, in bytes.
pub const MAX_ROW: usize = 64 * 1024;

/// Writes CSV. A cell that a spreadsheet would run as a formula gets a `'` in front,
/// which [`Reader`] takes off again.
pub struct Writer<W: Write>(BufWriter<W>);

impl<W: Write> Writer<W> {
    /// A writer of UTF-8 with commas. Rows may differ in length.
    pub fn new(out: W) -> Self {
        Self(BufWriter::new(out))
    }

    /// Writes one row.
    pub fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
        let mut comma = "";
        for cell in cells {
            let cell = cell.as_ref();
            let guard = if is_formula(cell) { "'" } else { "" };
            // Whoever opens the file may split at any of the usual separators, or take < for XML.
            if cell.contains([',', ';', '\t', '|', '"', '\r', '\n', '<']) {
                write!(self.0, "{comma}\"{guard}{}\"", cell.replace('"', "\"\""))?;
            } else {
                write!(self.0, "{comma}{guard}{cell}")?;
            }
            comma = ",";
        }
        writeln!(self.0)
    }

    /// Flushes, and hands back the output.
    pub fn finish(mut self) -> io::Result<W> {
        self.0.flush()?;
        Ok(self.0.into_inner()?)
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
