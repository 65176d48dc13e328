//! Base64 and booleans in PSKC.

use data_encoding::{BASE64, BASE64_NOPAD};
use zeroize::Zeroizing;

use crate::error::Fault;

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
