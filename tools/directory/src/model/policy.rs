//! Auth types for the realm or a user, and users' links to RADIUS proxies.

use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::access::Doors;
use super::order::REALM;
use super::user::{CONFIG, TYPES};
use super::{AuthType, Bind, Change, Fallback, Realm, Script, Types, Write};
use crate::Error;
use crate::ldap::{Dn, Modification, Operation, Step, values};

/// What a change of auth types does to one user.
#[derive(Clone, Debug, Serialize)]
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
pub enum Effect {
    /// Nothing is left to log in with, unless the user has a certificate.
    LosesAccess,
    /// The password alone gets a ticket, and did not.
    BecomesPasswordOnly,
    /// The password alone binds to LDAP, and did not.
    BindsWithPassword,
    /// The user can no longer bind to LDAP.
    LosesLdapBind,
    /// All that is left is a token that has never been used.
    NeedsUnusedToken,
    /// The password alone goes on working although the new types leave it out.
    StaysPasswordOnly,
}

impl Effect {
    /// Whether the password alone gains entry.
    pub fn opens(self) -> bool {
        matches!(self, Self::BecomesPasswordOnly | Self::BindsWithPassword)
    }
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Change {
    /// Sets a user's own types. With none, the user follows the realm.
    pub fn set_own_types(&mut self, user: usize, types: &Types) -> Result<(), Error> {
        if self.after.realm.types.has(AuthType::Disabled) && !types.is_empty() {
            let user = self.after.users[user].name.clone();
            return Err(Error::TypesIgnored { user });
        }
        self.set_types(user, types.clone());
        Ok(())
    }

    pub fn set_realm(&mut self, realm: &Arc<Realm>) {
        self.after.realm = Arc::clone(realm);
    }

    /// Lets the password in wherever the new types do, and returns what they do to the user.
    /// [`Change::finish`] is then for a caller whose operator has accepted that.
    pub fn weigh(&mut self, user: usize) -> Result<Option<Effect>, Error> {
        let (shut, open) = (self.shut_before(user), self.after.open(user));
        let for_realm = !Arc::ptr_eq(&self.before.realm, &self.after.realm);
        let mut guarded = self.clone();
        guarded.asked[user].types = true;
        // A guard would end a password login that works, and a type that is lent in a realm's
        // change would take its user out of the realm's.
        let binds = open.and(shut).meets(Doors::LDAP)
            && (open.meets(Doors::KDC)
                || guarded.settle(user).is_err()
                || for_realm && guarded.after.users[user].types != self.after.users[user].types);
        let opening = match () {
            () if open.and(shut).meets(Doors::KDC) => Some(Effect::BecomesPasswordOnly),
            () if binds => Some(Effect::BindsWithPassword),
            () => None,
        };
        self.asked[user].open = match opening {
            Some(Effect::BindsWithPassword) => Doors::LDAP,
            Some(_) => Doors::ALL,
            None => Doors::NONE,
        };

        let mut settled = self.clone();
        settled.settle(user)?;
        let [before, after] = [&settled.before, &settled.after].map(|state| state.access(user));
        let owned = settled.after.owned(user);
        let proven =
            (owned.iter()).any(|token| token.is_active(settled.after.now()) && token.is_used());
        let [bound, binds] = [before, after].map(|access| {
            [access.binds_with_password, access.binds_with_code]
                .iter()
                .any(|bind| *bind != Bind::No)
        });
        let same_types = settled.before.types(user) == settled.after.types(user);
        Ok(match () {
            () if opening.is_some() => opening,
            () if settled.locks_out(user) => Some(Effect::LosesAccess),
            () if settled.after.users[user].disabled => None,
            () if bound && !binds && same_types && settled.after.users[user].has_password => {
                Some(Effect::LosesLdapBind)
            }
            () if for_realm && same_types => None,
            () if after.password_alone && settled.after.types(user).allow_password() => None,
            () if after.password_alone => Some(Effect::StaysPasswordOnly),
            () if after.offered == Some(AuthType::Otp) && after.usable && !proven => {
                let changed = (before.offered, before.password_alone) != (after.offered, false);
                changed.then_some(Effect::NeedsUnusedToken)
            }
            () => None,
        })
    }

    /// Links the user to a proxy, under `name` if one is given, and makes `radius` the auth type.
    pub fn link(&mut self, user: usize, proxy: &Dn, name: Option<&str>) -> Result<(), Error> {
        let account = &mut self.after.users[user];
        if let Some(name) = name {
            account.radius_name = Some(name.to_owned()).filter(|name| !name.trim().is_empty());
        }
        account.radius = Some(proxy.clone());
        self.switch_to(user, AuthType::Radius)
    }

    /// Removes the link of the user, who goes on with the type `otp` if nothing else is left.
    pub fn unlink(&mut self, user: usize, fallback: Fallback) {
        self.take_from(user, fallback);
        let own = self.plain_types(user);
        let account = &mut self.after.users[user];
        let linked = account.radius.take().is_some();
        account.radius_name = None;
        if linked && own.has(AuthType::Radius) {
            let rest = own.without(AuthType::Radius);
            let needs_otp = rest.is_empty() && fallback == Fallback::Guard;
            self.set_types(
                user,
                if needs_otp {
                    rest.with(AuthType::Otp)
                } else {
                    rest
                },
            );
        }
    }
}

impl Script {
    /// One script for a change of the realm: what each user needs before it, the change, and the rest.
    pub fn around_realm(realm: Option<Step>, users: Vec<Self>) -> Self {
        let (mut whole, mut later) = (Self::default(), Vec::new());
        for mut script in users {
            let at = script.writes.iter().position(|write| write.key == REALM);
            later.extend(
                script
                    .writes
                    .drain(at.unwrap_or(0)..)
                    .filter(|write| write.key != REALM),
            );
            whole.writes.append(&mut script.writes);
            whole.watched.append(&mut script.watched);
        }
        whole.writes.extend(realm.map(Write::from));
        whole.writes.append(&mut later);
        whole
    }
}

impl Realm {
    /// The one write that turns these settings into `after`.
    pub fn step_to(&self, after: &Self) -> Option<Step> {
        let (mut said, mut changes) = (Vec::new(), Vec::new());
        if self.types != after.types {
            said.push(format!("set the realm's auth types to {}", after.types));
            if !self.has_types_class {
                changes.push((Modification::Add, "objectClass", values([TYPES_CLASS])));
            }
            changes.push((Modification::Replace, TYPES, values(after.types.names())));
        }
        if after.enforces_ldap_otp && !self.enforces_ldap_otp {
            said.push(format!("set {ENFORCE}"));
            changes.push((Modification::Add, SETTINGS, values([ENFORCE])));
        }
        let dn = self.base.below(CONFIG);
        (!said.is_empty()).then(|| Step::new(said.join(" and "), dn, Operation::Modify(changes)))
    }
}

pub(crate) const TYPES_CLASS: &str = "ipaUserAuthTypeClass";
pub(crate) const SETTINGS: &str = "ipaConfigString";
pub(crate) const ENFORCE: &str = "EnforceLDAPOTP";
