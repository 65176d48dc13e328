//! Secrets, hashes and numbers as text.

use std::str::FromStr;
use std::sync::LazyLock;

use data_encoding::{BASE32_NOPAD, Encoding};
use keyrig_token::{Hash, Secret, Suite};
use zeroize::Zeroizing;

use crate::SecretEncoding;
use crate::error::Fault;
use keyrig_files::table::{is_blank, is_rounded_number};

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
        let (expected, other, name) = match self {
            Self::Hex => ("whole bytes of hex", Self::Base32, "base32"),
            Self::Base32 => ("base32", Self::Hex, "hex"),
        };
        let secret = self.decode(text).ok_or_else(|| Fault::Secret {
            expected,
            other: other.decode(text).map(|_| name),
        })?;
        // Any word is base32 and any year is hex, so a note beside a secret would become part of it.
        match USUAL_LENGTHS.contains(&secret.expose().len()) || is_evenly_grouped(text) {
            true => Ok(secret),
            false => Err(Fault::StrayText),
        }
    }

    pub(crate) fn decode(self, text: &str) -> Option<Secret> {
        let mut packed = Zeroizing::new(String::with_capacity(text.len()));
        packed.extend(
            text.chars()
                .filter(|&c| !is_blank(c) && c != '-' && c != ':'),
        );
        packed.make_ascii_uppercase();
        let secret = match self {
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
    let mut name = text.rsplit('#').next().unwrap_or(text).to_ascii_lowercase();
    name.retain(|c| !matches!(c, '-' | '_' | ' '));
    Hash::from_name(name.strip_prefix("hmac").unwrap_or(&name))
        .map_or_else(|| Suite::Unknown(text.into()), Suite::Known)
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
