//! Users, and what they log in with.

use std::collections::{HashMap, HashSet};

use jiff::Timestamp;
use ldap3::Scope;
use serde::Serialize;

use crate::access::Types;
use crate::directory::Entry;
use crate::dn::{Dn, equals, fold};
use crate::plan::{Change, Operation, Step, values};
use crate::token::Stored;
use crate::{Access, AuthType, Directory, Error, PasskeyInfo, TokenInfo, passkey};

/// A user and all that the user logs in with.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Account {
    /// The login name.
    pub user: String,
    /// Whether the account is disabled.
    pub disabled: bool,
    /// The user's own auth types.
    pub auth_types: Vec<AuthType>,
    /// The auth types that hold, which may be the realm's.
    pub effective_auth_types: Vec<AuthType>,
    /// What the KDC asks for now.
    pub access: Access,
    /// The linked RADIUS proxy.
    pub radius_proxy: Option<String>,
    /// The name that is sent to it, where the user has one of their own.
    pub radius_name: Option<String>,
    /// The tokens.
    pub tokens: Vec<TokenInfo>,
    /// The passkeys, inactive and revoked ones too.
    pub passkeys: Vec<PasskeyInfo>,
}

impl Directory {
    /// The account of `user`, which is a login name or a Kerberos principal.
    pub fn account(&self, user: &str) -> Result<Account, Error> {
        let (realm, user, now) = (self.realm()?, self.user(user)?, Timestamp::now());
        let tokens = self.tokens_of(&user.dn)?;
        let tokens: Vec<_> = tokens.iter().collect();
        let real = tokens.iter().filter(|token| token.mark.passkey.is_none());
        Ok(Account {
            disabled: user.disabled,
            auth_types: user.types.0.iter().copied().collect(),
            effective_auth_types: user.types.within(&realm).0.into_iter().collect(),
            access: Access::of(&realm, &user, &tokens, now),
            radius_proxy: user.radius.as_ref().map(Dn::name),
            tokens: real.map(|token| token.info(now)).collect(),
            passkeys: PasskeyInfo::all(&user, &tokens),
            radius_name: user.radius_name,
            user: user.name,
        })
    }

    /// Those of `names` that are not users, in a few searches however many there are.
    pub fn unknown_users<'a>(&self, names: &[&'a str]) -> Result<Vec<&'a str>, Error> {
        let known = self.users_named(names)?;
        let unknown = names.iter().filter(|name| !known.contains_key(&fold(name)));
        Ok(unknown.copied().collect())
    }

    /// The realm's auth types.
    pub(crate) fn realm(&self) -> Result<Types, Error> {
        let config = self.entry(&self.base.below(CONFIG), &["cn", TYPES])?;
        Ok(Types::parse(
            config.ok_or_else(|| self.no_realm())?.all(TYPES),
        ))
    }

    pub(crate) fn user_dn(&self, name: &str) -> Dn {
        self.base.below(USERS).child("uid", name)
    }

    pub(crate) fn user(&self, name: &str) -> Result<User, Error> {
        let found = self.users_named(&[name])?.remove(&fold(name));
        found.ok_or_else(|| Error::not_found("user", name))
    }

    /// The user at `dn`, unless that user is gone or is no longer an active account.
    pub(crate) fn user_at(&self, dn: &Dn) -> Result<Option<User>, Error> {
        if !dn.is_child_of(&self.base.below(USERS)) {
            return Ok(None);
        }
        Ok(self.entry(dn, &ATTRIBUTES)?.as_ref().map(User::from))
    }

    /// The users that match `filter`, by name.
    pub(crate) fn users(&self, filter: &str) -> Result<Vec<User>, Error> {
        let filter = format!("(&(objectClass=posixAccount){filter})");
        let base = self.base.below(USERS);
        let found = self.search(&base, Scope::OneLevel, &filter, &ATTRIBUTES)?;
        let mut users: Vec<_> = found.iter().map(User::from).collect();
        users.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(users)
    }

    /// The users who go by `names`, under each of their folded names, principals and DNs.
    pub(crate) fn users_named(&self, names: &[&str]) -> Result<HashMap<String, User>, Error> {
        let mut known = HashMap::new();
        let names = names.iter().filter(|name| !name.trim().is_empty());
        let names: Vec<_> = names.collect::<HashSet<_>>().into_iter().collect();
        for names in names.chunks(100) {
            let term = |name: &&&str| match name {
                name if name.contains('@') => equals("krbPrincipalName", name),
                name if Dn::new(name).is_child_of(&self.base.below(USERS)) => {
                    equals("uid", &Dn::new(name).name())
                }
                name => equals("uid", name),
            };
            let terms: String = names.iter().map(term).collect();
            for user in self.users(&format!("(|{terms})"))? {
                let dns = names.iter().filter(|name| name.contains('='));
                let dns = dns.filter(|name| Dn::new(name) == user.dn);
                let own = user.principals.iter().chain([&user.name]);
                for name in own.map(String::as_str).chain(dns.map(|name| **name)) {
                    known.insert(fold(name), user.clone());
                }
            }
        }
        Ok(known)
    }

    /// The users that match `filter`, each with their tokens.
    pub(crate) fn accounts(&self, filter: &str) -> Result<Vec<(User, Vec<Stored>)>, Error> {
        let users = self.users(filter)?;
        // The owner has no index, so one search for all beats one for each.
        let mut owned = by_owner(self.stored("(ipatokenOwner=*)")?);
        let join = |user: User| {
            let tokens = owned.remove(&user.dn).unwrap_or_default();
            (user, tokens)
        };
        Ok(users.into_iter().map(join).collect())
    }
}

pub(crate) fn by_owner(tokens: impl IntoIterator<Item = Stored>) -> HashMap<Dn, Vec<Stored>> {
    let mut owned = HashMap::<_, Vec<_>>::new();
    for token in tokens {
        if let Some(owner) = token.owner.clone() {
            owned.entry(owner).or_default().push(token);
        }
    }
    owned
}

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub dn: Dn,
    pub name: String,
    pub principals: Vec<String>,
    pub disabled: bool,
    pub admin: bool,
    pub types: Types,
    pub passkeys: Vec<String>,
    pub radius: Option<Dn>,
    pub radius_name: Option<String>,
    pub idp: bool,
    pub classes: Vec<String>,
}

impl User {
    /// The one write that turns this user into `after`.
    pub fn step_to(&self, after: &Self) -> Option<Step> {
        let (mut said, mut changes, mut classes) = (Vec::new(), Vec::new(), Vec::new());
        for (change, verb, from, to) in [
            (Change::Add, "add", self, after),
            (Change::Remove, "remove", after, self),
        ] {
            for mapping in to.passkeys.iter().filter(|m| !from.passkeys.contains(m)) {
                said.push(format!("{verb} passkey {}", passkey::label(mapping)));
                changes.push((change, "ipaPasskey", values([mapping])));
                classes.push("ipapasskeyuser");
            }
        }
        if self.types != after.types {
            said.push(match after.types.0.is_empty() {
                true => "go back to the realm's auth types".into(),
                false => format!("set the auth types to {}", after.types),
            });
            changes.push((Change::Replace, TYPES, values(after.types.names())));
            classes.push("ipauserauthtypeclass");
        }
        if self.radius != after.radius {
            said.push(match &after.radius {
                Some(proxy) => format!("link the RADIUS proxy {}", proxy.name()),
                None => "remove the RADIUS link".into(),
            });
            changes.push((Change::Replace, LINK, values(&after.radius)));
            classes.push("ipatokenradiusproxyuser");
        }
        if self.radius_name != after.radius_name {
            said.push(match &after.radius_name {
                Some(name) => format!("set the RADIUS name to {name}"),
                None => "remove the RADIUS name".into(),
            });
            changes.push((Change::Replace, RADIUS_NAME, values(&after.radius_name)));
            classes.push("ipatokenradiusproxyuser");
        }
        classes.dedup();
        classes.retain(|class| !self.classes.iter().any(|c| c.eq_ignore_ascii_case(class)));
        if !classes.is_empty() {
            changes.insert(0, (Change::Add, "objectClass", values(classes)));
        }
        let what = format!("{} for {}", said.join(" and "), self.name);
        (!changes.is_empty()).then(|| Step::new(what, self.dn.clone(), Operation::Modify(changes)))
    }
}

impl From<&Entry> for User {
    fn from(entry: &Entry) -> Self {
        let is_admins = |group: &Dn| fold(group.as_str()).starts_with(&format!("{ADMINS},"));
        Self {
            dn: entry.dn.clone(),
            name: entry.dn.name(),
            principals: entry.all("krbPrincipalName").to_vec(),
            disabled: entry.has("nsAccountLock", "TRUE"),
            admin: entry.dns("memberOf").iter().any(is_admins),
            types: Types::parse(entry.all(TYPES)),
            passkeys: entry.all("ipaPasskey").to_vec(),
            radius: entry.dns(LINK).pop(),
            radius_name: entry.text(RADIUS_NAME),
            idp: !entry.all("ipaIdpConfigLink").is_empty(),
            classes: entry.all("objectClass").to_vec(),
        }
    }
}

pub(crate) const USERS: &str = "cn=users,cn=accounts";
pub(crate) const ADMINS: &str = "cn=admins,cn=groups,cn=accounts";
pub(crate) const CONFIG: &str = "cn=ipaConfig,cn=etc";
pub(crate) const TYPES: &str = "ipaUserAuthType";
pub(crate) const LINK: &str = "ipatokenRadiusConfigLink";
const RADIUS_NAME: &str = "ipatokenRadiusUserName";
const ATTRIBUTES: [&str; 9] = [
    "objectClass",
    "krbPrincipalName",
    "nsAccountLock",
    "memberOf",
    "ipaPasskey",
    "ipaIdpConfigLink",
    TYPES,
    LINK,
    RADIUS_NAME,
];
