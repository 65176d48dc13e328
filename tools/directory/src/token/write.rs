//! New token entries, and the writes that turn one state of an entry into another.

use data_encoding::HEXLOWER;
use jiff::Timestamp;
use keyrig_seeds::{Finding, Severity};
use keyrig_token::{Digits, Kind, Secret, Token, random_bytes};

use super::{Engine, KEY, Stored, token_dn};
use crate::dn::Dn;
use crate::mark::{Mark, State};
use crate::plan::{Change, Operation, Phase, Step, values};
use crate::{Error, Purpose};

impl Stored {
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
    pub fn made(base: &Dn, id: &str, owner: &Dn, mark: Mark) -> Self {
        let token = Token::hotp(Secret::random(20), Digits::EIGHT, 0);
        Self {
            owner: Some(owner.clone()),
            mark,
            ..Self::unchecked(base, id, &token)
        }
    }

    pub fn fresh_id(prefix: &str) -> String {
        format!("{prefix}-{}", HEXLOWER.encode(&random_bytes::<6>()))
    }

    fn unchecked(base: &Dn, id: &str, token: &Token) -> Self {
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
            stray: Vec::new(),
            newer_mark: None,
            pristine: true,
            secret: token.secret.clone(),
        }
    }

    /// The write that adds the entry, with the classes and defaults of `ipa otptoken-add`.
    pub fn step_to_add(&self) -> Step {
        let Engine {
            totp,
            algorithm,
            digits,
            period,
        } = &self.engine;
        let class = if *totp { "totp" } else { "hotp" };
        let classes = ["ipatoken".into(), format!("ipatoken{class}")];
        let mut attributes = vec![
            ("objectClass", values(classes)),
            ("ipatokenUniqueID", values([&self.id])),
            (KEY, self.secret.iter().cloned().collect()),
            ("ipatokenOTPalgorithm", values([algorithm])),
            ("ipatokenOTPdigits", values(digits)),
            ("ipatokenTOTPtimeStep", values(period)),
            ("ipatokenTOTPclockOffset", values(self.clock_offset)),
        ];
        attributes.extend(self.changeable().map(|(name, _, all)| (name, values(all))));
        let owner = (self.owner.as_ref()).map(|owner| format!(" for {}", owner.name()));
        let state = self.awaits_handover().then_some(", inactive");
        let (owner, state) = (owner.unwrap_or_default(), state.unwrap_or_default());
        let what = format!("add {}{owner}{state}", self.title());
        self.step(what, Operation::Add(attributes), Phase::Give)
    }

    pub fn step_to_delete(&self) -> Step {
        let what = format!("delete {}", self.title());
        self.step(what, Operation::Delete, Phase::Take)
    }

    /// The one write that turns this entry into `after`.
    pub fn step_to(&self, after: &Self, now: Timestamp) -> Option<Step> {
        let mut after = after.clone();
        let differences = |after: &Self| -> Vec<_> {
            let pairs = self.changeable().into_iter().zip(after.changeable());
            (pairs.filter(|(old, new)| old != new).map(|(_, new)| new)).collect()
        };
        if differences(&after).is_empty() {
            return None;
        }
        after.stray.clear();
        if after.purpose() != Purpose::Software {
            (after.managers).retain(|manager| Some(manager) != after.owner.as_ref());
        }
        // After this write the entry would no longer show that its counter is the imported one.
        if !self.is_used() && after.position > 0 && !after.is_self_managed() {
            after.mark.unused_at = Some(after.position);
        }

        let (mut said, mut changes) = (Vec::new(), Vec::new());
        for (name, label, all) in differences(&after) {
            let shown = match name {
                "ipatokenDisabled" => None,
                "description" if self.description == after.description => None,
                "description" => Some(after.description.clone()),
                "ipatokenOwner" | "managedBy" => {
                    Some(all.iter().map(|dn| Dn::new(dn).name()).collect())
                }
                _ => Some(all.clone()),
            };
            said.extend(shown.map(|shown| match shown.is_empty() {
                true => format!("no {label}"),
                false => format!("{label} {}", shown.join(", ")),
            }));
            // A rule that judges owners by value cannot grant the replacement of no value.
            let change = match name == "ipatokenOwner" && self.owner.is_none() {
                true => Change::Add,
                false => Change::Replace,
            };
            changes.push((change, name, values(all)));
        }
        let begins = matches!(after.mark.state, Some(State::Activating(_)));
        let verb = match () {
            () if after.is_revoked() && !self.is_revoked() => "revoke",
            () if begins => "activate",
            () if after.awaits_handover() && !self.awaits_handover() => "deactivate",
            () if after.disabled && !self.disabled => "disable",
            () if !after.disabled && self.disabled => "enable",
            () if self.awaits_handover() && !after.awaits_handover() => "note the handover of",
            () => "change",
        };
        let colon = if said.is_empty() { "" } else { ": " };
        let what = format!("{verb} {}{colon}{}", self.title(), said.join("; "));
        let arrives = after.is_active(now) && (!self.is_active(now) || self.owner.is_none());
        let phase = match begins || arrives {
            true => Phase::Give,
            false => Phase::Take,
        };
        Some(self.step(what, Operation::Modify(changes), phase))
    }

    /// What messages call it.
    pub fn title(&self) -> String {
        match self.purpose() {
            Purpose::Guard => format!("guard token {}", self.id),
            Purpose::Temporary => format!("temporary token {}", self.id),
            Purpose::Passkey => format!("the record {}", self.id),
            _ => format!("token {}", self.id),
        }
    }

    fn step(&self, what: String, operation: Operation, phase: Phase) -> Step {
        Step {
            phase,
            ..Step::new(what, self.dn.clone(), operation)
        }
    }

    /// Each attribute that may change, what messages call it, and its values.
    fn changeable(&self) -> [(&'static str, &'static str, Vec<String>); 10] {
        fn all(values: impl IntoIterator<Item: ToString>) -> Vec<String> {
            values.into_iter().map(|value| value.to_string()).collect()
        }
        let time = |time: Option<Timestamp>| all(time.map(|time| time.strftime("%Y%m%d%H%M%SZ")));
        let mark = self.mark.text();
        let descriptions = self.description.iter().chain(&self.stray).chain(&mark);
        let counter = (!self.engine.totp).then_some(self.position);
        [
            ("ipatokenOwner", "owner", all(&self.owner)),
            ("managedBy", "manager", all(&self.managers)),
            ("ipatokenDisabled", "", all(self.disabled.then_some("TRUE"))),
            ("ipatokenNotBefore", "start", time(self.not_before)),
            ("ipatokenNotAfter", "end", time(self.not_after)),
            ("ipatokenVendor", "vendor", all(&self.vendor)),
            ("ipatokenModel", "model", all(&self.model)),
            ("ipatokenSerial", "serial", all(&self.serial)),
            ("description", "description", all(descriptions)),
            ("ipatokenHOTPcounter", "counter", all(counter)),
        ]
    }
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

pub(crate) fn whole_second(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}

const MAX_ID: usize = 200;
const MAX_TEXT: usize = 1024;
