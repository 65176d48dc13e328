//! Takes off a returned key all that the job put on it.

use std::path::PathBuf;
use std::time::Duration;

use keyrig_device::{self as device, AccessCode, Key, Slot};
use keyrig_directory::{self as directory, Directory, Fallback, Status};
use keyrig_token::{Advice, Class};

use crate::{Job, JobError, Place, Row, RowState};

impl Job {
    /// What the job has put on the key, and for whom. An error if it knows nothing of the key.
    pub fn holdings(&self, serial: u32) -> Result<Holdings, RecycleError> {
        let row = self.journal().row_of(serial)?;
        let row = row.filter(|row| row.state != RowState::Waiting);
        let places = self.journal().places(serial)?;
        if row.is_none() && places.is_empty() {
            let path = self.journal().path().into();
            return Err(RecycleError::Unknown { path, serial });
        }
        let registered = row.as_ref().map(|row| self.is_registered(row));
        Ok(Holdings {
            registered: registered.transpose()?.unwrap_or(false),
            row,
            places,
        })
    }

    /// Takes the key's tokens and passkeys out of the directory, so that nobody activates a key
    /// that is gone. If they were the user's last, a guard keeps the password alone from working.
    /// Returns what was done, and what that means for the user.
    pub fn withdraw(&self, serial: u32, from: &Directory) -> Result<Vec<String>, RecycleError> {
        let Holdings { row, places, .. } = self.holdings(serial)?;
        let Some(row) = row else {
            return Ok(Vec::new());
        };
        let account = match from.account(&row.user) {
            Err(directory::Error::NotFound { .. }) => return Ok(Vec::new()),
            account => account?,
        };
        let mut notes = Vec::new();
        let mut apply = |plan: directory::Plan| {
            from.apply(&plan)?;
            notes.extend(plan.steps().map(str::to_owned));
            notes.extend_from_slice(plan.warnings());
            Ok::<_, RecycleError>(self.record(
                "withdrawn",
                Some(serial),
                &plan.steps().collect::<Vec<_>>().join("; "),
            )?)
        };
        // What was revoked stays, since that is what keeps an old export from bringing it back.
        let ours = self.token_ids_of(&row)?;
        for token in &account.tokens {
            if ours.contains(&token.id) && token.status != Status::Revoked {
                apply(from.plan_delete(&token.id, Fallback::Guard)?)?;
            }
        }
        for passkey in account
            .passkeys
            .iter()
            .filter(|_| places.contains(&Place::Pin))
        {
            if passkey.serial == Some(serial.to_string()) && passkey.status != Status::Revoked {
                apply(from.plan_remove_passkey(&row.user, &passkey.id, Fallback::Guard)?)?;
            }
        }
        Ok(notes)
    }

    /// Frees a key's user without wiping the key, as when it is lost or broken. Its tokens leave
    /// the exports, and no batch takes it again until it is recycled.
    pub fn write_off(&self, serial: u32) -> Result<(), RecycleError> {
        self.release(serial, Some("written off, not wiped"))
    }

    /// Wipes what the job put on the key, and frees its user. `ask` tells the operator what to do.
    ///
    /// If the job gave the key a PIN, its FIDO2 application is reset, which also ends every
    /// passkey that the user has made since.
    pub fn recycle(&self, key: &Key, ask: &dyn Fn(Request)) -> Result<(), RecycleError> {
        let serial = key.info().serial.unwrap_or_default();
        let places = self.holdings(serial)?.places;
        // First, so that no export ever lists a seed that has just been wiped.
        self.release(serial, None)?;
        wipe_seeds(self, key, serial, &places)?;
        if places.contains(&Place::Pin) {
            ask(Request::Replug);
            let mut fido = key.await_replug(REPLUG_WITHIN)?.fido()?;
            fido.reset(&|| ask(Request::Touch))?;
            self.cleared_fido(serial)?;
        }
        Ok(())
    }

    fn release(&self, serial: u32, reason: Option<&str>) -> Result<(), RecycleError> {
        if let Some(row) = self.holdings(serial)?.row {
            self.settle(&row, RowState::Recycled, reason)?;
        }
        Ok(())
    }
}

/// What recycling needs the operator to do to the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Pull it out and plug it in again.
    Replug,
    /// Touch it.
    Touch,
}

/// What a job has put on one key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Holdings {
    /// The row that has the key, unless it was freed before.
    pub row: Option<Row>,
    /// Where the key holds, or may hold, something of the job's.
    pub places: Vec<Place>,
    /// Whether a batch run put the key in the directory, or may have.
    pub registered: bool,
}

/// Why a key could not be recycled.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum RecycleError {
    #[error("the job {} has nothing on key {serial}", path.display())]
    Unknown { path: PathBuf, serial: u32 },
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Directory(#[from] directory::Error),
    #[error(transparent)]
    Device(#[from] device::Error),
}

impl Advice for RecycleError {
    fn class(&self) -> Class {
        match self {
            Self::Unknown { .. } => Class::Input,
            Self::Job(error) => error.class(),
            Self::Directory(error) => error.class(),
            // The row may have been freed by now, so this is never "nothing changed".
            Self::Device(error) if error.class() == Class::Input => Class::Failed,
            Self::Device(error) => error.class(),
        }
    }

    fn help(&self) -> Option<String> {
        match self {
            Self::Unknown { .. } => Some("name the job that programmed it".into()),
            Self::Job(error) => error.help(),
            Self::Directory(error) => error.help(),
            Self::Device(device::Error::Refused { .. }) => Some(
                "its access code was changed outside this job; use `keyrig hotp delete`".into(),
            ),
            Self::Device(device::Error::OathLocked { .. }) => {
                Some("run `keyrig oath reset`, then this command again".into())
            }
            Self::Device(error) => error.help(),
        }
    }
}

/// Deletes the slots and OATH entries among `places`.
pub(crate) fn wipe_seeds(
    job: &Job,
    key: &Key,
    serial: u32,
    places: &[Place],
) -> Result<(), RecycleError> {
    for slot in [Slot::One, Slot::Two] {
        let ours = [Place::Slot(slot.number()), Place::AccessCode(slot.number())];
        if ours.iter().any(|place| places.contains(place)) {
            wipe_slot::<RecycleError>(job, key, serial, slot)?;
        }
    }
    for place in places {
        let Place::Oath(name) = place else { continue };
        let mut oath = key.oath()?;
        let passwords = job.candidates(serial, &Place::OathPassword)?;
        for password in passwords.iter().filter_map(|stored| stored.text()) {
            match oath.unlock(&password) {
                Ok(()) | Err(device::Error::WrongOathPassword { .. }) => {}
                Err(error) => return Err(error.into()),
            }
        }
        match oath.delete(name) {
            Ok(()) | Err(device::Error::NoEntry { .. }) => job.cleared(serial, place)?,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Empties `slot` with whichever stored access code it has. A key does not count wrong ones.
pub(crate) fn wipe_slot<E>(job: &Job, key: &Key, serial: u32, slot: Slot) -> Result<(), E>
where
    E: From<JobError> + From<device::Error>,
{
    let places = [Place::AccessCode(slot.number()), Place::Slot(slot.number())];
    let stored = job.candidates(serial, &places[0])?;
    let codes = (stored.into_iter()).filter_map(|stored| AccessCode::new(stored.value).ok());
    let mut refusal = None;
    for code in codes.map(Some).chain([None]) {
        match key.slots()?.delete(slot, code.as_ref()) {
            Ok(()) | Err(device::Error::Empty { .. }) => {
                refusal = None;
                break;
            }
            Err(error @ device::Error::Refused { .. }) => refusal = Some(error),
            Err(error) => return Err(error.into()),
        }
    }
    if let Some(error) = refusal {
        return Err(error.into());
    }
    let known = job.journal().places(serial)?;
    for place in places.iter().filter(|place| known.contains(place)) {
        job.cleared(serial, place)?;
    }
    Ok(())
}

const REPLUG_WITHIN: Duration = Duration::from_secs(60);
