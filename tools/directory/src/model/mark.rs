//! What keyrig remembers about a token, kept as one more value of its `description`.
//!
//! Whether a token logs in never follows from its mark, which an admin may wipe.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::access::Release;
use super::history::Stamp;
use super::import::JobId;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub state: Option<State>,
    /// The mapping that this entry stands for. Such an entry is never active as a token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passkey: Option<String>,
    /// A counter above 0 at which the token had not yet been used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unused_at: Option<i64>,
    /// The owner's own auth types, from before one was added to keep the password out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub types_before: Option<Vec<String>>,
    /// The token that is switched off when this one is handed over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// Whose it was when keyrig last wrote it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holder: Option<Holder>,
    /// Its own validity, while it is parked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end: Option<Timestamp>,
    /// An operator has switched it off, where the entry does not show that: it is parked in place
    /// of being disabled, or a handover had disabled it already.
    #[serde(default, skip_serializing_if = "is_false")]
    pub off: bool,
    /// The number of its handover, which was undone or ended by a revocation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ended: Option<u32>,
    /// That handover had been undone when it was revoked.
    #[serde(default, skip_serializing_if = "is_false")]
    pub undone: bool,
    /// The password alone may get its owner a ticket: somebody has asked for that since its
    /// handover, or it is a guard that is there for LDAP binds only.
    #[serde(default, skip_serializing_if = "is_false")]
    pub open: bool,
    /// The tokens of other accounts that were on its key when it was revoked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub with: Vec<String>,
    /// It was revoked by deleting it, and its key is not known to be gone.
    #[serde(default, skip_serializing_if = "is_false")]
    pub deleted: bool,
    /// The command that added it was to hand it over, and has not finished that.
    #[serde(default, skip_serializing_if = "is_false")]
    pub adding: bool,
    /// 32 bits of a hash of its secret, which tell less than two of its codes do.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub print: Option<String>,
    /// The domain that its passkey was made for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub domain: Option<String>,
    /// The job that made its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub job: Option<JobId>,
    /// Its key is handed over together with its user's other key from that job.
    #[serde(default, skip_serializing_if = "is_false")]
    pub backup: bool,
    /// Its codes are for LDAP binds, and its user gets tickets with a passkey.
    #[serde(default, skip_serializing_if = "is_false")]
    pub ldap: bool,
    /// The last change of its state.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<Stamp>,
}

/// A user, by name and by the id that outlasts a change of name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holder {
    pub name: String,
    pub id: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum State {
    Inactive,
    /// A handover has begun, and may have been cut short.
    Activating(Undo),
    Activated(Undo),
    Revoked,
    Guard,
    /// How far each of the owner's tokens had counted when this one was issued.
    Temporary(BTreeMap<String, i64>),
}

/// An account as it was before a handover.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Undo {
    /// Which of the user's handovers this is, from 1.
    pub number: u32,
    pub types: Vec<String>,
    /// Whether the password alone let the user in.
    pub password: bool,
    /// The tokens that the handover switched off.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub disabled: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub radius: Option<String>,
    /// The releases on which the password alone bound to LDAP. Released versions did not note that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub binds: Option<Vec<Release>>,
    /// Whether the key's tokens were active already, or its passkey mapped.
    #[serde(default, skip_serializing_if = "is_false")]
    pub active: bool,
    /// Whether the operator chose the passkey alone, although the key's code would have bound.
    #[serde(default, skip_serializing_if = "is_false")]
    pub declined: bool,
}

impl Mark {
    pub fn of(state: State) -> Self {
        Self {
            state: Some(state),
            ..Self::default()
        }
    }

    pub fn is_mark(description: &str) -> bool {
        let rest = description.strip_prefix(PREFIX);
        rest.is_some_and(|rest| rest.starts_with('{'))
    }

    /// The mark in `description`, if it is a whole one. The error is a later format's number.
    pub fn parse(description: &str) -> Result<Option<Self>, u64> {
        let json = description.strip_prefix(PREFIX).unwrap_or_default();
        let value: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
        match value["format"].as_u64() {
            Some(FORMAT) => Ok(serde_json::from_value(value).ok()),
            Some(format) if format > FORMAT => Err(format),
            _ => Ok(None),
        }
    }

    /// The value to store; none if there is nothing to remember.
    pub fn text(&self) -> Option<String> {
        #[derive(Serialize)]
        struct Stored<'a> {
            format: u64,
            #[serde(flatten)]
            mark: &'a Mark,
        }
        let (format, mark) = (FORMAT, self);
        let json = serde_json::to_string(&Stored { format, mark }).ok()?;
        (*self != Self::default()).then(|| format!("{PREFIX}{json}"))
    }
}

fn is_false(flag: &bool) -> bool {
    !flag
}

const PREFIX: &str = "keyrig:";
const FORMAT: u64 = 1;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_written_as_it_always_was() {
        let sample = include_str!("../../samples/marks-format-1.txt");
        assert_eq!(sample.lines().count(), 8);
        for line in sample.lines() {
            assert!(Mark::is_mark(line));
            let mark = Mark::parse(line).unwrap().unwrap();
            assert_eq!(mark.text().as_deref(), Some(line));
        }
    }

    #[test]
    fn a_later_format_is_named() {
        assert_eq!(Mark::parse(r#"keyrig:{"format":2,"state":7}"#), Err(2));
        assert_eq!(Mark::parse("keyrig:{"), Ok(None));
    }
}
