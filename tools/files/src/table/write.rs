//! CSV that is safe to open in a spreadsheet.

use std::io::{self, BufWriter, Write};

use super::cells::is_formula;

/// Writes CSV. A cell that a spreadsheet would run as a formula gets a `'` in front,
/// which [`Rows`](super::Rows) takes off again.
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
