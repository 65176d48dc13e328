//! Auth types.

use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use serde::Serialize;

use crate::Error;

/// A value of `ipaUserAuthType`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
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
    pub(crate) const ALL: [Self; 8] = [
        Self::Password,
        Self::Hardened,
        Self::Otp,
        Self::Radius,
        Self::Idp,
        Self::Passkey,
        Self::Pkinit,
        Self::Disabled,
    ];
}

impl FromStr for AuthType {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut all = Self::ALL.into_iter();
        let rule = "choose password, hardened, otp, radius, idp, passkey or pkinit";
        (all.find(|kind| kind.to_string().eq_ignore_ascii_case(text)))
            .ok_or_else(|| Error::invalid("an auth type", text, rule))
    }
}

impl fmt::Display for AuthType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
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

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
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

    /// What the directory's password plugin makes of a user's and the realm's types. It knows only
    /// four, so a user with none of those follows the realm.
    pub fn for_binds(&self, realm: &Self) -> Self {
        use AuthType::{Disabled, Otp, Password, Pkinit, Radius};
        let known = |types: &Self| {
            let all = [Password, Otp, Pkinit, Radius, Disabled].into_iter();
            Self(all.filter(|&kind| types.has(kind)).collect())
        };
        match known(self).within(&known(realm)) {
            none if none.is_empty() => none.with(Password),
            some => some,
        }
    }

    /// What holds at the KDC for a user who has these types in a realm that has those.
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
