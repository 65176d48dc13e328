//! Entries as they were read, and whose each one is.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::mark::State;
use super::passkey::{credential, label};
use super::token::token_dn;
use super::{Accounts, Realm, TokenEntry, User};
use crate::ldap::{Dn, fold};

/// What a change is about.
#[derive(Clone, Debug, Default)]
pub(crate) struct Subject {
    pub users: Vec<Dn>,
    /// Each brings its owner along.
    pub tokens: Vec<Dn>,
    /// Entries that change nobody's login, so that their owners need not be read.
    pub apart: Vec<Dn>,
}

impl Subject {
    pub fn user(dn: &Dn) -> Self {
        Self {
            users: vec![dn.clone()],
            ..Self::default()
        }
    }

    pub fn token(dn: &Dn) -> Self {
        Self::default().with_token(dn)
    }

    pub fn with_token(mut self, dn: &Dn) -> Self {
        self.tokens.push(dn.clone());
        self
    }
}

/// Users and token entries, read at one time.
pub(crate) struct Census {
    pub realm: Arc<Realm>,
    /// Whether it has every user and every token.
    pub whole: bool,
    users: HashMap<Dn, User>,
    tokens: HashMap<Dn, TokenEntry>,
    by_user: HashMap<Dn, Vec<Dn>>,
    /// The copies that lost a replication conflict, by the entry that won.
    twins: HashMap<Dn, Vec<Dn>>,
    /// The records of revoked passkeys, by credential.
    revoked: HashMap<String, Dn>,
}

impl Census {
    pub fn new(realm: Arc<Realm>, users: Vec<User>, tokens: Vec<TokenEntry>) -> Self {
        let mut census = Self {
            realm,
            whole: false,
            users: users
                .into_iter()
                .map(|user| (user.dn.clone(), user))
                .collect(),
            tokens: tokens.into_iter().map(|t| (t.dn.clone(), t)).collect(),
            by_user: HashMap::new(),
            twins: HashMap::new(),
            revoked: HashMap::new(),
        };
        census.pair_twins();
        census.find_owners();
        census
    }

    pub fn user(&self, dn: &Dn) -> Option<&User> {
        self.users.get(dn)
    }

    pub fn token(&self, dn: &Dn) -> Option<&TokenEntry> {
        self.tokens.get(dn)
    }

    /// By name.
    pub fn users(&self) -> Vec<&User> {
        let mut users = Vec::from_iter(self.users.values());
        users.sort_by(|a, b| a.name.cmp(&b.name));
        users
    }

    /// By id.
    pub fn tokens(&self) -> Vec<&TokenEntry> {
        let mut tokens = Vec::from_iter(self.tokens.values());
        tokens.sort_by(|a, b| a.order().cmp(&b.order()));
        tokens
    }

    /// The entries that are nobody's.
    pub fn loose(&self) -> Vec<&TokenEntry> {
        let claimed: HashSet<_> = self.by_user.values().flatten().collect();
        let mut loose = self.tokens();
        loose.retain(|token| !claimed.contains(&token.dn));
        loose
    }

    pub fn accounts(&self, subject: &Subject) -> Accounts {
        let named = subject.tokens.iter().filter_map(|dn| self.token(dn));
        let owners = named.flat_map(|token| token.heir.iter().chain(&token.owner));
        let mut seen = HashSet::new();
        let users = subject.users.iter().chain(owners);
        let users = users
            .filter(|dn| seen.insert(*dn))
            .filter_map(|dn| self.user(dn));
        let users: Vec<_> = users.cloned().collect();

        let mut wanted: Vec<_> = subject
            .tokens
            .iter()
            .chain(&subject.apart)
            .cloned()
            .collect();
        for user in &users {
            wanted.extend(self.by_user.get(&user.dn).into_iter().flatten().cloned());
            for mapping in &user.passkeys {
                wanted.push(token_dn(&self.realm.base, &label(mapping)));
                wanted.extend(self.revoked.get(credential(mapping)).cloned());
            }
        }
        let twins = wanted.iter().filter_map(|dn| self.twins.get(dn)).flatten();
        let wanted: HashSet<_> = wanted.iter().chain(twins).collect();
        let found = wanted.into_iter().filter_map(|dn| self.token(dn));
        let mut tokens: Vec<_> = found.cloned().collect();
        tokens.sort_by(|a, b| a.order().cmp(&b.order()));
        let realm = Arc::clone(&self.realm);
        Accounts {
            realm,
            users,
            tokens,
        }
    }

    /// Of two replicas' adds of one entry, FreeIPA sees only the first. A revocation of either counts.
    fn pair_twins(&mut self) {
        let hidden: Vec<_> = self.tokens.values().filter(|t| t.hidden).cloned().collect();
        for twin in hidden {
            let dn = token_dn(&self.realm.base, &twin.id);
            if let Some(winner) = self.tokens.get_mut(&dn)
                && twin.is_revoked()
                && !winner.is_revoked()
                && !winner.has_another_secret_than(&twin)
            {
                winner.revoked_elsewhere = true;
            }
            self.twins.entry(dn).or_default().push(twin.dn);
        }
    }

    fn find_owners(&mut self) {
        let roll = Roll::of(self.users.values());
        for token in self.tokens.values_mut() {
            if token.is_revoked()
                && let Some(mapping) = &token.mark.passkey
                && !token.mark.deleted
            {
                self.revoked
                    .insert(credential(mapping).into(), token.dn.clone());
            }
            for user in roll.claim(&self.realm, token).into_iter().flatten() {
                let theirs = self.by_user.entry(user.dn.clone()).or_default();
                theirs.push(token.dn.clone());
            }
        }
    }
}

/// Users, under all that an entry may call them.
pub(crate) struct Roll<'a> {
    by_dn: HashMap<&'a Dn, &'a User>,
    by_id: HashMap<&'a String, &'a User>,
    by_alias: HashMap<String, &'a User>,
}

impl<'a> Roll<'a> {
    pub fn of(users: impl IntoIterator<Item = &'a User>) -> Self {
        let users = Vec::from_iter(users);
        let aliases = |&user: &&'a User| user.aliases().map(move |alias| (fold(alias), user));
        Self {
            by_dn: users.iter().map(|&user| (&user.dn, user)).collect(),
            by_id: users.iter().map(|&user| (&user.id, user)).collect(),
            by_alias: users.iter().flat_map(aliases).collect(),
        }
    }

    /// Notes in `token` whose it is. Returns its owner, and its heir or former owner.
    ///
    /// FreeIPA leaves a token's owner as it is when the user is renamed, and clears it when the
    /// user is deleted, even if the user is restored later.
    pub fn claim(&self, realm: &Realm, token: &mut TokenEntry) -> [Option<&'a User>; 2] {
        let holder = token.mark.holder.as_ref();
        let held_by = holder.and_then(|holder| self.by_id.get(&holder.id).copied());
        let owner = (token.owner.as_ref()).and_then(|dn| self.by_dn.get(dn).copied());
        let heir = match token.owner.as_ref().map(|dn| fold(&dn.name())) {
            None => held_by.filter(|_| token.is_guard()),
            Some(name) if holder.is_some_and(|holder| fold(&holder.name) == name) => {
                held_by.filter(|user| Some(&user.dn) != token.owner.as_ref())
            }
            Some(name) => self
                .by_alias
                .get(&name)
                .copied()
                .filter(|_| owner.is_none()),
        };
        token.heir = heir.map(|user| user.dn.clone());
        token.spared = heir.is_some_and(|user| realm.spares(user));
        token.orphan = token.owner.is_some() && owner.is_none() && heir.is_none();
        let former = held_by.filter(|_| token.owner.is_none());
        let moved = owner
            .zip(holder)
            .is_some_and(|(user, holder)| user.id != holder.id);
        if moved && heir.is_none() {
            // What the mark says of a handover is about the former owner.
            (token.mark.state).take_if(|s| matches!(s, State::Activating(_) | State::Activated(_)));
            (token.mark.replaces, token.mark.ended, token.mark.last) = (None, None, None);
        }
        [owner, heir.or(former)]
    }
}
