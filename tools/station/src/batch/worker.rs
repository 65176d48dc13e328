//! One key's way through the station: inspect it, give it a row, write it, check it.

use std::thread;
use std::time::Duration;

use keyrig_device::{Application, Interface, Key, Port};
use keyrig_token::{Advice, Class, Token};

use super::error::Trouble;
use super::turns::Turn;
use super::{Desk, KeyProgress, Run, Step, hotp, lock, oath, passkey};
use crate::{Job, JobError, Place, Row, RowState, recycle};

/// How work on a port ended.
pub(super) struct Ending {
    pub key: KeyProgress,
    /// Another worker still had the same key, from before it was plugged in again.
    pub again: bool,
}

impl Run<'_> {
    /// Does all there is to do for the key in `port`. Only trouble with the job is an error.
    pub(super) fn work(&self, port: &Port, turn: Turn) -> Result<Ending, JobError> {
        let mut key = KeyProgress {
            port: port.to_string(),
            serial: None,
            user: None,
            step: Step::Inspecting,
            reason: None,
        };
        match self.attend(port, turn, &mut key) {
            Ok(Some(step)) => key.step = step,
            Ok(None) => return Ok(Ending { key, again: true }),
            Err(Trouble::Job(error)) => return Err(error),
            Err(trouble) => {
                let reason = trouble.to_string();
                let state = key
                    .serial
                    .and_then(|s| Some(lock(&self.plan).row_of(s)?.state));
                key.step = match state {
                    None | Some(RowState::Waiting) => Step::SetAside,
                    Some(_) => Step::Failed,
                };
                if let (Some(job), Some(serial)) = (self.job, key.serial) {
                    job.set_aside(serial, &reason)?;
                }
                key.reason = Some(reason);
            }
        }
        self.tell(&key);
        Ok(Ending { key, again: false })
    }

    /// The step at which the key ends; `None` if it is in another worker's hands.
    fn attend(
        &self,
        port: &Port,
        turn: Turn,
        progress: &mut KeyProgress,
    ) -> Result<Option<Step>, Trouble> {
        let key = self.open(port)?;
        let serial = key.info().serial.ok_or(Trouble::NoSerial)?;
        progress.serial = Some(serial);
        let Some(_held) = Held::take(self, serial) else {
            return Ok(None);
        };
        let (own, free_row) = {
            let plan = lock(&self.plan);
            (plan.row_of(serial).cloned(), plan.has_free_row())
        };
        progress.user = own.as_ref().map(|row| row.user.clone());
        match own.map(|row| row.state) {
            Some(RowState::Done | RowState::Programmed) => return Ok(Some(Step::AlreadyDone)),
            None if !free_row => return Ok(Some(Step::Spare)),
            None | Some(RowState::Waiting) => {
                self.tell(progress);
                self.inspect(&key, serial)?;
            }
            // What is on a key that was begun may well be ours.
            Some(_) => {}
        }

        let Some(row) = turn.take(|| lock(&self.plan).take(serial).cloned()) else {
            return Ok(Some(Step::Spare));
        };
        progress.user = Some(row.user.clone());
        let Some(job) = self.job else {
            return Ok(Some(Step::Planned));
        };
        let bench = Bench {
            run: self,
            job,
            key: &key,
            serial,
            row: &row,
        };
        let (step, reason) = bench.finish()?;
        if lock(&self.plan).row_of(serial).is_none() {
            progress.user = None;
        }
        progress.reason = reason;
        Ok(Some(step))
    }

    fn open(&self, port: &Port) -> Result<Key, keyrig_device::Error> {
        // The interface that the inspection begins with.
        let first = match self.profile.passkey {
            Some(_) => Interface::Fido,
            None => Interface::Otp,
        };
        // A key that has only just come may still lack its nodes, or their permissions.
        for _ in 0..if self.batch.wait { 4 } else { 0 } {
            match self.batch.bus.open_by(port, first) {
                Err(error) if error.class() == Class::Missing => thread::sleep(SETTLE),
                result => return result,
            }
        }
        self.batch.bus.open_by(port, first)
    }

    /// Fails if the key does not suit the profile. Nothing is written.
    ///
    /// This goes through the interfaces backwards, so that writing begins where it ends.
    fn inspect(&self, key: &Key, serial: u32) -> Result<(), Trouble> {
        let profile = &self.profile;
        if let Some(journal) = self.journal
            && let Some(user) = journal.former_user(serial)?
        {
            return Err(Trouble::Former { user });
        }
        for (wanted, application) in [
            (profile.hotp.is_some(), Application::Otp),
            (profile.oath.is_some(), Application::Oath),
            (profile.passkey.is_some(), Application::Fido2),
        ] {
            if wanted {
                key.require(application)?;
            }
        }
        if let Some(wanted) = &profile.passkey {
            passkey::inspect(key, wanted)?;
        }
        if let Some(wanted) = &profile.oath {
            oath::inspect(key, wanted)?;
        }
        if let Some(wanted) = &profile.hotp {
            hotp::inspect(key, wanted)?;
        }
        Ok(())
    }
}

/// A key with its row, and the job that must know of every write beforehand.
pub(super) struct Bench<'a> {
    pub run: &'a Run<'a>,
    pub job: &'a Job,
    pub key: &'a Key,
    pub serial: u32,
    pub row: &'a Row,
}

impl Bench<'_> {
    pub fn tell(&self, step: Step) {
        self.run.tell(&KeyProgress {
            port: self.key.port().to_string(),
            serial: Some(self.serial),
            user: Some(self.row.user.clone()),
            step,
            reason: None,
        });
    }

    /// `token` as a new secret of this key and this user.
    pub fn stamp(&self, token: Token) -> Token {
        let mut token = self.key.info().stamp(token);
        token.user = Some(self.row.user.clone());
        token
    }

    /// Asks again while nobody touches the key. A key gives up after half a minute or less, which
    /// is too soon for one person with a full hub.
    pub fn until_touched<T>(
        &self,
        mut ask: impl FnMut() -> Result<T, keyrig_device::Error>,
    ) -> Result<T, keyrig_device::Error> {
        let batch = &self.run.batch;
        for _ in 0..if batch.wait { MORE_CHANCES } else { 0 } {
            match ask() {
                Err(keyrig_device::Error::NoTouch { .. })
                    if !batch.desk.is_some_and(Desk::is_stopping) => {}
                result => return result,
            }
        }
        ask()
    }

    /// Takes the row as far as it will go, and returns the last step with its reason.
    fn finish(&self) -> Result<(Step, Option<String>), JobError> {
        let Self { job, row, .. } = *self;
        let done = job.begin(row, &self.key.info().model)?;
        lock(&self.run.plan).set_state(self.serial, RowState::Started);
        let trouble = match self.write(&done) {
            Ok(()) => {
                if self.run.registrar.is_some() {
                    self.run.settle(job, row, RowState::Programmed, None)?;
                    self.tell(Step::Registering);
                }
                return Ok(match self.run.register(job, row, false)? {
                    None => (Step::Done, None),
                    reason => (Step::Programmed, reason),
                });
            }
            Err(Trouble::Job(error)) => return Err(error),
            Err(trouble) => trouble,
        };

        if trouble.is_lasting() {
            self.take_back()?;
        }
        let reason = trouble.to_string();
        if !job.is_untouched(row)? {
            self.run.settle(job, row, RowState::Failed, Some(&reason))?;
            return Ok((Step::Failed, Some(reason)));
        }
        // The plan stays locked until the job agrees, so that no other key takes the row sooner.
        let mut plan = lock(&self.run.plan);
        if let Some(waiting) = plan.give_back(self.serial) {
            job.give_back(waiting)?;
        }
        drop(plan);
        job.set_aside(self.serial, &reason)?;
        Ok((Step::SetAside, Some(reason)))
    }

    fn write(&self, done: &[String]) -> Result<(), Trouble> {
        let profile = &self.run.profile;
        let due = |step: &str| !done.iter().any(|done| done == step);
        if let Some(wanted) = profile.hotp.as_ref().filter(|_| due(hotp::STEP)) {
            hotp::write(self, wanted)?;
        }
        if let Some(wanted) = profile.oath.as_ref().filter(|_| due(oath::STEP)) {
            oath::write(self, wanted)?;
        }
        if let Some(wanted) = &profile.passkey {
            if due(passkey::STEP) {
                passkey::write(self, wanted)?;
            }
            if wanted.force_pin_change {
                passkey::force_pin_change(self)?;
            }
        }
        Ok(())
    }

    /// Takes this row's seeds off a key that turned out not to suit, so that the row is free for
    /// another. A PIN cannot be taken off, so a key that has one keeps its row.
    fn take_back(&self) -> Result<(), JobError> {
        let mut ours = Vec::new();
        for place in self.job.journal().places(self.serial)? {
            if !self.job.staged_for(self.row, &place)?.is_empty() {
                ours.push(place);
            }
        }
        if ours.is_empty() || ours.contains(&Place::Pin) {
            return Ok(());
        }
        self.job.undo_steps(self.row)?;
        match recycle::wipe_seeds(self.job, self.key, self.serial, &ours) {
            Err(recycle::RecycleError::Job(error)) => Err(error),
            // What could not be wiped stays in the job, and keeps the row with the key.
            _ => Ok(()),
        }
    }
}

/// One worker's sole right to a serial.
struct Held<'a> {
    run: &'a Run<'a>,
    serial: u32,
}

impl<'a> Held<'a> {
    fn take(run: &'a Run<'a>, serial: u32) -> Option<Self> {
        if lock(&run.held).insert(serial) {
            return Some(Self { run, serial });
        }
        thread::sleep(SETTLE);
        None
    }
}

impl Drop for Held<'_> {
    fn drop(&mut self) {
        lock(&self.run.held).remove(&self.serial);
    }
}

const MORE_CHANCES: u32 = 20;
const SETTLE: Duration = Duration::from_millis(250);
