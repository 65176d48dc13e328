//! Reading the realm, users and tokens, in a few searches however many there are.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Directory;
use super::radius::{CLASS, PROXIES};
use crate::Error;
use crate::ldap::{Dn, Entry, Filter, Scope, fold};
use crate::model::passkey::label;
use crate::model::policy::{ENFORCE, SETTINGS, TYPES_CLASS};
use crate::model::token::{DESCRIPTION, OWNER, READ, TOKENS, token_dn};
use crate::model::user::{ATTRIBUTES, Account, CONFIG, ID, PRINCIPAL, TYPES, USERS, user_dn};
use crate::model::{Census, Change, Realm, Subject, TokenEntry, Types, User};

/// The names on a list that cannot log in.
#[derive(Debug, Default)]
pub struct Absent<'a> {
    /// There is no such user.
    pub unknown: Vec<&'a str>,
    /// The account is disabled.
    pub disabled: Vec<&'a str>,
}

impl Directory {
    /// The account of `user`, which is a login name or a Kerberos principal.
    pub fn account(&self, user: &str) -> Result<Account, Error> {
        let (census, user) = self.census_of(user)?;
        Ok(census.accounts(&Subject::user(&user)).describe(0))
    }

    /// Those of `names` that are not users, and those that are disabled.
    pub fn absent_users<'a>(&self, names: &[&'a str]) -> Result<Absent<'a>, Error> {
        let (known, mut absent) = (self.users_named(names)?, Absent::default());
        for &name in names {
            match known.get(&fold(name)) {
                None => absent.unknown.push(name),
                Some(user) if user.disabled => absent.disabled.push(name),
                Some(_) => {}
            }
        }
        Ok(absent)
    }

    pub(super) fn config(&self) -> Result<Entry, Error> {
        let config = self.entry(&self.base.below(CONFIG), &["objectClass", TYPES, SETTINGS])?;
        config.ok_or_else(|| self.no_realm())
    }

    pub(super) fn realm(&self) -> Result<Arc<Realm>, Error> {
        let (config, proxies) = (self.config()?, self.base.below(PROXIES));
        let proxies =
            self.server
                .search(&proxies, Scope::Children, &Filter::class(CLASS), &["cn"])?;
        let rights = self.rights()?;
        Ok(Arc::new(Realm {
            base: self.base.clone(),
            now: self.now()?,
            tells_its_time: self.tells_its_time()?,
            types: Types::parse(config.all(TYPES)),
            has_types_class: config.has("objectClass", TYPES_CLASS),
            enforces_ldap_otp: config.has(SETTINGS, ENFORCE),
            proxies: (rights.admin || !proxies.is_empty())
                .then(|| proxies.into_iter().map(|p| p.dn).collect()),
            listed: self.listed()?,
            sees_all: rights.sees_all,
            caller: rights.caller.name(),
        }))
    }

    /// Every user and every token.
    pub(crate) fn whole_census(&self) -> Result<Census, Error> {
        self.require_sight(None)?;
        let (users, tokens) = (
            self.users(Filter::EVERYTHING)?,
            self.entries(Filter::EVERYTHING)?,
        );
        let mut census = Census::new(self.realm()?, users, tokens);
        census.whole = true;
        Ok(census)
    }

    /// All of one user's account, and the user's DN.
    pub(super) fn census_of(&self, user: &str) -> Result<(Census, Dn), Error> {
        let dn = self.user(user)?.dn;
        let census = self.census(&[&Subject::user(&dn)])?;
        census
            .user(&dn)
            .ok_or_else(|| Error::not_found("user", user))?;
        Ok((census, dn))
    }

    /// All that bears on `subjects`.
    pub(crate) fn census(&self, subjects: &[&Subject]) -> Result<Census, Error> {
        let all = |part: fn(&Subject) -> &[Dn]| {
            HashSet::<&Dn>::from_iter(subjects.iter().flat_map(|s| part(s)))
        };
        let (named, brought, apart) = (all(|s| &s.users), all(|s| &s.tokens), all(|s| &s.apart));
        // The owner has no index, so one search for all beats one for each.
        if named.len() + brought.len() + apart.len() > FEW {
            return self.whole_census();
        }
        let mut tokens = self.entries_at(brought)?;
        let mut users = self.users_among(
            named
                .iter()
                .map(|dn| Filter::equals("uid", dn.name()))
                .chain(claimants(&tokens, &[])),
        )?;
        match &users[..] {
            [only] => self.require_sight(Some(&only.dn))?,
            [] if tokens.is_empty() && apart.is_empty() && !named.is_empty() => {}
            _ => self.require_sight(None)?,
        }
        if !users.is_empty() {
            let theirs = self.entries(Filter::Any(
                users.iter().flat_map(|user| self.signs_of(user)).collect(),
            ))?;
            let mut records = HashSet::<Dn>::from_iter(
                users
                    .iter()
                    .flat_map(|user| &user.passkeys)
                    .map(|m| token_dn(&self.base, &label(m))),
            );
            // A hidden copy is of no use without the entry that won.
            records.extend(
                theirs
                    .iter()
                    .filter(|t| t.hidden)
                    .map(|t| token_dn(&self.base, &t.id)),
            );
            records.retain(|dn| theirs.iter().all(|token| token.dn != *dn));
            users.extend(self.users_among(claimants(&theirs, &users))?);
            tokens.extend(theirs.into_iter().chain(self.entries_at(&records)?));
        }
        tokens.extend(self.entries_at(apart)?);
        Ok(Census::new(self.realm()?, users, tokens))
    }

    /// A change that starts from `census`.
    pub(super) fn change(census: &Census, subject: &Subject) -> Change {
        Change::new(census.accounts(subject))
    }

    /// How an entry shows that it is, or was, this user's.
    fn signs_of(&self, user: &User) -> Vec<Filter> {
        let names = user
            .aliases()
            .map(|alias| user_dn(&self.base, alias))
            .chain([user.dn.clone()]);
        let owners = names.map(|dn| Filter::equals(OWNER, dn));
        owners
            .chain([Filter::Contains(DESCRIPTION, user.id.clone())])
            .collect()
    }

    /// The token entries that match `filter`, by id, those hidden by a conflict among them.
    pub(crate) fn entries(&self, filter: Filter) -> Result<Vec<TokenEntry>, Error> {
        // The server shows a hidden copy only to a filter that names its class.
        let classes = Filter::class("ipaToken").or(Filter::class("ldapSubEntry"));
        let found = self.server.search(
            &self.base.below(TOKENS),
            Scope::Children,
            &classes.and(filter),
            &READ,
        )?;
        let found = found.iter().filter(|entry| {
            entry.has("objectClass", "ipaToken") && !super::issuing::is_claim(entry)
        });
        let mut tokens: Vec<_> = found.map(TokenEntry::from).collect();
        tokens.sort_by(|a, b| a.order().cmp(&b.order()));
        Ok(tokens)
    }

    /// Hands each token entry that FreeIPA sees to `take`, and keeps none.
    pub(super) fn each_entry(&self, take: &mut dyn FnMut(TokenEntry)) -> Result<(), Error> {
        let (base, filter) = (self.base.below(TOKENS), Filter::class("ipaToken"));
        let mut take = |entry| take(TokenEntry::from(&entry));
        (self.server).each(&base, Scope::Children, &filter, &READ, &mut take)
    }

    pub(super) fn entries_at<'a>(
        &self,
        dns: impl IntoIterator<Item = &'a Dn>,
    ) -> Result<Vec<TokenEntry>, Error> {
        let found = dns
            .into_iter()
            .filter_map(|dn| self.entry(dn, &READ).transpose());
        found.map(|entry| Ok(TokenEntry::from(&entry?))).collect()
    }

    pub(super) fn existing(&self, id: &str) -> Result<TokenEntry, Error> {
        let dn = Some(token_dn(&self.base, id)).filter(|_| !id.trim().is_empty());
        match self.entries_at(&dn)?.pop() {
            Some(token) => Ok(token),
            None => self
                .require_sight(None)
                .and(Err(Error::not_found("token", id))),
        }
    }

    pub(crate) fn user(&self, name: &str) -> Result<User, Error> {
        let found = self.users_named(&[name])?.remove(&fold(name));
        found.ok_or_else(|| Error::not_found("user", name))
    }

    /// The users that match `filter`, by name.
    pub(crate) fn users(&self, filter: Filter) -> Result<Vec<User>, Error> {
        let users = self.users_with(filter, &[], |_| ())?;
        Ok(users.into_iter().map(|(user, ())| user).collect())
    }

    /// The same, each with what `read` makes of `more` attributes.
    pub(super) fn users_with<T>(
        &self,
        filter: Filter,
        more: &[&str],
        read: impl Fn(&Entry) -> T,
    ) -> Result<Vec<(User, T)>, Error> {
        let (base, filter) = (
            self.base.below(USERS),
            Filter::class("posixAccount").and(filter),
        );
        let (wanted, mut users) = ([&ATTRIBUTES[..], more].concat(), Vec::new());
        self.server
            .each(&base, Scope::Children, &filter, &wanted, &mut |entry| {
                users.push((User::from(&entry), read(&entry)));
            })?;
        let lacking = |secret| {
            let (filter, mut found) = (filter.clone().and(Filter::Absent(secret)), HashSet::new());
            self.server
                .each(&base, Scope::Children, &filter, &["1.1"], &mut |entry| {
                    found.insert(entry.dn);
                })?;
            Ok::<_, Error>(found)
        };
        if !users.is_empty() {
            let (no_password, no_keys) = (lacking("userPassword")?, lacking("krbPrincipalKey")?);
            for (user, _) in &mut users {
                (user.has_password, user.has_keys) =
                    (!no_password.contains(&user.dn), !no_keys.contains(&user.dn));
            }
        }
        users.sort_by(|(a, _), (b, _)| a.name.cmp(&b.name));
        Ok(users)
    }

    /// The users who go by `names`, under each of their folded names, principals and DNs.
    /// Whether they have a password is not asked: only a census tells that.
    pub(super) fn users_named(&self, names: &[&str]) -> Result<HashMap<String, User>, Error> {
        let names = HashSet::<&str>::from_iter(
            names.iter().copied().filter(|name| !name.trim().is_empty()),
        );
        let dn_of =
            |name: &str| Some(Dn::new(name)).filter(|dn| dn.is_child_of(&self.base.below(USERS)));
        let term = |name: &&str| match dn_of(name) {
            _ if name.contains('@') => Filter::equals(PRINCIPAL, name),
            Some(dn) => Filter::equals("uid", dn.name()),
            None => Filter::equals("uid", name),
        };
        let (base, mut known) = (self.base.below(USERS), HashMap::new());
        for terms in Vec::from_iter(names.iter().map(term)).chunks(TERMS) {
            let filter = Filter::class("posixAccount").and(Filter::Any(terms.to_vec()));
            let found = self
                .server
                .search(&base, Scope::Children, &filter, &ATTRIBUTES)?;
            for user in found.iter().map(User::from) {
                for name in user.principals.iter().chain([&user.name]) {
                    known.insert(fold(name), user.clone());
                }
            }
        }
        for (name, dn) in names.iter().filter_map(|name| Some((name, dn_of(name)?))) {
            if let Some(user) = known.get(&fold(&dn.name())).cloned() {
                known.insert(fold(name), user);
            }
        }
        Ok(known)
    }

    pub(super) fn users_among(
        &self,
        terms: impl Iterator<Item = Filter>,
    ) -> Result<Vec<User>, Error> {
        let mut users = Vec::new();
        for terms in Vec::from_iter(terms).chunks(TERMS) {
            users.extend(self.users(Filter::Any(terms.to_vec()))?);
        }
        Ok(users)
    }
}

/// How to find the users whose `tokens` may be, where that is not plainly one of `known`.
pub(super) fn claimants<'a>(
    tokens: &'a [TokenEntry],
    known: &'a [User],
) -> impl Iterator<Item = Filter> + 'a {
    let is_plain = |token: &TokenEntry| {
        let holder = token.mark.holder.as_ref();
        known.iter().any(|user| {
            token.owner.as_ref().is_none_or(|owner| *owner == user.dn)
                && holder.is_none_or(|holder| holder.id == user.id)
        })
    };
    tokens
        .iter()
        .filter(move |token| !is_plain(token))
        .flat_map(|token| {
            let name = token.owner.as_ref().map(Dn::name);
            let holder = token
                .mark
                .holder
                .as_ref()
                .filter(|holder| !holder.id.is_empty());
            [
                name.clone().map(|name| Filter::equals("uid", name)),
                name.map(|name| Filter::StartsWith(PRINCIPAL, format!("{name}@"))),
                holder.map(|holder| Filter::equals(ID, &holder.id)),
            ]
        })
        .flatten()
}

/// Up to this many entries are read one by one.
pub(super) const FEW: usize = 20;
/// In one filter. The server checks the access to each term for each entry that it finds.
const TERMS: usize = 20;
