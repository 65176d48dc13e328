//! Access codes: the one that a slot has, and the one that it gets.

use std::path::{Path, PathBuf};

use clap::Args;
use keyrig_device::{Access, AccessCode, Error, Slot};
use keyrig_station::Place;
use keyrig_token::Problem;

use crate::keys::store::{Ledger, hex_file};
use crate::output;
use crate::station::JobArgs;

#[derive(Args)]
pub struct CurrentCode {
    /// The slot's access code: a file with 12 hex digits. The slot keeps it [default: the job's]
    #[arg(long, value_name = "FILE")]
    access_code_file: Option<PathBuf>,
}

impl CurrentCode {
    pub fn read(&self) -> Result<Option<AccessCode>, Problem> {
        self.access_code_file.as_deref().map(read).transpose()
    }
}

#[derive(Args)]
#[group(multiple = false)]
pub struct NewCode {
    /// Guard the slot with a random access code, which the job stores first
    #[arg(long)]
    generate_access_code: bool,
    /// Guard the slot with the access code in this file
    #[arg(long, value_name = "FILE")]
    new_access_code_file: Option<PathBuf>,
    /// Leave the slot without an access code
    #[arg(long)]
    remove_access_code: bool,
}

pub enum Change {
    Keep,
    Set(AccessCode),
    Remove,
}

impl NewCode {
    pub fn read(&self, job: &JobArgs) -> Result<Change, Problem> {
        Ok(match &self.new_access_code_file {
            Some(path) => Change::Set(read(path)?),
            None if self.generate_access_code => {
                job.require("access code")?;
                Change::Set(AccessCode::random())
            }
            None if self.remove_access_code => Change::Remove,
            None => Change::Keep,
        })
    }
}

/// The codes that may open a slot. A key does not count wrong ones, so all can be tried.
pub struct Codes {
    place: Place,
    candidates: Vec<AccessCode>,
    given: bool,
}

impl Codes {
    /// `given`, or else the job's. What the job has for an empty slot is left over, and not used.
    pub fn find(
        ledger: &Ledger,
        slot: Slot,
        given: Option<AccessCode>,
        occupied: bool,
    ) -> Result<Self, Problem> {
        let place = Place::AccessCode(slot.number());
        let mut candidates = Vec::from_iter(given);
        let given = !candidates.is_empty();
        if !given && occupied {
            for stored in ledger.candidates(&place)? {
                candidates.push(AccessCode::new(stored.value)?);
            }
        }
        Ok(Self {
            place,
            candidates,
            given,
        })
    }

    /// Tries each code, then none, until the key does not refuse.
    pub fn try_each(
        &self,
        mut attempt: impl FnMut(Option<&AccessCode>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        for code in &self.candidates {
            match attempt(Some(code)) {
                Err(Error::Refused { .. }) => {}
                result => return result,
            }
        }
        attempt(None)
    }

    /// Stores any new code, makes the write, and notes which code the slot has now.
    ///
    /// A key does not show whether it kept a change of code, and a lost code is lost for good. So
    /// the job forgets the old one only after `update`, which changes nothing, has taken the new.
    pub fn write(
        &self,
        ledger: &Ledger,
        change: Change,
        mut write: impl FnMut(&Access) -> Result<(), Error>,
        update: impl FnOnce(&Access) -> Result<(), Error>,
    ) -> Result<Result<(), Error>, Problem> {
        let new = match change {
            Change::Set(code) => Some(code),
            Change::Remove => None,
            Change::Keep if self.given => self.candidates.first().cloned(),
            Change::Keep => {
                return Ok(self.try_each(|code| write(&access(code, code))));
            }
        };
        let new = new.as_ref();
        let staged = new.map(|code| ledger.stage(&self.place, code.secret()));
        let staged = staged.transpose()?.flatten();
        let written = self.try_each(|code| write(&access(code, new)));
        if written.is_ok() {
            if let Err(error) = update(&access(new, new)) {
                output::warn(format_args!(
                    "the change of access code is not proved, so keep the old one too: {error}"
                ));
                return Ok(written);
            }
            if new.is_none() {
                ledger.with(|job, serial| job.cleared(serial, &self.place))?;
            }
        }
        ledger.settle(staged.as_ref(), &written)?;
        Ok(written)
    }
}

fn access(current: Option<&AccessCode>, new: Option<&AccessCode>) -> Access {
    Access {
        current: current.cloned(),
        new: new.cloned(),
    }
}

fn read(path: &Path) -> Result<AccessCode, Problem> {
    AccessCode::new(hex_file(path, "access code")?).map_err(|error| {
        let mut problem = Problem::from(error);
        problem.cause = format!("{}: {}", path.display(), problem.cause);
        problem
    })
}
