//! One emulated key in a tray of its own, and the hands of a person.

use std::fs;

use keyrig_emulator::{Fault, Key, Model, Tray};
use tempfile::TempDir;

pub const SERIAL: u32 = 1;

pub struct Rig {
    pub tray: Tray,
    pub key: Key,
    _folder: TempDir,
}

impl Rig {
    /// The low three bits of `settings` and the highest choose the model, and the fourth chooses NFC.
    pub fn new(settings: u8) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let model = Model::ALL[usize::from(settings & 7 | settings >> 7 << 3) % Model::ALL.len()];
        let tray = Tray::create(folder.path(), model, SERIAL, 1).unwrap();
        if settings & 8 != 0 {
            // A model without NFC stays in its port.
            let _ = tray.plug_nfc(SERIAL);
        }
        Self {
            key: tray.connect(SERIAL).unwrap(),
            tray,
            _folder: folder,
        }
    }

    /// Presses or replugs the key, or gives it a fault. `Fault::SlowSwitch` would only sleep.
    pub fn handle(&mut self, how: u8) {
        let tray = &self.tray;
        let done = match how % 9 {
            0 => tray.clear_faults(SERIAL),
            1 => tray.inject(SERIAL, Fault::LoseWrite),
            2 => tray.inject(SERIAL, Fault::NoTouch),
            3 => tray.inject(SERIAL, Fault::ManualTouch),
            4 => tray.inject(SERIAL, Fault::WrongAccessCode),
            5 => tray.inject(SERIAL, Fault::Full),
            6 => tray.inject(SERIAL, Fault::SkipFirstCode),
            7 => tray.press(SERIAL),
            _ => return self.replug(),
        };
        done.unwrap();
    }

    /// Plugs the key into USB anew, which loads what it has stored.
    pub fn replug(&mut self) {
        self.tray.unplug(SERIAL).unwrap();
        self.tray.plug(SERIAL).unwrap();
        self.key = self.tray.connect(SERIAL).unwrap();
    }

    /// The key's file.
    pub fn stored(&self) -> Vec<u8> {
        fs::read(self.tray.path().join(format!("keys/{SERIAL}.json"))).unwrap()
    }

    /// The key's file, parsed.
    pub fn state(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stored()).unwrap()
    }
}
