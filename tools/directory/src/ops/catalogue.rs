//! Finding entries by serial, by secret or by owner, time after time.
//!
//! FreeIPA has no index on serials or owners, so each search for one reads every token. A station asks
//! for key after key: from its third question on, the entries are read once and then kept up to
//! date by their change numbers, which do have an index.

use std::collections::{HashMap, HashSet};
use std::sync::{MutexGuard, PoisonError};

use keyrig_token::Token;

use super::Directory;
use super::read::FEW;
use crate::Error;
use crate::ldap::{Dn, Filter, Scope};
use crate::model::import::{Lookalikes, id_of};
use crate::model::token::{DESCRIPTION, KEY, SERIAL, TokenInfo, key_name, token_dn};
use crate::model::user::user_dn;
use crate::model::{Census, TokenEntry, User};

#[derive(Default)]
pub(super) struct Catalogue {
    questions: usize,
    /// The server's last change that `entries` reflect, deletions aside.
    seen: Option<i64>,
    /// The caller may not search by change numbers, so `entries` cannot be kept up to date.
    blind: bool,
    /// With their [`TokenEntry::names`].
    entries: HashMap<Dn, (Vec<String>, TokenEntry)>,
}

impl Directory {
    /// Every token and passkey record with this serial, whoever owns it.
    pub fn on_key(&self, serial: &str) -> Result<Vec<TokenInfo>, Error> {
        let (entries, now) = (self.on_keys(&[serial])?, self.now()?);
        Ok(entries.iter().map(|entry| entry.info(now)).collect())
    }

    /// For each token, the entry that holds its secret, under whatever id.
    pub fn find_secrets(&self, tokens: &[Token]) -> Result<Vec<Option<TokenInfo>>, Error> {
        let wanted = Vec::from_iter(
            tokens
                .iter()
                .map(|t| TokenEntry::unchecked(&self.base, &id_of(t), t)),
        );
        let (near, now) = (self.near(&wanted)?, self.now()?);
        let holders = self.holders_of(&wanted, &near)?.into_iter();
        Ok(holders.map(|entry| Some(entry?.info(now))).collect())
    }

    pub(super) fn on_keys(&self, serials: &[&str]) -> Result<Vec<TokenEntry>, Error> {
        let names = HashSet::from_iter(serials.iter().map(|serial| key_name(serial)));
        let mut found = self.named(&names, false)?;
        found.retain(|entry| {
            entry.serial.is_some() && names.contains(&entry.key()) && !entry.hidden
        });
        Ok(found)
    }

    /// Entries among which are all that may be one of `wanted`.
    pub(super) fn near(&self, wanted: &[TokenEntry]) -> Result<Vec<TokenEntry>, Error> {
        let mut found = self.named(&wanted.iter().flat_map(TokenEntry::names).collect(), true)?;
        if wanted.len() <= FEW {
            let names = wanted
                .iter()
                .flat_map(|token| [Some(&token.id), token.serial.as_ref()])
                .flatten();
            let mut dns = HashSet::<Dn>::from_iter(names.map(|name| token_dn(&self.base, name)));
            dns.retain(|dn| found.iter().all(|entry| entry.dn != *dn));
            found.extend(self.entries_at(&dns)?);
        }
        Ok(found)
    }

    /// For each of `wanted`, the entry of `near` that holds its secret.
    pub(super) fn holders_of<'a>(
        &self,
        wanted: &[TokenEntry],
        near: &'a [TokenEntry],
    ) -> Result<Vec<Option<&'a TokenEntry>>, Error> {
        let lookalikes = Lookalikes::among(near);
        let mut pairs = Vec::new();
        for (at, token) in wanted.iter().enumerate() {
            let entries = lookalikes.of(token, wanted.len()).into_iter();
            pairs.extend(entries.filter_map(|entry| Some((at, entry, token.secret.as_ref()?))));
        }
        let asked = Vec::from_iter(pairs.iter().map(|(_, entry, secret)| (&entry.dn, *secret)));
        let mut holders = vec![None; wanted.len()];
        for (&(at, entry, _), holds) in pairs.iter().zip(self.server.holds(KEY, &asked)?) {
            holders[at] = holders[at].or(holds.then_some(entry));
        }
        Ok(holders)
    }

    /// At least the entries that have one of `names` as serial or print, and the revoked ones if asked.
    fn named(&self, names: &HashSet<String>, revoked_too: bool) -> Result<Vec<TokenEntry>, Error> {
        if names.is_empty() {
            return Ok(Vec::new());
        }
        self.require_sight(None)?;
        if names.len() > FEW {
            return self.entries(Filter::EVERYTHING);
        }
        let Some(catalogue) = self.current_catalogue()? else {
            let mut signs = Vec::from_iter(
                names
                    .iter()
                    .flat_map(|name| spellings(name))
                    .map(|s| Filter::equals(SERIAL, s)),
            );
            if revoked_too {
                let marks = names
                    .iter()
                    .map(|name| format!("\"print\":\"{name}\""))
                    .chain(["\"revoked\"".into()]);
                signs.extend(marks.map(|text| Filter::Contains(DESCRIPTION, text)));
            }
            return self.entries(Filter::Any(signs));
        };
        let (mut matches, mut found) = (Vec::new(), Vec::new());
        for (own, entry) in catalogue
            .entries
            .values()
            .filter(|(_, entry)| !entry.hidden)
        {
            if own.iter().any(|name| names.contains(name)) {
                matches.push(&entry.dn);
            } else if revoked_too
                && entry.is_revoked()
                && entry.mark.print.is_none()
                && entry.is_real()
            {
                found.push(entry.clone());
            }
        }
        // Reading a match again shows whether it has been deleted.
        found.extend(self.entries_at(matches)?);
        found.sort_by(|a, b| a.order().cmp(&b.order()));
        Ok(found)
    }

    /// The accounts of `users`, for a caller who asks about user after user. Other accounts that
    /// may have a claim to their entries are left out, so no change may be planned from it.
    pub(super) fn glance_at(&self, users: &[Dn]) -> Result<Option<Census>, Error> {
        if users.len() > FEW || !self.rights()?.sees_all {
            return Ok(None);
        }
        let Some(catalogue) = self.current_catalogue()? else {
            return Ok(None);
        };
        let users = self.users_among(users.iter().map(|dn| Filter::equals("uid", dn.name())))?;
        let aliases = users.iter().flat_map(User::aliases);
        let mut owners = HashSet::<_>::from_iter(aliases.map(|name| user_dn(&self.base, name)));
        owners.extend(users.iter().map(|user| user.dn.clone()));
        let is_theirs = |entry: &&TokenEntry| {
            let holder = entry.mark.holder.as_ref();
            entry.owner.as_ref().is_some_and(|dn| owners.contains(dn))
                || holder.is_some_and(|holder| users.iter().any(|user| user.id == holder.id))
        };
        let all = catalogue.entries.values().map(|(_, entry)| entry);
        let (hidden, shown): (Vec<_>, Vec<_>) = all.filter(is_theirs).partition(|t| t.hidden);
        let mut tokens = self.entries_at(shown.iter().map(|entry| &entry.dn))?;
        tokens.extend(hidden.into_iter().cloned());
        Ok(Some(Census::new(self.realm()?, users, tokens)))
    }

    /// The catalogue, brought up to date; `None` while it does not pay, or cannot be kept.
    fn current_catalogue(&self) -> Result<Option<MutexGuard<'_, Catalogue>>, Error> {
        let mut catalogue = (self.catalogue.lock()).unwrap_or_else(PoisonError::into_inner);
        catalogue.questions += 1;
        if catalogue.questions <= 2 || catalogue.blind {
            return Ok(None);
        }
        let root = self.entry(&Dn::new(""), &["lastusn"])?;
        let Some(last) = root.and_then(|root| root.number::<i64>("lastusn")) else {
            return Ok(None);
        };
        let since = catalogue.seen.map_or(Filter::class("ipaToken"), |seen| {
            Filter::AtLeast(CHANGE_NUMBER, (seen - IN_FLIGHT).max(0))
        });
        for entry in self.entries(since)? {
            (catalogue.entries).insert(entry.dn.clone(), (entry.names(), entry));
        }
        if catalogue.seen.is_none() {
            // Without the right, such a search finds nothing and does not fail. Until an entry
            // shows which it is, all are read each time.
            let mut shown = catalogue
                .entries
                .values()
                .filter(|(_, entry)| !entry.hidden);
            let Some((_, sample)) = shown.next() else {
                return Ok(Some(catalogue));
            };
            let any = Filter::AtLeast(CHANGE_NUMBER, 0);
            let found = self
                .server
                .search(&sample.dn, Scope::Base, &any, &["1.1"])?;
            catalogue.blind = found.is_empty();
        }
        catalogue.seen = Some(last);
        Ok(Some(catalogue))
    }
}

/// A serial with each number of zeros before it that a file may have given it.
fn spellings(name: &str) -> impl Iterator<Item = String> {
    let is_number = name.bytes().all(|byte| byte.is_ascii_digit());
    let zeros = if is_number {
        MAX_DIGITS.saturating_sub(name.len())
    } else {
        0
    };
    (0..=zeros).map(move |zeros| "0".repeat(zeros) + name)
}

pub(super) const CHANGE_NUMBER: &str = "entryusn";
const MAX_DIGITS: usize = 20;
/// A write has its number before others can read it, so the last few numbers are read again.
const IN_FLIGHT: i64 = 4;
