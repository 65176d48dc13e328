//! The two slots: their seeds, their access codes and how they type.

use keyrig_device::{
    self as device, Access, AccessCode, Hotp, Layout, Match, Slot, Slots, match_token,
};
use keyrig_token::{Digits, Secret, Token};

use super::proof::identify;
use super::{Failure, Finding, Provision, ProvisionError, Reach, SeedCopy};
use crate::job::Change;
use crate::{JobError, Place, Stored, Typing};

/// What a slot is to get.
#[derive(Debug)]
pub struct NewSlot {
    slot: Slot,
    hotp: Hotp,
    token: Token,
    /// The user whom it is for. A key that has a row in the job is that row's user's.
    pub user: Option<String>,
    /// How it types. By default with Enter, and at full speed.
    pub typing: Typing,
    /// Its access code.
    pub code: NewCode,
    /// Whether to destroy what the slot holds.
    pub overwrite: bool,
}

impl NewSlot {
    /// A seed whose first code is that of `counter`.
    pub fn new(
        slot: Slot,
        seed: Secret,
        digits: Digits,
        counter: u64,
    ) -> Result<Self, device::Error> {
        Ok(Self {
            slot,
            hotp: Hotp::new(&seed, digits, counter)?,
            token: Token::hotp(seed, digits, counter),
            user: None,
            typing: Typing {
                enter: true,
                pacing_ms: 0,
            },
            code: NewCode::Keep,
            overwrite: false,
        })
    }

    /// Has the slot type a token identifier before each code.
    pub fn with_identifier(self, identifier: &str) -> Result<Self, device::Error> {
        let hotp = self.hotp.with_identifier(identifier)?;
        Ok(Self { hotp, ..self })
    }
}

/// The access code that a slot is to have after a write.
#[derive(Clone, Debug)]
pub enum NewCode {
    /// The one that it has, if any.
    Keep,
    /// One that the job derives, and so that any copy of the job can find again.
    Generate,
    /// This one.
    Set(AccessCode),
    /// None.
    Remove,
}

impl Provision<'_> {
    /// Whether the slot holds anything. If not, the job forgets what it had there.
    pub fn is_programmed(&self, slot: Slot) -> Result<bool, ProvisionError> {
        let state = self.slot_state()?;
        let programmed = state[usize::from(slot.number() - 1)];
        if !programmed {
            self.with_job(|job, serial| job.seen_empty(serial, &places(slot)))?;
        }
        Ok(programmed)
    }

    /// Fails unless the slot holds something.
    pub fn require_programmed(&self, slot: Slot) -> Result<(), ProvisionError> {
        let key = self.key.to_string();
        let programmed = self.is_programmed(slot)?.then_some(());
        Ok(programmed.ok_or(device::Error::Empty { key, slot })?)
    }

    /// Gives a slot a new seed, and returns its token.
    ///
    /// A key tells only whether a slot is empty. So one that is taken is emptied first: then
    /// "programmed" can only mean this write.
    pub fn program_slot(
        &self,
        new: NewSlot,
        copy: Option<SeedCopy>,
    ) -> Result<Token, ProvisionError> {
        let (slot, mut token) = (new.slot, new.token);
        let hotp = new.hotp.with_settings(new.typing.settings());
        token.user = new.user;
        self.require_settled_swap()?;
        let wipe = new.overwrite && self.is_programmed(slot)?;
        let code = self.next_code(slot, new.code)?;
        let place = (Place::Slot(slot.number()), Some(new.typing));
        self.write_seed(place, token, copy, |seed| {
            let wiped = wipe.then(|| self.wipe_slot(slot, seed)).transpose();
            let old = wiped.map_err(Failure::before)?.flatten();
            let access = Access {
                current: None,
                new: code.unwrap_or(old),
            };
            let write = |_: Option<&Stored>| Ok(self.slots()?.program(slot, &hotp, &access)?);
            let place = Place::AccessCode(slot.number());
            match &access.new {
                Some(code) => self.attempt(Change::Value(place, code.secret()), write),
                None => {
                    write(None)?;
                    Ok(self.with_job(|job, serial| job.seen_empty(serial, &[place]))?)
                }
            }
        })
    }

    /// Empties a slot.
    pub fn delete_slot(&self, slot: Slot) -> Result<(), ProvisionError> {
        self.require_settled_swap()?;
        self.require_programmed(slot)?;
        Ok(self.wipe_slot(slot, None).map(drop)?)
    }

    /// Changes how a slot types, or its access code. What is `None` stays as the job knows it.
    /// Returns how the slot types now.
    pub fn update_slot(
        &self,
        slot: Slot,
        (enter, pacing_ms): (Option<bool>, Option<u8>),
        code: NewCode,
    ) -> Result<Typing, ProvisionError> {
        self.require_settled_swap()?;
        self.require_programmed(slot)?;
        let known = self.with_job(|job, serial| job.typing(serial, slot.number()))?;
        let unknown = || ProvisionError::TypingUnknown {
            key: self.key.to_string(),
            slot,
        };
        let typing = Typing {
            enter: (enter.or(known.map(|known| known.enter))).ok_or_else(unknown)?,
            pacing_ms: (pacing_ms.or(known.map(|known| known.pacing_ms))).unwrap_or(0),
        };
        let update = |slots: &mut Slots, current: Option<&AccessCode>, new: Option<&AccessCode>| {
            let (current, new) = (current.cloned(), new.cloned());
            slots.update(slot, typing.settings(), &Access { current, new })
        };
        let new = match self.next_code(slot, code)? {
            Some(new) => new,
            None => self.with_codes(|slots, code| update(slots, code, code))?,
        };
        let place = [Place::AccessCode(slot.number())];
        let change = match &new {
            Some(code) => Change::Value(place[0].clone(), code.secret()),
            None => Change::Wipe {
                places: &place,
                but: None,
            },
        };
        self.attempt(change, |_| {
            self.with_codes(|slots, code| update(slots, code, new.as_ref()))?;
            // A key does not show its code, and a lost code is lost for good. So the old one is
            // forgotten only once the same update has gone through under the new.
            let mut slots = self.slots().map_err(Failure::after)?;
            update(&mut slots, new.as_ref(), new.as_ref()).map_err(|error| match error {
                device::Error::Refused { .. } => {
                    Failure::after(self.lost(format!("the new access code of slot {slot}")))
                }
                error => Failure::after(error),
            })
        })?;
        self.with_job(|job, serial| job.set_typing(serial, slot.number(), typing))?;
        Ok(typing)
    }

    /// Makes the whole key type for `layout`.
    pub fn set_layout(&self, layout: Layout) -> Result<(), ProvisionError> {
        self.with_codes(|slots, code| slots.set_layout(layout, code))?;
        Ok(())
    }

    /// Exchanges the two slots. `false` if the job is left unsure of that, for want of a typed code.
    pub fn swap_slots(&self) -> Result<bool, ProvisionError> {
        self.require_settled_swap()?;
        let mut seeds = self.candidates(&Place::Slot(1))?;
        seeds.extend(self.candidates(&Place::Slot(2))?);
        let mut acknowledged = false;
        let swapped = self.attempt(Change::Swap, |_| {
            let mut slots = self.slots()?;
            slots.swap()?;
            acknowledged = true;
            // Two slots that are both taken look the same either way round.
            let alike = slots.is_programmed(Slot::One) == slots.is_programmed(Slot::Two);
            match alike && !seeds.is_empty() {
                true => Err(Failure::after(self.lost("the swap"))),
                false => Ok(()),
            }
        });
        match swapped {
            Ok(()) => Ok(true),
            Err(failure) if !acknowledged || failure.error.device().is_none() => Err(failure.error),
            Err(failure) => match self.settle_swap()? {
                Some(false) => Err(failure.error),
                outcome => Ok(outcome.is_some()),
            },
        }
    }

    /// Whether the job has a seed that the slot may hold.
    pub fn knows_slot(&self, slot: Slot) -> Result<bool, ProvisionError> {
        Ok(!self.seeds_for(slot)?.is_empty())
    }

    /// Looks for a code that the slot has typed among the next `window` of each seed that it may
    /// hold. If there is one, the job is sure of that seed, and has its counter.
    pub fn verify_slot(
        &self,
        slot: Slot,
        typed: &str,
        window: u64,
    ) -> Result<Option<(Token, Match)>, ProvisionError> {
        for seed in self.seeds_for(slot)? {
            let Some(token) = seed.token.clone() else {
                continue;
            };
            if let Some(found) = match_token(&token, typed, window) {
                self.seen_in(slot, &seed, found)?;
                return Ok(Some((token, found)));
            }
        }
        Ok(None)
    }

    /// Has the slot type, to learn whether it holds a seed of the job's.
    pub(crate) fn check_slot(&self, slot: Slot, reach: Reach) -> Result<Finding, ProvisionError> {
        if !self.is_programmed(slot)? {
            return Ok(Finding::Empty);
        }
        let seeds = self.seeds_for(slot)?;
        let typed = |expected: &_| match self.key.info().nfc {
            true => Ok(None),
            false => Ok(self.operator.typed(&self.key, slot, expected)?),
        };
        Ok(match identify(&seeds, reach, typed)? {
            Ok((seed, found)) => {
                self.seen_in(slot, seed, found)?;
                Finding::Ours(Some(found))
            }
            Err(finding) => finding,
        })
    }

    /// Learns whether a swap that is in doubt took place; `None` if nothing tells, or none is.
    pub(crate) fn settle_swap(&self) -> Result<Option<bool>, ProvisionError> {
        let Some(from) = self.swapping()? else {
            return Ok(None);
        };
        for slot in [from.other(), from] {
            let seeds = self.candidates(&Place::Slot(from.number()))?;
            self.check_slot(slot, Reach::Far)?;
            if self.swapping()?.is_none() {
                let now = self.candidates(&Place::Slot(from.other().number()))?;
                return Ok(Some(
                    now.iter()
                        .any(|now| seeds.iter().any(|s| s.value == now.value)),
                ));
            }
        }
        Ok(None)
    }

    fn require_settled_swap(&self) -> Result<(), ProvisionError> {
        if self.swapping()?.is_none() || self.settle_swap()?.is_some() {
            return Ok(());
        }
        match (self.swapping()?, self.job) {
            (Some(slot), Some((job, serial))) => Err(JobError::Unconfirmed {
                path: job.journal().path().into(),
                serial,
                place: Some(Place::Slot(slot.number())),
            })?,
            _ => Ok(()),
        }
    }

    /// A slot whose seed may since have moved to the other.
    fn swapping(&self) -> Result<Option<Slot>, JobError> {
        let places = self.with_job(|job, serial| job.swapping(serial))?;
        let is_in = |slot: &Slot| places.contains(&Place::Slot(slot.number()));
        Ok([Slot::Two, Slot::One].into_iter().find(is_in))
    }

    /// Which slots are programmed. Unless both are, that also settles a swap.
    fn slot_state(&self) -> Result<[bool; 2], ProvisionError> {
        let slots = self.slots()?;
        let state = [Slot::One, Slot::Two].map(|slot| slots.is_programmed(slot));
        if let (Some(from), true) = (self.swapping()?, state != [true, true]) {
            self.with_job(|job, serial| job.seen_swap(serial, !slots.is_programmed(from)))?;
        }
        Ok(state)
    }

    fn seeds_for(&self, slot: Slot) -> Result<Vec<Stored>, JobError> {
        let mut seeds = self.candidates(&Place::Slot(slot.number()))?;
        if self.swapping()?.is_some() {
            seeds.extend(self.candidates(&Place::Slot(slot.other().number()))?);
        }
        Ok(seeds)
    }

    fn seen_in(&self, slot: Slot, seed: &Stored, found: Match) -> Result<(), JobError> {
        let place = Place::Slot(slot.number());
        if self.swapping()?.is_some() {
            self.with_job(|job, serial| job.seen_swap(serial, seed.place != place))?;
        }
        let mut seed = seed.clone();
        seed.place = place;
        self.with_job(|job, _| job.seen(&seed, Some(found.next_counter)))
    }

    /// Empties the slot, and returns the access code that it had. The job keeps the seed `but`.
    fn wipe_slot(&self, slot: Slot, but: Option<&Stored>) -> Result<Option<AccessCode>, Failure> {
        let places = &places(slot);
        self.attempt(Change::Wipe { places, but }, |_| {
            self.with_codes(|slots, code| slots.delete(slot, code))
        })
    }

    /// The code that `new` stands for, or none; `None` if the slot is to keep whatever it has.
    fn next_code(
        &self,
        slot: Slot,
        new: NewCode,
    ) -> Result<Option<Option<AccessCode>>, ProvisionError> {
        Ok(match new {
            NewCode::Keep => self.access_code.clone().map(Some),
            NewCode::Set(code) => Some(Some(code)),
            NewCode::Remove => Some(None),
            NewCode::Generate => {
                let held = self.candidates(&Place::AccessCode(slot.number()))?;
                let mut codes = self.with_job(|job, serial| job.access_codes(serial))?;
                codes.sort_by_key(|code| held.iter().any(|held| held.value == *code.secret()));
                let code = codes.into_iter().next();
                let what = "access code";
                Some(Some(code.ok_or(ProvisionError::NoJob { what })?))
            }
        })
    }

    /// Tries `write` with no access code, and then with each that the key may have, until it is not
    /// refused. Returns the one that served. A key does not count wrong codes.
    fn with_codes(
        &self,
        mut write: impl FnMut(&mut Slots, Option<&AccessCode>) -> Result<(), device::Error>,
    ) -> Result<Option<AccessCode>, Failure> {
        let mut slots = self.slots()?;
        // A slot with no code takes any, so only this order tells which it has.
        let refusal = match write(&mut slots, None) {
            Err(error) if error.may_need_access_code() => error,
            result => return Ok(result.map(|()| None)?),
        };
        for code in self.known_codes().map_err(Failure::before)? {
            match write(&mut slots, Some(&code)) {
                Err(error) if error.may_need_access_code() => {}
                result => return Ok(result.map(|()| Some(code))?),
            }
        }
        Err(refusal.into())
    }

    /// The one given, those stored, and those that a newer copy of the job may have set.
    fn known_codes(&self) -> Result<Vec<AccessCode>, JobError> {
        let mut codes = Vec::from_iter(self.access_code.clone());
        for slot in [2, 1] {
            let stored = self.candidates(&Place::AccessCode(slot))?.into_iter();
            codes.extend(stored.filter_map(|stored| AccessCode::new(stored.value).ok()));
        }
        for code in self.with_job(|job, serial| job.access_codes(serial))? {
            if !codes.contains(&code) {
                codes.push(code);
            }
        }
        Ok(codes)
    }

    /// A new connection, on which the serial and the slots are read again.
    fn slots(&self) -> Result<Slots, Failure> {
        let slots = match self.via {
            Some(interface) => self.key.slots_over(interface),
            None => self.key.slots(),
        };
        slots.map_err(Failure::before)
    }
}

fn places(slot: Slot) -> [Place; 2] {
    [Place::Slot(slot.number()), Place::AccessCode(slot.number())]
}
