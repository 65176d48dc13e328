//! The rows of either kind of file.

use std::collections::VecDeque;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::split::Splitter;
use super::{Fault, HEADER_WITHIN, separator, workbook};
use crate::{Input, InputError, Peeked};

/// The rows of a table, one at a time. Empty rows are left out, and an error ends the rows.
/// Titles, comments and headers are rows like any other.
pub struct Rows {
    path: PathBuf,
    ahead: VecDeque<Row>,
    splitter: Option<Splitter<BufReader<Peeked>>>,
    /// What ended the reading ahead.
    error: Option<InputError>,
}

impl Rows {
    /// Text is read as a stream. Of a workbook, `sheet` is read, or else the one visible sheet
    /// that has a `wanted` row near its top.
    pub fn new(
        path: &Path,
        input: Input,
        sheet: Option<&str>,
        wanted: impl Fn(&Row) -> bool,
    ) -> Result<Self, InputError> {
        match (input, sheet) {
            (Input::Workbook(bytes), _) => Ok(Self {
                path: path.into(),
                ahead: workbook::rows(&bytes, sheet, wanted)
                    .map_err(|fault| InputError::new(path, fault))?
                    .into(),
                splitter: None,
                error: None,
            }),
            (Input::Text(_), Some(_)) => Err(InputError::new(path, Fault::NoSheets)),
            (Input::Text(mut text), None) => {
                let separator = separator::of(&mut text);
                Ok(Self::split(path, text, separator))
            }
        }
    }

    /// Reads each line as one cell.
    pub fn lines(path: &Path, text: Peeked) -> Self {
        Self::split(path, text, 0)
    }

    /// The first rows, by which a table's layout is told. They are still to come.
    pub fn sample(&mut self) -> Vec<Row> {
        let (mut sample, mut size) = (Vec::new(), 0);
        while sample.len() < 3 * HEADER_WITHIN && size < 8 << 20 {
            match self.next() {
                Some(Ok(row)) => {
                    size += row.size();
                    sample.push(row);
                }
                Some(Err(error)) => self.error = Some(error),
                None => break,
            }
            if self.error.is_some() {
                break;
            }
        }
        sample
            .iter()
            .rev()
            .for_each(|row| self.ahead.push_front(row.clone()));
        sample
    }

    /// The error that cut the [`sample`](Self::sample) short, which may be why it makes no sense.
    pub fn take_error(&mut self) -> Option<InputError> {
        self.error.take()
    }

    fn split(path: &Path, text: Peeked, separator: u8) -> Self {
        Self {
            path: path.into(),
            ahead: VecDeque::new(),
            splitter: Some(Splitter::new(BufReader::new(text), separator)),
            error: None,
        }
    }
}

impl Iterator for Rows {
    type Item = Result<Row, InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(next) = self
            .ahead
            .pop_front()
            .map(Ok)
            .or_else(|| self.error.take().map(Err))
        {
            return Some(next);
        }
        let mut row = Row::default();
        loop {
            match self.splitter.as_mut()?.record(&mut row) {
                Ok(true) if row.width() == 0 => {}
                Ok(true) => return Some(Ok(row)),
                Ok(false) => return None,
                Err(fault) => {
                    self.splitter = None;
                    return Some(Err(InputError::new(&self.path, fault).at(row.line)));
                }
            }
        }
    }
}

/// The cells of a row that hold something, without their outer spaces.
#[derive(Clone, Default)]
pub struct Row {
    /// The line on which the row starts, or its number in the sheet, from 1.
    pub line: u64,
    /// How many cells its line has, the empty ones too; 0 in a workbook.
    pub(super) written: usize,
    text: Zeroizing<String>,
    /// Each cell's column, and where its text ends.
    ends: Vec<(u32, u32)>,
}

impl Row {
    /// A row with `cells` in its first columns.
    pub fn new<'a>(line: u64, cells: impl IntoIterator<Item = &'a str>) -> Self {
        let mut row = Self {
            line,
            ..Self::default()
        };
        for cell in cells {
            row.push(row.written as u32, cell);
            row.written += 1;
        }
        row
    }

    /// The cell in `column`, from 0; empty if there is none.
    pub fn cell(&self, column: usize) -> &str {
        let found = self
            .ends
            .binary_search_by_key(&column, |&(own, _)| own as usize);
        found.map_or("", |at| self.nth(at))
    }

    /// The cells that hold something, each with its column.
    pub fn cells(&self) -> impl ExactSizeIterator<Item = (usize, &str)> + Clone {
        (0..self.ends.len()).map(|at| (self.ends[at].0 as usize, self.nth(at)))
    }

    /// The number of columns up to the last that holds something.
    pub fn width(&self) -> usize {
        self.ends
            .last()
            .map_or(0, |&(column, _)| column as usize + 1)
    }

    /// Adds a cell to the right of the others.
    pub(super) fn push(&mut self, column: u32, cell: &str) {
        if !cell.is_empty() {
            self.text.push_str(cell);
            self.ends.push((column, self.text.len() as u32));
        }
    }

    pub(super) fn restart(&mut self, line: u64) {
        self.line = line;
        self.text.clear();
        self.text.reserve(128);
        self.ends.clear();
    }

    /// Gives back the room for further cells.
    pub(super) fn shrink(&mut self) {
        self.text.shrink_to_fit();
        self.ends.shrink_to_fit();
    }

    pub(super) fn text_len(&self) -> usize {
        self.text.len()
    }

    pub(super) fn size(&self) -> usize {
        self.text.len() + 8 * self.ends.len()
    }

    fn nth(&self, at: usize) -> &str {
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before].1);
        &self.text[start as usize..self.ends[at].1 as usize]
    }
}
