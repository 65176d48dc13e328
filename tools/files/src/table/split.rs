//! Splits text into rows and cells.
//!
//! `csv-core` takes any input, so a stray quotation mark would swallow rows unnoticed. It also
//! has no limit on a row, and counts only LF as a line's end.

use std::io::BufRead;

use csv_core::{ReadFieldResult, ReaderBuilder};
use zeroize::Zeroizing;

use super::cells::{is_blank, is_formula};
use super::{Fault, MAX_ROW, Row};

pub(super) struct Splitter<R> {
    source: R,
    parser: csv_core::Reader,
    separator: u8,
    field: Zeroizing<Vec<u8>>,
    /// The record in hand, as it is written.
    raw: Zeroizing<Vec<u8>>,
    /// The line of the next byte.
    line: u64,
    after_cr: bool,
    /// Whether the file has spaces after its separators.
    spaced: bool,
    /// The number of cells in the last record, the empty ones too.
    pub width: usize,
}

impl<R: BufRead> Splitter<R> {
    pub fn new(source: R, separator: u8) -> Self {
        Self {
            source,
            parser: ReaderBuilder::new().delimiter(separator).build(),
            separator,
            field: Zeroizing::new(vec![0; 1024]),
            raw: Zeroizing::new(Vec::with_capacity(1024)),
            line: 1,
            after_cr: false,
            spaced: false,
            width: 0,
        }
    }

    /// Fills `row` with the next record, whose cells may all be empty. False at the end.
    pub fn record(&mut self, row: &mut Row) -> Result<bool, Fault> {
        let separator = self.separator;
        let is_space = |byte| byte != separator && matches!(byte, b' ' | b'\t');
        while self
            .peek()?
            .is_some_and(|byte| is_break(byte) || is_space(byte))
        {
            self.raw.clear();
            self.consume(1)?;
        }
        self.raw.clear();
        row.restart(self.line);
        if self.peek()?.is_none() {
            return Ok(false);
        }
        let above = std::mem::take(&mut self.width);
        let (mut broken, mut swallows, mut binary) = (false, false, false);
        loop {
            // The parser would take a quotation mark after a space for text.
            while self.raw.len() <= MAX_ROW && self.peek()?.is_some_and(is_space) {
                self.spaced = true;
                self.consume(1)?;
            }
            let start = self.raw.len();
            let (length, last) = self.next_field()?;
            let cell = &self.field[..length];
            if cell.iter().copied().any(is_break) {
                broken = true;
                if !is_well_quoted(&self.raw[start..], separator) {
                    return Err(Fault::Swallowed);
                }
            }
            swallows |= cell.first() == Some(&separator);
            match str::from_utf8(cell) {
                Ok(cell) => row.push(self.width as u32, clean(cell)),
                Err(_) => binary = true,
            }
            self.width += 1;
            if last {
                break;
            }
        }
        row.written = self.width;
        match () {
            () if binary || self.raw.contains(&0) => Err(Fault::NotText),
            () if broken && self.holds_rows(above) || swallows && self.width < above => {
                Err(Fault::Swallowed)
            }
            () => Ok(true),
        }
    }

    /// The length of the next field, and whether it ends its record.
    fn next_field(&mut self) -> Result<(usize, bool), Fault> {
        let (start, mut length) = (self.raw.len(), 0);
        loop {
            let input = self.source.fill_buf().map_err(Fault::Io)?;
            // One more line end closes the last record, unless that is within quotation marks.
            let at_end = input.is_empty();
            let input = if at_end { b"\n" } else { input };
            let (result, read, written) = self.parser.read_field(input, &mut self.field[length..]);
            length += written;
            if !at_end {
                self.consume(read)?;
            }
            let quoted = self.raw.get(start) == Some(&b'"');
            match result {
                _ if self.raw.len() > MAX_ROW + 1 && !quoted => return Err(Fault::TooLong),
                _ if self.raw.len() > MAX_ROW + 1 => return Err(Fault::Quote),
                ReadFieldResult::Field { record_end } => return Ok((length, record_end)),
                ReadFieldResult::OutputFull => self.field.resize(2 * length, 0),
                ReadFieldResult::InputEmpty if !at_end => {}
                _ => return Err(Fault::Quote),
            }
        }
    }

    /// Whether two lines of the record in hand each have the separators of a whole row.
    fn holds_rows(&self, above: usize) -> bool {
        let width = if above > 1 {
            above.min(self.width)
        } else {
            self.width
        };
        // Prose has a space after its commas.
        let separates = |line: &[u8], at: usize| {
            line[at] == self.separator && (self.spaced || line.get(at + 1) != Some(&b' '))
        };
        let is_row = |line: &&[u8]| {
            (0..line.len()).filter(|&at| separates(line, at)).count() >= width.max(2) - 1
        };
        self.raw
            .split(|&byte| is_break(byte))
            .filter(is_row)
            .count()
            > 1
    }

    fn peek(&mut self) -> Result<Option<u8>, Fault> {
        Ok(self.source.fill_buf().map_err(Fault::Io)?.first().copied())
    }

    fn consume(&mut self, count: usize) -> Result<(), Fault> {
        let bytes = &self.source.fill_buf().map_err(Fault::Io)?[..count];
        for &byte in bytes {
            self.line += u64::from(byte == b'\r' || byte == b'\n' && !self.after_cr);
            self.after_cr = byte == b'\r';
        }
        self.raw.extend(bytes);
        self.source.consume(count);
        Ok(())
    }
}

fn is_break(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// Whether a field ends with its closing quotation mark, as every program writes it.
fn is_well_quoted(raw: &[u8], separator: u8) -> bool {
    let raw = raw
        .strip_suffix(&[separator])
        .unwrap_or(raw)
        .trim_ascii_end();
    raw.ends_with(b"\"") && raw.iter().filter(|&&byte| byte == b'"').count() % 2 == 0
}

/// Takes off outer spaces, and the wrappings that keep a cell as text in a spreadsheet.
fn clean(cell: &str) -> &str {
    let cell = cell.trim_matches(is_blank);
    let guarded = cell.strip_prefix('\'').filter(|rest| is_formula(rest));
    let literal = || {
        let inner = cell.strip_prefix("=\"")?.strip_suffix('"')?;
        (!inner.contains('"')).then_some(inner)
    };
    guarded.or_else(literal).unwrap_or(cell)
}
