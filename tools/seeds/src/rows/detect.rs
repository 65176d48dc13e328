//! Tells the CSV formats apart, where their rows leave no doubt.

use super::columns::Columns;
use super::{is_comment, is_version_2, yubico};
use crate::error::Fault;
use crate::{Format, SecretEncoding};
use keyrig_files::table::{Row, is_rounded_number};

/// The format of the first row that only one format could have written.
pub(super) fn format<'a>(rows: impl Iterator<Item = &'a Row>) -> Result<Format, Fault> {
    let (mut empty, mut plausible) = (true, false);
    for row in rows {
        if is_version_2(row) {
            return Ok(Format::Oath);
        }
        if is_comment(row) {
            continue;
        }
        if let Some(columns) = Columns::from_header(row) {
            return columns?.format().ok_or(Fault::Uncertain(CANDIDATES));
        }
        if let Some(format) = yubico::format(row) {
            return Ok(format);
        }
        if is_type(row.cell(2)) {
            // After the type, multiOTP has the secret and OATH CSV the digits or an OCRA suite.
            let secret_follows =
                row.cell(3).len() > 4 && !row.cell(3).contains("OCRA") && !is_secret(row.cell(1));
            return Ok(if secret_follows {
                Format::MultiOtp
            } else {
                Format::Oath
            });
        }
        empty = false;
        plausible |= row
            .cells
            .iter()
            .skip(1)
            .any(|cell| is_secret(cell) || is_rounded_number(cell));
    }
    Err(match (empty, plausible) {
        (true, _) => Fault::Empty,
        (_, true) => Fault::Uncertain(CANDIDATES),
        _ => Fault::Unrecognised,
    })
}

/// Whether a row that is not a token is so unlike one that it can be passed over.
pub(super) fn is_title(row: &Row, above_header: bool) -> bool {
    let telling = |cell: &String| {
        is_type(cell)
            || is_secret(cell)
            || is_rounded_number(cell)
            || cell.contains("://")
            || cell.split(' ').any(|word| {
                word.len() >= 16 && word.bytes().all(|byte| byte.is_ascii_alphanumeric())
            })
    };
    // A serial alone, or with a stump of a secret, is a token that has lost something.
    let like_a_serial =
        row.cell(0).contains(|c: char| c.is_ascii_digit()) && !row.cell(0).contains([' ', ',']);
    !row.cells.iter().any(telling) && (above_header || !like_a_serial)
}

fn is_type(cell: &str) -> bool {
    ["hotp", "totp", "ocra", "ocra2", "motp", "tan", "yubicootp"]
        .iter()
        .any(|name| cell.eq_ignore_ascii_case(name))
}

/// Ten bytes or more of hex or base32. Prose is base32 too, so groups must be of one size.
pub(super) fn is_secret(cell: &str) -> bool {
    let groups: Vec<_> = cell.split(' ').map(str::len).collect();
    groups[..groups.len() - 1]
        .iter()
        .all(|&length| length == groups[0])
        && (groups.len() == 1 || groups.len() > 3)
        && [SecretEncoding::Hex, SecretEncoding::Base32]
            .iter()
            .any(|encoding| {
                encoding
                    .decode(cell)
                    .is_some_and(|secret| secret.expose().len() >= 10)
            })
}

const CANDIDATES: &str = "oath (hex secrets, HOTP unless stated) or entra (base32 secrets, TOTP)";
