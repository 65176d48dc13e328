//! Base64, booleans and dates in PSKC.

use data_encoding::{BASE64, BASE64_NOPAD};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use zeroize::Zeroizing;

use crate::error::{Fault, Quoted};

/// Strict once blanks are removed: a stray character would otherwise give another secret.
pub(super) fn base64(field: &'static str, text: &str) -> Result<Vec<u8>, Fault> {
    if !text.is_empty()
        && let Ok(bytes) = BASE64.decode(text.as_bytes())
    {
        return Ok(bytes);
    }
    let mut packed = Zeroizing::new(text.as_bytes().to_vec());
    packed.retain(|byte| !byte.is_ascii_whitespace());
    if packed.is_empty() {
        return Err(Fault::Missing(field));
    }
    BASE64
        .decode(&packed)
        .or_else(|_| BASE64_NOPAD.decode(&packed))
        .map_err(|_| Fault::Base64(field))
}

pub(super) fn boolean(field: &'static str, text: &str) -> Result<bool, Fault> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(Fault::value(field, "true or false", text)),
    }
}

/// The instant, and whether the text has a zone. Without one it is taken as UTC.
pub(super) fn date(field: &'static str, text: &str) -> Result<(Timestamp, bool), Fault> {
    let (civil, offset) = match Pieces::parse(text) {
        Ok(pieces) => (
            pieces.date().to_datetime(pieces.time().unwrap_or_default()),
            pieces.to_numeric_offset(),
        ),
        Err(_) => (DateTime::from(slashed(field, text)?), None),
    };
    let instant = match offset.unwrap_or(Offset::UTC).to_timestamp(civil) {
        Ok(instant) => instant,
        // 9999-12-31 is how vendors say "never", and is a day past the last timestamp.
        Err(_) if civil.year() == 9999 => Timestamp::constant(Timestamp::MAX.as_second(), 0),
        Err(_) => return Err(Fault::value(field, "a date", text)),
    };
    Ok((instant, offset.is_some()))
}

/// The drafts' `31/12/2008` or `12/31/2008`, where only one reading is a date.
fn slashed(field: &'static str, text: &str) -> Result<Date, Fault> {
    let read = |format| {
        Date::strptime(format, text)
            .ok()
            .filter(|date| date.year() > 999)
    };
    match (read("%d/%m/%Y"), read("%m/%d/%Y")) {
        (Some(one), Some(other)) if one != other => Err(Fault::AmbiguousDate {
            field,
            found: Quoted::new(text),
        }),
        (Some(date), _) | (_, Some(date)) => Ok(date),
        (None, None) => Err(Fault::value(field, "a date", text)),
    }
}
