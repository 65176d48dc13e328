//! A directory of keys, and what a person's hands do to them.

use std::fs::{self, DirBuilder, File};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::fault::Faults;
use crate::state::State;
use crate::store::{self, Held, KEYS, PLUGGED, Store};
use crate::{Error, Fault, Interface, Key, Layout, Model, otp};

/// A directory of emulated keys. Any number of threads and processes may use it at once.
#[derive(Clone, Debug)]
pub struct Tray {
    path: PathBuf,
}

impl Tray {
    /// The most keys that one call makes.
    pub const MAX_KEYS: u32 = 100_000;

    /// Makes a tray of `count` keys, plugged in and as the factory ships them: slot 1 taken, slot 2
    /// empty, no PIN. `path` must be new or an empty directory.
    pub fn create(
        path: impl Into<PathBuf>,
        model: Model,
        first_serial: u32,
        count: u32,
    ) -> Result<Self, Error> {
        let path = path.into();
        serial_range(first_serial, count)?;
        if path.exists() && !fs::read_dir(&path).is_ok_and(|mut names| names.next().is_none()) {
            return Err(Error::Exists { path });
        }
        for part in [KEYS, PLUGGED] {
            DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(path.join(part))
                .map_err(Error::io(&path))?;
        }
        let tray = Self { path };
        tray.add(model, first_serial, count)?;
        let manifest = tray.path.join(MANIFEST);
        store::write_private(&manifest, b"{\"format\": 1}\n").map_err(Error::io(&manifest))?;
        Ok(tray)
    }

    /// Opens a tray that [`Tray::create`] made.
    pub fn open(path: impl Into<PathBuf>) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Manifest {
            format: u64,
        }
        let path = path.into();
        let manifest = path.join(MANIFEST);
        let file = File::open(&manifest).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Error::NoTray { path: path.clone() },
            _ => Error::io(&manifest)(error),
        })?;
        match store::read_json(&file, &manifest)? {
            Manifest { format: 1 } => Ok(Self { path }),
            Manifest { format } => Err(Error::Newer { path, format }),
        }
    }

    /// The tray whose keys [`Tray::run`] shows to this process, if it does.
    pub fn shown() -> Option<PathBuf> {
        std::env::var_os(SHOWN).map(PathBuf::from)
    }

    /// The tray's directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Adds `count` new keys, plugged in. If one of the serials is taken, none is added.
    pub fn add(&self, model: Model, first_serial: u32, count: u32) -> Result<(), Error> {
        let mut serials = serial_range(first_serial, count)?;
        let taken = |serial: &u32| store::key_path(&self.path, *serial).exists();
        if let Some(serial) = serials.clone().find(taken) {
            return Err(Error::Duplicate { serial });
        }
        serials.try_for_each(|serial| Store::create(&self.path, &State::new(model, serial)))
    }

    /// The serials of all keys, plugged in or not, in order.
    pub fn serials(&self) -> Result<Vec<u32>, Error> {
        self.names(KEYS, |name| name.strip_suffix(".json")?.parse().ok())
    }

    /// The keys that are plugged in, by serial. This costs one directory listing.
    pub fn plugged(&self) -> Result<Vec<Insertion>, Error> {
        self.names(PLUGGED, Insertion::parse)
    }

    /// Plugs a key into USB. One that is there already stays as it is.
    pub fn plug(&self, serial: u32) -> Result<(), Error> {
        self.place(serial, false)
    }

    /// Lays a key on an NFC reader, where it takes APDUs only.
    pub fn plug_nfc(&self, serial: u32) -> Result<(), Error> {
        self.place(serial, true)
    }

    /// Pulls a key out, which ends every connection to it.
    pub fn unplug(&self, serial: u32) -> Result<(), Error> {
        self.update(serial, |held| {
            held.plugged = false;
            Ok(())
        })
    }

    /// Pulls a key out and puts it back the same way: into USB, or on its reader.
    pub fn replug(&self, serial: u32) -> Result<(), Error> {
        self.update(serial, |held| {
            held.state.power_up(held.state.nfc);
            held.plugged = true;
            Ok(())
        })
    }

    /// Touches a key for slot 1 or 2, and returns what a US keyboard layout makes of its
    /// keystrokes. That ends in `\n` if the slot presses Enter.
    pub fn touch(&self, serial: u32, slot: u8) -> Result<String, Error> {
        self.touch_with_layout(serial, slot, Layout::Us)
    }

    /// As [`Tray::touch`], on a computer that is set to `layout`.
    pub fn touch_with_layout(
        &self,
        serial: u32,
        slot: u8,
        layout: Layout,
    ) -> Result<String, Error> {
        self.update(serial, |held| {
            held.require(Interface::Otp)?;
            otp::touch(&mut held.state, slot, layout).ok_or(Error::Silent { serial, slot })
        })
    }

    /// Gives the touch that a request awaits under [`Fault::ManualTouch`]. Nothing is typed.
    pub fn press(&self, serial: u32) -> Result<(), Error> {
        self.update(serial, |held| {
            if !held.plugged {
                return Err(Error::Unplugged { serial });
            }
            held.state.presses = held.state.presses.wrapping_add(1);
            Ok(())
        })
    }

    /// Adds `fault` to those in force on a key.
    pub fn inject(&self, serial: u32, fault: Fault) -> Result<(), Error> {
        self.update(serial, |held| {
            let model = held.state.model;
            if fault == Fault::RestrictNfc && !model.can_restrict_nfc() {
                return Err(Error::NoRestriction { serial, model });
            }
            held.state.inject(fault);
            Ok(())
        })
    }

    /// Ends all of a key's faults.
    pub fn clear_faults(&self, serial: u32) -> Result<(), Error> {
        self.update(serial, |held| {
            held.state.faults = Faults::default();
            held.state.usb_off = 0;
            held.state.nfc_restricted = false;
            Ok(())
        })
    }

    /// Connects to a key that is plugged in. The connection ends when the key is pulled.
    pub fn connect(&self, serial: u32) -> Result<Key, Error> {
        Key::connect(Store::open(&self.path, serial)?)
    }

    fn place(&self, serial: u32, nfc: bool) -> Result<(), Error> {
        self.update(serial, |held| {
            let model = held.state.model;
            if nfc && !model.has_nfc() {
                return Err(Error::NoNfc { serial, model });
            }
            if !held.plugged || held.state.nfc != nfc {
                held.state.power_up(nfc);
                held.plugged = true;
            }
            Ok(())
        })
    }

    fn update<T>(
        &self,
        serial: u32,
        change: impl FnOnce(&mut Held) -> Result<T, Error>,
    ) -> Result<T, Error> {
        Store::open(&self.path, serial)?.update(change)
    }

    fn names<T: Ord>(&self, part: &str, parse: fn(&str) -> Option<T>) -> Result<Vec<T>, Error> {
        let path = self.path.join(part);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.map_err(Error::io(&path))?,
        };
        let mut found = Vec::new();
        for entry in entries {
            let name = entry.map_err(Error::io(&path))?.file_name();
            found.extend(name.to_str().and_then(parse));
        }
        found.sort_unstable();
        Ok(found)
    }
}

/// One stay of a key in a port. Plugging the key in again makes another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub struct Insertion {
    /// The key's number in the tray.
    pub serial: u32,
    /// Tells this stay from the key's others.
    pub id: u64,
    /// Whether the key lies on an NFC reader.
    pub nfc: bool,
}

impl Insertion {
    pub(crate) fn file_name(&self) -> String {
        let transport = if self.nfc { "nfc" } else { "usb" };
        format!("{}.{}.{transport}", self.serial, self.id)
    }

    fn parse(name: &str) -> Option<Self> {
        let mut parts = name.splitn(3, '.');
        Some(Self {
            serial: parts.next()?.parse().ok()?,
            id: parts.next()?.parse().ok()?,
            nfc: match parts.next()? {
                "nfc" => true,
                "usb" => false,
                _ => return None,
            },
        })
    }
}

impl Held {
    pub(crate) fn require(&self, interface: Interface) -> Result<(), Error> {
        let serial = self.state.serial;
        if !self.plugged {
            return Err(Error::Unplugged { serial });
        }
        if !self.state.shows(interface) {
            return Err(Error::NoInterface { serial, interface });
        }
        Ok(())
    }
}

fn serial_range(first: u32, count: u32) -> Result<std::ops::RangeInclusive<u32>, Error> {
    let fits = first > 0 && (1..=Tray::MAX_KEYS).contains(&count);
    match fits.then(|| first.checked_add(count - 1)).flatten() {
        Some(last) => Ok(first..=last),
        None => Err(Error::Range { first, count }),
    }
}

const MANIFEST: &str = "tray.json";
/// The variable in which [`Tray::run`] names the tray.
pub(crate) const SHOWN: &str = "KEYRIG_SHOWN_TRAY";
