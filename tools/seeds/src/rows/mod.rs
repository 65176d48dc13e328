//! Seed files with a token on each row: the CSV formats and lists of URIs.

mod columns;
mod detect;
mod oath;
mod yubico;

use std::iter::Chain;
use std::path::Path;
use std::vec;

use self::columns::Columns;
pub(crate) use self::oath::write_oath;
use crate::entry::Notices;
use crate::error::{Fault, Placed};
use crate::{Entry, Format, Notice, ReadOptions, Warning, otpauth};
use keyrig_files::Peeked;
use keyrig_files::table::{self, Row};

pub(crate) struct RowReader {
    pub format: Format,
    rows: Chain<vec::IntoIter<Result<Row, table::Error>>, table::Reader>,
    columns: Columns,
    /// Whether a header or a token has been seen, after which no row is a title.
    started: bool,
    /// The line of the first header, or 0.
    header: u64,
}

impl RowReader {
    pub fn new(path: &Path, text: Peeked, options: &ReadOptions) -> Result<Self, Placed> {
        let stated = options
            .format
            .or_else(|| otpauth::is_list(text.head()).then_some(Format::Otpauth));
        let mut table = match stated {
            Some(Format::Otpauth) => table::Reader::lines(path.into(), text),
            _ => table::Reader::from_text(path.into(), text)?,
        };
        let mut sample: Vec<_> = table.by_ref().take(SAMPLE).collect();
        let format = match stated.map_or_else(|| detect::format(sample.iter().flatten()), Ok) {
            Ok(format) => format,
            Err(fault) => {
                return Err(sample
                    .pop()
                    .and_then(Result::err)
                    .map_or(fault.into(), Into::into));
            }
        };
        let header = sample
            .iter()
            .flatten()
            .find(|row| !is_comment(row) && Columns::from_header(row).is_some());
        Ok(Self {
            header: header.map_or(0, |row| row.line),
            format,
            rows: sample.into_iter().chain(table),
            columns: Columns::of(format),
            started: false,
        })
    }

    pub fn next(
        &mut self,
        options: &ReadOptions,
        notices: &mut Notices,
    ) -> Result<Option<Entry>, Placed> {
        while let Some(row) = self.rows.next().transpose()? {
            if is_comment(&row) {
                if self.format == Format::Oath && is_version_2(&row) {
                    self.columns = Columns::with_owner();
                }
                if row.cells[1..].iter().any(|cell| detect::is_secret(cell)) {
                    notices.push(Notice::Skipped(format!(
                        "line {}: it has a secret, but # makes it a comment",
                        row.line
                    )));
                }
                continue;
            }
            if self.format != Format::Otpauth
                && let Some(columns) = Columns::from_header(&row)
            {
                (self.columns, self.started) = (columns.map_err(|fault| fault.at(row.line))?, true);
                continue;
            }
            let entry = match self.format {
                Format::Otpauth => otpauth::read(&row),
                Format::Yubico | Format::YubicoTraditional if yubico::is_marker(&row) => continue,
                Format::Yubico | Format::YubicoTraditional => yubico::read(&row),
                format => self.columns.read(&row, format, options),
            };
            // In "Delivery, 2024" the year is hex, but no secret.
            let secret = entry
                .as_ref()
                .ok()
                .and_then(|entry| entry.token.secret.as_ref());
            let doubtful = secret.is_none_or(|secret| secret.expose().len() < 10);
            match entry {
                _ if !self.started
                    && doubtful
                    && detect::is_title(&row, row.line < self.header) =>
                {
                    notices.push(Notice::Title(row.line));
                }
                Ok(mut entry) => {
                    if entry
                        .token
                        .serial
                        .as_deref()
                        .is_some_and(is_formatted_number)
                    {
                        entry.warnings.push(Warning::FormattedSerial);
                    }
                    self.started = true;
                    return Ok(Some(entry));
                }
                Err(fault) if options.recover => {
                    self.started = true;
                    notices.push(Notice::Skipped(fault.at(row.line).to_string()));
                }
                Err(fault) => return Err(fault.at(row.line)),
            }
        }
        if !self.started && !notices.0.is_empty() {
            return Err(Fault::Unrecognised.into());
        }
        Ok(None)
    }
}

fn is_comment(row: &Row) -> bool {
    row.cell(0).starts_with('#') && !is_error_value(row.cell(0))
}

/// What a spreadsheet shows for a formula that failed.
fn is_error_value(cell: &str) -> bool {
    [
        "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!",
    ]
    .contains(&cell)
}

/// privacyIDEA's mark for rows that start with a user, a resolver and a realm.
fn is_version_2(row: &Row) -> bool {
    is_comment(row) && table::heading(row.cell(0)) == "version2"
}

/// The text of a cell, unless it is empty.
fn text(cell: &str) -> Option<String> {
    (!cell.is_empty()).then(|| cell.into())
}

/// As [`text`], for a cell that identifies a device.
fn serial(cell: &str) -> Result<Option<String>, Fault> {
    if table::is_rounded_number(cell) {
        return Err(Fault::Rounded("serial"));
    }
    if is_error_value(cell) {
        return Err(Fault::value(
            "the serial",
            "a serial but a spreadsheet's error",
            cell,
        ));
    }
    Ok(text(cell))
}

/// Whether `cell` is like `1001.0` or `1,001`. It may also be what the device says, so it is kept.
fn is_formatted_number(cell: &str) -> bool {
    let mut groups = cell.split([',', '.', ' ', '\'', '\u{a0}', '\u{202f}']);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    !digits(cell)
        && groups.next().is_some_and(digits)
        && groups.all(|group| matches!(group, "0" | "00") || group.len() == 3 && digits(group))
}

/// How many rows detection looks at.
const SAMPLE: usize = 100;
