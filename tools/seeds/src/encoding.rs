//! Secrets, hashes, numbers and dates as text.

use std::str::FromStr;
use std::sync::LazyLock;

use data_encoding::{BASE32_NOPAD, BASE64_NOPAD, Encoding};
use jiff::Timestamp;
use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;
use keyrig_token::{Hash, Secret, Suite};
use zeroize::Zeroizing;

use crate::SecretEncoding;
use crate::error::{Fault, Quoted};
use keyrig_files::table::{hash_name, is_blank, is_rounded_number};

impl SecretEncoding {
    /// Decodes `text`, which may be in groups. It is never tried in the other encoding,
    /// except to word the error.
    pub(crate) fn secret(self, text: &str) -> Result<Secret, Fault> {
        if text.is_empty() {
            return Err(Fault::Missing("the secret"));
        }
        if is_rounded_number(text) {
            return Err(Fault::Rounded("secret"));
        }
        let secret = self.decode(text).ok_or_else(|| Fault::Secret {
            expected: match self {
                Self::Hex => "whole bytes of hex",
                Self::Base32 => "base32",
                Self::Base64 => "base64",
            },
            other: [Self::Hex, Self::Base32, Self::Base64]
                .into_iter()
                .find(|other| other.is_likely(text)),
        })?;
        // Any word is base32 and any year is hex, so a note beside a secret would become part of it.
        match USUAL_LENGTHS.contains(&secret.expose().len()) || is_evenly_grouped(text) {
            true => Ok(secret),
            false => Err(Fault::StrayText),
        }
    }

    /// Whether `text` is a secret in this encoding, and not one in another with a slip in it.
    pub(crate) fn is_likely(self, text: &str) -> bool {
        let share = |of: &str| {
            let all = || text.chars().filter(char::is_ascii_alphanumeric);
            100 * all()
                .filter(|c| of.contains(c.to_ascii_lowercase()))
                .count()
                / all().count().max(1)
        };
        let mixed_case = text.contains(char::is_uppercase) && text.contains(char::is_lowercase);
        let length = self.decode(text).map_or(0, |secret| secret.expose().len());
        length >= 10
            && match self {
                Self::Hex => true,
                // Yubico's modhex has only letters of base32.
                Self::Base32 => share("0123456789abcdef") < 80 && share("cbdefghijklnrtuv") < 100,
                Self::Base64 => {
                    share("0123456789abcdef") < 80 && mixed_case && USUAL_LENGTHS.contains(&length)
                }
            }
    }

    pub(crate) fn decode(self, text: &str) -> Option<Secret> {
        let mut packed = Zeroizing::new(String::with_capacity(text.len()));
        packed.extend(
            text.chars()
                .filter(|&c| !is_blank(c) && c != '-' && c != ':'),
        );
        if self != Self::Base64 {
            packed.make_ascii_uppercase();
        }
        let secret = match self {
            Self::Base64 if text.contains(['-', ':']) => return None,
            Self::Base64 => Secret::new(
                BASE64_NOPAD
                    .decode(packed.trim_end_matches('=').as_bytes())
                    .ok()?,
            ),
            Self::Hex => Secret::from_hex(packed.strip_prefix("0X").unwrap_or(&packed).as_bytes())?,
            Self::Base32 => Secret::new(
                BASE32
                    .decode(packed.trim_end_matches('=').as_bytes())
                    .ok()?,
            ),
        };
        (!secret.expose().is_empty()).then_some(secret)
    }
}

/// The hash that `text` names in any usual spelling: `SHA256`, `HMAC-SHA-256` or a URI.
pub(crate) fn suite(text: &str) -> Suite {
    if text.is_empty() {
        return Suite::Unstated;
    }
    hash_name(text).map_or_else(|| Suite::Unknown(text.into()), Suite::Known)
}

/// The hash that is as long as `secret`, or else SHA-1, as privacyIDEA reads a CSV file.
pub(crate) fn hash_by_length(secret: &Secret) -> Hash {
    match secret.expose().len() {
        28 => Hash::Sha224,
        32 => Hash::Sha256,
        48 => Hash::Sha384,
        64 => Hash::Sha512,
        _ => Hash::Sha1,
    }
}

/// A whole number, which a spreadsheet may have written as `30.0`. `None` if `text` is empty.
pub(crate) fn number<T: FromStr>(field: &'static str, text: &str) -> Result<Option<T>, Fault> {
    let whole = match text.split_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole,
        _ => text,
    };
    match whole.parse() {
        Ok(number) => Ok(Some(number)),
        Err(_) if text.is_empty() => Ok(None),
        Err(_) => Err(Fault::value(field, "a whole number in its range", text)),
    }
}

/// The instant, and whether the text has a zone. Without one it is taken as UTC.
pub(crate) fn date(field: &'static str, text: &str) -> Result<(Timestamp, bool), Fault> {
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

/// `31.12.2008`, or the drafts' `31/12/2008` or `12/31/2008`, where only one reading is a date.
fn slashed(field: &'static str, text: &str) -> Result<Date, Fault> {
    let read = |format| {
        Date::strptime(format, text)
            .ok()
            .filter(|date| date.year() > 999)
    };
    match (read("%d/%m/%Y").or(read("%d.%m.%Y")), read("%m/%d/%Y")) {
        (Some(one), Some(other)) if one != other => Err(Fault::AmbiguousDate {
            field,
            found: Quoted::new(text),
        }),
        (Some(date), _) | (_, Some(date)) => Ok(date),
        (None, None) => Err(Fault::value(field, "a date", text)),
    }
}

/// Whether `text` is one word, or groups of one size. If they are short, the last may be shorter.
fn is_evenly_grouped(text: &str) -> bool {
    let text = text.trim_start_matches("0x").trim_end_matches('=');
    let words = text.split(is_blank).map(str::len);
    let sizes: Vec<_> = words.filter(|&size| size > 0).collect();
    let [first, middle @ .., last] = &sizes[..] else {
        return true;
    };
    middle.iter().all(|size| size == first) && (last == first || last < first && *first <= 8)
}

const USUAL_LENGTHS: [usize; 7] = [10, 16, 20, 28, 32, 48, 64];

/// Vendors make up base32 character by character, so its last bits need not be zero.
static BASE32: LazyLock<Encoding> = LazyLock::new(|| {
    let mut specification = BASE32_NOPAD.specification();
    specification.check_trailing_bits = false;
    specification
        .encoding()
        .expect("a relaxed base32 is a valid encoding")
});
