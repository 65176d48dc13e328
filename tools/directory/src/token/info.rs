//! A token as callers see it.

use std::fmt;

use jiff::Timestamp;
use serde::Serialize;

use super::Stored;
use crate::dn::Dn;

/// All that the directory says of a token, but its secret.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
    /// The user who logs in with it.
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
#[non_exhaustive]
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
#[non_exhaustive]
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

impl Stored {
    pub fn purpose(&self) -> Purpose {
        let device = self.vendor.is_some() || self.model.is_some() || self.serial.is_some();
        // FreeIPA names the tokens that it makes by a UUID; a seed file rarely does.
        let uuid = self.id.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
        match () {
            () if self.mark.passkey.is_some() => Purpose::Passkey,
            () if self.is_guard() => Purpose::Guard,
            () if self.is_temporary() => Purpose::Temporary,
            () if !device && (uuid || self.is_self_managed()) => Purpose::Software,
            () => Purpose::Hardware,
        }
    }

    /// Whether somebody's device or app computes its codes.
    pub fn is_real(&self) -> bool {
        matches!(self.purpose(), Purpose::Hardware | Purpose::Software)
    }

    pub fn status(&self, now: Timestamp) -> Status {
        match () {
            () if self.is_active(now) => Status::Active,
            () if self.disabled && self.is_revoked() => Status::Revoked,
            () if self.disabled && self.awaits_handover() => Status::Inactive,
            () if self.disabled => Status::Disabled,
            () if self.not_after.is_some_and(|end| end < now) => Status::Expired,
            () => Status::NotYetValid,
        }
    }

    pub fn info(&self, now: Timestamp) -> TokenInfo {
        let totp = self.engine.totp;
        TokenInfo {
            id: self.id.clone(),
            kind: if totp { "totp" } else { "hotp" },
            purpose: self.purpose(),
            status: self.status(now),
            owner: self.owner.as_ref().map(Dn::name),
            managers: self.managers.iter().map(Dn::name).collect(),
            not_before: self.not_before,
            not_after: self.not_after,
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
