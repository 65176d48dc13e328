//! Auth types for the realm, a group's members or one user.

use std::fmt;

use serde::Serialize;

use crate::access::Types;
use crate::dn::equals;
use crate::draft::Draft;
use crate::plan::{Change, Operation, Step, values};
use crate::user::{CONFIG, TYPES};
use crate::{AuthType, Directory, Error, Fallback, Plan};

/// Whose auth types change.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Whom<'a> {
    /// The realm's, which hold for each user who has none.
    Realm,
    /// Those of each user who is in this group now, directly or not.
    Group(&'a str),
    /// One user's.
    User(&'a str),
}

/// A change of auth types, and what it does to people.
#[derive(Debug)]
pub struct AuthChange {
    impacts: Vec<Impact>,
    plan: Plan,
}

/// What a change of auth types does to one user.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Impact {
    /// The user.
    pub user: String,
    /// Whether the user is in the group `admins`.
    pub admin: bool,
    /// What happens.
    pub effect: Effect,
}

/// What a change of auth types can do, from the worst down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Effect {
    /// Nothing is left to log in with, unless the user has a certificate.
    LosesAccess,
    /// The password alone works, and did not.
    BecomesPasswordOnly,
    /// All that is left is a token that has never been used.
    NeedsUnusedToken,
    /// The password alone goes on working although the new types leave it out.
    StaysPasswordOnly,
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl AuthChange {
    /// The users for whom it turns out badly: the worst off first, and admins before others.
    pub fn impacts(&self) -> &[Impact] {
        &self.impacts
    }

    /// Refuses unless `accepted` covers each loss of access and each return to the password.
    pub fn check(&self, accepted: &[Effect]) -> Result<(), Error> {
        let users = |effect| {
            let hit = self.impacts.iter().filter(|impact| impact.effect == effect);
            let users: Vec<_> = hit.map(|impact| impact.user.clone()).collect();
            Some(users).filter(|users| !users.is_empty() && !accepted.contains(&effect))
        };
        match (
            users(Effect::LosesAccess),
            users(Effect::BecomesPasswordOnly),
        ) {
            (Some(users), _) => Err(Error::LockOut { users }),
            (_, Some(users)) => Err(Error::PasswordAlone { users }),
            _ => Ok(()),
        }
    }

    /// The plan, if [`AuthChange::check`] passes.
    pub fn accept(self, accepted: &[Effect]) -> Result<Plan, Error> {
        self.check(accepted).map(|()| self.plan)
    }
}

impl Directory {
    /// The realm's auth types.
    pub fn realm_auth_types(&self) -> Result<Vec<AuthType>, Error> {
        Ok(self.realm()?.0.into_iter().collect())
    }

    /// Sets auth types. With none, a user follows the realm, and the realm takes passwords.
    pub fn plan_auth_types(&self, whom: Whom<'_>, types: &[AuthType]) -> Result<AuthChange, Error> {
        let (realm, types) = (self.realm()?, Types(types.iter().copied().collect()));
        let is_realm = matches!(whom, Whom::Realm);
        if !is_realm && types.has(AuthType::Disabled) {
            let rule = "only the realm takes it; `ipa user-disable` disables an account";
            return Err(Error::invalid("a user's auth type", "disabled", rule));
        }
        let accounts = match whom {
            Whom::Realm => self.accounts("")?,
            Whom::Group(name) => {
                let group = self.base.below("cn=groups,cn=accounts").child("cn", name);
                (self.entry(&group, &["cn"])?).ok_or_else(|| Error::not_found("group", name))?;
                self.accounts(&equals("memberOf", group.as_str()))?
            }
            Whom::User(name) => {
                let user = self.user(name)?;
                let tokens = self.tokens_of(&user.dn)?;
                vec![(user, tokens)]
            }
        };
        let (mut plan, mut impacts) = (Plan::default(), Vec::new());
        if is_realm && types != realm {
            plan.steps.push(self.realm_step(&types)?);
        }
        for (user, tokens) in accounts {
            let mut draft = Draft::new(&self.base, &realm, vec![user], tokens);
            let user = &mut draft.after.users[0];
            match is_realm {
                true => draft.after.realm = types.clone(),
                false if realm.has(AuthType::Disabled) && !types.0.is_empty() => {
                    let user = user.name.clone();
                    return Err(Error::TypesIgnored { user });
                }
                false => user.types = types.clone(),
            }
            if is_realm && draft.before.types(0) == draft.after.types(0) {
                continue;
            }
            let fallback = match draft.effect() {
                Some(Effect::BecomesPasswordOnly) => Fallback::Password,
                _ => Fallback::Guard,
            };
            plan.steps.extend(draft.finish(fallback)?.steps);
            let user = &draft.after.users[0];
            impacts.extend(draft.effect().map(|effect| Impact {
                user: user.name.clone(),
                admin: user.admin,
                effect,
            }));
        }
        plan.steps.sort_by_key(|step| step.phase);
        impacts.sort_by_key(|impact| (impact.effect, !impact.admin));
        Ok(AuthChange { impacts, plan })
    }

    fn realm_step(&self, types: &Types) -> Result<Step, Error> {
        let (dn, class) = (self.base.below(CONFIG), "ipaUserAuthTypeClass");
        let mut changes = vec![(Change::Replace, TYPES, values(types.names()))];
        let config = self.entry(&dn, &["objectClass"])?;
        if !config.is_some_and(|config| config.has("objectClass", class)) {
            changes.insert(0, (Change::Add, "objectClass", values([class])));
        }
        let what = format!("set the realm's auth types to {types}");
        Ok(Step::new(what, dn, Operation::Modify(changes)))
    }
}

impl Draft {
    fn effect(&self) -> Option<Effect> {
        let [before, after] = [&self.before, &self.after].map(|world| world.access(0, self.now));
        let owned = self.after.owned(0);
        let proven = (owned.iter()).any(|token| token.is_active(self.now) && token.is_used());
        let otp = Some(AuthType::Otp);
        Some(match () {
            () if after.password_alone && !before.password_alone => Effect::BecomesPasswordOnly,
            () if self.after.users[0].disabled => return None,
            () if after.password_alone && self.after.types(0).allow_password() => return None,
            () if after.password_alone => Effect::StaysPasswordOnly,
            () if before.is_locked_out() => return None,
            () if after.is_locked_out() => Effect::LosesAccess,
            () if after.offered == otp && before != after && !proven => Effect::NeedsUnusedToken,
            () => return None,
        })
    }
}
