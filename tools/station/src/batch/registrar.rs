//! Puts finished keys in the directory, inactive. Losing the directory stops no key.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use keyrig_directory::{Connector, Directory, Error, ImportOptions, Start};
use keyrig_token::Token;

use super::{BatchError, Run, lock};
use crate::{
    Job, JobError, Method, Passkey, Profile, Roster, RosterError, Row, RowFault, RowState,
};

pub(super) struct Registrar<'a> {
    connector: &'a Connector,
    link: Mutex<Link>,
}

enum Link {
    Up(Box<Directory>),
    /// Keys do not each wait for a server that has just failed.
    Down(Error, Instant),
}

impl<'a> Registrar<'a> {
    /// Connects, and fails unless the directory knows every user and has the profile's domain.
    pub fn open(
        connector: &'a Connector,
        roster: &Roster,
        profile: &Profile,
    ) -> Result<Self, BatchError> {
        let directory = connector.connect()?;
        if let Some(passkey) = &profile.passkey {
            let (named, realm) = (passkey.domain.clone(), directory.domain()?);
            if !named.eq_ignore_ascii_case(&realm) {
                return Err(BatchError::OtherDomain { named, realm });
            }
        }
        let users: Vec<_> = roster.entries().iter().map(|e| e.user.as_str()).collect();
        let unknown: HashSet<_> = directory.unknown_users(&users)?.into_iter().collect();
        let faults: Vec<_> = (roster.entries().iter())
            .filter(|entry| unknown.contains(entry.user.as_str()))
            .map(|entry| RowFault::UnknownUser {
                row: entry.row,
                user: entry.user.clone(),
            })
            .collect();
        if !faults.is_empty() {
            let path = roster.path().into();
            return Err(RosterError::Rows { path, faults }.into());
        }
        let link = Mutex::new(Link::Up(directory.into()));
        Ok(Self { connector, link })
    }

    /// Registering again changes nothing, so a write whose answer was lost is simply repeated.
    fn send(&self, tokens: &[Token], passkeys: &[Passkey], insist: bool) -> Result<(), Error> {
        let mut link = lock(&self.link);
        match &*link {
            Link::Up(directory) => match write(directory, tokens, passkeys) {
                // The server may only have closed an idle connection.
                Err(error) if error.is_disconnected() => {}
                result => return result,
            },
            Link::Down(error, since) if !insist && since.elapsed() < RETRY_AFTER => {
                return Err(error.clone());
            }
            Link::Down(..) => {}
        }
        let result;
        (*link, result) = match self.connector.connect() {
            Ok(directory) => match write(&directory, tokens, passkeys) {
                Err(error) if error.is_disconnected() => down(error),
                result => (Link::Up(directory.into()), result),
            },
            Err(error) => down(error),
        };
        result
    }
}

impl Run<'_> {
    /// Takes a programmed row to done. Returns why not, if the directory did not take it.
    pub(super) fn register(
        &self,
        job: &Job,
        row: &Row,
        insist: bool,
    ) -> Result<Option<String>, JobError> {
        let mut reason = None;
        if let Some(registrar) = &self.registrar {
            // Only the method for Kerberos, so that a handover cannot choose the other.
            let (mut tokens, mut passkeys) = job.credentials_of(row)?;
            match self.profile.kerberos {
                Method::Passkey => tokens.clear(),
                Method::Hotp | Method::Oath => passkeys.clear(),
            }
            match registrar.send(&tokens, &passkeys, insist) {
                Ok(()) => job.registered(row, &tokens)?,
                Err(error) => reason = Some(error.to_string()),
            }
        }
        let state = match reason {
            Some(_) => RowState::Programmed,
            None => RowState::Done,
        };
        self.settle(job, row, state, reason.as_deref())?;
        Ok(reason)
    }

    /// Registers the rows that were left programmed, whose keys need not be there.
    pub(super) fn register_the_rest(&self, job: &Job) -> Result<(), JobError> {
        let mut rows = lock(&self.plan).rows().to_vec();
        rows.retain(|row| row.state == RowState::Programmed);
        for (at, row) in rows.iter().enumerate() {
            self.register(job, row, at == 0)?;
        }
        Ok(())
    }
}

fn write(directory: &Directory, tokens: &[Token], passkeys: &[Passkey]) -> Result<(), Error> {
    if !tokens.is_empty() {
        let mut import = directory.plan_import(tokens, &ImportOptions::new(Start::Inactive))?;
        directory.import(&mut import);
        import.check()?;
    }
    for Passkey {
        user,
        mapping,
        serial,
        ..
    } in passkeys
    {
        let serial = serial.to_string();
        let plan = directory.plan_add_passkey(user, mapping, Some(&serial), Start::Inactive)?;
        directory.apply(&plan)?;
    }
    Ok(())
}

fn down(error: Error) -> (Link, Result<(), Error>) {
    (Link::Down(error.clone(), Instant::now()), Err(error))
}

const RETRY_AFTER: Duration = Duration::from_secs(60);
