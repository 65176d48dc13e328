//! The rows of an xlsx file.

use std::fmt::Display;
use std::io::{self, Cursor, Read};
use std::path::Path;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::{Line, MAX_LINES, RosterError, columns};

/// The rows of `wanted`, or else of the one visible sheet that has a header.
pub(super) fn lines(
    path: &Path,
    bytes: &[u8],
    wanted: Option<&str>,
) -> Result<Vec<Line>, RosterError> {
    check_size(path, bytes)?;
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(|error| unreadable(path, error))?;
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);

    if let Some(wanted) = wanted {
        let same = |name: &str| name.to_lowercase() == wanted.to_lowercase();
        return match sheets.iter().find(|sheet| same(&sheet.name)) {
            Some(sheet) => read(path, &mut book, &sheet.name),
            None => Err(RosterError::NoSuchSheet {
                path: path.into(),
                sheet: wanted.into(),
                sheets: sheets.into_iter().map(|sheet| sheet.name).collect(),
            }),
        };
    }

    let (mut found, mut names) = (Vec::new(), Vec::new());
    for sheet in sheets {
        if sheet.visible == SheetVisible::Visible {
            let lines = read(path, &mut book, &sheet.name)?;
            if columns::find_header(&lines).is_some() {
                found = lines;
                names.push(sheet.name);
            }
        }
    }
    match names.len() {
        0 | 1 => Ok(found),
        _ => Err(RosterError::SeveralSheets {
            path: path.into(),
            sheets: names,
        }),
    }
}

/// Streams the cells, since one stray cell in the far corner would make a grid enormous.
fn read(path: &Path, book: &mut Xlsx<Cursor<&[u8]>>, name: &str) -> Result<Vec<Line>, RosterError> {
    let unreadable = |error| unreadable(path, error);
    let mut cells = book.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut lines: Vec<Line> = Vec::new();
    let mut size = 0;
    while let Some(cell) = cells.next_cell().map_err(unreadable)? {
        let Some(text) = text(cell.get_value()) else {
            continue;
        };
        // One shared string can fill any number of cells.
        size += text.len() as u64;
        if size > MAX_UNPACKED {
            return Err(RosterError::TooLarge { path: path.into() });
        }
        let (row, column) = cell.get_position();
        let (number, cell) = (u64::from(row) + 1, (column as usize, text));
        match lines.last_mut() {
            Some(line) if line.number == number => line.cells.push(cell),
            _ => lines.push(Line {
                number,
                cells: vec![cell],
            }),
        }
        if lines.len() > MAX_LINES {
            break;
        }
    }
    Ok(lines)
}

fn text(value: &DataRef) -> Option<String> {
    let text = match value {
        DataRef::Empty => return None,
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(truth) => truth.to_string(),
        DataRef::SharedString(text) => (*text).into(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        // The number under a date must not pass for a serial.
        DataRef::DateTime(_) => "a date".into(),
        DataRef::Error(error) => error.to_string(),
    };
    let text = text.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{200b}".contains(c));
    (!text.is_empty()).then(|| text.into())
}

/// Unpacks the file into nothing, as the sizes that an archive states may be false.
fn check_size(path: &Path, bytes: &[u8]) -> Result<(), RosterError> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(|e| unreadable(path, e))?;
    let mut room = MAX_UNPACKED;
    for at in 0..archive.len() {
        let part = archive.by_index(at).map_err(|e| unreadable(path, e))?;
        let size = io::copy(&mut part.take(room + 1), &mut io::sink());
        room = room
            .checked_sub(size.map_err(|e| unreadable(path, e))?)
            .ok_or_else(|| RosterError::TooLarge { path: path.into() })?;
    }
    Ok(())
}

fn unreadable(path: &Path, cause: impl Display) -> RosterError {
    RosterError::Workbook {
        path: path.into(),
        cause: cause.to_string(),
    }
}

const MAX_UNPACKED: u64 = 128 << 20;
