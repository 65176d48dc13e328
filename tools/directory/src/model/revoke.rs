//! Revoking all that is on a key, or all that a user has.

use std::collections::{BTreeSet, HashSet};

use keyrig_token::{Kind, Token};

use super::history::Reason;
use super::mark::State;
use super::passkey::{credential, label};
use super::token::{Purpose, Status, token_dn};
use super::{Accounts, Change, Fallback, TokenEntry};
use crate::Error;
use crate::ldap::Dn;

/// What to do, when a key is gone, with passkeys that were registered without a serial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnknownPasskeys {
    /// They may be on that key.
    Revoke,
    /// They are on other keys.
    Keep,
}

/// What must log in as nobody. It is chosen once, so that trying again revokes nothing else.
#[derive(Clone, Debug)]
pub(crate) struct Revocation {
    reason: Reason,
    entries: HashSet<Dn>,
    /// Those of `entries` that are the user's own.
    pub own: Vec<Dn>,
    /// The credentials of passkeys, whoever has mapped them.
    pub credentials: HashSet<String>,
    /// The entries whose keys may hold other accounts' tokens too.
    pub keys: Vec<TokenEntry>,
    /// The ids of those tokens.
    with: BTreeSet<String>,
}

impl Revocation {
    fn new(reason: Reason) -> Self {
        Self {
            reason,
            entries: HashSet::new(),
            own: Vec::new(),
            credentials: HashSet::new(),
            keys: Vec::new(),
            with: BTreeSet::new(),
        }
    }

    /// Of a YubiKey, whoever has tokens on it.
    pub fn of_key(base: &Dn, serial: &str) -> Self {
        let mut key = Token::new(Kind::Hotp { counter: None });
        (key.serial, key.manufacturer) = (Some(serial.into()), Some("Yubico".into()));
        Self {
            keys: vec![TokenEntry::unchecked(base, serial, &key)],
            ..Self::new(Reason::Recycled)
        }
    }

    /// Adds an entry. `held` says that its key is as the entry describes it: a key that was
    /// revoked or switched off earlier may have been programmed for somebody else since.
    fn add(&mut self, entry: &TokenEntry, held: bool) {
        self.entries.insert(entry.dn.clone());
        self.own.push(entry.dn.clone());
        let mapping = entry.mark.passkey.as_deref();
        self.credentials
            .extend(mapping.map(|mapping| credential(mapping).into()));
        if entry.serial.is_some() && (held || !entry.mark.with.is_empty()) {
            self.keys.push(entry.clone());
        }
    }

    /// Adds `other` if it is on one of the keys, and says whether it is.
    pub fn extend_to(&mut self, other: &TokenEntry) -> bool {
        // After a cut, what the first run found is finished.
        let reaches = |key: &TokenEntry| {
            key.shares_key_with(other) && (!key.is_revoked() || key.mark.with.contains(&other.id))
        };
        let found =
            !other.hidden && !self.entries.contains(&other.dn) && self.keys.iter().any(reaches);
        if found {
            self.entries.insert(other.dn.clone());
            let mapping = other
                .mark
                .passkey
                .as_deref()
                .filter(|_| !other.mark.deleted);
            self.credentials
                .extend(mapping.map(|mapping| credential(mapping).into()));
            let is_live = !other.is_revoked() || other.revoked_elsewhere;
            self.with.extend(is_live.then(|| other.id.clone()));
        }
        found
    }
}

impl Accounts {
    /// All that is on one key of the user: the named one, or else the only one.
    pub fn key_that_is_gone(
        &self,
        user: usize,
        key: Option<&str>,
        unknown: Option<UnknownPasskeys>,
    ) -> Result<Revocation, Error> {
        let name = self.users[user].name.clone();
        let mut loose = self.passkeys(user);
        loose.retain(|passkey| passkey.serial.is_none() && passkey.status == Status::Active);
        let mut entries = self.keys_of(user);
        let is_live = |entry: &&TokenEntry| !entry.is_revoked() || entry.is_active(self.now());

        let gone = match key {
            Some(key) => {
                // A token's id stands for the whole key that it is on.
                let named = entries
                    .iter()
                    .find(|entry| entry.goes_by(key))
                    .map(|entry| entry.key());
                let unrecorded = loose
                    .iter()
                    .find(|passkey| passkey.id.eq_ignore_ascii_case(key));
                let found = named.or(unrecorded.map(|passkey| passkey.id.clone()));
                Some(found.ok_or_else(|| Error::not_found("key", &format!("{key} of {name}")))?)
            }
            None => {
                let live = entries.iter().copied().filter(is_live).map(TokenEntry::key);
                let mut choices: BTreeSet<_> =
                    live.chain(loose.iter().map(|p| p.id.clone())).collect();
                if choices.len() > 1 {
                    return Err(Error::Ambiguous {
                        user: name,
                        what: "several keys",
                        choices: choices.into_iter().collect(),
                        remedy: "name the one that is gone with --key",
                    });
                }
                if choices
                    .first()
                    .is_some_and(|key| self.may_be_the_replacement(user, key))
                {
                    return Err(Error::Ambiguous {
                        user: name,
                        what: "had a key revoked, and has one left that may be its replacement",
                        choices: choices.into_iter().collect(),
                        remedy: "name the key that is gone with --key, or leave out --gone for new codes",
                    });
                }
                if choices.is_empty() && entries.is_empty() {
                    return Err(Error::NoKey { user: name });
                }
                choices.pop_first()
            }
        };
        let mut revocation = Revocation::new(Reason::Lost);
        entries.retain(|entry| gone.as_ref().is_none_or(|gone| entry.key() == *gone));
        entries
            .iter()
            .for_each(|entry| revocation.add(entry, is_live(entry)));

        let (on_it, others): (Vec<_>, Vec<_>) = loose
            .into_iter()
            .partition(|p| Some(&p.id) == gone.as_ref());
        let others = match unknown {
            None if !others.is_empty() => {
                return Err(Error::Ambiguous {
                    user: name,
                    what: "passkeys that are not known to be on another key",
                    choices: others.into_iter().map(|passkey| passkey.id).collect(),
                    remedy: "pass --unknown-passkeys revoke or --unknown-passkeys keep",
                });
            }
            Some(UnknownPasskeys::Revoke) => others,
            None | Some(UnknownPasskeys::Keep) => Vec::new(),
        };
        let passkeys = on_it.iter().chain(&others);
        (revocation.credentials)
            .extend(passkeys.map(|passkey| credential(&passkey.mapping).into()));
        Ok(revocation)
    }

    /// All that the user has.
    pub fn everything(&self, user: usize) -> Revocation {
        let mut revocation = Revocation::new(Reason::Offboarded);
        for entry in self.keys_of(user) {
            let held = match entry.purpose() {
                Purpose::Passkey => !entry.is_revoked(),
                _ => entry.is_active(self.now()) || entry.awaits_handover(),
            };
            revocation.add(entry, held && entry.owner.is_some());
        }
        let mappings = self.users[user].passkeys.iter();
        (revocation.credentials).extend(mappings.map(|mapping| credential(mapping).into()));
        revocation
    }

    /// Whether repeating an earlier `lost --gone` would hit `key`, which it did not mean: another
    /// key has been revoked, and this one is inactive or is newer than the user's codes.
    fn may_be_the_replacement(&self, user: usize, key: &str) -> bool {
        let (on_it, others): (Vec<_>, Vec<_>) =
            self.keys_of(user).into_iter().partition(|t| t.key() == key);
        let codes = self
            .owned(user)
            .into_iter()
            .filter(|token| token.is_active(self.now()));
        let known = Vec::from_iter(codes.filter_map(|token| match &token.mark.state {
            Some(State::Temporary(counts)) => Some(counts),
            _ => None,
        }));
        let is_newer = |token: &&TokenEntry| {
            token.is_real()
                && !known.is_empty()
                && known.iter().all(|counts| !counts.contains_key(&token.id))
        };
        others
            .iter()
            .any(|token| token.is_revoked() && !token.mark.deleted)
            && !on_it.is_empty()
            && on_it
                .iter()
                .all(|token| token.awaits_handover() || is_newer(token))
    }

    /// The user's entries that are on a key or in an app.
    fn keys_of(&self, user: usize) -> Vec<&TokenEntry> {
        let mut entries = self.theirs(user);
        entries.retain(|token| !token.is_guard() && !token.is_temporary());
        entries
    }
}

impl Change {
    /// Carries out what concerns these accounts. The user `of` gets the records of the passkeys.
    pub fn revoke(&mut self, revocation: &Revocation, of: Option<usize>) {
        (self.revokes, self.reason) = (true, revocation.reason);
        let is_gone = |mapping: &str| revocation.credentials.contains(credential(mapping));
        let mut records = Vec::new();
        for user in 0..self.after.users.len() {
            self.take_from(user, Fallback::Guard);
            for mapping in self.before.users[user].passkeys.clone() {
                if is_gone(&mapping) && of == Some(user) {
                    self.passkey_record(user, &mapping);
                    records.push(token_dn(&self.after.realm.base, &label(&mapping)));
                }
            }
            self.after.users[user]
                .passkeys
                .retain(|mapping| !is_gone(mapping));
        }
        let (users, now) = (self.before.users.clone(), self.after.now());
        for dn in Vec::from_iter(self.after.tokens.iter().map(|token| token.dn.clone())) {
            let Some(token) = self.after.token(&dn) else {
                continue;
            };
            let is_ours = users.is_empty()
                || token.owner.is_none()
                || token.orphan
                || users.iter().any(|user| token.belongs_to(user));
            if !(revocation.entries.contains(&dn) && is_ours || records.contains(&dn)) {
                continue;
            }
            self.stop_handover(&dn);
            let Some(token) = self.after.token_mut(&dn) else {
                continue;
            };
            if of.is_some()
                && (!token.is_revoked() || token.is_active(now))
                && token.serial.is_some()
            {
                token.mark.with = revocation.with.iter().cloned().collect();
            }
            // A passkey that was only removed could be added again.
            token.mark.deleted &= of.is_none();
            if !token.is_sealed() {
                token.seal();
            }
        }
    }

    /// Whether the user is left with a passkey that works, once earlier codes are withdrawn.
    pub fn keeps_passkey(mut self, user: usize) -> bool {
        self.withdraw_codes(user);
        self.settle(user).is_ok() && {
            let access = self.after.access(user);
            access.offered == Some(super::AuthType::Passkey) && access.usable
        }
    }

    /// Leaves the user no way in.
    pub fn offboard(&mut self, user: usize, planned: &Revocation) {
        let mut revocation = self.before.everything(user);
        revocation.entries.extend(planned.entries.iter().cloned());
        revocation.with.clone_from(&planned.with);
        self.withdraw_codes(user);
        self.revoke(&revocation, Some(user));
        let account = &mut self.after.users[user];
        (account.disabled, account.radius) = (true, None);
        self.asked[user].shut = true;
    }

    /// Fails any write that is on its way to map the passkey of this record.
    pub(super) fn stop_handover(&mut self, record: &Dn) {
        let Some(record) = self
            .before
            .token(record)
            .filter(|record| !record.is_revoked())
        else {
            return;
        };
        let owner = record
            .owner
            .as_ref()
            .and_then(|owner| self.before.place_of(owner));
        if let Some((mapping, user)) = record.mark.passkey.as_ref().zip(owner)
            && record.mark.state != Some(State::Inactive)
            && !self.before.users[user].passkeys.contains(mapping)
        {
            // With a type of their own, `ipa-otpd` no longer looks at the realm's.
            if self.after.types(user).has(super::AuthType::Passkey) {
                self.after.users[user].types = self.after.types(user);
            }
            self.after.users[user].fence = !self.before.users[user].fence;
        }
    }
}
