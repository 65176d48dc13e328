//! Seed files with a token on each row: lists in CSV or xlsx, Yubico's logs, and URIs.

mod layout;
mod list;
mod oath;
mod shape;
mod yubico;

use std::path::Path;

use keyrig_files::Input;
use keyrig_files::table::{self, Choice, Row, Rows};

use self::layout::{Layout, VERSION_2};
use self::list::List;
pub(crate) use self::oath::write_oath;
use self::shape::{has_secret, header_titles, is_comment, is_version_2};
use crate::entry::Notices;
use crate::error::{Fault, Placed};
use crate::hints::Hints;
use crate::{Entry, Format, Notice, ReadOptions, Warning, otpauth};

pub(crate) struct RowReader {
    rows: Rows,
    reading: Reading,
    /// Whether only spaces stand between the cells.
    spaced: bool,
    /// The line of the first header, or 0.
    header: u64,
    /// Whether a header or a token has been seen, after which no row is a title.
    started: bool,
    /// What the titles and comments that have been seen say of the tokens.
    hints: Hints,
}

enum Reading {
    List(List),
    Yubico(Format),
    Uris,
}

impl RowReader {
    pub fn new(path: &Path, input: Input, options: &ReadOptions) -> Result<Self, Placed> {
        let uris = |head| {
            options.format.map_or_else(
                || otpauth::is_list(head),
                |format| format == Format::Otpauth,
            )
        };
        let (mut rows, format) = match input {
            Input::Text(text) if uris(text.head()) => {
                (Rows::lines(path, text), Some(Format::Otpauth))
            }
            input => (
                Rows::new(path, input, options.table.sheet.as_deref(), has_secret)?,
                options.format,
            ),
        };
        let mut sample = rows.sample();
        let tokens = || {
            sample
                .iter()
                .filter(|row| !is_comment(row) && has_secret(row))
        };
        let spaced = format != Some(Format::Otpauth)
            && tokens().all(|row| row.width() == 1)
            && tokens().next().is_some();
        if spaced {
            sample = sample.into_iter().map(shape::split_at_spaces).collect();
        }
        let (reading, header) = Reading::of(&sample, format, options)
            .map_err(|placed| rows.take_error().map_or(placed, Placed::from))?;
        // A comment may speak of the tokens above it too.
        let mut hints = Hints::default();
        for row in sample
            .iter()
            .filter(|row| is_comment(row) && !has_secret(row))
        {
            hints.take_from(row);
        }
        Ok(Self {
            rows,
            reading,
            spaced,
            header,
            started: false,
            hints,
        })
    }

    pub fn format(&self) -> Format {
        match &self.reading {
            Reading::List(list) => list.format,
            Reading::Yubico(format) => *format,
            Reading::Uris => Format::Otpauth,
        }
    }

    pub fn hints(&self) -> Hints {
        self.hints
    }

    pub fn choices(&self) -> &[Choice] {
        match &self.reading {
            Reading::List(list) => list.columns.choices(),
            _ => &[],
        }
    }

    pub fn next(
        &mut self,
        options: &ReadOptions,
        notices: &mut Notices,
    ) -> Result<Option<Entry>, Placed> {
        while let Some(row) = self.rows.next().transpose()? {
            let row = if self.spaced {
                shape::split_at_spaces(row)
            } else {
                row
            };
            if row.line == self.header {
                self.take_titles(&row);
                self.started = true;
                continue;
            }
            let numbered =
                || matches!(&self.reading, Reading::List(list) if list.columns.is_numbered(&row));
            let entry = match &self.reading {
                _ if is_comment(&row) && !(numbered() && has_secret(&row)) => {
                    // A URI has no cell that could start with the sign, so it is left out on purpose.
                    let on_purpose = matches!(self.reading, Reading::Uris);
                    match row
                        .cells()
                        .any(|(_, cell)| keyrig_token::holds_secret(cell))
                    {
                        true if on_purpose => {
                            notices.push(Notice::Skipped(format!(
                                "line {}: it is a comment",
                                row.line
                            )));
                            continue;
                        }
                        true => Err(Fault::NumberSign.into()),
                        false => {
                            self.hints.take_from(&row);
                            continue;
                        }
                    }
                }
                _ if row.line < self.header => Err(Fault::Unrecognised.into()),
                Reading::Uris => otpauth::read(&row).map_err(Placed::from),
                Reading::Yubico(_) if yubico::is_marker(&row) => continue,
                Reading::Yubico(_) => yubico::read(&row).map_err(Placed::from),
                Reading::List(list) => list.read(&row, options),
            };
            // In "Delivery, 2024" the year is hex, but no secret.
            let secret = entry
                .as_ref()
                .ok()
                .and_then(|entry| entry.token.secret.as_ref());
            let unlike = secret.is_none_or(|secret| secret.expose().len() < 10);
            let list = match &self.reading {
                Reading::List(list) => Some(list),
                _ => None,
            };
            let is_header =
                || header_titles(&row, &options.table.choices).is_some_and(|known| known > 1);
            match entry {
                _ if row.line < self.header && list.is_some_and(|list| list.fits(&row)) => {
                    return Err(Fault::AboveHeader(self.header).at(row.line));
                }
                _ if self.header == 0
                    && self.started
                    && unlike
                    && list.is_some()
                    && is_header() =>
                {
                    return Err(Fault::LateHeader.at(row.line));
                }
                _ if !self.started
                    && unlike
                    && (row.line < self.header && !has_secret(&row) || shape::is_title(&row)) =>
                {
                    self.hints.take_from(&row);
                    notices.push(Notice::Title(row.line));
                }
                Ok(mut entry) => {
                    if entry
                        .token
                        .serial
                        .as_deref()
                        .is_some_and(shape::is_formatted_number)
                    {
                        entry.warnings.push(Warning::FormattedSerial);
                    }
                    self.started = true;
                    return Ok(Some(entry));
                }
                Err(_) if self.header > 0 && is_header() => {
                    self.take_titles(&row);
                    self.another_header(&row, options)
                        .map_err(|fault| fault.at(row.line))?;
                }
                Err(placed) => {
                    let placed = Placed {
                        line: Some(row.line),
                        ..placed
                    };
                    if !options.recover || placed.fault.concerns_every_row() {
                        return Err(placed);
                    }
                    self.started = true;
                    notices.push(Notice::Skipped(placed.to_string()));
                }
            }
        }
        if !self.started && !notices.0.is_empty() {
            return Err(Fault::Unrecognised.into());
        }
        Ok(None)
    }

    fn take_titles(&mut self, header: &Row) {
        header.cells().for_each(|(_, title)| self.hints.take(title));
    }

    /// Goes on with another list, which has been joined to the first.
    fn another_header(&mut self, header: &Row, options: &ReadOptions) -> Result<(), Fault> {
        if matches!(&self.reading, Reading::List(list) if list.has_header(header)) {
            return Ok(());
        }
        let sample = self.rows.sample();
        self.reading = Reading::List(List::titled(header, &tokens_of(&sample), options)?);
        Ok(())
    }
}

impl Reading {
    /// How a file that starts with `sample` is read, and the line of its header or 0.
    fn of(
        sample: &[Row],
        format: Option<Format>,
        options: &ReadOptions,
    ) -> Result<(Self, u64), Placed> {
        match format {
            Some(Format::Otpauth) => return Ok((Self::Uris, 0)),
            Some(format @ (Format::Yubico | Format::YubicoTraditional)) => {
                return Ok((Self::Yubico(format), 0));
            }
            _ => {}
        }
        let above = sample
            .iter()
            .enumerate()
            .take_while(|(_, row)| !has_secret(row));
        let headers =
            above.filter_map(|(at, row)| Some((at, header_titles(row, &options.table.choices)?)));
        let known = headers.max_by_key(|&(_, known)| known).map(|(at, _)| at);
        if let Some(at) =
            known.or_else(|| shape::foreign_header(sample).filter(|_| format.is_none()))
        {
            let header = &sample[at];
            let list = List::titled(header, &tokens_of(&sample[at + 1..]), options);
            return Ok((
                Self::List(list.map_err(|fault| fault.at(header.line))?),
                header.line,
            ));
        }

        let rows = || sample.iter().filter(|row| !is_comment(row));
        let tokens = tokens_of(sample);
        let mut layout = format.and_then(|format| Layout::of(format, tokens.first().copied()));
        if sample.iter().any(is_version_2) && format.is_none_or(|format| format == Format::Oath) {
            layout = Some(&VERSION_2);
        }
        for row in rows() {
            layout = layout.or_else(|| Layout::typed(row));
            if let (None, Some(format)) = (layout, yubico::format(row)) {
                return Ok((Self::Yubico(format), 0));
            }
        }
        let untyped = || Layout::untyped(tokens.iter().max_by_key(|row| row.width())?);
        let chosen = || Layout::of(Format::Duo, None).filter(|_| !options.table.choices.is_empty());
        let list = match (layout, layout.or_else(untyped).or_else(chosen)) {
            (certain, Some(layout)) => List::fixed(layout, certain.is_some(), &tokens, options)?,
            _ if rows().next().is_none() => return Err(Fault::Empty.into()),
            _ => return Err(Fault::Unrecognised.into()),
        };
        Ok((Self::List(list), 0))
    }
}

/// The rows that hold tokens, as far as their looks tell, up to the next header.
fn tokens_of(rows: &[Row]) -> Vec<&Row> {
    let first = rows.iter().position(has_secret).unwrap_or(0);
    let own = rows[first..]
        .iter()
        .take_while(|row| header_titles(row, &[]).is_none_or(|known| known < 2));
    let numbered = |row: &Row| row.cell(0).trim_start_matches('#').parse::<u32>().is_ok();
    let any = rows.iter().any(has_secret);
    own.filter(|row| (!is_comment(row) || numbered(row)) && (!any || has_secret(row)))
        .collect()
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
    if table::is_error_value(cell) {
        return Err(Fault::value(
            "the serial",
            "a serial but a spreadsheet's error",
            cell,
        ));
    }
    Ok(text(cell))
}
