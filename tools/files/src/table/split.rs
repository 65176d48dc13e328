//! Splits bytes into rows and cells.
//!
//! The `csv` crate lets an unclosed quote swallow the rest of a file, has no limit on a row and
//! miscounts lines after CR or a blank line. Here each of those would lose a token or misplace it.

use std::io::{self, BufRead};

use super::{MAX_ROW, is_formula};

pub(super) struct Splitter<R> {
    source: R,
    separator: u8,
    /// The line of the next byte.
    pub line: u64,
    after_cr: bool,
}

pub(super) enum Fault {
    Io(io::Error),
    Binary,
    Quote,
    TooLong,
}

impl<R: BufRead> Splitter<R> {
    pub fn new(source: R, separator: u8) -> Self {
        Self {
            source,
            separator,
            line: 1,
            after_cr: false,
        }
    }

    /// The cells of the next row, which may all be empty; `None` at the end.
    pub fn row(&mut self) -> Result<Option<Vec<String>>, Fault> {
        let mut cells = Vec::new();
        let mut cell = Vec::new();
        let mut state = State::Start;
        let mut length = 0;
        loop {
            let Some(&byte) = self.source.fill_buf().map_err(Fault::Io)?.first() else {
                match state {
                    State::Quoted => return Err(Fault::Quote),
                    _ if length == 0 => return Ok(None),
                    _ => break,
                }
            };
            self.source.consume(1);
            let ends_crlf = std::mem::replace(&mut self.after_cr, byte == b'\r') && byte == b'\n';
            let line_break = matches!(byte, b'\r' | b'\n');
            self.line += u64::from(line_break && !ends_crlf);
            length += usize::from(!ends_crlf);
            match (state, byte) {
                (_, 0) => return Err(Fault::Binary),
                (State::Quoted, _) if length > MAX_ROW => return Err(Fault::Quote),
                (State::Quoted, b'"') => state = State::Closed,
                (State::Quoted, _) => cell.push(byte),
                _ if ends_crlf => {}
                _ if line_break => break,
                _ if length > MAX_ROW => return Err(Fault::TooLong),
                _ if byte == self.separator => {
                    cells.push(clean(&cell)?);
                    cell.clear();
                    state = State::Start;
                }
                (State::Start, b' ' | b'\t') => {}
                (State::Start, b'"') => state = State::Quoted,
                (State::Closed, b'"') => {
                    cell.push(byte);
                    state = State::Quoted;
                }
                _ => {
                    cell.push(byte);
                    state = State::Bare;
                }
            }
        }
        cells.push(clean(&cell)?);
        Ok(Some(cells))
    }
}

#[derive(Clone, Copy)]
enum State {
    Start,
    Bare,
    Quoted,
    /// Just after a quote that ends the quoting, unless another follows.
    Closed,
}

/// Takes off outer blanks, and the wrappings that keep a cell as text in a spreadsheet.
fn clean(cell: &[u8]) -> Result<String, Fault> {
    let cell = str::from_utf8(cell).map_err(|_| Fault::Binary)?;
    let cell = cell.trim_matches(is_blank);
    let guarded = cell.strip_prefix('\'').filter(|rest| is_formula(rest));
    let literal = || {
        let inner = cell.strip_prefix("=\"")?.strip_suffix('"')?;
        (!inner.contains('"')).then_some(inner)
    };
    Ok(guarded.or_else(literal).unwrap_or(cell).to_owned())
}

/// White space, and the invisible characters that pasting leaves behind.
pub fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}')
}
