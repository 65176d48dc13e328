//! The HOTP slot: its seed, its access code, and the typed code that proves them.

use keyrig_device::{self as device, Key, Layout, Slot, Slots};
use keyrig_token::Secret;

use super::Step;
use super::bench::Bench;
use super::error::Trouble;
use crate::profile::{Hotp, Keyboard};
use crate::provision::{Finding, Reach};
use crate::recycle::slot_of;
use crate::{NewCode, NewSlot, Place, Typing};

pub(super) fn inspect(
    key: &Key,
    slots: &Slots,
    wanted: &Hotp,
    resets: bool,
) -> Result<(), Trouble> {
    if wanted.verify && key.info().nfc {
        return Err(Trouble::NoKeyboard);
    }
    match slots.is_programmed(slot_of(wanted.slot)) && !wanted.overwrite && !resets {
        true => Err(Trouble::Occupied { slot: wanted.slot }),
        false => Ok(()),
    }
}

impl Bench<'_> {
    pub(super) fn write_hotp(&mut self, wanted: &Hotp) -> Result<(), Trouble> {
        self.tell(Step::Slot);
        let slot = slot_of(wanted.slot);
        let kept = self.kept_slot(wanted)?;
        if kept.is_none() {
            self.empty_slot(wanted)?;
        }
        if let Some(keyboard) = wanted.keyboard {
            self.key.set_layout(match keyboard {
                Keyboard::Us => Layout::Us,
                Keyboard::Azerty => Layout::Azerty,
            })?;
        }
        if kept.is_none() {
            let seed = Secret::random(device::Hotp::SECRET_LEN);
            let mut new = NewSlot::new(slot, seed, wanted.digits, wanted.counter.into())?;
            new.typing = Typing::of_profile(wanted);
            new.code = match wanted.access_code {
                true => NewCode::Generate,
                false => NewCode::Remove,
            };
            self.key.program_slot(new, None)?;
            self.written.push(Place::Slot(wanted.slot));
        }
        if !wanted.verify {
            return Ok(());
        }
        let finding = match kept {
            Some(finding) => finding,
            None => self.key.check_slot(slot, Reach::Near)?,
        };
        match finding {
            // A profile that names the users' keyboard need not be run on one.
            Finding::Ours(found) => match found.and_then(|found| found.garbled_by) {
                Some(layout) if wanted.keyboard.is_none() => Err(Trouble::Garbled { layout }),
                _ => Ok(()),
            },
            Finding::Unknown => Err(Trouble::NoCode),
            Finding::Empty | Finding::Foreign => Err(Trouble::WrongCode),
        }
    }

    /// What the key shows of a seed that an earlier attempt left on it, if there is one to keep.
    fn kept_slot(&self, wanted: &Hotp) -> Result<Option<Finding>, Trouble> {
        if self.earlier.is_empty() {
            return Ok(None);
        }
        self.key.settle_swap()?;
        let ours = self.job.places_of(self.row)?;
        let is_ours = |slot: &Slot| ours.contains(&Place::Slot(slot.number()));
        let usual = slot_of(wanted.slot);
        let Some(slot) = [usual, usual.other()].into_iter().find(is_ours) else {
            return Ok(None);
        };
        let place = Place::Slot(slot.number());
        let certain = !self.job.doubts(self.serial)?.contains(&place);
        match self.key.check_slot(slot, Reach::Far)? {
            Finding::Empty => Ok(None),
            Finding::Foreign => {
                if !self.was_handed_on {
                    self.key.disown(&place)?;
                }
                Err(Trouble::Foreign { place })
            }
            Finding::Unknown if self.run.batch.desk.is_some() && !self.key.key().info().nfc => {
                Err(Trouble::NoCode)
            }
            Finding::Unknown if !certain && wanted.overwrite => {
                self.key.delete_slot(slot)?;
                Ok(None)
            }
            Finding::Unknown if !certain => Err(Trouble::Unproven { slot }),
            finding => Ok(Some(finding)),
        }
    }

    /// The profile's leave to overwrite is for what the key came with, not for what it got since.
    fn empty_slot(&self, wanted: &Hotp) -> Result<(), Trouble> {
        let (slot, place) = (slot_of(wanted.slot), Place::Slot(wanted.slot));
        let may = wanted.overwrite || self.run.profile.reset;
        let fresh = self.row.state == crate::RowState::Waiting;
        if fresh && !may || !self.key.is_programmed(slot)? {
            return Ok(());
        }
        match self.job.has_used(self.row, &place)? {
            false if may => Ok(self.key.delete_slot(slot)?),
            false => Err(Trouble::Occupied { slot: wanted.slot }),
            true => Err(Trouble::Foreign { place }),
        }
    }
}
