//! One token's life: adding, editing, assigning, switching, replacing and deleting.

use jiff::Timestamp;
use keyrig_token::Token;

use crate::dn::Dn;
use crate::draft::Draft;
use crate::token::{Stored, check_text, whole_second};
use crate::{Directory, Error, Fallback, Plan, Purpose, Start, TokenInfo};

/// Which tokens to list. The default is all that the caller may see.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TokenQuery {
    /// Only this user's.
    pub user: Option<String>,
    /// Only those on this key.
    pub serial: Option<String>,
}

/// Changes to a token. `None` leaves a field alone, and `Some(None)` clears it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Edit {
    /// Free text for people.
    pub description: Option<Option<String>>,
    /// The maker of the device.
    pub vendor: Option<Option<String>>,
    /// The model of the device.
    pub model: Option<Option<String>>,
    /// The serial of the device.
    pub serial: Option<Option<String>>,
    /// The start of validity.
    pub not_before: Option<Option<Timestamp>>,
    /// The end of validity.
    pub not_after: Option<Option<Timestamp>>,
    /// Whether it is switched off.
    pub disabled: Option<bool>,
}

/// A token's new owner and managers. `None` leaves a field alone.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Assignment {
    /// The owner; `Some(None)` is nobody. A new owner clears the managers, except that a
    /// software token stays self-managed.
    pub owner: Option<Option<String>>,
    /// All of the managers.
    pub managers: Option<Vec<String>>,
    /// Whether it is switched off until the handover.
    pub inactive: bool,
}

impl Directory {
    /// The tokens that match `query`, by id. The records of passkeys are left out.
    pub fn tokens(&self, query: &TokenQuery) -> Result<Vec<TokenInfo>, Error> {
        let mut tokens = match &query.user {
            Some(user) => self.tokens_of(&self.user(user)?.dn)?,
            None => self.stored("")?,
        };
        tokens.retain(|token| {
            token.purpose() != Purpose::Passkey
                && query.serial.as_ref().is_none_or(|key| token.goes_by(key))
        });
        let now = Timestamp::now();
        Ok(tokens.iter().map(|token| token.info(now)).collect())
    }

    /// The token with this id.
    pub fn token(&self, id: &str) -> Result<TokenInfo, Error> {
        Ok(self.existing(id)?.info(Timestamp::now()))
    }

    /// Adds one token, which needs an id and a user, with its dates.
    pub fn plan_add_token(
        &self,
        token: &Token,
        start: Start,
        self_managed: bool,
    ) -> Result<Plan, Error> {
        let id = token.id.as_deref().unwrap_or_default();
        let mut entry = Stored::new(&self.base, id, token).map_err(|faults| {
            let faults = faults.iter().map(|fault| format!("token {id}: {fault}"));
            let faults = faults.collect();
            Error::BadTokens { faults }
        })?;
        if self.find_token(id)?.is_some() {
            let (what, name) = ("token", id.into());
            return Err(Error::Exists { what, name });
        }
        let mut draft = self.draft(token.user.as_deref().unwrap_or_default())?;
        entry.owner = Some(draft.after.users[0].dn.clone());
        if self_managed {
            entry.managers.extend(entry.owner.clone());
            if entry.purpose() != Purpose::Software || start == Start::Inactive {
                return Err(not_self_managed(&entry));
            }
        }
        if start == Start::Inactive {
            entry.await_handover();
        }
        draft.after.tokens.push(entry);
        draft.finish(Fallback::Guard)
    }

    /// Edits, disables or enables a token.
    pub fn plan_edit(&self, id: &str, edit: &Edit, fallback: Fallback) -> Result<Plan, Error> {
        let (mut draft, at) = self.draft_of_token(id, fallback)?;
        let token = &mut draft.after.tokens[at];
        let mut description = token.description.first().cloned();
        for (field, change) in [
            (&mut description, &edit.description),
            (&mut token.vendor, &edit.vendor),
            (&mut token.model, &edit.model),
            (&mut token.serial, &edit.serial),
        ] {
            if let Some(text) = change {
                text.as_deref().map(check_text).transpose()?;
                *field = text.clone().filter(|text| !text.trim().is_empty());
            }
        }
        if edit.description.is_some() {
            token.description = description.into_iter().collect();
        }
        for (field, change) in [
            (&mut token.not_before, edit.not_before),
            (&mut token.not_after, edit.not_after),
        ] {
            if let Some(Some(early)) = change.filter(|t| t.is_some_and(|t| t.as_second() < 0)) {
                return Err(Error::invalid("a date", early, "give one from 1970 on"));
            }
            *field = change.map_or(*field, |time| time.map(whole_second));
        }
        if (token.not_before.zip(token.not_after)).is_some_and(|(start, end)| start > end) {
            let remedy = "give a start that is not after the end";
            return Err(Error::unsuitable(
                token.title(),
                "would end before it starts",
                remedy,
            ));
        }
        if token.is_temporary() && edit.not_after == Some(None) {
            return Err(Error::unsuitable(
                token.title(),
                "must have an end",
                "give it a later one",
            ));
        }
        if let Some(disabled) = edit.disabled {
            if token.is_revoked() && !disabled {
                let what = token.title();
                return Err(Error::Revoked { what });
            }
            token.disabled = disabled;
            if token.awaits_handover() {
                token.mark.state = None;
            }
        }
        if edit.disabled == Some(false) || edit.not_before.or(edit.not_after).is_some() {
            token.require_sound()?;
        }
        let reversible = edit.disabled == Some(true) && token.purpose() == Purpose::Software;
        let warning = (reversible && token.is_self_managed()).then(|| {
            format!(
                "the owner manages {}, and can enable it again",
                token.title()
            )
        });
        let mut plan = draft.finish(fallback)?;
        plan.warnings.extend(warning);
        Ok(plan)
    }

    /// Gives a token another owner or other managers.
    pub fn plan_assign(
        &self,
        id: &str,
        assignment: &Assignment,
        fallback: Fallback,
    ) -> Result<Plan, Error> {
        let (mut draft, at) = self.draft_of_token(id, fallback)?;
        draft.after.tokens[at].require_real()?;
        if let Some(owner) = &assignment.owner {
            let owner = owner.as_deref().map(|name| self.user(name)).transpose()?;
            self.move_token(&mut draft, at, owner.map(|owner| owner.dn))?;
        }
        let token = &mut draft.after.tokens[at];
        if let Some(names) = &assignment.managers {
            let software = token.purpose() == Purpose::Software && !assignment.inactive;
            token.managers.clear();
            for name in names {
                let manager = self.user(name)?.dn;
                token.managers.retain(|known| *known != manager);
                token.managers.push(manager);
            }
            if token.is_self_managed() {
                if !software || token.awaits_handover() {
                    return Err(not_self_managed(token));
                }
                token.mark = Default::default();
            }
        }
        if assignment.inactive {
            token.await_handover();
        }
        draft.finish(fallback)
    }

    /// Gives the token `new` to the owner of `old`. If it starts active, `old` is revoked now;
    /// otherwise the handover disables `old`.
    pub fn plan_replace(&self, old: &str, new: &str, start: Start) -> Result<Plan, Error> {
        let (mut draft, old) = self.draft_of_token(old, Fallback::Guard)?;
        let new = self.draft_token(&mut draft, self.existing(new)?)?;
        let [outgoing, incoming] = [old, new].map(|at| draft.after.tokens[at].clone());
        incoming.require_real()?;
        let refuse =
            |token: &Stored, reason, remedy| Err(Error::unsuitable(token.title(), reason, remedy));
        if old == new {
            return refuse(
                &outgoing,
                "cannot replace itself",
                "name the new token second",
            );
        }
        if outgoing.owner.is_none() {
            return refuse(&outgoing, "has no owner", "use `keyrig ipa token assign`");
        }
        if incoming.owner.is_some() && incoming.owner != outgoing.owner {
            let remedy = "free it with `keyrig ipa token assign --no-owner`";
            return refuse(&incoming, "belongs to somebody else", remedy);
        }
        self.move_token(&mut draft, new, outgoing.owner.clone())?;
        let token = &mut draft.after.tokens[new];
        token.disabled = false;
        token.require_sound()?;
        if !token.is_active(draft.now) {
            let remedy = "change them with `keyrig ipa token edit`";
            return refuse(token, "is outside its validity dates", remedy);
        }
        if start == Start::Inactive {
            token.await_handover();
            token.mark.replaces = Some(outgoing.id);
        } else {
            token.mark.state.take_if(|_| incoming.awaits_handover());
            draft.after.tokens[old].revoke();
        }
        draft.finish(Fallback::Guard)
    }

    /// Deletes a token.
    pub fn plan_delete(&self, id: &str, fallback: Fallback) -> Result<Plan, Error> {
        let (mut draft, at) = self.draft_of_token(id, Fallback::Password)?;
        let token = draft.after.tokens.remove(at);
        let plan = draft.finish(fallback)?;
        let is_new = |new: &Stored| draft.before.token(&new.dn).is_none();
        if token.is_guard() && draft.after.tokens.iter().any(is_new) {
            return Err(unguarded(&token));
        }
        Ok(plan)
    }

    fn existing(&self, id: &str) -> Result<Stored, Error> {
        (self.find_token(id)?).ok_or_else(|| Error::not_found("token", id))
    }

    /// A draft on a token and its owner, and the token's place in it.
    fn draft_of_token(&self, id: &str, fallback: Fallback) -> Result<(Draft, usize), Error> {
        let token = self.existing(id)?;
        if token.is_guard() && fallback == Fallback::Guard {
            return Err(unguarded(&token));
        }
        if token.purpose() == Purpose::Passkey && !token.is_revoked() {
            let remedy = "use `keyrig ipa passkey remove`";
            return Err(Error::unsuitable(
                token.title(),
                "stands for a passkey",
                remedy,
            ));
        }
        let mut draft = Draft::new(&self.base, &self.realm()?, Vec::new(), Vec::new());
        let at = self.draft_token(&mut draft, token)?;
        Ok((draft, at))
    }

    fn move_token(&self, draft: &mut Draft, at: usize, owner: Option<Dn>) -> Result<(), Error> {
        if draft.after.tokens[at].owner == owner {
            return Ok(());
        }
        if let Some(owner) = &owner {
            draft.after.tokens[at].require_sound()?;
            self.draft_user(draft, owner)?;
        }
        let token = &mut draft.after.tokens[at];
        let follows = token.is_self_managed() && token.purpose() == Purpose::Software;
        token.managers = owner.iter().filter(|_| follows).cloned().collect();
        token.owner = owner;
        // What the mark says of a handover is about the former owner.
        token.mark.replaces = None;
        match token.awaits_handover() {
            true => token.await_handover(),
            false => token.mark.state = None,
        }
        Ok(())
    }
}

impl Stored {
    fn require_real(&self) -> Result<(), Error> {
        match () {
            () if self.is_revoked() => Err(Error::Revoked { what: self.title() }),
            () if self.is_real() => Ok(()),
            () => Err(Error::unsuitable(
                self.title(),
                "stays with its user, and has no manager",
                "assign a hardware or software token",
            )),
        }
    }

    fn require_sound(&self) -> Result<(), Error> {
        match self.fault().filter(|_| !self.disabled) {
            Some(fault) => Err(Error::Malformed {
                id: self.id.clone(),
                fault,
            }),
            None => Ok(()),
        }
    }
}

fn unguarded(guard: &Stored) -> Error {
    let users = guard.owner.iter().map(Dn::name).collect();
    Error::PasswordAlone { users }
}

fn not_self_managed(token: &Stored) -> Error {
    Error::unsuitable(
        token.title(),
        "cannot be managed by its owner, who could switch it on when it should be off",
        "only a software token that is in use may be self-managed",
    )
}
