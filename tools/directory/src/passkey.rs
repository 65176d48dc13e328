//! Passkey mappings.
//!
//! FreeIPA has no inactive mapping, and does not know which key a mapping is on. So keyrig keeps a
//! record beside the tokens: an entry that is disabled and long expired, with the serial.

use data_encoding::{BASE64, HEXLOWER};
use jiff::Timestamp;
use serde::Serialize;
use sha2::{Digest, Sha256};

use crate::draft::{Draft, World};
use crate::mark::Mark;
use crate::token::{Stored, check_text};
use crate::user::User;
use crate::{AuthType, Directory, Error, Fallback, Plan, Start, Status};

/// A user's passkey.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PasskeyInfo {
    /// A short name, such as `passkey-0123456789abcdef`.
    pub id: String,
    /// FreeIPA's `passkey:...` value.
    pub mapping: String,
    /// The key that holds it, if it was registered with one.
    pub serial: Option<String>,
    /// Whether it counts.
    pub status: Status,
}

impl PasskeyInfo {
    pub(crate) fn all(user: &User, tokens: &[&Stored]) -> Vec<Self> {
        let recorded = tokens
            .iter()
            .filter_map(|token| token.mark.passkey.as_ref());
        let dormant = recorded.filter(|mapping| !user.passkeys.contains(mapping));
        let describe = |mapping: &String| {
            let mut records = tokens.iter();
            let record = records.find(|token| token.mark.passkey.as_ref() == Some(mapping));
            Self {
                id: label(mapping),
                mapping: mapping.clone(),
                serial: record.and_then(|record| record.serial.clone()),
                status: match record {
                    _ if user.passkeys.contains(mapping) => Status::Active,
                    Some(record) if record.awaits_handover() => Status::Inactive,
                    Some(record) if record.is_revoked() => Status::Revoked,
                    _ => Status::Disabled,
                },
            }
        };
        user.passkeys.iter().chain(dormant).map(describe).collect()
    }
}

impl Directory {
    /// Registers `mapping` for `user`, on the key with `serial`. The auth types stay as they are.
    /// The plan is empty if that has been done.
    pub fn plan_add_passkey(
        &self,
        user: &str,
        mapping: &str,
        serial: Option<&str>,
        start: Start,
    ) -> Result<Plan, Error> {
        let mapping = check(mapping)?;
        serial.map(check_text).transpose()?;
        let mut draft = self.draft(user)?;
        let (id, owner) = (label(mapping), draft.after.users[0].dn.clone());
        let known = match self.find_token(&id)? {
            Some(record) if record.is_revoked() => return Err(Error::Revoked { what: id }),
            Some(record) if record.owner.as_ref() != Some(&owner) => {
                let cause = "that passkey is registered for another user".into();
                return Err(Error::Clash { id, cause });
            }
            record => record.is_some(),
        };
        let mapped = draft.after.users[0].passkeys.iter().any(|m| m == mapping);
        if known && (mapped || start == Start::Inactive) {
            return Ok(Plan::default());
        }
        if known || serial.is_some() || start == Start::Inactive {
            let record = draft.passkey_record(mapping);
            if let Some(serial) = serial.filter(|serial| !serial.trim().is_empty()) {
                record.serial = Some(serial.into());
            }
            match start {
                Start::Inactive if !mapped => record.await_handover(),
                _ => record.mark.state = None,
            }
        }
        if start == Start::Active && !mapped {
            draft.after.users[0].passkeys.push(mapping.into());
        }
        let mut plan = draft.finish(Fallback::Guard)?;
        let offered = draft.after.access(0, draft.now).offered;
        if start == Start::Active && offered != Some(AuthType::Passkey) {
            plan.warnings.push(format!(
                "the KDC offers {user} no passkey: that needs the auth type passkey, and no token in use"
            ));
        }
        Ok(plan)
    }

    /// Removes the passkey of `user` that has this id, mapping or serial, and its record.
    pub fn plan_remove_passkey(
        &self,
        user: &str,
        passkey: &str,
        fallback: Fallback,
    ) -> Result<Plan, Error> {
        let mut draft = self.draft(user)?;
        let mut chosen = draft.after.passkeys(0);
        chosen.retain(|known| {
            [Some(&known.id), Some(&known.mapping), known.serial.as_ref()]
                .contains(&Some(&passkey.trim().to_owned()))
        });
        if chosen.is_empty() {
            let name = format!("{passkey} of {user}");
            return Err(Error::not_found("passkey", &name));
        }
        for PasskeyInfo { mapping, .. } in chosen {
            draft.after.users[0].passkeys.retain(|m| *m != mapping);
            (draft.after.tokens).retain(|token| token.mark.passkey.as_ref() != Some(&mapping));
        }
        draft.finish(fallback)
    }
}

impl World {
    pub fn passkeys(&self, user: usize) -> Vec<PasskeyInfo> {
        PasskeyInfo::all(&self.users[user], &self.owned(user))
    }
}

impl Draft {
    /// The record of a passkey of user 0, which is made if there is none.
    pub fn passkey_record(&mut self, mapping: &str) -> &mut Stored {
        let tokens = &mut self.after.tokens;
        let known =
            (tokens.iter()).position(|token| token.mark.passkey.as_deref() == Some(mapping));
        let place = known.unwrap_or_else(|| {
            let mark = Mark {
                passkey: Some(mapping.into()),
                ..Mark::default()
            };
            tokens.push(Stored {
                disabled: true,
                not_after: Some(Timestamp::UNIX_EPOCH),
                description: vec!["The record of a passkey: never active as a token".into()],
                ..Stored::made(&self.base, &label(mapping), &self.after.users[0].dn, mark)
            });
            tokens.len() - 1
        });
        &mut tokens[place]
    }
}

/// The short name of a mapping, which is also the id of its record.
pub(crate) fn label(mapping: &str) -> String {
    format!("passkey-{}", HEXLOWER.encode(&Sha256::digest(mapping)[..8]))
}

fn check(mapping: &str) -> Result<&str, Error> {
    let mapping = mapping.trim();
    let parts = mapping.strip_prefix("passkey:").unwrap_or_default();
    let parts = parts.split(',').map(|part| BASE64.decode(part.as_bytes()));
    match parts.collect::<Result<Vec<_>, _>>().as_deref() {
        Ok([id, key] | [id, key, _])
            if !id.is_empty() && is_sequence(key) && mapping.len() <= MAX_MAPPING =>
        {
            Ok(mapping)
        }
        _ => Err(Error::invalid(
            "a passkey mapping",
            mapping.chars().take(40).collect::<String>(),
            "write passkey:ID,KEY[,USERID] in base64, as `keyrig fido enroll` prints it",
        )),
    }
}

/// Whether `der` is one whole SEQUENCE that starts with another, as a public key does.
fn is_sequence(der: &[u8]) -> bool {
    let (length, body) = match der {
        [0x30, length @ 0..=0x7f, body @ ..] | [0x30, 0x81, length, body @ ..] => {
            (u16::from(*length), body)
        }
        [0x30, 0x82, high, low, body @ ..] => (u16::from_be_bytes([*high, *low]), body),
        _ => return false,
    };
    body.len() == usize::from(length) && body.first() == Some(&0x30)
}

const MAX_MAPPING: usize = 4096;
