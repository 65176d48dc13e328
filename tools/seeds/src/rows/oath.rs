//! Writes the CSV of privacyIDEA and LinOTP.

use std::io::Write;

use keyrig_token::{Hash, Kind, Secret, Suite, Token};

use crate::WriteError;
use crate::encoding::hash_by_length;
use crate::write::label;
use keyrig_files::table::{MAX_ROW, Writer, is_blank, is_rounded_number};

/// Writes serial, secret, type, digits, counter or step, and hash.
pub(crate) fn write_oath(
    out: &mut Writer<impl Write>,
    token: &Token,
    serial: &str,
    secret: &Secret,
) -> Result<(), WriteError> {
    let unfit = |field| Err(WriteError::unfit(token, field, "OATH CSV"));
    // A reader would take such a row for a comment, change the serial or refuse it.
    if serial.starts_with('#')
        // privacyIDEA splits at every comma, and knows no quotation marks.
        || serial.contains([',', ';', '|', '"', '<'])
        || serial.contains(char::is_control)
        || serial.trim_matches(is_blank) != serial
        || is_rounded_number(serial)
        || keyrig_token::holds_secret(serial)
    {
        return unfit("serial");
    }
    if serial.len() + secret.expose().len() > MAX_ROW / 4 {
        return unfit("length");
    }
    let show = |number: Option<u64>| number.map(|number| number.to_string()).unwrap_or_default();
    let digits = show(Some(token.digits.unwrap_or(6).into()));
    let (name, digits, factor) = match (&token.kind, &token.suite) {
        (Kind::Hotp { counter }, _) => ("hotp", digits, show(Some(counter.unwrap_or(0)))),
        (Kind::Totp { period, .. }, _) => ("totp", digits, show(Some(period.unwrap_or(30).into()))),
        (Kind::Other { .. }, Suite::Unknown(suite))
            if suite.starts_with("OCRA-1:") && suite.len() < 100 =>
        {
            ("ocra", suite.clone(), show(token.other_counter))
        }
        (Kind::Other { .. }, _) => return unfit("algorithm"),
    };
    // privacyIDEA goes by the secret's length alone. LinOTP does where no hash is named.
    let hash = token.suite.hash().filter(|_| name != "ocra");
    if hash.is_some_and(|hash| hash != hash_by_length(secret)) {
        return Err(WriteError::HashByLength {
            token: label(token).into(),
        });
    }
    let hash = hash
        .filter(|_| token.suite != Suite::Unstated)
        .map(Hash::name);
    let hex = secret.to_hex();
    Ok(out.row(
        [serial, hex.expose(), name, &digits, &factor]
            .into_iter()
            .chain(hash),
    )?)
}
