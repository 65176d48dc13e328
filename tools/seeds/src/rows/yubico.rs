//! The two CSV logs of Yubico's tools. One file may hold rows of both.

use keyrig_token::{Kind, Token};

use super::shape::is_secret;
use super::{serial, text};
use crate::encoding::number;
use crate::error::Fault;
use crate::{Entry, Format, SecretEncoding, Warning};
use keyrig_files::table::{Row, is_rounded_number};

/// The log that `row` belongs to, if any.
pub(super) fn format(row: &Row) -> Option<Format> {
    let events = [
        "OATH-HOTP",
        "Yubico OTP",
        "Static Password",
        "Challenge-Response",
    ];
    if is_marker(row) || row.width() > 5 && events.iter().any(|event| starts(row, event)) {
        return Some(Format::YubicoTraditional);
    }
    let is_time = row.cell(5).starts_with(|c: char| c.is_ascii_digit());
    let is_serial =
        row.cell(0).bytes().all(|byte| byte.is_ascii_digit()) || is_rounded_number(row.cell(0));
    let is_modhex = row
        .cell(1)
        .bytes()
        .all(|byte| b"cbdefghijklnrtuv".contains(&byte.to_ascii_lowercase()));
    let is_hex = row.cell(2).bytes().all(|byte| byte.is_ascii_hexdigit());
    (is_time && is_serial && is_modhex && is_hex).then_some(Format::Yubico)
}

/// Whether the row records something other than a new secret.
pub(super) fn is_marker(row: &Row) -> bool {
    [
        "LOGGING START",
        "Configuration Update",
        "Configuration Swap",
    ]
    .iter()
    .any(|event| starts(row, event))
}

pub(super) fn read(row: &Row) -> Result<Entry, Fault> {
    let mut entry = match format(row) {
        Some(Format::YubicoTraditional) => traditional(row)?,
        Some(_) => with_serial(row)?,
        None if is_secret(row.cell(3)) => with_serial(row)?,
        _ => return Err(Fault::Shape("Yubico")),
    };
    if matches!(entry.token.kind, Kind::Hotp { .. }) && entry.token.id.is_some() {
        entry.warnings.push(Warning::TypesIdentifier);
    }
    Ok(entry)
}

/// Event, time, slot, public id, private id, secret, two access codes, three flags, digits, counter.
fn traditional(row: &Row) -> Result<Entry, Fault> {
    // Nothing is quoted, so a comma in the local form of the time moves the columns along.
    let is_slot = |at: &usize| matches!(number("the slot", row.cell(*at)), Ok(Some(1 | 2)));
    let slot = (2..5)
        .find(is_slot)
        .ok_or(Fault::Shape("traditional Yubico"))?;
    let cell = |column| row.cell(slot + column - 2);
    let mut token = Token::new(Kind::Other {
        algorithm: text(row.cell(0)),
    });
    if starts(row, "OATH-HOTP") {
        let counter = number("the counter", cell(12))?.ok_or(Fault::Missing("the counter"))?;
        token.kind = Kind::Hotp {
            counter: Some(counter),
        };
        token.digits = number("the number of digits", cell(11))?;
    }
    token.id = text(cell(3));
    finish(token, row, cell(5), cell(4), cell(7))
}

/// Serial, public id, private id or counter, secret, access code, time.
fn with_serial(row: &Row) -> Result<Entry, Fault> {
    let serial = serial(row.cell(0))?;
    // Only an HMAC key has 20 bytes, so a private id that is all digits is not taken for a counter.
    let hmac = SecretEncoding::Hex
        .decode(row.cell(3))
        .is_some_and(|key| key.expose().len() == 20);
    let (kind, private) = match row.cell(2) {
        "" => (Kind::Other { algorithm: None }, ""),
        counter if hmac => (
            Kind::Hotp {
                counter: number("the counter", counter)?,
            },
            "",
        ),
        private => (
            Kind::Other {
                algorithm: text("Yubico OTP"),
            },
            private,
        ),
    };
    let mut token = Token::new(kind);
    token.serial = serial;
    token.id = text(row.cell(1));
    let mut entry = finish(token, row, row.cell(3), private, row.cell(4))?;
    if matches!(entry.token.kind, Kind::Hotp { .. }) {
        entry.warnings.push(Warning::NoDigits);
    }
    if entry.token.kind == (Kind::Hotp { counter: Some(0) }) && entry.token.id.is_none() {
        entry.warnings.push(Warning::MaybeChallengeResponse);
    }
    Ok(entry)
}

fn finish(
    mut token: Token,
    row: &Row,
    secret: &str,
    private: &str,
    access: &str,
) -> Result<Entry, Fault> {
    // A static password in scan codes has no key.
    if !secret.is_empty() || !private.is_empty() || !matches!(token.kind, Kind::Other { .. }) {
        token.secret = Some(SecretEncoding::Hex.secret(secret)?);
    }
    let mut entry = Entry::new(token, row.line);
    for (name, cell) in [("private identity", private), ("access code", access)] {
        if cell.contains(|c| c != '0') {
            entry.unread.push(name);
        }
    }
    Ok(entry)
}

fn starts(row: &Row, event: &str) -> bool {
    row.cell(0)
        .get(..event.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(event))
}
