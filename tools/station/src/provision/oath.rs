//! The OATH application: its entries and its password.

use std::num::NonZeroU32;

use jiff::Timestamp;
use keyrig_device::{self as device, Oath, OathEntry, OathListing, match_token};
use keyrig_token::{Digits, Generator, Kind, Secret, SecretText, Token};

use super::proof::identify;
use super::{Failure, Finding, Provision, ProvisionError, Reach, Request, SeedCopy};
use crate::job::Change;
use crate::{Place, Stored};

impl Provision<'_> {
    /// The entries. The job forgets those that the key no longer has.
    pub fn entries(&self) -> Result<Vec<OathListing>, ProvisionError> {
        let entries = self.oath()?.list()?;
        let mut gone = self.oath_places()?;
        gone.retain(|place| match place {
            Place::Oath(name) => !entries.iter().any(|entry| entry.name == *name),
            _ => false,
        });
        self.with_job(|job, serial| job.seen_empty(serial, &gone))?;
        Ok(entries)
    }

    /// Fails unless the key has the entry `name`.
    pub fn require_entry(&self, name: &str) -> Result<(), ProvisionError> {
        let (key, name) = (self.key.to_string(), name.to_owned());
        match self.entries()?.iter().any(|entry| entry.name == name) {
            true => Ok(()),
            false => Err(device::Error::NoEntry { key, name })?,
        }
    }

    /// Adds `token` for `account`, and returns it as stored, with the entry's name.
    ///
    /// Only a code can tell two entries of one name apart. So an old one is deleted first: then
    /// the name can only mean this write.
    pub fn add_entry(
        &self,
        (account, token): (&str, Token),
        (touch, overwrite): (bool, bool),
        copy: Option<SeedCopy>,
    ) -> Result<(Token, String), ProvisionError> {
        let entry = OathEntry::new(account, &token)?.with_touch(touch);
        let name = entry.name();
        self.oath()?.check(&entry, overwrite)?;
        let taken = overwrite && self.entries()?.iter().any(|old| old.name == name);
        let token = self.write_seed((Place::Oath(name.clone()), None), token, copy, |seed| {
            if taken {
                self.wipe_entry(&name, seed).map_err(Failure::before)?;
            }
            Ok(self.oath()?.add(&entry)?)
        })?;
        Ok((token, name))
    }

    /// The code of the entry `name` at `unix_time`. If it is that of a seed of the job's, the job
    /// is sure of that seed, and has its counter.
    pub fn entry_code(&self, name: &str, unix_time: u64) -> Result<String, ProvisionError> {
        self.require_entry(name)?;
        let code = self.calculate(name, unix_time)?;
        for seed in self.candidates(&Place::Oath(name.into()))? {
            let found = (seed.token.as_ref()).and_then(|token| match_token(token, &code, WINDOW));
            if found.is_some() || is_totp_code(&seed, unix_time, &code) {
                self.with_job(|job, _| job.seen(&seed, found.map(|found| found.next_counter)))?;
                break;
            }
        }
        Ok(code)
    }

    /// Destroys the entry `name`.
    pub fn delete_entry(&self, name: &str) -> Result<(), ProvisionError> {
        self.require_entry(name)?;
        Ok(self.wipe_entry(name, None)?)
    }

    /// Sets or changes the password, or with `None` removes it.
    pub fn set_oath_password(&self, new: Option<&SecretText>) -> Result<(), ProvisionError> {
        // This settles an earlier change, before another is announced.
        self.oath()?;
        let secret = new.map(Secret::from);
        let change = match &secret {
            Some(secret) => Change::Value(Place::OathPassword, secret),
            None => Change::Wipe {
                places: &[Place::OathPassword],
                but: None,
            },
        };
        Ok(self.attempt(change, |_| {
            self.unlocked()?.0.set_password(new)?;
            let mut oath = self.key.oath().map_err(Failure::after)?;
            let kept = match (oath.is_locked(), new.map(|new| oath.unlock(new))) {
                (_, Some(Err(device::Error::WrongOathPassword { .. }))) => false,
                (_, Some(Err(error))) => return Err(Failure::after(error)),
                (locked, _) => locked == new.is_some(),
            };
            Ok(kept.then_some(()).ok_or(self.lost("the OATH password"))?)
        })?)
    }

    /// Destroys every entry, and the password.
    pub fn reset_oath(&self) -> Result<(), ProvisionError> {
        let places = &self.oath_places()?;
        Ok(self.attempt(Change::Wipe { places, but: None }, |_| {
            self.key.oath().map_err(Failure::before)?.reset()?;
            let mut oath = self.key.oath().map_err(Failure::after)?;
            let blank = !oath.is_locked() && oath.list().map_err(Failure::after)?.is_empty();
            Ok(blank.then_some(()).ok_or(self.lost("the OATH reset"))?)
        })?)
    }

    /// Takes a code of the entry `name`, to learn whether it holds a seed of the job's.
    pub(crate) fn check_entry(&self, name: &str, reach: Reach) -> Result<Finding, ProvisionError> {
        let Some(entry) = self.entries()?.into_iter().find(|entry| entry.name == name) else {
            return Ok(Finding::Empty);
        };
        let seeds = self.candidates(&Place::Oath(name.into()))?;
        let now = Timestamp::now().as_second().unsigned_abs();
        let found = match entry.period {
            _ if seeds.is_empty() => Err(Finding::Unknown),
            Some(_) => {
                let code = self.calculate(name, now)?;
                let seed = seeds.iter().find(|seed| is_totp_code(seed, now, &code));
                seed.map(|seed| (seed, None)).ok_or(Finding::Foreign)
            }
            None => identify(&seeds, reach, |_| self.calculate(name, now).map(Some))?
                .map(|(seed, found)| (seed, Some(found.next_counter))),
        };
        match found {
            Ok((seed, counter)) => self.with_job(|job, _| job.seen(seed, counter))?,
            Err(finding) => return Ok(finding),
        }
        Ok(Finding::Ours(None))
    }

    fn calculate(&self, name: &str, unix_time: u64) -> Result<String, ProvisionError> {
        let mut oath = self.oath()?;
        if oath.needs_touch(name)? != Some(false) {
            self.operator.ask(&self.key, Request::TouchForCode);
        }
        Ok(self.until_touched(|| oath.code(name, unix_time))?)
    }

    fn wipe_entry(&self, name: &str, but: Option<&Stored>) -> Result<(), Failure> {
        let places = &[Place::Oath(name.into())];
        self.attempt(Change::Wipe { places, but }, |_| {
            let mut oath = self.oath()?;
            oath.delete(name)?;
            let left = oath.list().map_err(Failure::after)?;
            match left.iter().any(|entry| entry.name == name) {
                true => Err(self.lost(format!("the deletion of {name}")))?,
                false => Ok(()),
            }
        })
    }

    fn oath_places(&self) -> Result<Vec<Place>, ProvisionError> {
        let mut places = self.with_job(|job, serial| job.journal().places(serial))?;
        places.retain(|place| matches!(place, Place::Oath(_) | Place::OathPassword));
        Ok(places)
    }

    /// A new connection, unlocked. The job learns which password that took.
    fn oath(&self) -> Result<Oath, Failure> {
        let (oath, password) = self.unlocked()?;
        let place = [Place::OathPassword];
        let told = self.with_job(|job, serial| match &password {
            Unlocked::Open => job.seen_empty(serial, &place),
            Unlocked::By(stored) if job.doubts(serial)?.contains(&place[0]) => {
                job.seen(stored, None)
            }
            Unlocked::By(_) | Unlocked::ByGiven => Ok(()),
        });
        told.map_err(Failure::before)?;
        Ok(oath)
    }

    /// A key does not count wrong passwords, so each of the job's can be tried.
    fn unlocked(&self) -> Result<(Oath, Unlocked), Failure> {
        let mut oath = self.key.oath().map_err(Failure::before)?;
        if !oath.is_locked() {
            return Ok((oath, Unlocked::Open));
        }
        if let Some(given) = &self.oath_password {
            oath.unlock(given).map_err(Failure::before)?;
            return Ok((oath, Unlocked::ByGiven));
        }
        for stored in (self.candidates(&Place::OathPassword)).map_err(Failure::before)? {
            match stored.text().map(|password| oath.unlock(&password)) {
                Some(Ok(())) => return Ok((oath, Unlocked::By(stored.into()))),
                Some(Err(device::Error::WrongOathPassword { .. })) | None => {}
                Some(Err(error)) => return Err(Failure::before(error)),
            }
        }
        let key = self.key.to_string();
        Err(Failure::before(device::Error::OathLocked { key }))
    }
}

enum Unlocked {
    Open,
    ByGiven,
    By(Box<Stored>),
}

fn is_totp_code(seed: &Stored, unix_time: u64, code: &str) -> bool {
    let own = seed.token.as_ref().and_then(|token| {
        let Kind::Totp { period, .. } = token.kind else {
            return None;
        };
        let digits = Digits::new(token.digits.unwrap_or(6))?;
        let codes = Generator::new(&seed.value, token.suite.hash()?, digits);
        Some(codes.totp(unix_time, NonZeroU32::new(period.unwrap_or(30))?))
    });
    own.is_some_and(|own| own == code)
}

/// How far one code may move the job's counter.
const WINDOW: u64 = 25;
