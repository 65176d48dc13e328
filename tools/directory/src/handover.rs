//! Switching a key on when its user gets it, and off again.

use crate::access::Types;
use crate::dn::{Dn, fold};
use crate::draft::Draft;
use crate::mark::{State, Undo};
use crate::token::Stored;
use crate::{AuthType, Directory, Error, Fallback, Plan};

/// Which of a user's inactive keys to switch on. The default is the only one.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Handover {
    /// The key's serial, or a token's id.
    pub key: Option<String>,
    /// What the user logs in with, where the key has both a token and a passkey.
    pub method: Option<Method>,
}

/// What a key logs in with. The KDC offers a user only one of the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// The password and a code.
    Otp,
    /// The passkey.
    Passkey,
}

impl Directory {
    /// Switches on the inactive key of `user`, and makes its method the user's auth type.
    ///
    /// A RADIUS link, which would hide a token, is removed. The user's tokens, which would hide a
    /// passkey, are disabled for one. The plan is empty if the key has been handed over.
    pub fn plan_activate(&self, user: &str, handover: &Handover) -> Result<Plan, Error> {
        let mut draft = self.draft(user)?;
        let Some((method, chosen)) = choose(&draft, handover)? else {
            return Ok(Plan::default());
        };
        let undo = draft.undo_record(method, &chosen);
        let mut mappings = Vec::new();
        for token in &mut draft.after.tokens {
            if chosen.contains(&token.dn) {
                token.mark.state = Some(State::Activating(undo.clone()));
                token.disabled = method == Method::Passkey;
                mappings.extend(token.mark.passkey.clone());
            } else if undo.disabled.contains(&token.id) {
                token.disabled = true;
            }
        }
        let account = &mut draft.after.users[0];
        mappings.retain(|mapping| !account.passkeys.contains(mapping));
        account.passkeys.extend(mappings);
        account.radius = None;
        let kind = match method {
            Method::Otp => AuthType::Otp,
            Method::Passkey => {
                draft.after.tokens.retain(|token| !token.is_temporary());
                AuthType::Passkey
            }
        };
        (draft.after).set_types(0, draft.after.types(0).switched_to(kind))?;
        draft.after.require_sound(0, draft.now)?;
        let mut new = (draft.after.tokens.iter()).filter(|token| chosen.contains(&token.dn));
        if method == Method::Otp && !new.any(|token| token.is_active(draft.now)) {
            return Err(Error::unsuitable(
                format!("token {}", chosen[0].name()),
                "is outside its validity dates",
                "change them with `keyrig ipa token edit`",
            ));
        }
        let mut plan = draft.finish(Fallback::Guard)?;

        // The last write says that all the others were made.
        draft.before = draft.after.clone();
        for token in &mut draft.after.tokens {
            if chosen.contains(&token.dn) {
                token.mark.state = Some(State::Activated(undo.clone()));
            }
        }
        plan.append(draft.writes());
        Ok(plan)
    }

    /// Makes the key that `user` got last inactive again, and puts back what its handover changed.
    /// The password alone works afterwards only if it did before.
    pub fn plan_undo_activate(&self, user: &str) -> Result<Plan, Error> {
        let mut draft = self.draft(user)?;
        let records = draft.before.tokens.iter().filter_map(Stored::undo);
        let Some(undo) = records.max_by_key(|undo| undo.number).cloned() else {
            return Err(Error::NothingToUndo { user: user.into() });
        };
        let account = &mut draft.after.users[0];
        account.types = Types::parse(&undo.types);
        account.radius = (undo.radius.as_deref().map(Dn::new)).or(account.radius.take());
        for token in &mut draft.after.tokens {
            if token.undo().is_some_and(|own| own.number == undo.number) {
                token.await_handover();
                (account.passkeys).retain(|mapping| Some(mapping) != token.mark.passkey.as_ref());
            } else if undo.disabled.contains(&token.id) && !token.is_revoked() {
                token.disabled = false;
            }
        }
        draft.finish(match undo.password {
            true => Fallback::Password,
            false => Fallback::Guard,
        })
    }

    /// The users who have a key that awaits handover.
    pub fn awaiting_handover(&self) -> Result<Vec<String>, Error> {
        let waits = |tokens: &[Stored]| {
            // A key's second method stays inactive for good.
            let given = |key| {
                (tokens.iter())
                    .any(|t| !t.awaits_handover() && t.undo().is_some() && t.key() == key)
            };
            (tokens.iter()).any(|token| token.awaits_handover() && !given(token.key()))
        };
        let accounts = self.accounts("")?.into_iter();
        let waiting = accounts.filter(|(user, tokens)| !user.disabled && waits(tokens));
        Ok(waiting.map(|(user, _)| user.name).collect())
    }
}

impl Draft {
    /// What undoing this handover will need. One that was cut short keeps its first record.
    fn undo_record(&self, method: Method, chosen: &[Dn]) -> Undo {
        let (tokens, user) = (&self.before.tokens, &self.before.users[0]);
        let new = || tokens.iter().filter(|token| chosen.contains(&token.dn));
        let displaced = |old: &&Stored| {
            let replaced = new().any(|token| token.mark.replaces.as_ref() == Some(&old.id));
            old.is_real() && !old.disabled && (method == Method::Passkey || replaced)
        };
        let earlier = tokens.iter().filter_map(|token| Some(token.undo()?.number));
        new().find_map(Stored::undo).cloned().unwrap_or(Undo {
            number: earlier.max().unwrap_or(0).saturating_add(1),
            types: user.types.names(),
            password: self.before.access(0, self.now).password_alone,
            disabled: (tokens.iter().filter(displaced).map(|old| old.id.clone())).collect(),
            radius: user.radius.as_ref().map(Dn::to_string),
        })
    }
}

impl Stored {
    /// The name of the key that this is on: its serial, or else its own id.
    pub fn key(&self) -> String {
        key_name(self.serial.as_ref().unwrap_or(&self.id))
    }

    pub fn goes_by(&self, name: &str) -> bool {
        self.key() == key_name(name) || fold(&self.id) == fold(name)
    }

    fn method(&self) -> Method {
        match self.mark.passkey {
            Some(_) => Method::Passkey,
            None => Method::Otp,
        }
    }
}

/// Files differ in how many zeros they put before a serial.
fn key_name(name: &str) -> String {
    let name = fold(name);
    name.parse::<u64>()
        .map_or(name, |serial| serial.to_string())
}

/// The entries to switch on; none if that has been done.
fn choose(draft: &Draft, handover: &Handover) -> Result<Option<(Method, Vec<Dn>)>, Error> {
    let user = draft.before.users[0].name.clone();
    let asked = draft.before.tokens.iter().filter(|token| {
        handover.key.as_ref().is_none_or(|key| token.goes_by(key))
            && handover
                .method
                .is_none_or(|method| token.method() == method)
    });
    let (mut waiting, mut given): (Vec<_>, Vec<_>) = asked.partition(|t| t.awaits_handover());
    given.retain(|token| token.undo().is_some());
    if handover.method.is_none() {
        // Running this twice must not go on to the key's other method.
        let other = |token: &Stored, done: &Stored| {
            done.key() == token.key() && done.method() != token.method()
        };
        waiting.retain(|token| !given.iter().any(|done| other(token, done)));
    }
    let Some(first) = waiting.first() else {
        return match given.is_empty() {
            true => Err(Error::NothingToActivate { user }),
            false => Ok(None),
        };
    };
    let mut keys: Vec<_> = waiting.iter().map(|token| token.key()).collect();
    keys.sort();
    keys.dedup();
    if keys.len() > 1 {
        return Err(Error::Ambiguous {
            user,
            what: "several keys that await handover",
            choices: keys,
            remedy: "name the one that the user holds with --key",
        });
    }
    if waiting.iter().any(|token| token.method() != first.method()) {
        return Err(Error::Ambiguous {
            user,
            what: "both a token and a passkey on that key",
            choices: waiting.iter().map(|token| token.id.clone()).collect(),
            remedy: "the KDC offers only one: pass --method otp or --method passkey",
        });
    }
    let chosen = waiting.iter().map(|token| token.dn.clone()).collect();
    Ok(Some((first.method(), chosen)))
}
