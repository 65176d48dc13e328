//! The OATH entry, checked by a code that the key calculates.

use keyrig_device::{Key, OathEntry};

use super::Step;
use super::bench::Bench;
use super::error::Trouble;
use crate::Place;
use crate::profile::Oath;
use crate::provision::{Finding, Reach};

pub(super) fn inspect(key: &Key, wanted: &Oath, resets: bool) -> Result<(), Trouble> {
    // The user is not known yet, so a conflict of names shows only later.
    let entry = OathEntry::new("user", &wanted.token())?.with_touch(wanted.touch);
    let mut oath = key.oath()?;
    match resets && oath.is_locked() {
        true => Ok(()),
        false => Ok(oath.check(&entry, true)?),
    }
}

impl Bench<'_> {
    pub(super) fn write_oath(&mut self, wanted: &Oath) -> Result<(), Trouble> {
        self.tell(Step::Oath);
        let name = wanted.name(&self.row.user);
        let place = Place::Oath(name.clone());
        if self.earlier.contains(&place) {
            match self.key.check_entry(&name, Reach::Far)? {
                Finding::Ours(_) => return Ok(()),
                Finding::Empty => {}
                Finding::Foreign | Finding::Unknown => {
                    if !self.was_handed_on {
                        self.key.disown(&place)?;
                    }
                    return Err(Trouble::Foreign { place });
                }
            }
        }
        let entry = (wanted.account(&self.row.user), wanted.token());
        self.key.add_entry(entry, (wanted.touch, false), None)?;
        self.written.push(place);
        match self.key.check_entry(&name, Reach::Near)? {
            Finding::Ours(_) => Ok(()),
            Finding::Empty | Finding::Foreign | Finding::Unknown => Err(Trouble::WrongCode),
        }
    }
}
