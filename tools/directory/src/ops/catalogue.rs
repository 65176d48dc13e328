//! Finding entries by serial or by secret, whoever owns them.
//!
//! FreeIPA has no index on the serial, so each search for one reads every token. A station asks
//! for key after key: from its third question on, the entries are read once and then kept up to
//! date by their change numbers, which do have an index.

use std::collections::{HashMap, HashSet};

use keyrig_token::Token;

use super::Directory;
use super::read::FEW;
use crate::Error;
use crate::ldap::{Dn, Filter};
use crate::model::TokenEntry;
use crate::model::import::{Lookalikes, id_of};
use crate::model::token::{DESCRIPTION, KEY, SERIAL, TokenInfo, key_name, token_dn};

#[derive(Default)]
pub(super) struct Catalogue {
    questions: usize,
    /// The server's last change that `entries` reflect, deletions aside.
    seen: Option<i64>,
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
        let mut catalogue = self
            .catalogue
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner());
        catalogue.questions += 1;
        let last = match catalogue.questions > 2 {
            true => self
                .entry(&Dn::new(""), &["lastusn"])?
                .and_then(|root| root.number::<i64>("lastusn")),
            false => None,
        };
        if last.is_none() {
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
        }
        let since = catalogue.seen.map_or(Filter::EVERYTHING, |seen| {
            Filter::AtLeast("entryusn", seen + 1)
        });
        for entry in self.entries(since)? {
            catalogue
                .entries
                .insert(entry.dn.clone(), (entry.names(), entry));
        }
        catalogue.seen = last;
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

const MAX_DIGITS: usize = 20;
