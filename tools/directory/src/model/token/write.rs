//! New token entries, and the writes that turn one state of an entry into another.

use data_encoding::HEXLOWER;
use jiff::Timestamp;
use keyrig_seeds::{Finding, Severity};
use keyrig_token::{Digits, Kind, Secret, Token, random_bytes};
use sha2::{Digest, Sha256};

use super::time::{self, whole_second};
use super::{DESCRIPTION, Engine, KEY, OWNER, Purpose, SERIAL, TokenEntry, token_dn};
use crate::Error;
use crate::ldap::{Dn, Modification, Operation, Step, values};
use crate::model::User;
use crate::model::mark::{Mark, State};

impl TokenEntry {
    /// The entry of `token`, with no owner, or all that FreeIPA would refuse or misread in it.
    pub fn new(base: &Dn, id: &str, token: &Token) -> Result<Self, Vec<String>> {
        let findings = Finding::of_token(token).into_iter();
        let findings = findings.filter(|finding| finding.severity > Severity::Risk);
        let mut faults: Vec<_> = findings.map(|finding| finding.message).collect();
        if id.trim().is_empty() || id.len() > MAX_ID || id.contains(char::is_control) {
            faults.push(format!(
                "its id must be 1 to {MAX_ID} bytes, with no control character"
            ));
        }
        if Self::purpose_of_id(id.trim()).is_some() {
            faults.push("its id has the form of keyrig's own entries".into());
        }
        let texts = [
            &token.description,
            &token.manufacturer,
            &token.model,
            &token.serial,
        ];
        let unfit = texts.into_iter().flatten().map(|text| check_text(text));
        faults.extend(unfit.filter_map(Result::err).map(|error| error.to_string()));
        let mut dates = [token.not_before, token.not_after].into_iter().flatten();
        if dates.any(|date| date < Timestamp::UNIX_EPOCH) {
            faults.push("one of its dates is before 1970".into());
        }
        match faults.is_empty() {
            true => Ok(Self::unchecked(base, id.trim(), token)),
            false => Err(faults),
        }
    }

    /// An entry of keyrig's own making, with a fresh secret and no manager.
    pub fn made(base: &Dn, id: &str, owner: &User, mark: Mark) -> Self {
        let token = Token::hotp(Secret::random(20), Digits::EIGHT, 0);
        Self {
            owner: Some(owner.dn.clone()),
            mark: Mark {
                holder: Some(owner.holder()),
                ..mark
            },
            ..Self::unchecked(base, id, &token)
        }
    }

    pub fn fresh_id(prefix: &str) -> String {
        format!("{prefix}-{}", HEXLOWER.encode(&random_bytes::<6>()))
    }

    pub fn unchecked(base: &Dn, id: &str, token: &Token) -> Self {
        let text = |text: &Option<String>| text.clone().filter(|text| !text.trim().is_empty());
        let (position, period, clock_offset) = match token.kind {
            Kind::Totp {
                period,
                clock_offset,
            } => (0, period.or(Some(30)), clock_offset.or(Some(0))),
            Kind::Hotp { counter } => (counter.unwrap_or(0), None, None),
            Kind::Other { .. } => (0, None, None),
        };
        Self {
            dn: token_dn(base, id),
            id: id.into(),
            engine: Engine {
                totp: period.is_some(),
                algorithm: token.suite.hash().unwrap_or_default().name().into(),
                digits: Some(token.digits.unwrap_or(6).into()),
                period: period.map(i64::from),
            },
            position: position.try_into().unwrap_or(i64::MAX),
            clock_offset,
            owner: None,
            managers: Vec::new(),
            disabled: false,
            not_before: token.not_before.map(whole_second),
            not_after: token.not_after.map(whole_second),
            vendor: text(&token.manufacturer),
            model: text(&token.model),
            serial: text(&token.serial),
            description: text(&token.description).into_iter().collect(),
            mark: Mark::default(),
            marks: Vec::new(),
            newer_mark: None,
            pristine: true,
            written: None,
            added_by_owner: false,
            secret: token.secret.clone(),
            hidden: false,
            revoked_elsewhere: false,
            heir: None,
            spared: false,
            orphan: false,
        }
    }

    /// The write that adds the entry, with the classes and defaults of `ipa otptoken-add`.
    pub fn step_to_add(&mut self) -> Step {
        let Engine {
            totp,
            algorithm,
            digits,
            period,
        } = self.engine.clone();
        if self.is_real() && self.mark != Mark::default() {
            self.mark.print = self.secret.as_ref().map(print);
        }
        self.marks = Vec::from_iter(self.mark.text());
        let class = if totp { "totp" } else { "hotp" };
        let classes = ["ipatoken".into(), format!("ipatoken{class}")];
        let mut attributes = vec![
            ("objectClass", values(classes)),
            ("ipatokenUniqueID", values([&self.id])),
            (KEY, self.secret.iter().cloned().collect()),
            ("ipatokenOTPalgorithm", values([algorithm])),
            ("ipatokenOTPdigits", values(digits)),
            ("ipatokenTOTPtimeStep", values(period)),
            ("ipatokenTOTPclockOffset", values(self.clock_offset)),
            // FreeIPA's web UI shows the first description.
            (DESCRIPTION, values(&self.description)),
            (DESCRIPTION, values(&self.marks)),
        ];
        attributes.extend(self.stored().map(|(name, all)| (name, values(all))));
        let owner = (self.owner.as_ref()).map(|owner| format!(" for {}", owner.name()));
        let state = match () {
            () if self.is_revoked() => ", revoked",
            () if self.mark.state == Some(State::Inactive) => ", inactive",
            () => "",
        };
        let what = format!("add {}{}{state}", self.title(), owner.unwrap_or_default());
        Step::new(what, self.dn.clone(), Operation::Add(attributes))
    }

    pub fn step_to_delete(&self) -> Step {
        let what = format!("delete {}", self.title());
        Step::new(what, self.dn.clone(), Operation::Delete)
    }

    pub fn differs_from(&self, other: &Self) -> bool {
        self.mark != other.mark
            || self.description != other.description
            || self.stored() != other.stored()
    }

    /// The one write that turns this entry into `after`, which it completes.
    ///
    /// It fails if the entry's marks have changed since they were read. They are removed and added
    /// one by one, so that another replica's revocation is still there after the merge.
    pub fn step_to(&self, after: &mut Self) -> Step {
        use Modification::{Add, Remove, Replace};
        if after.purpose() != Purpose::Software || after.mark.state.is_some() {
            (after.managers).retain(|manager| Some(manager) != after.owner.as_ref());
        }
        // After this write the entry would no longer show that its counter is the imported one.
        if !self.is_used() && after.position > 0 {
            after.mark.unused_at = Some(after.position);
        }
        if after.is_self_managed() {
            after.mark = Mark::default();
        }
        after.marks = Vec::from_iter(after.mark.text());

        let seals = after.is_sealed() && !self.is_sealed();
        let mut changes = Vec::new();
        for ((name, old), (_, new)) in self.stored().into_iter().zip(after.stored()) {
            // A lock is written even where it holds already: a replica's later write wins.
            if old != new || seals && ["ipatokenDisabled", "ipatokenNotAfter"].contains(&name) {
                // An ACI that judges owners by value cannot grant the replacement of no value.
                let change = if name == OWNER && old.is_empty() {
                    Add
                } else {
                    Replace
                };
                changes.push((change, name, values(new)));
            }
        }
        let retold = self.description != after.description;
        let texts = |token: &Self| values(token.description.iter().filter(|_| retold));
        let descriptions = [
            (Remove, values(&self.marks)),
            (Remove, texts(self)),
            (Add, texts(after)),
            (Add, values(&after.marks)),
        ];
        let descriptions = descriptions.into_iter().filter(|(_, all)| !all.is_empty());
        changes.extend(descriptions.map(|(change, all)| (change, DESCRIPTION, all)));
        Step::new(
            self.tell(after),
            self.dn.clone(),
            Operation::Modify(changes),
        )
    }

    /// What the write from this entry to `after` does, for people.
    fn tell(&self, after: &Self) -> String {
        let is_on = |token: &Self| !token.disabled && !token.is_parked();
        let is_done = |token: &Self| matches!(token.mark.state, Some(State::Activated(_)));
        let title = self.title();
        let verb = match () {
            () if after.mark.deleted && !self.mark.deleted => {
                return format!("delete {title}, leaving a revoked entry");
            }
            () if after.is_sealed() && !self.is_sealed() => return format!("revoke {title}"),
            () if after.undo().is_some() && is_on(after) && !is_on(self) && !is_done(self) => {
                "activate"
            }
            () if is_done(after) && !is_done(self) => "note the handover of",
            () if after.undo().is_some() && self.undo().is_none() => "begin the handover of",
            () if after.awaits_handover() && !self.awaits_handover() => "deactivate",
            () if is_on(after) && !is_on(self) => "enable",
            () if is_on(self) && !is_on(after)
                || after.disabled && !self.disabled
                || after.mark.off && !self.mark.off =>
            {
                "disable"
            }
            () if after.is_parked() && !self.is_parked() => "park",
            () => "change",
        };
        let pairs = self.shown().into_iter().zip(after.shown());
        let said = pairs
            .filter(|(old, new)| old != new)
            .map(|(_, (label, all))| match all.is_empty() {
                true => format!("no {label}"),
                false => format!("{label} {}", all.join(", ")),
            });
        match Vec::from_iter(said).join("; ") {
            nothing if nothing.is_empty() && verb == "change" => {
                format!("update the mark of {title}")
            }
            nothing if nothing.is_empty() => format!("{verb} {title}"),
            said => format!("{verb} {title}: {said}"),
        }
    }

    fn shown(&self) -> [(&'static str, Vec<String>); 9] {
        let (start, end) = self.dates();
        [
            ("owner", all(self.owner.as_ref().map(Dn::name))),
            ("manager", all(self.managers.iter().map(Dn::name))),
            ("start", all(start.map(time::text))),
            ("end", all(end.map(time::text))),
            ("vendor", all(&self.vendor)),
            ("model", all(&self.model)),
            ("serial", all(&self.serial)),
            ("description", self.description.clone()),
            ("counter", all([self.position])),
        ]
    }

    /// Each attribute that may change, the description aside, and its values.
    fn stored(&self) -> [(&'static str, Vec<String>); 9] {
        let counter = (!self.engine.totp).then_some(self.position);
        [
            (OWNER, all(&self.owner)),
            ("managedBy", all(&self.managers)),
            ("ipatokenDisabled", all(self.disabled.then_some("TRUE"))),
            ("ipatokenNotBefore", all(self.not_before.map(time::text))),
            ("ipatokenNotAfter", all(self.not_after.map(time::text))),
            ("ipatokenVendor", all(&self.vendor)),
            ("ipatokenModel", all(&self.model)),
            (SERIAL, all(&self.serial)),
            ("ipatokenHOTPcounter", all(counter)),
        ]
    }
}

fn all(values: impl IntoIterator<Item: ToString>) -> Vec<String> {
    values.into_iter().map(|value| value.to_string()).collect()
}

/// What a mark keeps of a secret, to find the entry under any id.
pub(crate) fn print(secret: &Secret) -> String {
    let hash = Sha256::new_with_prefix("keyrig token print").chain_update(secret.expose());
    HEXLOWER.encode(&hash.finalize()[..4])
}

/// Refuses text that the directory would not store as it is, or that would pass for a mark.
pub(crate) fn check_text(text: &str) -> Result<(), Error> {
    if Mark::is_mark(text) || text.contains('\0') || text.len() > MAX_TEXT {
        let start: String = text.chars().take(40).collect();
        let rule = "keep it within 1024 bytes, with no NUL, and do not start it with keyrig:{";
        return Err(Error::invalid("text that a token can hold", start, rule));
    }
    Ok(())
}

const MAX_ID: usize = 200;
const MAX_TEXT: usize = 1024;
