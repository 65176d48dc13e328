//! Token entries. No secret is ever read from the directory.

mod info;
mod write;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::{Offset, TimeZone};
use keyrig_token::{Hash, Secret};
use ldap3::Scope;

pub use self::info::{Purpose, Status, TokenInfo};
pub(crate) use self::write::{check_text, whole_second};
use crate::directory::Entry;
use crate::dn::{Dn, equals};
use crate::mark::{Mark, State, Undo};
use crate::{Directory, Error};

impl Directory {
    /// The token entries that match `filter`, by id.
    pub(crate) fn stored(&self, filter: &str) -> Result<Vec<Stored>, Error> {
        let filter = format!("(&(objectClass=ipaToken){filter})");
        let found = self.search(&self.base.below(TOKENS), Scope::OneLevel, &filter, &READ)?;
        let mut tokens: Vec<_> = found.iter().map(Stored::from).collect();
        tokens.sort_by(|a, b| a.id.cmp(&b.id));
        Ok(tokens)
    }

    pub(crate) fn tokens_of(&self, owner: &Dn) -> Result<Vec<Stored>, Error> {
        self.stored(&equals("ipatokenOwner", owner.as_str()))
    }

    pub(crate) fn find_token(&self, id: &str) -> Result<Option<Stored>, Error> {
        if id.trim().is_empty() {
            return Ok(None);
        }
        let entry = self.entry(&token_dn(&self.base, id), &READ)?;
        Ok(entry.as_ref().map(Stored::from))
    }
}

pub(crate) fn token_dn(base: &Dn, id: &str) -> Dn {
    base.below(TOKENS).child("ipatokenuniqueid", id)
}

/// A token's entry, as it is or as it is to be.
#[derive(Clone, Debug)]
pub(crate) struct Stored {
    pub dn: Dn,
    pub id: String,
    pub engine: Engine,
    /// The HOTP counter, or the TOTP watermark.
    pub position: i64,
    pub clock_offset: Option<i64>,
    pub owner: Option<Dn>,
    pub managers: Vec<Dn>,
    pub disabled: bool,
    pub not_before: Option<Timestamp>,
    pub not_after: Option<Timestamp>,
    pub vendor: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
    pub description: Vec<String>,
    pub mark: Mark,
    /// Descriptions that look like marks, and are not believed.
    pub stray: Vec<String>,
    /// The format of a mark that is too new to read.
    pub newer_mark: Option<u64>,
    /// Whether nothing has written to the entry since it was added.
    pub pristine: bool,
    /// The secret of an entry that is yet to be added.
    pub secret: Option<Secret>,
}

/// How a token computes its codes, the secret aside.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Engine {
    pub totp: bool,
    pub algorithm: String,
    pub digits: Option<i64>,
    pub period: Option<i64>,
}

impl Stored {
    /// Whether the servers count it at `time`. They compare whole seconds, and both ends count.
    pub fn is_active(&self, time: Timestamp) -> bool {
        let time = whole_second(time);
        !self.disabled
            && self.not_before.is_none_or(|start| start <= time)
            && self.not_after.is_none_or(|end| end >= time)
    }

    pub fn is_guard(&self) -> bool {
        self.mark.state == Some(State::Guard)
    }

    pub fn is_temporary(&self) -> bool {
        matches!(self.mark.state, Some(State::Temporary(_)))
    }

    pub fn is_revoked(&self) -> bool {
        self.mark.state == Some(State::Revoked)
    }

    pub fn awaits_handover(&self) -> bool {
        matches!(
            self.mark.state,
            Some(State::Inactive | State::Activating(_))
        )
    }

    /// How to undo the handover of this key.
    pub fn undo(&self) -> Option<&Undo> {
        match &self.mark.state {
            Some(State::Activating(undo) | State::Activated(undo)) => Some(undo),
            _ => None,
        }
    }

    pub fn is_self_managed(&self) -> bool {
        (self.owner.as_ref()).is_some_and(|owner| self.managers.contains(owner))
    }

    /// Whether the server has ever accepted one of its codes, as far as the entry can tell.
    pub fn is_used(&self) -> bool {
        match self.mark.unused_at {
            Some(counter) => self.position > counter,
            None => self.position > 0 && (self.engine.totp || !self.pristine),
        }
    }

    /// What makes the server give up on all of the owner's tokens while this one is active.
    pub fn fault(&self) -> Option<String> {
        let Engine {
            algorithm, digits, ..
        } = &self.engine;
        match (digits, Hash::from_name(algorithm)) {
            (None, _) => Some("it has no number of digits".into()),
            (Some(6 | 8), None | Some(Hash::Sha224)) => {
                Some(format!("FreeIPA does not know its hash, {algorithm}"))
            }
            (Some(6 | 8), _) => None,
            (Some(digits), _) => Some(format!("it has {digits} digits")),
        }
    }

    /// Switches it off for good. The entry stays, so that importing it again revives nothing.
    pub fn revoke(&mut self) {
        self.disabled = true;
        self.managers.clear();
        self.mark.state = Some(State::Revoked);
        self.mark.replaces = None;
    }

    /// Switches it off until the handover.
    pub fn await_handover(&mut self) {
        self.disabled = true;
        self.mark.state = Some(State::Inactive);
    }
}

impl From<&Entry> for Stored {
    fn from(entry: &Entry) -> Self {
        let totp = !entry.has("objectClass", "ipatokenHOTP");
        let time = |attribute| parse_time(entry.all(attribute).first()?);
        let (stray, description) =
            (entry.all("description").iter().cloned()).partition(|text| Mark::is_mark(text));
        let same = |first, last| entry.text(first).is_some() && entry.all(first) == entry.all(last);
        let mut token = Self {
            dn: entry.dn.clone(),
            id: (entry.text("ipatokenUniqueID")).unwrap_or_else(|| entry.dn.name()),
            engine: Engine {
                totp,
                algorithm: (entry.text("ipatokenOTPalgorithm"))
                    .map_or("sha1".into(), |name| name.to_lowercase()),
                digits: entry.number("ipatokenOTPdigits"),
                period: totp.then(|| entry.number("ipatokenTOTPtimeStep").unwrap_or(30)),
            },
            position: (entry.number("ipatokenHOTPcounter"))
                .or_else(|| entry.number("ipatokenTOTPwatermark"))
                .unwrap_or(0),
            clock_offset: entry.number("ipatokenTOTPclockOffset"),
            owner: entry.dns("ipatokenOwner").pop(),
            managers: entry.dns("managedBy"),
            disabled: entry.has("ipatokenDisabled", "TRUE"),
            not_before: time("ipatokenNotBefore"),
            not_after: time("ipatokenNotAfter"),
            vendor: entry.text("ipatokenVendor"),
            model: entry.text("ipatokenModel"),
            serial: entry.text("ipatokenSerial"),
            description,
            mark: Mark::default(),
            stray,
            newer_mark: None,
            pristine: same("createTimestamp", "modifyTimestamp")
                && same("creatorsName", "modifiersName"),
            secret: None,
        };
        // Whoever manages their own token can write anything on it.
        if !token.is_self_managed() && token.stray.len() == 1 {
            match Mark::parse(&token.stray[0]) {
                Ok(Some(mark)) => (token.mark, token.stray) = (mark, Vec::new()),
                Ok(None) => {}
                Err(format) => token.newer_mark = Some(format),
            }
        }
        token
    }
}

/// A generalized time (RFC 4517). A fraction is dropped.
fn parse_time(text: &str) -> Option<Timestamp> {
    let (local, zone) = text.split_at(text.find(['Z', '+', '-'])?);
    let digits = format!("{:0<14}", local.split(['.', ',']).next()?);
    let hours: i32 = zone.get(1..3).map_or(Ok(0), str::parse).ok()?;
    let minutes: i32 = zone.get(3..5).map_or(Ok(0), str::parse).ok()?;
    let sign = if zone.starts_with('-') { -60 } else { 60 };
    let offset = Offset::from_seconds(sign * (hours * 60 + minutes)).ok()?;
    let civil = DateTime::strptime("%Y%m%d%H%M%S", digits).ok()?;
    // The last day of 9999, a common way to say "never", is beyond what a `Timestamp` holds.
    let time = TimeZone::fixed(offset).to_timestamp(civil);
    Some(time.unwrap_or(whole_second(Timestamp::MAX)))
}

pub(crate) const TOKENS: &str = "cn=otp";
pub(crate) const KEY: &str = "ipatokenOTPkey";
/// All of an entry but its secret.
pub(crate) const READ: [&str; 21] = [
    "objectClass",
    "ipatokenUniqueID",
    "description",
    "managedBy",
    "ipatokenOwner",
    "ipatokenDisabled",
    "ipatokenNotBefore",
    "ipatokenNotAfter",
    "ipatokenVendor",
    "ipatokenModel",
    "ipatokenSerial",
    "ipatokenOTPalgorithm",
    "ipatokenOTPdigits",
    "ipatokenHOTPcounter",
    "ipatokenTOTPtimeStep",
    "ipatokenTOTPclockOffset",
    "ipatokenTOTPwatermark",
    "createTimestamp",
    "modifyTimestamp",
    "creatorsName",
    "modifiersName",
];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_time_is_read() {
        let noon = "2030-01-02T12:00:00Z".parse().ok();
        for text in [
            "20300102120000Z",
            "2030010212Z",
            "20300102120000.5Z",
            "203001021330+0130",
            "20300102070000-05",
        ] {
            assert_eq!(parse_time(text), noon, "{text}");
        }
        assert!(parse_time("99991231235959Z") > noon);
        assert_eq!(parse_time("soon"), None);
    }
}
