//! The key's side of the wire, driven by bare bytes.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod card;
mod ctaphid;
mod tray;
mod vectors;

use data_encoding::HEXLOWER;
use keyrig_emulator::{Key, Model, Tray};
use tempfile::TempDir;

/// A tray whose only key has serial 1, and a connection to that key.
fn one_key(model: Model) -> (Tray, Key, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let tray = Tray::create(dir.path(), model, 1, 1).unwrap();
    let key = tray.connect(1).unwrap();
    (tray, key, dir)
}

fn hex(text: &str) -> Vec<u8> {
    HEXLOWER.decode(text.replace(' ', "").as_bytes()).unwrap()
}
