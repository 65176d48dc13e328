//! Keeping the password alone out.
//!
//! FreeIPA takes the password alone from a user who has nothing else that the auth types call
//! for. So each user who is past the password has a *guard*: a token whose secret nobody has. It
//! stays until somebody asks for the password again, because another operator, another replica
//! or FreeIPA's own tools may take away whatever else the user has. Where a guard is not enough,
//! the user is *lent* a type: `otp`, so that the guard counts, or `pkinit`, which changes nothing
//! at the KDC and keeps the directory's plugin from falling back on the password.

use jiff::Timestamp;

use super::access::{Doors, Level};
use super::mark::{Mark, State};
use super::token::Purpose;
use super::token::time::NEVER;
use super::{Accounts, AuthType, Change, TokenEntry, Types};
use crate::Error;

/// What a user's guard is to be.
#[derive(Clone, Copy, PartialEq)]
enum Post {
    None,
    AsItIs,
    Active,
    /// It would hide a passkey, and only records that the user is past the password.
    Parked,
    From(Timestamp),
}

impl Change {
    /// Arranges the user's guard and lent types. Returns where the password alone must stay out.
    pub(super) fn settle(&mut self, user: usize) -> Result<Doors, Error> {
        if !self.reviews || self.passes_by(user) {
            return Ok(Doors::NONE);
        }
        let (asked, plain) = (self.asked[user], self.plain_types(user));
        let base = plain.within(&self.after.realm.types);
        let lend = |kind| match base.has(kind) {
            true => plain.clone(),
            false => base.clone().with(kind),
        };
        let now = self.after.now();
        let has_codes =
            (self.after.owned(user).iter()).any(|t| t.is_temporary() && t.is_active(now));
        let least = match has_codes && self.after.types(user).has(AuthType::Otp) {
            true => lend(AuthType::Otp),
            false => plain.clone(),
        };

        let bare = self.arranged(user, (&plain, &least), Post::None);
        let mut shut = self.shut_before(user).without(asked.open);
        let opens = asked.open.meets(Doors::KDC) && bare.ever_open(user).meets(Doors::KDC);
        if opens && !bare.ever_open(user).meets(shut) {
            self.after = bare;
            self.note_opening(user, true);
            self.shelve(user);
            return Ok(self.shut_before(user).without(self.after.ever_open(user)));
        }
        if !bare.open(user).meets(Doors::KDC) || asked.shut && !base.allow_password() {
            shut = shut.or(Doors::KDC);
        }

        let posts = self.posts(user, &bare, shut);
        let safe = |types: &Types| {
            let all = posts
                .iter()
                .map(|&post| self.arranged(user, (&plain, types), post));
            Vec::from_iter(all.filter(|state| !state.ever_open(user).meets(shut)))
        };
        let mut choices = safe(&least);
        let must_lend = choices.is_empty();
        if must_lend {
            choices.extend(
                [AuthType::Pkinit, AuthType::Otp]
                    .into_iter()
                    .flat_map(|kind| safe(&lend(kind))),
            );
        }
        if self.after.users[user].types != least {
            choices.extend(safe(&self.after.users[user].types));
        }
        let worth = |state: &Accounts| {
            let levels = Vec::from_iter(
                state
                    .turns(user)
                    .into_iter()
                    .flat_map(|t| state.levels(user, t)),
            );
            // A user who has nothing is next given codes.
            let awaits_codes =
                must_lend && levels[0] == Level::None && state.types(user).has(AuthType::Otp);
            (
                levels[0].min(levels[1]),
                levels.iter().min().copied(),
                awaits_codes,
            )
        };
        match choices.into_iter().rev().max_by_key(worth) {
            Some(best) => self.after = best,
            None if self.after.users[user].disabled && self.revokes => shut = Doors::NONE,
            None => {
                let users = vec![self.after.users[user].name.clone()];
                return Err(Error::PasswordAlone { users });
            }
        }
        if opens || shut.covers(Doors::KDC) {
            self.note_opening(user, !shut.covers(Doors::KDC));
        }
        for guard in self
            .after
            .owned_mut(user)
            .filter(|token| token.is_guard() && posts != [Post::AsItIs])
        {
            guard.mark.open = posts == [Post::Active];
        }
        self.shelve(user);
        Ok(shut)
    }

    /// The user's own types, less any that are lent.
    pub fn plain_types(&self, user: usize) -> Types {
        let own = &self.after.users[user].types;
        let entries = [&self.after, &self.before]
            .into_iter()
            .flat_map(|state| state.owned(user));
        let recorded = entries.filter_map(|token| token.mark.types_before.as_deref());
        let lent_from = |plain: &Types| {
            let base = plain.within(&self.before.realm.types);
            let mut added = own.0.difference(&base.0);
            own.0.is_superset(&base.0)
                && *own != base
                && added.all(|kind| matches!(kind, AuthType::Otp | AuthType::Pkinit))
        };
        let plain = recorded.map(Types::parse).find(lent_from);
        plain
            .filter(|_| !self.asked[user].types)
            .unwrap_or_else(|| own.clone())
    }

    /// Where the password alone does not get in before the change, or is not meant to.
    pub(super) fn shut_before(&self, user: usize) -> Doors {
        let mut lasting = self.before.clone();
        lasting.tokens.retain(|token| !token.is_temporary());
        // A bind that only a temporary token refuses is as it was before, once that has gone.
        let open = self
            .before
            .open(user)
            .or(lasting.open(user).and(Doors::LDAP));
        match self.before.is_meant_to_be_guarded(user) {
            true => Doors::ALL.without(open).or(Doors::KDC),
            false => Doors::ALL.without(open),
        }
    }

    /// The guards to choose from, the preferred one first.
    fn posts(&self, user: usize, bare: &Accounts, shut: Doors) -> Vec<Post> {
        if !self.after.realm.sees_all && !self.after.ever_open(user).meets(shut) {
            return vec![Post::AsItIs];
        }
        if shut.covers(Doors::KDC) {
            return vec![Post::Active, Post::Parked];
        }
        let is_open = |time: &Timestamp| bare.open_at(user, *time).meets(Doors::KDC);
        let mut later = bare.turns(user).into_iter().skip_while(is_open);
        let start = later.next().filter(|_| later.any(|time| is_open(&time)));
        let mut tokenless = bare.clone();
        tokenless.tokens.clear();
        let first = match start {
            Some(start) => Post::From(start),
            None if tokenless
                .open(user)
                .without(bare.open(user))
                .meets(Doors::LDAP) =>
            {
                Post::Active
            }
            None if bare.types(user).allow_password() => Post::AsItIs,
            None => Post::None,
        };
        let holds = !self
            .arranged(
                user,
                (&bare.users[user].types, &bare.users[user].types),
                first,
            )
            .ever_open(user)
            .meets(shut);
        vec![if holds { first } else { Post::Active }]
    }

    /// `after`, with these own types, of which `plain` are not lent, and this guard.
    fn arranged(&self, user: usize, (plain, types): (&Types, &Types), post: Post) -> Accounts {
        let mut state = self.after.clone();
        let (account, now) = (self.after.users[user].clone(), state.now());
        let is_guard = |token: &TokenEntry| token.is_guard() && token.is_owned_by(&account.dn);
        match post {
            Post::None => state.tokens.retain(|token| !is_guard(token)),
            Post::AsItIs => {}
            _ if state.tokens.iter().any(is_guard) => {}
            _ => state.tokens.push(TokenEntry {
                description: vec!["Guard: without it the password alone may work".into()],
                ..TokenEntry::made(
                    &state.realm.base,
                    &TokenEntry::fresh_id("guard"),
                    &account,
                    Mark::of(State::Guard),
                )
            }),
        }
        for token in state
            .owned_mut(user)
            .filter(|t| t.is_guard() || t.is_temporary())
        {
            token.mark.types_before = (plain != types).then(|| plain.names());
            if token.is_temporary() || post == Post::AsItIs {
                continue;
            }
            let stands = token.is_active(now) && token.not_after.is_none_or(TokenEntry::is_never);
            match post {
                Post::Active if stands => {}
                Post::Parked => token.park(),
                // With no end, FreeIPA 4.13 would ask for a code already.
                Post::From(start) => {
                    (token.not_before, token.not_after) = (Some(start), Some(NEVER))
                }
                _ => (token.not_before, token.not_after) = (None, None),
            }
            (token.disabled, token.mark.start, token.mark.end) = (false, None, None);
        }
        state.users[user].types = types.clone();
        state
    }

    /// Tells a later repair whether the user's handovers still promise a second factor.
    fn note_opening(&mut self, user: usize, open: bool) {
        for token in self
            .after
            .owned_mut(user)
            .filter(|token| token.undo().is_some())
        {
            token.mark.open = open;
        }
    }

    /// FreeIPA 4.13 offers no password to a user whose only type is `otp` and who owns a token
    /// that is off. Where that would be our doing, the token is switched off in a way that it
    /// does not notice.
    fn shelve(&mut self, user: usize) {
        let now = self.after.now();
        let prompts = |state: &Accounts| state.logins(user, now)[1].password_at_prompt;
        let is_ours = |t: &TokenEntry| t.is_revoked() || t.awaits_handover() || !t.is_real();
        let mut causes = self.after.owned(user);
        causes.retain(|token| token.keeps_the_prompt(now));
        let meant = self.asked[user].open != Doors::NONE || !prompts(&self.before);
        if !prompts(&self.after) || !(meant || causes.iter().all(|token| is_ours(token))) {
            return;
        }
        let owner = self.after.users[user].dn.clone();
        (self.after.tokens).retain(|token| !(token.is_temporary() && token.is_owned_by(&owner)));
        for token in self
            .after
            .owned_mut(user)
            .filter(|t| t.keeps_the_prompt(now))
        {
            if token.is_revoked() {
                token.seal();
            } else if !token.disabled && token.not_after.is_none() {
                token.not_after = Some(NEVER);
            } else {
                token.mark.off = !token.awaits_handover() && token.purpose() != Purpose::Passkey;
                token.managers.retain(|manager| *manager != owner);
                token.park();
            }
        }
    }
}

impl Accounts {
    /// Whether the user has a guard that has taken up its post, in whatever state it is now.
    pub fn is_meant_to_be_guarded(&self, user: usize) -> bool {
        let started = |guard: &TokenEntry| {
            guard.is_parked() || guard.not_before.is_none_or(|start| start <= self.now())
        };
        !self.types(user).allow_password()
            && self
                .owned(user)
                .iter()
                .any(|token| token.is_guard() && !token.mark.open && started(token))
    }
}
