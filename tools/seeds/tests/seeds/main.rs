//! The library's public behaviour.
#![allow(clippy::unwrap_used, reason = "a helper that fails is a failed test")]

mod check;
mod columns;
mod guesses;
mod properties;
mod pskc;
mod pskc_faults;
mod rows;

use std::io::Cursor;
use std::path::Path;

use keyrig_seeds::{Entry, Notice, ReadOptions, Reader};
use keyrig_token::{Problem, Secret};

/// The secret of RFC 4226, which the first token of every fixture has.
const SECRET: &str = "3132333435363738393031323334353637383930";

fn fixture(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures/seeds");
    std::fs::read_to_string(folder.join(name)).unwrap()
}

/// A fixture with the first `from` changed.
#[track_caller]
fn edited(name: &str, from: &str, to: &str) -> String {
    let text = fixture(name);
    assert!(text.contains(from), "no {from:?} in {name}");
    text.replacen(from, to, 1)
}

/// Options with the fixtures' key and passphrase, and whatever `change` adds.
fn options(change: impl FnOnce(&mut ReadOptions)) -> ReadOptions {
    let mut options = ReadOptions {
        key: Some(Secret::new((0..16).collect())),
        passphrase: Some(Secret::new(b"example".to_vec())),
        ..ReadOptions::default()
    };
    change(&mut options);
    options
}

fn read_with(
    bytes: impl AsRef<[u8]>,
    options: ReadOptions,
) -> Result<(Vec<Entry>, Vec<Notice>), Problem> {
    let mut reader = Reader::new("f", Cursor::new(bytes.as_ref().to_vec()), options)?;
    let entries = reader.by_ref().collect::<Result<_, _>>()?;
    Ok((entries, reader.notices().to_vec()))
}

#[track_caller]
fn read(bytes: impl AsRef<[u8]>) -> Vec<Entry> {
    read_with(bytes, options(|_| {})).unwrap().0
}

#[track_caller]
fn fault(bytes: impl AsRef<[u8]>) -> String {
    read_with(bytes, options(|_| {})).unwrap_err().cause
}

fn hex(entry: &Entry) -> String {
    entry
        .token
        .secret
        .as_ref()
        .unwrap()
        .to_hex()
        .expose()
        .into()
}

fn tokens(entries: Vec<Entry>) -> Vec<keyrig_token::Token> {
    entries.into_iter().map(|entry| entry.token).collect()
}
