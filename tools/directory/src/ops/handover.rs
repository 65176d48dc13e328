//! Handing keys over, and taking them back.

use std::collections::HashSet;

use super::plan::Task;
use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Dn, fold};
use crate::model::handover::Handover;
use crate::model::{Census, Subject};

impl Directory {
    /// For each of `users`, switches on the inactive key and makes its method the auth type.
    ///
    /// A RADIUS link, which would hide a token, is removed. For a passkey, tokens that are of no
    /// more use are disabled. Nothing is planned for a key that has been handed over.
    pub fn plan_activate(&self, users: &[&str], handover: &Handover) -> Result<Plan, Error> {
        let (census, users) = self.census_of_each(users)?;
        Ok(users
            .into_iter()
            .map(|user| or_skip(user.and_then(|dn| activation(&census, dn, handover))))
            .collect())
    }

    /// [`Directory::plan_activate`] for each enabled user who has a key that awaits handover.
    pub fn plan_activate_all(&self, handover: &Handover) -> Result<Plan, Error> {
        let census = self.whole_census()?;
        let waits = |dn: &Dn| {
            let accounts = Self::change(&census, &Subject::user(dn)).before;
            let waiting = accounts.waiting(0);
            waiting.iter().any(|token| {
                handover
                    .method
                    .is_none_or(|m| m == crate::Method::of(token))
            })
        };
        let users = census
            .users()
            .into_iter()
            .filter(|user| !user.disabled && waits(&user.dn));
        Ok(users
            .map(|user| or_skip(activation(&census, user.dn.clone(), handover)))
            .collect())
    }

    /// For each of `users`, makes the last key inactive again and puts back what its handover
    /// changed. The password alone works afterwards only where it did before.
    pub fn plan_undo_activate(&self, users: &[&str], handover: &Handover) -> Result<Plan, Error> {
        let (census, users) = self.census_of_each(users)?;
        let undoing = |dn: Dn| {
            let (subject, allow_lockout) = (Subject::user(&dn), handover.allow_lockout);
            let number = Self::change(&census, &subject)
                .after
                .choose_undo(0, handover.key.as_deref())?;
            Ok(Task::new(&census, subject, move |change| {
                let user = change.user(&dn)?;
                change.asked[user].lock_out |= allow_lockout;
                change.undo(user, number)
            }))
        };
        Ok(users
            .into_iter()
            .map(|user| or_skip(user.and_then(undoing)))
            .collect())
    }

    /// The accounts of `names`, and each of these users once.
    pub(super) fn census_of_each(
        &self,
        names: &[&str],
    ) -> Result<(Census, Vec<Result<Dn, Error>>), Error> {
        let known = self.users_named(names)?;
        let users = Vec::from_iter(known.values().map(|user| user.dn.clone()));
        let census = self.census(&[&Subject {
            users,
            ..Subject::default()
        }])?;
        let mut seen = HashSet::new();
        let found = names.iter().filter_map(|name| {
            match known
                .get(&fold(name))
                .filter(|user| census.user(&user.dn).is_some())
            {
                Some(user) => seen.insert(&user.dn).then(|| Ok(user.dn.clone())),
                None => Some(Err(Error::not_found("user", name))),
            }
        });
        let found = found.collect();
        Ok((census, found))
    }
}

fn activation(census: &Census, dn: Dn, handover: &Handover) -> Result<Task, Error> {
    let (subject, allow_lockout) = (Subject::user(&dn), handover.allow_lockout);
    let chosen = Directory::change(census, &subject)
        .after
        .choose_handover(0, handover)?;
    let subject = Subject {
        apart: chosen.clone(),
        ..subject
    };
    Ok(Task::new(census, subject, move |change| {
        let user = change.user(&dn)?;
        change.asked[user].lock_out |= allow_lockout;
        change.activate(user, &chosen)
    }))
}

pub(super) fn or_skip(task: Result<Task, Error>) -> Task {
    task.unwrap_or_else(|error| Task::fixed(Err(error)))
}
