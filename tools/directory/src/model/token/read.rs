//! A token's entry as the directory returns it, and how far its marks are believed.

use super::time::{self, Edge};
use super::{DESCRIPTION, Engine, OWNER, SERIAL, TokenEntry};
use crate::ldap::{Dn, Entry, fold};
use crate::model::mark::{Mark, State};

impl From<&Entry> for TokenEntry {
    fn from(entry: &Entry) -> Self {
        let totp = !entry.has("objectClass", "ipatokenHOTP");
        let time = |attribute, edge| time::parse(entry.all(attribute).first()?, edge);
        let (marks, description) =
            (entry.all(DESCRIPTION).iter().cloned()).partition(|text| Mark::is_mark(text));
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
            owner: entry.dns(OWNER).pop(),
            managers: entry.dns("managedBy"),
            disabled: entry.has("ipatokenDisabled", "TRUE"),
            not_before: time("ipatokenNotBefore", Edge::Start),
            not_after: time("ipatokenNotAfter", Edge::End),
            vendor: entry.text("ipatokenVendor"),
            model: entry.text("ipatokenModel"),
            serial: entry.text(SERIAL),
            description,
            mark: Mark::default(),
            marks,
            newer_mark: None,
            pristine: same("createTimestamp", "modifyTimestamp")
                && same("creatorsName", "modifiersName"),
            written: None,
            added_by_owner: false,
            secret: None,
            hidden: entry.has("objectClass", "ldapSubEntry"),
            revoked_elsewhere: false,
            heir: None,
            spared: false,
            orphan: false,
        };
        token.added_by_owner =
            token.owner.is_some() && entry.dns("creatorsName").pop() == token.owner;
        token.believe_marks();
        let writer = entry.dns("modifiersName").pop().filter(|dn| {
            let is_user = dn.as_str().starts_with("uid=");
            is_user || !token.is_used() && *dn == Dn::new("cn=Directory Manager")
        });
        token.written = time("modifyTimestamp", Edge::Start).zip(writer.map(|dn| dn.name()));
        token
    }
}

impl TokenEntry {
    fn believe_marks(&mut self) {
        let added_by_owner = self.added_by_owner;
        let (mut marks, mut newer) = (Vec::new(), None);
        for text in &self.marks {
            match Mark::parse(text) {
                Ok(mark) => marks.extend(mark.map(|mark| (mark, text))),
                Err(format) => newer = Some(format),
            }
        }
        let best = marks
            .into_iter()
            .max_by_key(|(mark, text)| (self.merit(mark), *text));
        let mut mark = best.map(|(mark, _)| mark).unwrap_or_default();
        // A manager can write anything. Believe only what could harm nothing but this token.
        if self.is_self_managed() || added_by_owner && !self.managers.is_empty() {
            let inactive = !added_by_owner && mark.passkey.is_none();
            mark = match mark.state {
                Some(State::Revoked) => Mark::of(State::Revoked),
                Some(State::Inactive) if inactive => Mark {
                    start: mark.start,
                    end: mark.end,
                    print: mark.print,
                    unused_at: mark.unused_at,
                    ..Mark::of(State::Inactive)
                },
                _ => Mark {
                    off: added_by_owner && self.is_parked(),
                    ..Mark::default()
                },
            };
            newer = None;
        } else if !self.managers.is_empty() {
            (mark.holder, mark.last) = (None, None);
        }
        (self.mark, self.newer_mark) = (mark, newer);
    }

    /// Of the marks that two replicas left, a revocation wins, and then what fits the entry.
    fn merit(&self, mark: &Mark) -> impl Ord + use<> {
        let owner = self.owner.as_ref().map(|dn| fold(&dn.name()));
        let inactive = mark.state == Some(State::Inactive);
        (
            mark.state == Some(State::Revoked),
            mark.state == Some(State::Revoked) && !mark.deleted,
            mark.holder.as_ref().map(|holder| fold(&holder.name)) == owner,
            (inactive || mark.off) == (self.is_parked() && mark.passkey.is_none()),
            matches!(mark.state, Some(State::Activated(_))),
            mark.types_before.is_some(),
        )
    }
}

/// All of an entry but its secret.
pub(crate) const READ: [&str; 21] = [
    "objectClass",
    "ipatokenUniqueID",
    DESCRIPTION,
    "managedBy",
    OWNER,
    "ipatokenDisabled",
    "ipatokenNotBefore",
    "ipatokenNotAfter",
    "ipatokenVendor",
    "ipatokenModel",
    SERIAL,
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
