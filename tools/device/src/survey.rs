//! Everything that can be learnt about the keys on a bus without changing one.

use std::sync::Mutex;
use std::thread;

use crate::{Bus, Error, Info, Interface, Key, PinState, Port, Slot, Support};

/// What one port holds.
#[derive(Debug)]
#[non_exhaustive]
pub struct Survey {
    /// Where the key is.
    pub port: Port,
    /// What it is; `None` if it could not be read.
    pub info: Option<Info>,
    /// The interfaces that answered with this key's serial.
    pub interfaces: Vec<Interface>,
    /// Whether slots 1 and 2 are programmed.
    pub slots: Option<[bool; 2]>,
    /// The FIDO2 PIN.
    pub pin: Option<PinState>,
    /// Whether the OATH application has a password.
    pub oath_password: Option<bool>,
    /// Why something above is missing, unless the model simply lacks it.
    pub problems: Vec<Error>,
}

impl Bus {
    /// Reads every interface of every key, many keys at once. A key that cannot be read gets its
    /// own problems and hides no other.
    pub fn survey(&self) -> Result<Vec<Survey>, Error> {
        let mut found = self.survey_ports(self.ports()?);
        // A key whose HID nodes are closed to this user may still answer as a card.
        if found.iter().any(|survey| survey.info.is_none()) {
            let serial = |survey: &Survey| survey.info.as_ref()?.serial;
            let known: Vec<_> = found.iter().filter_map(serial).collect();
            let spares = self.survey_ports(self.0.spare_ports()).into_iter();
            found.extend(spares.filter(|s| serial(s).is_some_and(|n| !known.contains(&n))));
        }
        found.sort_by_cached_key(|survey| {
            let serial = survey.info.as_ref().and_then(|info| info.serial);
            (serial.is_none(), serial, survey.port.clone())
        });
        Ok(found)
    }

    fn survey_ports(&self, ports: Vec<Port>) -> Vec<Survey> {
        let begun = at_once(ports, |port| Survey::begin(self, port));
        // Looking for one key's card disturbs the others, so that waits until they are done with HID.
        at_once(
            begun.into_iter().flatten().collect(),
            |(mut survey, key)| {
                key.iter().for_each(|key| survey.read_card(key));
                survey
            },
        )
    }
}

/// Does `work` on each item, on many threads, in no order.
fn at_once<T: Send, U: Send>(items: Vec<T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    let workers = items.len().min(MAX_WORKERS);
    let queue = Mutex::new(items);
    let drain = || Vec::from_iter(std::iter::from_fn(|| queue.lock().ok()?.pop()).map(&work));
    thread::scope(|scope| {
        // This thread works too, so a limit on threads only makes it slower.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, drain).ok();
        let workers: Vec<_> = (1..workers).map_while(spawn).collect();
        let own = drain();
        let results = workers.into_iter().map(|worker| worker.join());
        results
            .flat_map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .chain(own)
            .collect()
    })
}

impl Survey {
    fn begin(bus: &Bus, port: Port) -> Option<(Self, Option<Key>)> {
        let opened = bus.open(&port);
        let mut survey = Self {
            port,
            info: None,
            interfaces: Vec::new(),
            slots: None,
            pin: None,
            oath_password: None,
            problems: Vec::new(),
        };
        if let Err(Error::NotAKey { .. }) = opened {
            return None;
        }
        let key = survey.note(opened);
        key.iter().for_each(|key| survey.read_hid(key));
        Some((survey, key))
    }

    fn read_hid(&mut self, key: &Key) {
        let info = key.info();
        if info.otp != Support::Absent {
            let slots = key.slots();
            if let Some(slots) = self.note(slots) {
                self.interfaces.push(slots.interface());
                self.slots = Some([Slot::One, Slot::Two].map(|slot| slots.is_programmed(slot)));
            }
        }
        if info.fido2 != Support::Absent {
            let read = (key.fido()).and_then(|fido| Ok((fido.interface(), fido.info()?.pin)));
            let (interface, pin) = self.note(read).unzip();
            self.interfaces.extend(interface);
            self.pin = pin;
        } else if key.shows_u2f() {
            self.interfaces.push(Interface::Fido);
        }
    }

    fn read_card(&mut self, key: &Key) {
        let info = key.info();
        if info.oath != Support::Absent {
            self.oath_password = self.note(key.oath().map(|oath| oath.is_locked()));
            (self.interfaces).extend(self.oath_password.map(|_| Interface::Ccid));
        }
        self.interfaces.sort();
        self.interfaces.dedup();
        self.info = Some(info.clone());
    }

    fn note<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        result.map_err(|error| self.problems.push(error)).ok()
    }
}

const MAX_WORKERS: usize = 32;
