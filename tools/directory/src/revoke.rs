//! Revoking all that is on a key, or all that a user has.

use crate::dn::{equals, fold};
use crate::draft::Draft;
use crate::token::Stored;
use crate::{Directory, Error, Fallback, PasskeyInfo, Plan, Status};

/// What to do, when a key is gone, with passkeys that were registered without a serial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnknownPasskeys {
    /// They may be on that key.
    Revoke,
    /// They are on other keys.
    Keep,
}

impl Directory {
    /// Revokes every token and passkey of `user`. A guard keeps the password alone from working.
    pub fn plan_offboard(&self, user: &str) -> Result<Plan, Error> {
        self.draft(user)?.offboard()
    }

    /// [`Directory::plan_offboard`] for each disabled account that still has something.
    pub fn plan_offboard_disabled(&self) -> Result<Vec<Result<Plan, Error>>, Error> {
        let realm = self.realm()?;
        let accounts = self.accounts("")?.into_iter();
        let plans = accounts
            .filter(|(user, _)| user.disabled)
            .map(|(user, tokens)| Draft::new(&self.base, &realm, vec![user], tokens).offboard());
        Ok((plans.filter(|plan| !plan.as_ref().is_ok_and(Plan::is_empty))).collect())
    }

    /// Revokes all that is on one key of user 0: the named one, or else the only one.
    pub(crate) fn revoke_key(
        &self,
        draft: &mut Draft,
        key: Option<&str>,
        unknown: Option<UnknownPasskeys>,
    ) -> Result<(), Error> {
        let user = draft.after.users[0].name.clone();
        let mut loose = draft.after.passkeys(0);
        loose.retain(|passkey| passkey.serial.is_none() && passkey.status == Status::Active);
        for passkey in &loose {
            draft.passkey_record(&passkey.mapping);
        }
        let mut keys = draft.after.tokens.clone();
        keys.retain(|token| !token.is_guard() && !token.is_temporary());
        let Some(gone) = gone(&user, &keys, &loose, key)? else {
            draft.after = draft.before.clone();
            return Ok(());
        };

        loose.retain(|passkey| passkey.id != gone.id);
        match unknown {
            None if !loose.is_empty() => {
                return Err(Error::Ambiguous {
                    user,
                    what: "passkeys that are not known to be on another key",
                    choices: loose.into_iter().map(|passkey| passkey.id).collect(),
                    remedy: "pass --unknown-passkeys revoke or --unknown-passkeys keep",
                });
            }
            Some(UnknownPasskeys::Revoke) => {}
            _ => loose.clear(),
        }
        // One key may hold tokens of several accounts, such as a user's and an admin's.
        let spellings = [
            gone.serial.clone(),
            gone.serial.as_ref().map(|_| gone.key()),
        ];
        for serial in spellings.iter().flatten() {
            for token in self.stored(&equals("ipatokenSerial", serial))? {
                if token.shares_key_with(&gone) && !token.is_revoked() {
                    self.draft_token(draft, token)?;
                }
            }
        }
        let owner = gone.owner.clone();
        draft.revoke(|token| {
            token.shares_key_with(&gone)
                || (token.owner == owner && token.key() == gone.key())
                || loose.iter().any(|passkey| passkey.id == token.id)
        });
        let before = &draft.before;
        (draft.after.tokens)
            .retain(|token| token.is_revoked() || before.token(&token.dn).is_some());
        Ok(())
    }
}

impl Draft {
    fn offboard(mut self) -> Result<Plan, Error> {
        for mapping in self.after.users[0].passkeys.clone() {
            self.passkey_record(&mapping);
        }
        self.after.tokens.retain(|token| !token.is_temporary());
        self.revoke(|_| true);
        let mut plan = self.finish(Fallback::Guard)?;
        // That the user cannot log in is the aim.
        plan.warnings.clear();
        let (user, access) = (&self.after.users[0], self.after.access(0, self.now));
        if !user.disabled && !access.is_locked_out() {
            plan.warnings.push(format!(
                "{0} can still log in without a key: run `ipa user-disable {0}`",
                user.name
            ));
        }
        Ok(plan)
    }

    fn revoke(&mut self, chosen: impl Fn(&Stored) -> bool) {
        for token in &mut self.after.tokens {
            if !token.is_guard() && !token.is_temporary() && chosen(token) {
                token.revoke();
                for user in &mut self.after.users {
                    (user.passkeys).retain(|mapping| Some(mapping) != token.mark.passkey.as_ref());
                }
            }
        }
    }
}

impl Stored {
    /// Two makers may use one serial.
    fn shares_key_with(&self, other: &Self) -> bool {
        let vendors = self.vendor.as_deref().zip(other.vendor.as_deref());
        self.serial.is_some()
            && other.serial.is_some()
            && self.key() == other.key()
            && vendors.is_none_or(|(a, b)| fold(a) == fold(b))
    }
}

/// An entry on the key that is gone; none if every key has been revoked.
fn gone(
    user: &str,
    entries: &[Stored],
    loose: &[PasskeyInfo],
    key: Option<&str>,
) -> Result<Option<Stored>, Error> {
    if let Some(key) = key {
        let found = entries.iter().find(|entry| entry.goes_by(key)).cloned();
        let missing = || Error::not_found("key", &format!("{key} of {user}"));
        return found.map(Some).ok_or_else(missing);
    }
    // A key that awaits handover is not one that the user can have lost.
    let held = entries.iter().filter(|entry| {
        !(entry.is_revoked() || entry.awaits_handover()) || loose.iter().any(|p| p.id == entry.id)
    });
    let mut choices: Vec<_> = held.clone().map(Stored::key).collect();
    choices.sort();
    choices.dedup();
    match choices.len() {
        0 | 1 => Ok(held.clone().next().cloned()),
        _ => Err(Error::Ambiguous {
            user: user.into(),
            what: "several keys",
            choices,
            remedy: "name the one that is gone with --key",
        }),
    }
}
