//! Accounts as they are and as they are to be. Every change to a login goes through here.

use jiff::Timestamp;

use crate::access::Types;
use crate::dn::Dn;
use crate::plan::Phase;
use crate::token::Stored;
use crate::user::User;
use crate::{Access, AuthType, Directory, Error, Fallback, Plan};

/// A few users, every token of theirs, and the realm's auth types.
#[derive(Clone, Debug)]
pub(crate) struct World {
    pub realm: Types,
    pub users: Vec<User>,
    pub tokens: Vec<Stored>,
}

impl World {
    pub fn owned(&self, user: usize) -> Vec<&Stored> {
        let owner = Some(&self.users[user].dn);
        let all = self.tokens.iter();
        all.filter(|token| token.owner.as_ref() == owner).collect()
    }

    pub fn access(&self, user: usize, time: Timestamp) -> Access {
        Access::of(&self.realm, &self.users[user], &self.owned(user), time)
    }

    /// The auth types that hold for a user.
    pub fn types(&self, user: usize) -> Types {
        self.users[user].types.within(&self.realm)
    }

    /// Makes `types` hold for a user, unless they do.
    pub fn set_types(&mut self, user: usize, types: Types) -> Result<(), Error> {
        if self.types(user) != types {
            if self.realm.has(AuthType::Disabled) {
                let user = self.users[user].name.clone();
                return Err(Error::TypesIgnored { user });
            }
            self.users[user].types = types;
        }
        Ok(())
    }

    pub fn token(&self, dn: &Dn) -> Option<&Stored> {
        self.tokens.iter().find(|token| token.dn == *dn)
    }

    /// Refuses if a malformed token keeps the user's other tokens from working.
    pub fn require_sound(&self, user: usize, now: Timestamp) -> Result<(), Error> {
        for token in self.owned(user) {
            if let Some(fault) = token.fault().filter(|_| token.is_active(now)) {
                let id = token.id.clone();
                return Err(Error::Malformed { id, fault });
            }
        }
        Ok(())
    }
}

/// A change in the making: edit `after`, then [`Draft::finish`].
#[derive(Clone, Debug)]
pub(crate) struct Draft {
    pub base: Dn,
    pub now: Timestamp,
    pub before: World,
    pub after: World,
}

impl Draft {
    pub fn new(base: &Dn, realm: &Types, users: Vec<User>, tokens: Vec<Stored>) -> Self {
        let realm = realm.clone();
        let before = World {
            realm,
            users,
            tokens,
        };
        Self {
            base: base.clone(),
            now: Timestamp::now(),
            after: before.clone(),
            before,
        }
    }

    /// Adds the guards that are needed, drops those that are not, and orders the writes.
    pub fn finish(&mut self, fallback: Fallback) -> Result<Plan, Error> {
        let mut tokens = self.before.tokens.iter();
        if let Some((token, format)) = tokens.find_map(|token| Some((token, token.newer_mark?))) {
            let id = token.id.clone();
            return Err(Error::NewerMark { id, format });
        }
        for token in &mut self.after.tokens {
            if token.mark.state.is_some() {
                (token.managers).retain(|manager| Some(manager) != token.owner.as_ref());
            }
        }
        let users = 0..self.after.users.len();
        for user in users.clone() {
            self.settle(user, fallback)?;
        }
        let mut plan = self.writes();
        let takes = plan.steps.iter().any(|step| step.phase > Phase::Give);
        for user in users {
            let [before, after] = [&self.before, &self.after].map(|w| w.access(user, self.now));
            let User { name, dn, .. } = &self.after.users[user];
            plan.warnings.extend(consequence(name, before, after));
            if takes && !after.password_alone && fallback == Fallback::Guard {
                plan.protected.push(dn.clone());
            }
        }
        Ok(plan)
    }

    /// The writes from `before` to `after`, with no thought for guards.
    pub fn writes(&self) -> Plan {
        let (before, after) = (&self.before, &self.after);
        let changed = (after.tokens.iter()).filter_map(|new| match before.token(&new.dn) {
            Some(old) => old.step_to(new, self.now),
            None => Some(new.step_to_add()),
        });
        let deleted = (before.tokens.iter()).filter(|old| after.token(&old.dn).is_none());
        let users = before.users.iter().zip(&after.users);
        let mut plan = Plan::of(
            changed
                .chain(users.filter_map(|(old, new)| old.step_to(new)))
                .chain(deleted.map(Stored::step_to_delete)),
        );
        plan.steps.sort_by_key(|step| step.phase);
        plan
    }
}

impl Directory {
    /// A draft on one user, who is number 0.
    pub(crate) fn draft(&self, user: &str) -> Result<Draft, Error> {
        let user = self.user(user)?;
        let tokens = self.tokens_of(&user.dn)?;
        Ok(Draft::new(&self.base, &self.realm()?, vec![user], tokens))
    }

    /// Brings the user at `dn` into a draft, with all their tokens.
    pub(crate) fn draft_user(&self, draft: &mut Draft, dn: &Dn) -> Result<(), Error> {
        if draft.before.users.iter().all(|user| user.dn != *dn)
            && let Some(user) = self.user_at(dn)?
        {
            let mut tokens = self.tokens_of(dn)?;
            tokens.retain(|token| draft.before.token(&token.dn).is_none());
            for world in [&mut draft.before, &mut draft.after] {
                world.users.push(user.clone());
                world.tokens.extend(tokens.iter().cloned());
            }
        }
        Ok(())
    }

    /// Brings `token` into a draft, with its owner, and returns its place in `after`.
    pub(crate) fn draft_token(&self, draft: &mut Draft, token: Stored) -> Result<usize, Error> {
        if let Some(owner) = &token.owner {
            self.draft_user(draft, owner)?;
        }
        let place = (draft.after.tokens.iter()).position(|known| known.dn == token.dn);
        Ok(place.unwrap_or_else(|| {
            draft.before.tokens.push(token.clone());
            draft.after.tokens.push(token);
            draft.after.tokens.len() - 1
        }))
    }
}

/// What whoever makes a change should know of it.
fn consequence(name: &str, before: Access, after: Access) -> Option<String> {
    Some(match (before.password_alone, after.password_alone) {
        (false, true) => format!("the password alone lets {name} in after this"),
        _ if after.is_locked_out() && !before.is_locked_out() => {
            format!("after this {name} cannot log in without a new key or a temporary token")
        }
        (true, false) => format!("the password alone no longer lets {name} in after this"),
        _ if before.offered == Some(AuthType::Passkey) && after.offered == Some(AuthType::Otp) => {
            format!("the KDC offers {name} no passkey while a token is in use")
        }
        _ => return None,
    })
}
