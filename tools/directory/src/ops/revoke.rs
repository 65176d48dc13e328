//! Lost keys, leavers, and keys that are taken back.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::Timestamp;
use keyrig_token::{Advice, SecretText};

use super::plan::Task;
use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Dn, Filter};
use crate::model::lost::{FOR_A_NEW_PASSWORD, Loss};
use crate::model::passkey::credential;
use crate::model::revoke::Revocation;
use crate::model::user::{ADMINS, PASSKEY};
use crate::model::{Accounts, Census, Subject, TokenEntry};

/// The answer to a [`Loss`].
#[derive(Debug)]
pub struct Rescue {
    /// The writes.
    pub plan: Plan,
    /// The codes, to be used in order. The secret behind them is kept nowhere but in the directory.
    pub codes: Vec<SecretText>,
    /// The last second in which they work.
    pub expires: Option<Timestamp>,
    /// Whether the user had a token or a passkey that worked.
    pub had_key: bool,
    temporary: Option<Dn>,
}

impl Rescue {
    /// Whether the codes work, after the plan has been applied. Other accounts' parts may have failed.
    pub fn codes_work(&self, applied: &super::Applied) -> bool {
        let own = applied.tasks.first().filter(|(_, error)| error.is_none());
        own.zip(self.temporary.as_ref())
            .is_some_and(|((made, _), dn)| made.contains(dn))
    }
}

impl Directory {
    /// Issues a temporary token in place of any earlier one, and revokes a key that is gone.
    pub fn plan_lost(&self, user: &str, loss: &Loss) -> Result<Rescue, Error> {
        loss.check()?;
        self.require_sight(None)?;
        let (census, dn) = self.census_of(user)?;
        let accounts = Self::change(&census, &Subject::user(&dn)).before;
        let mut notes = Vec::new();
        let (revocation, others) = match loss.gone {
            true => {
                let own =
                    accounts.key_that_is_gone(0, loss.key.as_deref(), loss.unknown_passkeys)?;
                let (mut revocations, others) = self.reach(vec![(Some(dn.clone()), own)], None)?;
                notes.push(BEYOND_REACH.to_owned());
                (revocations.pop(), others)
            }
            false => (None, Vec::new()),
        };
        let keeps_passkey = revocation.as_ref().is_some_and(|revocation| {
            let mut trial = Self::change(&census, &Subject::user(&dn));
            trial.revoke(revocation, Some(0));
            trial.keeps_passkey(0)
        });
        let mut cautions = Vec::new();
        let temporary = match loss.codes {
            0 => None,
            _ if keeps_passkey && !loss.hide_passkey => {
                cautions.push(format!(
                    "no temporary token: {} still has a passkey, which codes would hide; \
                     pass --codes if that key is not at hand",
                    dn.name()
                ));
                None
            }
            _ => match self.temporary(&accounts, loss, &mut cautions) {
                Ok(token) => Some(token),
                // Nothing may stand in the way of a revocation.
                Err(error) if loss.gone => {
                    let help = error.help().map(|help| format!("; {help}"));
                    cautions.push(format!(
                        "no temporary token: {error}{}",
                        help.unwrap_or_default()
                    ));
                    None
                }
                Err(error) => return Err(error),
            },
        };
        let issued = temporary.clone();
        let mut subject = Subject::user(&dn);
        subject
            .tokens
            .extend(revocation.iter().flat_map(|r| r.own.iter().cloned()));
        let own = Task::new(&census, subject, move |change| {
            let user = change.user(&dn)?;
            change.asked[user].lock_out = true;
            if let Some(revocation) = &revocation {
                change.revoke(revocation, Some(user));
            }
            match &issued {
                Some(token) => change.issue_codes(user, token),
                None => change.withdraw_codes(user),
            }
            Ok(())
        });
        let mut plan = Plan::from(own).whole()?;
        plan.tasks.extend(others);
        plan.notes = [cautions, notes].concat();
        Ok(Rescue {
            plan,
            codes: temporary
                .as_ref()
                .map(|token| token.codes(accounts.codes_needed(0, loss.codes)))
                .unwrap_or_default(),
            had_key: !accounts.users[0].passkeys.is_empty()
                || (accounts.owned(0).iter()).any(|t| t.is_real() && t.is_active(accounts.now())),
            expires: temporary.as_ref().and_then(|token| token.not_after),
            temporary: temporary.map(|token| token.dn),
        })
    }

    /// Disables each of `users`, and revokes their tokens, passkeys and RADIUS links.
    pub fn plan_offboard(&self, users: &[&str]) -> Result<Plan, Error> {
        self.require_sight(None)?;
        let (census, users) = self.census_of_each(users)?;
        let (mut leavers, mut skipped) = (Vec::new(), Vec::new());
        for user in users {
            match user.and_then(|dn| self.check_leaver(&census, &dn, &leavers).map(|()| dn)) {
                Ok(dn) => leavers.push(dn),
                Err(error) => skipped.push(Task::fixed(Err(error))),
            }
        }
        let mut plan = self.offboarding(&census, leavers)?;
        plan.tasks.extend(skipped);
        Ok(plan)
    }

    /// [`Directory::plan_offboard`] for each account that is disabled already.
    pub fn plan_offboard_disabled(&self) -> Result<Plan, Error> {
        let census = self.whole_census()?;
        let has_something = |dn: &Dn| {
            let accounts = census.accounts(&Subject::user(dn));
            let user = &accounts.users[0];
            !accounts.theirs(0).is_empty() || !user.passkeys.is_empty() || user.radius.is_some()
        };
        let leavers = census
            .users()
            .into_iter()
            .filter(|user| user.disabled && has_something(&user.dn));
        self.offboarding(&census, leavers.map(|user| user.dn.clone()).collect())
    }

    /// Revokes every token and passkey on the YubiKey with this serial.
    pub fn plan_revoke_key(&self, serial: &str) -> Result<Plan, Error> {
        let revocation = Revocation::of_key(&self.base, serial);
        let mut plan = Plan::from_iter(self.reach(vec![(None, revocation)], None)?.1);
        plan.notes
            .extend((!plan.is_empty()).then(|| BEYOND_REACH.to_owned()));
        plan.whole()
    }

    /// A temporary token for the one user of `accounts`, if the server would take its codes.
    fn temporary(
        &self,
        accounts: &Accounts,
        loss: &Loss,
        cautions: &mut Vec<String>,
    ) -> Result<TokenEntry, Error> {
        let (user, token) = (&accounts.users[0], accounts.temporary(0, loss.valid_for)?);
        let (name, bars) = (&user.name, self.bars(user)?);
        bars.admit(name)?;
        if bars.lock_unknown {
            cautions.push(format!(
                "no code works while {name} is locked, which you have no right to see; \
                 an admin grants it with `keyrig ipa role install`"
            ));
        }
        if user.password_has_expired(accounts.now()) {
            cautions.push(format!(
                "the password of {name} has expired: changing it uses up codes, so there are {FOR_A_NEW_PASSWORD} more"
            ));
        }
        Ok(token)
    }

    fn offboarding(&self, census: &Census, leavers: Vec<Dn>) -> Result<Plan, Error> {
        let everything = |dn: &Dn| {
            (
                Some(dn.clone()),
                Self::change(census, &Subject::user(dn))
                    .before
                    .everything(0),
            )
        };
        let all = leavers.iter().map(everything).collect();
        let (revocations, others) = self.reach(all, census.whole.then_some(census))?;
        let own = leavers
            .into_iter()
            .zip(revocations)
            .map(|(dn, revocation)| {
                let subject = Subject {
                    tokens: revocation.own.clone(),
                    ..Subject::user(&dn)
                };
                Task::new(census, subject, move |change| {
                    change.offboard(change.user(&dn)?, &revocation);
                    Ok(())
                })
            });
        let mut plan: Plan = own.chain(others).collect();
        plan.notes
            .extend((!plan.is_empty()).then(|| BEYOND_REACH.to_owned()));
        Ok(plan)
    }

    /// Disabling must leave somebody who can finish the command, and undo it.
    fn check_leaver(&self, census: &Census, dn: &Dn, leavers: &[Dn]) -> Result<(), Error> {
        if self.rights()?.caller == *dn {
            return Err(Error::unsuitable(
                dn.name(),
                "is your own account",
                "let another operator do it",
            ));
        }
        if census
            .user(dn)
            .is_some_and(|user| user.admin && !user.disabled)
        {
            let admins = self.users(Filter::equals("memberOf", self.base.below(ADMINS)))?;
            if !admins
                .iter()
                .any(|admin| !admin.disabled && admin.dn != *dn && !leavers.contains(&admin.dn))
            {
                return Err(Error::unsuitable(
                    dn.name(),
                    "is the last admin",
                    "make somebody else an admin first",
                ));
            }
        }
        Ok(())
    }

    /// Extends each user's revocation to what other accounts have on the same keys, and plans
    /// those accounts' parts. A `whole` census saves reading the tokens again.
    fn reach(
        &self,
        mut all: Vec<(Option<Dn>, Revocation)>,
        whole: Option<&Census>,
    ) -> Result<(Vec<Arc<Revocation>>, Vec<Task>), Error> {
        let serials = all
            .iter()
            .flat_map(|(_, revocation)| &revocation.keys)
            .filter_map(|key| key.serial.as_deref());
        let read;
        let entries = match whole {
            Some(census) => census.tokens(),
            None => {
                read = self.on_keys(&Vec::from_iter(serials))?;
                read.iter().collect()
            }
        };
        let mut on_keys = HashMap::<_, Vec<_>>::new();
        for entry in entries.into_iter().filter(|entry| entry.serial.is_some()) {
            on_keys.entry(entry.key()).or_default().push(entry);
        }
        let mut concerned = Vec::new();
        for (at, (_, revocation)) in all.iter_mut().enumerate() {
            let keys = Vec::from_iter(revocation.keys.iter().map(TokenEntry::key));
            let entries = keys.iter().filter_map(|key| on_keys.get(key)).flatten();
            let found = entries.filter(|entry| revocation.extend_to(entry));
            concerned.extend(found.map(|entry| (at, Subject::token(&entry.dn))));
        }
        let mut mapped_by = HashMap::new();
        for (at, (user, revocation)) in all.iter().enumerate() {
            mapped_by.extend(
                revocation
                    .credentials
                    .iter()
                    .map(|credential| (credential.as_str(), (at, user))),
            );
        }
        if !mapped_by.is_empty() {
            for user in self.users(Filter::Present(PASSKEY))? {
                let shared = user
                    .passkeys
                    .iter()
                    .filter_map(|mapping| mapped_by.get(credential(mapping)));
                let others = shared.filter(|(_, of)| of.as_ref() != Some(&user.dn));
                concerned.extend(others.map(|(at, _)| (*at, Subject::user(&user.dn))));
            }
        }

        let all = Vec::from_iter(all.into_iter().map(|(_, revocation)| Arc::new(revocation)));
        if concerned.is_empty() {
            return Ok((all, Vec::new()));
        }
        let census = self.census(&Vec::from_iter(
            concerned.iter().map(|(_, subject)| subject),
        ))?;
        let (mut seen, mut tasks) = (std::collections::HashSet::new(), Vec::new());
        for (at, mut subject) in concerned {
            subject.users = census
                .accounts(&subject)
                .users
                .into_iter()
                .map(|user| user.dn)
                .collect();
            if subject.users.is_empty() || seen.insert((at, subject.users.clone())) {
                let revocation = Arc::clone(&all[at]);
                tasks.push(Task::new(&census, subject, move |change| {
                    change.revoke(&revocation, None);
                    Ok(())
                }));
            }
        }
        tasks.retain(|task| !task.is_idle());
        Ok((all, tasks))
    }
}

const BEYOND_REACH: &str = "no change in the directory ends a ticket that was issued earlier, \
    nor a passkey login on a host that is offline";
