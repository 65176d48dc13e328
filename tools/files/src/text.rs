//! The one way in which bytes become text. Nothing is guessed.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use zeroize::Zeroizing;

/// `source` without its byte order mark, and in UTF-8 if the mark, or else `encoding`, says what
/// it is in. Other bytes pass as they are, for the caller to check.
pub fn decoded<R: Read>(source: R, encoding: Option<&'static Encoding>) -> impl Read + use<R> {
    let encoding = encoding.filter(|&encoding| encoding != UTF_8);
    DecodeReaderBytesBuilder::new()
        .encoding(encoding)
        .bom_override(true)
        .utf8_passthru(encoding.is_none())
        .strip_bom(true)
        .build_with_buffer(source, Zeroizing::new(vec![0; 8192]))
        .expect("the buffer holds a character")
}

/// `bytes` as text: UTF-8, or UTF-16 with a byte order mark. It leaves no copy in memory.
///
/// ```
/// assert_eq!(keyrig_files::text(b"\xff\xfeZ\0o\0\xeb\0").unwrap(), "Zoë");
/// assert_eq!(keyrig_files::text(b"name\nZo\xeb").unwrap_err().line, 2);
/// ```
pub fn text(bytes: &[u8]) -> Result<String, NotText> {
    let mut utf8 = Zeroizing::new(Vec::with_capacity(2 * bytes.len() + 64));
    decoded(bytes, None)
        .read_to_end(&mut utf8)
        .expect("reading from memory does not fail");
    let valid = utf8.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    // UTF-16 without its mark would pass for UTF-8 with NULs.
    let good = valid.split('\0').next().unwrap_or_default();
    if good.len() == utf8.len() {
        return Ok(good.into());
    }
    let ends = good.matches(['\r', '\n']).count() - good.matches("\r\n").count();
    Err(NotText {
        line: ends as u64 + 1,
    })
}

/// Where bytes stop being text.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: the text is not UTF-8, or UTF-16 with a byte order mark")]
pub struct NotText {
    /// The line, from 1.
    pub line: u64,
}

/// What an editor has added to a passphrase that nobody would type. A passphrase stays bytes, as
/// FreeIPA's importer takes it, so these count as part of it.
pub fn passphrase_flaw(passphrase: &[u8]) -> Option<&'static str> {
    match Encoding::for_bom(passphrase) {
        Some((encoding, _)) if encoding == UTF_8 => Some("starts with a byte order mark"),
        Some(_) => Some("is in UTF-16"),
        None => match passphrase {
            [1..=255, 0, 1..=255, 0, ..] | [0, 1..=255, 0, 1..=255, ..] => Some("is in UTF-16"),
            [.., b'\n' | b'\r'] => Some("ends in a blank line"),
            _ => None,
        },
    }
}
