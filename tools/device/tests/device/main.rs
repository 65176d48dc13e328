//! The host's side against the emulator.

#![allow(clippy::unwrap_used, reason = "a test's helpers may panic too")]

mod bus;
mod fido;
mod nfc;
mod oath;
mod rules;
mod selftest;
mod slots;

use keyrig_device::{Bus, Key, Pin};
use keyrig_emulator::{Fault, Model, Tray};
use keyrig_token::{Secret, SecretText};
use tempfile::TempDir;

const SERIAL: u32 = 20_000_001;

/// A tray with one key.
struct Bench {
    tray: Tray,
    bus: Bus,
    _dir: TempDir,
}

impl Bench {
    fn new(model: Model) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let tray = Tray::create(dir.path().join("tray"), model, SERIAL, 1).unwrap();
        Self {
            bus: Bus::tray(tray.clone()),
            tray,
            _dir: dir,
        }
    }

    fn key(&self) -> Key {
        self.bus.open(&self.bus.ports().unwrap()[0]).unwrap()
    }

    fn inject(&self, fault: Fault) {
        self.tray.inject(SERIAL, fault).unwrap();
    }

    fn replug(&self) {
        self.tray.unplug(SERIAL).unwrap();
        self.tray.plug(SERIAL).unwrap();
    }
}

fn text(text: &str) -> SecretText {
    SecretText::new(text.into())
}

fn pin(digits: &str) -> Pin {
    Pin::new(&text(digits)).unwrap()
}

fn rfc_secret() -> Secret {
    Secret::new(b"12345678901234567890".into())
}

/// Asserts that `$result` is the error `$pattern`.
macro_rules! assert_fails {
    ($result:expr, $pattern:pat $(if $guard:expr)?) => {
        match $result.map(drop) {
            Err($pattern) $(if $guard)? => {}
            other => panic!("expected {}, got {other:?}", stringify!($pattern)),
        }
    };
}
use assert_fails;
