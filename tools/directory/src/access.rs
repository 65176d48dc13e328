//! What the KDC asks of a user, worked out as FreeIPA's `ipadb` does.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use serde::Serialize;

use crate::Error;
use crate::token::Stored;
use crate::user::User;

/// A value of `ipaUserAuthType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum AuthType {
    /// The password alone.
    Password,
    /// The password alone, under FAST or SPAKE.
    Hardened,
    /// The password and a token's code.
    Otp,
    /// Whatever a RADIUS server asks.
    Radius,
    /// An outside identity provider.
    Idp,
    /// A FIDO2 key.
    Passkey,
    /// A certificate.
    Pkinit,
    /// On the realm only: the users' own types are ignored.
    Disabled,
}

impl AuthType {
    const NAMES: [(Self, &'static str); 8] = [
        (Self::Password, "password"),
        (Self::Hardened, "hardened"),
        (Self::Otp, "otp"),
        (Self::Radius, "radius"),
        (Self::Idp, "idp"),
        (Self::Passkey, "passkey"),
        (Self::Pkinit, "pkinit"),
        (Self::Disabled, "disabled"),
    ];
}

impl FromStr for AuthType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut names = Self::NAMES.iter();
        let found = names.find(|(_, name)| name.eq_ignore_ascii_case(text));
        let rule = "choose password, hardened, otp, radius, idp, passkey or pkinit";
        (found.map(|(kind, _)| *kind)).ok_or_else(|| Error::invalid("an auth type", text, rule))
    }
}

impl fmt::Display for AuthType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let found = Self::NAMES.iter().find(|(kind, _)| kind == self);
        f.write_str(found.map_or("", |(_, name)| name))
    }
}

/// A set of auth types.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Types(pub BTreeSet<AuthType>);

impl Types {
    /// As the servers do, it passes over what it does not know.
    pub fn parse(names: &[String]) -> Self {
        Self(names.iter().filter_map(|name| name.parse().ok()).collect())
    }

    pub fn names(&self) -> Vec<String> {
        self.0.iter().map(AuthType::to_string).collect()
    }

    pub fn has(&self, kind: AuthType) -> bool {
        self.0.contains(&kind)
    }

    pub fn with(mut self, kind: AuthType) -> Self {
        self.0.insert(kind);
        self
    }

    pub fn without(mut self, kind: AuthType) -> Self {
        self.0.remove(&kind);
        self
    }

    /// What holds for a user who has these types in a realm that has those.
    pub fn within(&self, realm: &Self) -> Self {
        let own = self.clone().without(AuthType::Disabled);
        match own.0.is_empty() || realm.has(AuthType::Disabled) {
            true => realm.clone().without(AuthType::Disabled),
            false => own,
        }
    }

    /// Whether these types are meant to let the password alone in.
    pub fn allow_password(&self) -> bool {
        self.0.is_empty() || self.has(AuthType::Password) || self.has(AuthType::Hardened)
    }

    /// `kind` as the one method. A certificate is accepted whatever the types say, so it stays.
    pub fn switched_to(&self, kind: AuthType) -> Self {
        let kept = self.0.iter().filter(|&&kept| kept == AuthType::Pkinit);
        Self(kept.copied().collect()).with(kind)
    }
}

impl fmt::Display for Types {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.is_empty() {
            true => f.write_str("none"),
            false => f.write_str(&self.names().join(", ")),
        }
    }
}

/// How a user gets a ticket, certificates aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Access {
    /// Whether the password alone is enough.
    pub password_alone: bool,
    /// The one other method that the KDC offers.
    pub offered: Option<AuthType>,
    /// Whether somebody has what that method needs. Nobody has a guard's secret.
    pub usable: bool,
}

impl Access {
    /// Whether neither the password nor the offered method can work.
    pub fn is_locked_out(&self) -> bool {
        !self.password_alone && !self.usable
    }

    pub(crate) fn of(realm: &Types, user: &User, tokens: &[&Stored], time: Timestamp) -> Self {
        let active = || tokens.iter().filter(|token| token.is_active(time));
        let mut types = user.types.within(realm);
        let linked = user.radius.is_some();
        let radius_wins = linked && types.has(AuthType::Radius);
        types.0.retain(|kind| match kind {
            AuthType::Otp => active().next().is_some() && !radius_wins,
            AuthType::Radius => linked,
            AuthType::Idp => user.idp,
            AuthType::Passkey => !user.passkeys.is_empty(),
            _ => true,
        });
        let offered = [
            AuthType::Otp,
            AuthType::Radius,
            AuthType::Idp,
            AuthType::Passkey,
        ]
        .into_iter()
        .find(|&kind| types.has(kind))
        // `ipa-otpd` follows a link whatever the types say.
        .map(|kind| match kind {
            AuthType::Otp if linked => AuthType::Radius,
            _ => kind,
        });
        Self {
            password_alone: types.allow_password(),
            offered,
            usable: match offered {
                Some(AuthType::Otp) => {
                    active().any(|token| !token.is_guard())
                        && active().all(|token| token.fault().is_none())
                }
                other => other.is_some(),
            },
        }
    }
}
