//! The rows of an xlsx file, with each cell as the sheet shows it.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{Cursor, Read};

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::cells::is_blank;
use super::{Fault, HEADER_WITHIN, MAX_FILE, MAX_ROW, MAX_ROWS, Row};
use crate::input::Wrapping;

/// What stands for a formula whose result the file does not hold.
pub(super) const NO_RESULT: &str = "#NO_RESULT!";

type Book<'a> = Xlsx<Cursor<&'a [u8]>>;

/// The rows of the sheet `name`, or else of the one visible sheet with a `wanted` row. If none has
/// one, those of the first that holds anything, so that a message can say what it lacks.
pub(super) fn rows(
    bytes: &[u8],
    name: Option<&str>,
    wanted: impl Fn(&Row) -> bool,
) -> Result<Vec<Row>, Fault> {
    check_archive(bytes)?;
    let mut book = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);

    let chosen = if let Some(name) = name {
        let names: Vec<_> = sheets.into_iter().map(|sheet| sheet.name).collect();
        let found = names
            .iter()
            .find(|own| own.to_lowercase() == name.to_lowercase());
        found
            .cloned()
            .ok_or_else(|| Fault::NoSuchSheet(name.into(), names))?
    } else {
        let (mut found, mut first) = (Vec::new(), None);
        for sheet in sheets
            .into_iter()
            .filter(|sheet| sheet.visible == SheetVisible::Visible)
        {
            let top = read(&mut book, &sheet.name, &[], HEADER_WITHIN)?;
            if top.iter().any(&wanted) {
                found.push(sheet.name);
            } else if !top.is_empty() {
                first.get_or_insert(sheet.name);
            }
        }
        if found.len() > 1 {
            return Err(Fault::SeveralSheets(found));
        }
        let Some(chosen) = found.pop().or(first) else {
            return Ok(Vec::new());
        };
        chosen
    };
    let formulas = without_result(&mut book, &chosen)?;
    let rows = read(&mut book, &chosen, &formulas, MAX_ROWS + 1)?;
    match rows.len() > MAX_ROWS {
        true => Err(Fault::TooLarge("100,000 rows")),
        false => Ok(rows),
    }
}

/// Streams the cells, since one stray cell in the far corner would make a grid enormous.
fn read(
    book: &mut Book,
    name: &str,
    formulas: &[(u32, u32)],
    most: usize,
) -> Result<Vec<Row>, Fault> {
    let mut cells = book.worksheet_cells_reader(name).map_err(unreadable)?;
    let (mut rows, mut size) = (Vec::<Row>::new(), 0);
    while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
        let (number, column) = cell.get_position();
        let format = cells
            .styles()
            .get(style)
            .and_then(|style| style.number_format.as_ref());
        let text = match formulas.binary_search(&(number, column)) {
            Ok(_) => NO_RESULT.into(),
            Err(_) => shown(
                cell.get_value(),
                format.map_or("", |format| &format.format_code),
            ),
        };
        let (text, line) = (text.trim_matches(is_blank), u64::from(number) + 1);
        if text.is_empty() {
            continue;
        }
        if !rows
            .last()
            .is_some_and(|row| row.line == line && row.width() <= column as usize)
        {
            rows.last_mut().map(Row::shrink);
            if rows.len() == most {
                break;
            }
            rows.push(Row::new(line, []));
        }
        let Some(row) = rows.last_mut() else { break };
        // One shared string can fill any number of cells.
        size += text.len() as u64 + 1;
        if row.text_len() + text.len() > MAX_ROW || size > MAX_FILE {
            return Err(Fault::TooLarge(
                "64 KiB of text in a row, or 32 MiB in a sheet",
            ));
        }
        row.push(column, text);
    }
    Ok(rows)
}

/// The places of the formulas that no spreadsheet has computed, as a script leaves them, in order.
fn without_result(book: &mut Book, name: &str) -> Result<Vec<(u32, u32)>, Fault> {
    let mut cells = book.worksheet_cells_reader(name).map_err(unreadable)?;
    let mut places = Vec::new();
    while let Some(cell) = cells
        .next_cell_with_formula_metadata()
        .map_err(unreadable)?
    {
        if cell.formula.is_some() && cell.value == DataRef::Empty {
            places.push(cell.pos);
        }
        if places.len() > 20 * MAX_ROWS {
            return Err(Fault::TooLarge("2,000,000 formulas with no result"));
        }
    }
    places.sort_unstable();
    Ok(places)
}

fn shown<'a>(value: &'a DataRef, format: &str) -> Cow<'a, str> {
    match value {
        DataRef::Empty => "".into(),
        DataRef::SharedString(text) => (*text).into(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.into()
        }
        DataRef::Int(whole) => number(*whole as f64, format).into(),
        DataRef::Float(value) => number(*value, format).into(),
        DataRef::Bool(truth) => truth.to_string().into(),
        DataRef::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}").into()
        }
        DataRef::Error(error) => error.to_string().into(),
    }
}

/// A format such as `000000` or `"GALT"00000000` is how a sheet shows a serial that it holds as
/// a number. Other formats only decorate a number, and are left out.
fn number(value: f64, format: &str) -> String {
    // A spreadsheet keeps 15 digits.
    if value.abs() >= 1e15 {
        return format!("{value:.5E}");
    }
    let plain = value.to_string();
    // Literal characters, and `None` for each place of a digit.
    let mut places = Vec::new();
    let mut code = format.split(';').next().unwrap_or_default().chars();
    while let Some(c) = code.next() {
        match c {
            '0' => places.push(None),
            '"' => places.extend(code.by_ref().take_while(|&c| c != '"').map(Some)),
            '\\' => places.extend(code.next().map(Some)),
            '-' | ' ' => places.push(Some(c)),
            _ => return plain,
        }
    }
    let count = places.iter().filter(|place| place.is_none()).count();
    if count == 0 || value < 0.0 || value.fract() != 0.0 {
        return plain;
    }
    let padded = format!("{plain:0>count$}");
    // The first place takes the digits for which there are no places.
    let (mut digits, mut take) = (padded.chars(), padded.len() - count + 1);
    let mut text = String::new();
    for place in places {
        match place {
            Some(literal) => text.push(literal),
            None => text.extend(digits.by_ref().take(std::mem::replace(&mut take, 1))),
        }
    }
    text
}

/// Unpacks the file into nothing, as the sizes that an archive states may be false. The parts that
/// calamine holds whole take several times their size in memory, and have limits of their own.
fn check_archive(bytes: &[u8]) -> Result<(), Fault> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(unreadable)?;
    let has = |name: &str| {
        archive
            .file_names()
            .flatten()
            .any(|own| own.to_lowercase().ends_with(name))
    };
    if !has("workbook.xml") {
        let other = has("workbook.bin") || has("mimetype") && has("content.xml");
        return Err(Fault::Wrapped(if other {
            Wrapping::OtherWorkbook
        } else {
            Wrapping::Zip
        }));
    }
    let (mut total, mut buffer) = (0, vec![0; 1 << 16]);
    for at in 0..archive.len() {
        let mut part = archive.by_index(at).map_err(unreadable)?;
        let name = part.name().map_err(unreadable)?.to_lowercase();
        let (most_tags, limit) = match name.rsplit(['/', '\\']).next() {
            Some("sharedstrings.xml") => (6_000_000, "1,500,000 different texts"),
            Some("styles.xml" | "workbook.xml") => {
                (200_000, "200,000 elements in its styles or its index")
            }
            _ => (usize::MAX, ""),
        };
        let (mut tags, mut since_tag) = (0, 0);
        loop {
            let length = part.read(&mut buffer).map_err(unreadable)?;
            let found = buffer[..length]
                .iter()
                .filter(|&&byte| byte == b'<')
                .count();
            since_tag = if found == 0 { since_tag + length } else { 0 };
            (total, tags) = (total + length, tags + found);
            match () {
                () if length == 0 => break,
                () if total > 128 << 20 => return Err(Fault::TooLarge("128 MiB when unpacked")),
                () if tags > most_tags => return Err(Fault::TooLarge(limit)),
                () if since_tag > 1 << 20 && name.ends_with(".xml") => {
                    return Err(Fault::TooLarge("1 MiB for one text"));
                }
                () => {}
            }
        }
    }
    Ok(())
}

fn unreadable(cause: impl Display) -> Fault {
    let cause = cause.to_string();
    // A parser's message may quote a cell.
    Fault::Workbook(match keyrig_token::holds_secret(&cause) {
        true => "a cell is malformed".into(),
        false => cause,
    })
}
