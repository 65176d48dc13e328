//! A token as callers see it.

use std::fmt;

use jiff::Timestamp;
use serde::Serialize;

use super::TokenEntry;
use crate::ldap::Dn;
use crate::model::mark::State;

/// All that the directory says of a token, but its secret.
#[derive(Clone, Debug, Serialize)]
pub struct TokenInfo {
    /// Its id.
    pub id: String,
    /// `hotp` or `totp`.
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// What it is for.
    pub purpose: Purpose,
    /// Whether it counts now, and if not, why.
    pub status: Status,
    /// The user who logs in with it, or whose it was when it was revoked.
    pub owner: Option<String>,
    /// The users who may edit, switch and delete it.
    pub managers: Vec<String>,
    /// The start of validity.
    pub not_before: Option<Timestamp>,
    /// The end of validity.
    pub not_after: Option<Timestamp>,
    /// The maker of the device.
    pub vendor: Option<String>,
    /// The model of the device.
    pub model: Option<String>,
    /// The serial of the device.
    pub serial: Option<String>,
    /// Free text for people.
    pub description: Option<String>,
    /// The hash under the HMAC.
    pub algorithm: String,
    /// The length of a code.
    pub digits: Option<i64>,
    /// The HOTP counter that is expected next.
    pub counter: Option<i64>,
    /// The length of a TOTP step in seconds.
    pub period: Option<i64>,
    /// By how many seconds a TOTP token's clock is ahead.
    pub clock_offset: Option<i64>,
    /// Whether one of its codes has been accepted.
    pub used: bool,
    /// Why it is malformed.
    pub fault: Option<String>,
}

/// What a token is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Purpose {
    /// A device, or anything that is not known to be an app.
    Hardware,
    /// An app.
    Software,
    /// Nobody has its secret: it keeps the password alone from working.
    Guard,
    /// It stands in for a lost key.
    Temporary,
    /// It is never active: it records a passkey's serial and state.
    Passkey,
}

/// Whether a token or a passkey counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// It counts.
    Active,
    /// It awaits handover.
    Inactive,
    /// It is switched off.
    Disabled,
    /// Its validity has not begun.
    NotYetValid,
    /// Its validity has ended.
    Expired,
    /// It is switched off for good.
    Revoked,
}

impl fmt::Display for Purpose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl TokenEntry {
    pub fn purpose(&self) -> Purpose {
        let unmarked = self.marks.is_empty() && self.managers.is_empty();
        let device = self.vendor.is_some() || self.model.is_some() || self.serial.is_some();
        // FreeIPA names the tokens that it makes by a UUID; a seed file rarely does.
        let uuid = || self.id.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        match &self.mark.state {
            _ if self.mark.passkey.is_some() => Purpose::Passkey,
            Some(State::Guard) => Purpose::Guard,
            Some(State::Temporary(_)) => Purpose::Temporary,
            _ => match Self::purpose_of_id(&self.id).filter(|_| unmarked) {
                Some(purpose) => purpose,
                None if !device && (uuid() || self.is_self_managed()) => Purpose::Software,
                None => Purpose::Hardware,
            },
        }
    }

    /// What an entry is whose id is of keyrig's making, even if its mark was wiped.
    pub fn purpose_of_id(id: &str) -> Option<Purpose> {
        let (prefix, number) = id.split_once('-')?;
        let purpose = match (prefix, number.len()) {
            ("guard", 12) => Purpose::Guard,
            ("temporary", 12) => Purpose::Temporary,
            ("passkey", 16) => Purpose::Passkey,
            _ => return None,
        };
        number
            .bytes()
            .all(|b| b.is_ascii_hexdigit())
            .then_some(purpose)
    }

    pub fn status(&self, now: Timestamp) -> Status {
        let (start, end) = self.dates();
        match () {
            () if self.is_active(now) => Status::Active,
            () if self.is_revoked() => Status::Revoked,
            () if self.awaits_handover() => Status::Inactive,
            () if self.disabled => Status::Disabled,
            () if end.is_some_and(|end| end < now) => Status::Expired,
            () if start.is_some_and(|start| start > now) && !self.is_parked() => {
                Status::NotYetValid
            }
            () => Status::Disabled,
        }
    }

    /// What messages call it.
    pub fn title(&self) -> String {
        match self.purpose() {
            _ if self.hidden => format!("the conflict copy of token {}", self.id),
            Purpose::Guard => format!("guard token {}", self.id),
            Purpose::Temporary => format!("temporary token {}", self.id),
            Purpose::Passkey => format!("the record {}", self.id),
            Purpose::Hardware | Purpose::Software => format!("token {}", self.id),
        }
    }

    pub fn info(&self, now: Timestamp) -> TokenInfo {
        let (totp, (not_before, not_after)) = (self.engine.totp, self.dates());
        let holder = self.mark.holder.as_ref().filter(|_| self.is_revoked());
        TokenInfo {
            id: self.id.clone(),
            kind: if totp { "totp" } else { "hotp" },
            purpose: self.purpose(),
            status: self.status(now),
            owner: (self.owner.as_ref().map(Dn::name)).or(holder.map(|holder| holder.name.clone())),
            managers: self.managers.iter().map(Dn::name).collect(),
            not_before,
            not_after,
            vendor: self.vendor.clone(),
            model: self.model.clone(),
            serial: self.serial.clone(),
            description: Some(self.description.join("; ")).filter(|text| !text.is_empty()),
            algorithm: self.engine.algorithm.clone(),
            digits: self.engine.digits,
            counter: (!totp).then_some(self.position),
            period: self.engine.period,
            clock_offset: self.clock_offset,
            used: self.is_used(),
            fault: self.fault(),
        }
    }
}
