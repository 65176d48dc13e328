//! A key with its row: writes what the profile says, and decides what a failure leaves behind.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use keyrig_device::{self as device, Key, Sign, Slot, Support};
use keyrig_token::EMULATED;

use super::error::Trouble;
use super::{Desk, Run, Step, lock};
use crate::job::steps;
use crate::{
    Expected, Job, JobError, Keys, Operator, Place, Provision, ProvisionError, Request, Row,
    RowState, recycle,
};

pub(super) struct Bench<'a> {
    pub run: &'a Run<'a>,
    pub job: &'a Job,
    pub key: Provision<'a>,
    pub serial: u32,
    pub row: &'a Row,
    /// Where earlier attempts may have left something for the row.
    pub earlier: Vec<Place>,
    /// The seeds that this attempt has written.
    pub written: Vec<Place>,
    /// Whether the row has been finished before, so that its user may have had the key.
    pub was_handed_on: bool,
}

impl<'a> Bench<'a> {
    /// Ties the row to the key.
    pub fn begin(
        run: &'a Run<'a>,
        job: &'a Job,
        key: Provision<'a>,
        row: &'a Row,
    ) -> Result<Self, JobError> {
        let (earlier, was_handed_on) = match row.state {
            RowState::Waiting => (Vec::new(), false),
            _ => (job.places_of(row)?, job.journal().was_handed_on(row)?),
        };
        let (keys, mut model) = (Keys::of(key.key()), key.key().info().model.clone());
        if keys == Keys::Emulated {
            model += EMULATED;
        }
        job.begin(row, &model, keys)?;
        let serial = row.serial.unwrap_or_default();
        lock(&run.plan).set_state(serial, RowState::Started);
        Ok(Self {
            run,
            job,
            key,
            serial,
            row,
            earlier,
            written: Vec::new(),
            was_handed_on,
        })
    }

    pub fn tell(&self, step: Step) {
        self.run.tell_step(self.key.key(), step);
    }

    /// Takes the row as far as it will go, and returns the last step with its reason.
    pub fn finish(&mut self) -> Result<(Step, Option<String>), JobError> {
        match self.write() {
            Ok(parts) => self.deliver(&parts),
            Err(Trouble::Job(error)) => Err(error),
            Err(trouble) => self.give_up(&trouble),
        }
    }

    /// Returns the names of the parts that the key now has.
    fn write(&mut self) -> Result<Vec<&'static str>, Trouble> {
        let (profile, mut parts) = (&self.run.profile, Vec::new());
        if profile.reset && self.earlier.is_empty() && !self.was_handed_on {
            self.reset()?;
        }
        if let Some(wanted) = &profile.hotp {
            self.write_hotp(wanted)?;
            parts.push(steps::HOTP);
        }
        if let Some(wanted) = &profile.oath {
            self.write_oath(wanted)?;
            parts.push(steps::OATH);
        }
        if let Some(wanted) = &profile.passkey {
            self.write_passkey(wanted)?;
            parts.push(steps::PASSKEY);
        }
        if profile.restrict_nfc {
            self.key.key().restrict_nfc()?;
        }
        Ok(parts)
    }

    /// Clears a key that shows signs of use. Slot 1 is cleared only if the profile is to use it.
    fn reset(&mut self) -> Result<(), Trouble> {
        let signs = self.key.key().signs_of_use()?;
        if signs.is_empty() {
            return Ok(());
        }
        // Server-side passkeys leave no sign, so a used key may have some whatever it shows.
        let has_fido = self.key.key().info().fido2 == Support::On;
        if has_fido {
            self.key.key().check_reset()?;
        }
        self.tell(Step::Resetting);
        if signs.contains(&Sign::SlotTwo) {
            self.key.delete_slot(Slot::Two)?;
        }
        if signs.contains(&Sign::OathEntries) || signs.contains(&Sign::OathPassword) {
            self.key.reset_oath()?;
        }
        if has_fido {
            self.key.reset_fido()?;
        }
        Ok(self
            .job
            .record("reset", Some(self.serial), "as the profile says")?)
    }

    fn deliver(&self, parts: &[&str]) -> Result<(Step, Option<String>), JobError> {
        let state = match self.run.registrar {
            Some(_) => RowState::Programmed,
            None => RowState::Done,
        };
        self.job.finish(self.row, parts, state)?;
        lock(&self.run.plan).set_state(self.serial, state);
        if state == RowState::Done {
            return Ok((Step::Done, None));
        }
        self.tell(Step::Registering);
        Ok(match self.run.register(self.job, self.row, false)? {
            None => (Step::Done, None),
            reason => (Step::Programmed, reason),
        })
    }

    fn give_up(&self, trouble: &Trouble) -> Result<(Step, Option<String>), JobError> {
        let Self { job, row, .. } = *self;
        let stopped =
            trouble.is_want_of_a_hand() && self.run.batch.desk.is_some_and(Desk::is_stopping);
        let mut held = job.places_of(row)?;
        // A PIN cannot be taken off, so a key that has one keeps its row, unless it is no key to
        // trust. The job keeps that PIN.
        let untrusted = matches!(trouble, Trouble::Device(device::Error::Untrusted { .. }));
        let keeps = self.was_handed_on || held.contains(&Place::Pin) && !untrusted;
        if trouble.is_lasting() && !keeps {
            if let Err(ProvisionError::Job(error)) = recycle::wipe_seeds(&self.key, &self.written) {
                return Err(error);
            }
            // What could not be wiped stays in the job, and keeps the row with the key.
            held = job.places_of(row)?;
            held.retain(|place| *place != Place::Pin);
        }

        let reason = trouble.to_string();
        if keeps || !held.is_empty() {
            if stopped {
                return Ok((Step::Stopped, None));
            }
            self.run.settle(job, row, RowState::Failed, Some(&reason))?;
            let step = if trouble.is_not_ours() {
                Step::SetAside
            } else {
                Step::Failed
            };
            return Ok((step, Some(reason)));
        }
        // The plan stays locked until the job agrees, so that no other key takes the row sooner.
        let mut plan = lock(&self.run.plan);
        if let Some(waiting) = plan.give_back(self.serial) {
            job.give_back(waiting)?;
        }
        drop(plan);
        if stopped {
            return Ok((Step::Stopped, None));
        }
        job.set_aside(self.serial, &reason)?;
        Ok((Step::SetAside, Some(reason)))
    }
}

impl Operator for Run<'_> {
    fn ask(&self, key: &Key, request: Request) {
        let untouched = self.profile.oath.as_ref().is_some_and(|oath| !oath.touch);
        let step = match request {
            Request::Replug if key.emulate_replug().unwrap_or(false) => return,
            Request::Replug => Step::Replug,
            Request::TouchForCode if untouched => return,
            Request::TouchToCheck | Request::TouchForCode => Step::TouchToCheck,
            Request::TouchToEnroll => Step::TouchToEnroll,
            Request::TouchToReset => Step::TouchToReset,
            Request::HoldToReset => Step::HoldToReset,
        };
        self.tell_step(key, step);
    }

    fn typed(
        &self,
        key: &Key,
        slot: Slot,
        expected: &Expected,
    ) -> Result<Option<String>, device::Error> {
        let ask = || self.tell_step(key, Step::TypeCode);
        // Where the profile has keys type, a rehearsal lets its operator practise that.
        let by_hand = self.batch.desk.is_some() && self.profile.needs_typed_codes();
        if !by_hand && let Some(typed) = key.emulate_touch(slot)? {
            ask();
            return Ok(Some(typed));
        }
        let desk = self.batch.desk;
        Ok(desk.and_then(|desk| desk.await_code(key.port(), expected.clone(), ask)))
    }

    /// A key gives up after half a minute or less, which is too soon for one person with a full hub.
    fn tries_again(&self, tries: u32) -> bool {
        self.batch.wait && tries <= MORE_CHANCES && !self.batch.desk.is_some_and(Desk::is_stopping)
    }

    fn stop_flag(&self) -> Option<Arc<AtomicBool>> {
        self.batch.desk.map(Desk::stop_flag)
    }
}

const MORE_CHANCES: u32 = 20;
