//! Logins and serials, as spreadsheets write them.

use keyrig_files::table::is_rounded_number;
use keyrig_token::printable;

use super::RowFault;

pub(super) fn login(row: u64, text: &str) -> Result<String, RowFault> {
    // A separator in a login means that the row was split at another one.
    let foreign = |c: char| c.is_whitespace() || matches!(c, ',' | ';' | '|');
    let plain = !text.contains(foreign) && printable(text) == text && !is_error(text);
    if !plain || text.len() > MAX_LOGIN || !text.contains(char::is_alphanumeric) {
        let text = shortened(text);
        return Err(RowFault::NotALogin { row, text });
    }
    // Logins are in lower case, and these are how spreadsheets label the row under a table.
    if TOTALS.contains(&text.trim_end_matches(':')) {
        let text = text.into();
        return Err(RowFault::Total { row, text });
    }
    Ok(text.into())
}

pub(super) fn serial(row: u64, cell: &str) -> Result<u32, RowFault> {
    let text = shortened(cell);
    if is_rounded_number(cell) {
        return unrounded(cell).ok_or(RowFault::RoundedSerial { row, text });
    }
    let cell = cell.strip_prefix('\'').unwrap_or(cell);
    // `.000` is left alone: it may be a group of thousands.
    let whole = [".0", ".00", ",0", ",00"]
        .into_iter()
        .find_map(|zeros| cell.strip_suffix(zeros))
        .unwrap_or(cell);
    ungrouped(whole)
        .and_then(|digits| digits.parse().ok())
        .filter(|&serial| serial != 0)
        .ok_or(RowFault::NotASerial { row, text })
}

/// Whether `text` is what a formula that failed leaves in its cell.
pub(super) fn is_error(text: &str) -> bool {
    let capitals = !text.contains(|c: char| c.is_lowercase() || c.is_whitespace());
    text.starts_with('#')
        && capitals
        && (text.ends_with(['!', '?', '#']) || NOT_AVAILABLE.contains(&text))
}

/// The value of a number such as `2.3456789E+07`, if it still shows every digit.
fn unrounded(text: &str) -> Option<u32> {
    let (mantissa, exponent) = text.split_once(['E', 'e'])?;
    let (whole, part) = mantissa.split_once(['.', ','])?;
    let serial = format!("{whole}{part}").parse().ok()?;
    (exponent.parse() == Ok(part.len()) && serial != 0).then_some(serial)
}

/// The digits of `12345678`, or of `12,345,678` with any one mark between the thousands.
fn ungrouped(text: &str) -> Option<String> {
    let Some(mark) = text.chars().find(|c| !c.is_ascii_digit()) else {
        return Some(text.into());
    };
    let groups: Vec<_> = text.split(mark).collect();
    let digits = groups.concat();
    let grouped = (mark.is_whitespace() || ",.'’".contains(mark))
        // With one mark, `123.456` might be a fraction.
        && (groups.len() > 2 || !",.".contains(mark))
        && (1..=3).contains(&groups[0].len())
        && groups[1..].iter().all(|group| group.len() == 3)
        && digits.bytes().all(|byte| byte.is_ascii_digit());
    grouped.then_some(digits)
}

fn shortened(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.into(),
    }
}

const MAX_LOGIN: usize = 255;
const NOT_AVAILABLE: &[&str] = &["#N/A", "#NV", "#N/D", "#N/B"];
const TOTALS: &[&str] = &[
    "Total", "TOTAL", "Totals", "Subtotal", "Sum", "SUM", "Summe", "Count",
];
