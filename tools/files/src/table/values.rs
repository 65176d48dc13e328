//! What the values of a column say.

use keyrig_token::{Hash as HashName, holds_secret};

use super::Field::{self, *};
use super::Purpose;
use super::cells::{heading, is_date, is_login, is_rounded_number, plain_digits, terms};

/// `hotp` or `totp` for any usual spelling of them, and the names of the other algorithms that
/// seed lists have.
pub fn type_name(cell: &str) -> Option<&'static str> {
    if cell.len() > 24 {
        return None;
    }
    let name = heading(cell);
    Some(match name.strip_prefix("oath").unwrap_or(&name) {
        "hotp" | "event" | "eventbased" | "counterbased" => "hotp",
        "totp" | "time" | "timebased" => "totp",
        "ocra" | "ocra2" => "ocra",
        "motp" => "motp",
        "tan" => "tan",
        "yubicootp" => "yubicootp",
        _ => return None,
    })
}

/// The hash that `cell` names in any usual spelling: `SHA256`, `HMAC-SHA-256` or a URI.
pub fn hash_name(cell: &str) -> Option<HashName> {
    let mut name = cell.rsplit('#').next().unwrap_or(cell).to_ascii_lowercase();
    name.retain(|c| !matches!(c, '-' | '_' | ' '));
    HashName::from_name(name.strip_prefix("hmac").unwrap_or(&name))
}

/// A length of time without its unit, if that is seconds: `30` of `30 s`.
pub fn seconds(cell: &str) -> &str {
    let number = cell.trim_end_matches(char::is_alphabetic);
    match cell[number.len()..].to_ascii_lowercase().as_str() {
        "s" | "sec" | "secs" | "seconds" if !number.is_empty() => number.trim_end(),
        _ => cell,
    }
}

/// Whether `cell` is the kind of thing that `field` holds.
pub(super) fn fits(field: Field, cell: &str, purpose: Purpose) -> bool {
    match field {
        User => is_login(cell) && cell.contains(char::is_alphabetic) && !holds_secret(cell),
        Serial if purpose == Purpose::Batch => number(cell).is_some() || is_rounded_number(cell),
        Serial => is_code(cell, 1),
        Id => !holds_secret(cell),
        Secret => holds_secret(cell),
        Type => type_name(cell).is_some(),
        Digits => matches!(number(cell), Some(4..=10)),
        Counter | Factor => number(cell).is_some(),
        Step => matches!(number(seconds(cell)), Some(10..=600)),
        Hash => hash_name(cell).is_some(),
        Expires => is_date(cell),
        Software => matches!(
            heading(cell).as_str(),
            "software" | "soft" | "app" | "hardware"
        ),
        Email => cell.contains('@'),
        Name | FirstName | LastName | Manufacturer | Model => true,
    }
}

/// The field that `cell` can hardly be anything but, whatever its column is called.
pub(super) fn betrays(cell: &str) -> Option<Field> {
    match cell.len() {
        _ if holds_secret(cell) => Some(Secret),
        4..=16 if hash_name(cell).is_some() => Some(Hash),
        4..=16 if matches!(heading(cell).trim_start_matches("oath"), "hotp" | "totp") => Some(Type),
        _ => None,
    }
}

/// The field that `cell` could be, in a column of which nothing else is known.
pub(super) fn suggests(cell: &str, purpose: Purpose) -> Option<Field> {
    betrays(cell).or_else(|| match (purpose, number(seconds(cell))) {
        (Purpose::Batch, Some(10_000..=0xffff_ffff)) => Some(Serial),
        (Purpose::Batch, _) => {
            (is_rounded_number(cell) || is_marked_serial(cell) || names_key(cell)).then_some(Serial)
        }
        (Purpose::Seeds, Some(6..=8)) => Some(Digits),
        (Purpose::Seeds, Some(30 | 60)) => Some(Step),
        (_, Some(..10_000)) => Some(Counter),
        (Purpose::Seeds, _) if type_name(cell).is_some() => Some(Type),
        (Purpose::Seeds, _) if cell.contains('@') && is_login(cell) => Some(User),
        (Purpose::Seeds, _) => {
            remark_suggests(cell, purpose).or(is_code(cell, 2).then_some(Serial))
        }
        _ => is_code(cell, 4).then_some(Serial),
    })
}

/// The field that `cell` could be, in a column of words: it has slipped there, or is a remark
/// such as `8 digits`.
pub(super) fn remark_suggests(cell: &str, purpose: Purpose) -> Option<Field> {
    match (purpose, number(seconds(cell))) {
        (Purpose::Seeds, Some(6 | 8)) => Some(Digits),
        (Purpose::Seeds, Some(30 | 60)) => Some(Step),
        (Purpose::Seeds, _) => {
            let text = heading(cell);
            let signs = [
                (Hash, &["sha256", "sha384", "sha512"][..]),
                (Digits, &["8digit"]),
                (Step, &["60s"]),
                (Type, &["totp", "timebased"]),
            ];
            let found = signs
                .iter()
                .find(|(_, signs)| signs.iter().any(|sign| text.contains(sign)));
            found.map(|&(field, _)| field)
        }
        _ if is_key_serial(cell) => Some(Serial),
        (Purpose::Batch, _) => names_key(cell).then_some(Serial),
        _ => None,
    }
}

/// Whether `cell` is a number of the size that keys have for a serial.
pub(super) fn is_key_serial(cell: &str) -> bool {
    matches!(number(cell), Some(1_000_000..=99_999_999))
}

/// Whether `cell` speaks of a key and has its serial, as in `YubiKey 5 NFC, 23456789`.
pub(super) fn names_key(cell: &str) -> bool {
    if cell.bytes().filter(u8::is_ascii_digit).count() < 7 || cell.contains('@') && is_login(cell) {
        return false;
    }
    let terms = terms(&cell.replace("S/N", "SN").replace("s/n", "sn"));
    let words = ["yubikey", "yubico", "yk", "key", "token", "serial", "sn"];
    terms.iter().any(|term| words.contains(&term.as_str()))
        && terms.iter().any(|term| is_key_serial(term))
}

/// How a column's values count the rows, if they do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Numbering {
    Consecutive,
    /// From 1 upwards, with some left out.
    WithGaps,
}

pub(super) fn numbering(values: &[&str]) -> Option<Numbering> {
    let numbers: Vec<_> = values
        .iter()
        .map(|cell| row_number(cell))
        .collect::<Option<_>>()?;
    let steps = |most| {
        numbers
            .windows(2)
            .all(|two| two[0] < two[1] && two[1] - two[0] <= most)
    };
    match numbers[..] {
        [1] => Some(Numbering::Consecutive),
        [..100, _, ..] if steps(1) => Some(Numbering::Consecutive),
        [1, _, _, ..] if steps(100) => Some(Numbering::WithGaps),
        _ => None,
    }
}

/// The value of `7`, `7.` or `#7`.
pub(super) fn row_number(cell: &str) -> Option<u64> {
    number(cell.trim_start_matches('#').trim_end_matches('.')).filter(|&number| number <= 1_000_000)
}

fn number(cell: &str) -> Option<u64> {
    let plausible = cell.starts_with(|c: char| c.is_ascii_digit() || c == '\'');
    plausible
        .then(|| plain_digits(cell)?.parse().ok())
        .flatten()
}

/// A key's serial with something before it, as in `#23456789` or `YK-23456789`.
fn is_marked_serial(cell: &str) -> bool {
    let digits = cell.trim_start_matches(|c: char| !c.is_ascii_digit());
    cell.len() - digits.len() <= 8 && matches!(digits.parse(), Ok(1_000_000..=99_999_999))
}

/// One word with at least so many `digits`, which is no date.
fn is_code(cell: &str, digits: usize) -> bool {
    (!cell.contains([' ', '@']) || number(cell).is_some())
        && cell.bytes().filter(u8::is_ascii_digit).count() >= digits
        && !is_date(cell)
        && !holds_secret(cell)
}
