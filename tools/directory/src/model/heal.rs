//! What every change first puts right: the traces of a rename, a restore, an Enable or a merge.

use super::mark::State;
use super::passkey::{credential, label};
use super::token::Purpose;
use super::{Accounts, Change};

impl Accounts {
    /// Gives each entry to the user whose it is, and writes a wiped mark anew as far as it can.
    pub(super) fn adopt(&mut self, at: usize) {
        let (counts, user) = (self.counts(at), &self.users[at]);
        for token in self
            .tokens
            .iter_mut()
            .filter(|t| !t.hidden && !t.is_revoked())
        {
            let concerned = token.heir.as_ref() == Some(&user.dn) || token.is_owned_by(&user.dn);
            if concerned && token.heir.is_some() && !token.spared {
                token.owner = token.heir.take();
            }
            if token.is_owned_by(&user.dn) && token.marks.is_empty() {
                match token.purpose() {
                    Purpose::Guard => token.mark.state = Some(State::Guard),
                    Purpose::Temporary => token.mark.state = Some(State::Temporary(counts.clone())),
                    Purpose::Passkey => {
                        let mut mappings = user.passkeys.iter();
                        token.mark.passkey = mappings.find(|m| label(m) == token.id).cloned();
                    }
                    Purpose::Hardware | Purpose::Software => {}
                }
            }
        }
    }
}

impl Change {
    /// Seals each revoked token that is no longer disabled, and unmaps each revoked passkey.
    pub(super) fn end_revivals(&mut self) {
        let mut revoked = Vec::new();
        for token in (self.after.tokens.iter_mut()).filter(|t| t.is_revoked() && !t.hidden) {
            if !token.disabled || token.revoked_elsewhere {
                token.seal();
            }
            if token.purpose() == Purpose::Passkey && !token.mark.deleted {
                revoked.push((token.id.clone(), token.mark.passkey.clone()));
            }
        }
        let is_revoked = |mapping: &String| {
            revoked.iter().any(|(id, known)| match known {
                Some(known) => credential(known) == credential(mapping),
                None => *id == label(mapping),
            })
        };
        let (before, now) = (&self.before, self.before.now());
        for (at, user) in self.after.users.iter_mut().enumerate() {
            if !before.realm.spares(user) {
                user.passkeys.retain(|mapping| !is_revoked(mapping));
            }
            // What was revoked is no login to keep.
            self.asked[at].lock_out = user.passkeys != before.users[at].passkeys
                || (before.owned(at).iter()).any(|t| t.is_revoked() && t.is_active(now));
        }
    }
}
