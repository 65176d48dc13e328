//! Guard tokens. FreeIPA takes the password alone from a user who has nothing else that the auth
//! types call for, so such a user gets an active token whose secret nobody has.

use jiff::{SignedDuration, Timestamp};

use crate::access::Types;
use crate::dn::Dn;
use crate::draft::{Draft, World};
use crate::mark::{Mark, State};
use crate::plan::Phase;
use crate::token::Stored;
use crate::{Access, AuthType, Directory, Error, Plan};

/// What becomes of a user whose last second factor goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fallback {
    /// A guard token keeps the password alone from working.
    #[default]
    Guard,
    /// The password alone works again.
    Password,
}

impl Draft {
    /// Gives `user` a guard if the password alone would come to work, and none otherwise.
    pub fn settle(&mut self, user: usize, fallback: Fallback) -> Result<(), Error> {
        let protected = !self.before.access(user, self.now).password_alone;
        match self.after.needs_guard(user, self.now, protected) {
            Some(start) if fallback == Fallback::Guard => self.guard(user, start),
            _ => {
                let owner = Some(self.after.users[user].dn.clone());
                (self.after.tokens).retain(|token| !token.is_guard() || token.owner != owner);
                self.return_otp(user, fallback);
                Ok(())
            }
        }
    }

    /// Makes the type `otp` hold for `user`, and returns the types to go back to afterwards.
    pub fn lend_otp(&mut self, user: usize) -> Result<Option<Vec<String>>, Error> {
        let types = self.after.types(user);
        if types.has(AuthType::Otp) {
            return Ok((self.after.types_before(user)).or_else(|| self.before.types_before(user)));
        }
        let own = self.after.users[user].types.names();
        self.after.set_types(user, types.with(AuthType::Otp))?;
        Ok(Some(own))
    }

    fn guard(&mut self, user: usize, start: Timestamp) -> Result<(), Error> {
        let (name, owner) = (&self.after.users[user].name, &self.after.users[user].dn);
        if self.after.types(user).allow_password() {
            let users = vec![name.clone()];
            return Err(Error::PasswordAlone { users });
        }
        let owner = owner.clone();
        let types_before = self.lend_otp(user)?;
        let holds = |token: &Stored| token.is_active(start) && token.not_after.is_none();
        let is_theirs = |token: &Stored| token.is_guard() && token.owner.as_ref() == Some(&owner);
        (self.after.tokens).retain(|token| !is_theirs(token) || holds(token));
        if !self.after.tokens.iter().any(is_theirs) {
            let mark = Mark {
                types_before,
                ..Mark::of(State::Guard)
            };
            self.after.tokens.push(Stored {
                not_before: (start > self.now).then_some(start),
                description: vec!["Guard: without it the password alone may work".into()],
                ..Stored::made(&self.base, &Stored::fresh_id("guard"), &owner, mark)
            });
        }
        Ok(())
    }

    /// Takes back the type `otp` once no guard or temporary token needs it.
    fn return_otp(&mut self, user: usize, fallback: Fallback) {
        let Some(own) = self.before.types_before(user) else {
            return;
        };
        let own = Types::parse(&own);
        let lent = own.within(&self.after.realm).with(AuthType::Otp);
        if self.after.types_before(user).is_some() || self.after.users[user].types != lent {
            return;
        }
        let mut returned = self.after.clone();
        returned.users[user].types = own;
        let [with, without] = [&self.after, &returned].map(|world| world.access(user, self.now));
        let harmless = without.usable && without.password_alone == with.password_alone;
        if harmless || (fallback == Fallback::Password && !with.usable) {
            self.after = returned;
        }
    }
}

impl World {
    /// From when on `user` needs a guard. That is as soon as the password alone stops working,
    /// if it would ever work again. `protected` says that it has stopped already.
    pub fn needs_guard(&self, user: usize, now: Timestamp, protected: bool) -> Option<Timestamp> {
        let mut tokens = self.owned(user);
        tokens.retain(|token| !token.is_guard());
        let just_after = |end: Timestamp| end.checked_add(SignedDuration::from_secs(1)).ok();
        let mut turns: Vec<_> = (tokens.iter())
            .flat_map(|token| [token.not_before, token.not_after.and_then(just_after)])
            .flatten()
            .filter(|&turn| turn > now)
            .chain([now])
            .collect();
        turns.sort();
        let mut since = protected.then_some(now);
        for turn in turns {
            match Access::of(&self.realm, &self.users[user], &tokens, turn).password_alone {
                true if since.is_some() => return since,
                true => {}
                false => since = since.or(Some(turn)),
            }
        }
        None
    }

    fn types_before(&self, user: usize) -> Option<Vec<String>> {
        let mut tokens = self.owned(user).into_iter();
        tokens.find_map(|token| token.mark.types_before.clone())
    }
}

impl Directory {
    /// The guard that a user lacks, who is known to be past the password alone.
    pub(crate) fn plan_missing_guard(&self, user: &Dn) -> Result<Plan, Error> {
        let mut draft = Draft::new(&self.base, &self.realm()?, Vec::new(), Vec::new());
        self.draft_user(&mut draft, user)?;
        if !draft.after.users.is_empty()
            && !draft.after.types(0).allow_password()
            && let Some(start) = draft.after.needs_guard(0, draft.now, true)
        {
            draft.guard(0, start)?;
        }
        let mut plan = draft.writes();
        plan.steps.retain(|step| step.phase < Phase::Take);
        Ok(plan)
    }
}
