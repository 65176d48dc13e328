//! What in a realm's second factors needs somebody's attention.

use std::collections::HashSet;
use std::fmt;

use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use crate::dn::{Dn, fold};
use crate::draft::World;
use crate::token::{KEY, Stored};
use crate::user::{CONFIG, by_owner};
use crate::{AuthType, Directory, Error, Purpose, passkey};

/// One line of a report.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What kind of thing it is.
    pub concern: Concern,
    /// Whom it is about.
    pub user: Option<String>,
    /// Which token it is about.
    pub token: Option<String>,
    /// The facts, for people.
    pub detail: String,
}

/// What a report looks for, from the most urgent down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Concern {
    /// The caller may not see every token, so the other findings may be wrong.
    PartialView,
    /// The password alone lets a user in, although the auth types leave it out.
    PasswordAlone,
    /// It will, when the user's last token expires.
    PasswordAloneLater,
    /// A revoked token or passkey has been switched on again.
    RevokedInUse,
    /// The helpdesk role can touch this admin's tokens.
    UnlistedAdmin,
    /// The server cannot use a token, nor any other of its owner's while it is active.
    Malformed,
    /// A user has nothing to log in with.
    LockedOut,
    /// A user has a RADIUS link, and not the auth type.
    RadiusLink,
    /// The KDC offers no passkey, because the user has an active token.
    HiddenPasskey,
    /// The server takes LDAP binds with the password alone.
    LdapPasswordBinds,
    /// A hardware token's owner can switch it back on.
    SelfManaged,
    /// A token expires soon, or has expired.
    Expiring,
    /// A token has no owner, or its owner is gone.
    Unowned,
    /// No code of a user's token has ever been accepted.
    NeverUsed,
}

impl fmt::Display for Concern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl Directory {
    /// All findings, the most urgent first. A token is expiring if it ends within `soon`.
    pub fn report(&self, soon: SignedDuration) -> Result<Vec<Finding>, Error> {
        let now = Timestamp::now();
        let mut report = Report {
            now,
            horizon: now.checked_add(soon).unwrap_or(Timestamp::MAX),
            findings: Vec::new(),
        };
        if !self.sees_all_tokens()? {
            let detail = "you are neither an admin nor in the helpdesk role, and may see only your own tokens";
            report.add(Concern::PartialView, None, None, detail);
        }
        let config = self.entry(&self.base.below(CONFIG), &["ipaConfigString"])?;
        if !config.is_some_and(|config| config.has("ipaConfigString", "EnforceLDAPOTP")) {
            let detail = "EnforceLDAPOTP is not set: passkey and RADIUS users can bind with the password \
                alone, and on FreeIPA 4.12.2 to 4.12.5 so can users with a token";
            report.add(Concern::LdapPasswordBinds, None, None, detail);
        }

        let (users, tokens) = (self.users("")?, self.stored("")?);
        let keyless = self.stored(&format!("(!({KEY}=*))"))?;
        let keyless: HashSet<_> = keyless.iter().map(|token| &token.dn).collect();
        let known: HashSet<_> = users.iter().map(|user| &user.dn).collect();
        for token in &tokens {
            let orphan = token.owner.as_ref().is_some_and(|dn| !known.contains(dn));
            report.token(token, orphan, keyless.contains(&token.dn));
        }

        let (realm, listed, mut owned) = (self.realm()?, self.listed()?, by_owner(tokens));
        for user in users {
            if user.admin && (listed.as_ref()).is_some_and(|all| !all.contains(&fold(&user.name))) {
                let detail = "the helpdesk role can touch this admin's tokens: run `keyrig ipa role install` again";
                report.add(Concern::UnlistedAdmin, Some(&user.dn), None, detail);
            }
            if !user.disabled {
                report.account(&World {
                    realm: realm.clone(),
                    tokens: owned.remove(&user.dn).unwrap_or_default(),
                    users: vec![user],
                });
            }
        }
        report.findings.sort_by_key(|finding| finding.concern);
        Ok(report.findings)
    }
}

struct Report {
    now: Timestamp,
    horizon: Timestamp,
    findings: Vec<Finding>,
}

impl Report {
    fn add(&mut self, concern: Concern, user: Option<&Dn>, token: Option<&str>, detail: &str) {
        self.findings.push(Finding {
            concern,
            user: user.map(Dn::name),
            token: token.map(Into::into),
            detail: detail.into(),
        });
    }

    fn token(&mut self, token: &Stored, orphan: bool, keyless: bool) {
        let (now, horizon, status) = (self.now, self.horizon, token.status(self.now));
        let mut add = |concern, detail: &str| {
            self.add(concern, token.owner.as_ref(), Some(&token.id), detail);
        };
        if let Some(fault) = (token.fault()).or(keyless.then(|| "it has no secret".into())) {
            add(Concern::Malformed, &format!("{fault}; it is {status}"));
        }
        if token.is_revoked() {
            if token.is_active(now) {
                add(Concern::RevokedInUse, "it was revoked, and is active again");
            }
            return;
        }
        if orphan {
            add(
                Concern::Unowned,
                "its owner is gone; a new user of that name would get it",
            );
        } else if token.owner.is_none() {
            add(Concern::Unowned, &format!("it is {status}"));
        } else if token.is_real() && !token.is_used() {
            add(Concern::NeverUsed, &format!("it is {status}"));
        }
        if let Some(end) = token
            .not_after
            .filter(|&end| !token.disabled && end <= horizon)
        {
            let tense = if end < now { "expired" } else { "expires" };
            add(Concern::Expiring, &format!("it {tense} at {end}"));
        }
        if token.is_self_managed() && token.purpose() == Purpose::Hardware {
            add(
                Concern::SelfManaged,
                "its owner can enable it after it has been lost",
            );
        }
    }

    fn account(&mut self, world: &World) {
        let (user, types, now) = (&world.users[0], world.types(0), self.now);
        let access = world.access(0, now);
        let mut add = |concern, detail: &str| self.add(concern, Some(&user.dn), None, detail);
        let guarded = (world.tokens.iter())
            .any(|token| token.is_guard() && token.is_active(now) && token.not_after.is_none());
        if access.password_alone && !types.allow_password() {
            let detail = format!("the auth types are {types}, but nothing is active for them");
            add(Concern::PasswordAlone, &detail);
        } else if access.password_alone && !Self::own_types_hold(world) {
            add(
                Concern::PasswordAlone,
                "the realm's type `disabled` overrides the user's own",
            );
        } else if !access.password_alone && !guarded && world.needs_guard(0, now, true).is_some() {
            add(
                Concern::PasswordAloneLater,
                "the last token has an end date, and there is no guard",
            );
        }
        if access.is_locked_out() && !types.has(AuthType::Pkinit) {
            add(
                Concern::LockedOut,
                "the password alone does not work, and no token does",
            );
        }
        if let Some(proxy) = user
            .radius
            .as_ref()
            .filter(|_| !types.has(AuthType::Radius))
        {
            let detail = format!(
                "any code goes to {}, though the auth types are {types}",
                proxy.name()
            );
            add(Concern::RadiusLink, &detail);
        }
        if access.offered == Some(AuthType::Otp)
            && types.has(AuthType::Passkey)
            && !user.passkeys.is_empty()
        {
            add(
                Concern::HiddenPasskey,
                "the KDC asks for a code as long as a token is active",
            );
        }
        let revoked = world.tokens.iter().filter(|token| token.is_revoked());
        for mapping in revoked.filter_map(|token| token.mark.passkey.as_ref()) {
            if user.passkeys.contains(mapping) {
                let detail = format!(
                    "{} was revoked, and is mapped again",
                    passkey::label(mapping)
                );
                add(Concern::RevokedInUse, &detail);
            }
        }
    }

    /// Whether the user's own types, if they leave the password out, are heeded.
    fn own_types_hold(world: &World) -> bool {
        world.users[0].types.allow_password() || !world.realm.has(AuthType::Disabled)
    }
}
