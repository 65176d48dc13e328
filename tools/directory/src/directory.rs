//! A connection, and the LDAP operations on it.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use keyrig_token::Secret;
use ldap3::adapters::{Adapter, EntriesOnly, PagedResults};
use ldap3::{Ldap, LdapError, LdapResult, Mod, Scope, SearchEntry};
use tokio::runtime::Runtime;
use url::Url;

use crate::connect::ANY;
use crate::dn::Dn;
use crate::plan::{Change, Operation, Step};
use crate::{Connector, Error};

/// A connection to FreeIPA's directory, made by a [`Connector`].
///
/// Its methods block, so call them outside any async runtime.
pub struct Directory {
    ldap: Ldap,
    runtime: Runtime,
    pub(crate) url: Url,
    pub(crate) base: Dn,
    pub(crate) connector: Connector,
}

impl Directory {
    /// The realm's DNS domain, which is the relying party of its passkeys.
    pub fn domain(&self) -> Result<String, Error> {
        let suffix = self.entry(&self.base, &["associatedDomain"])?;
        let domain = suffix.and_then(|suffix| suffix.text("associatedDomain"));
        domain.ok_or_else(|| self.no_realm())
    }

    pub(crate) fn new(runtime: Runtime, ldap: Ldap, url: Url, connector: Connector) -> Self {
        let base = Dn::new("");
        Self {
            ldap,
            runtime,
            url,
            base,
            connector,
        }
    }

    pub(crate) fn no_realm(&self) -> Error {
        Error::NoRealm {
            uri: self.url.to_string(),
            base: self.base.to_string(),
        }
    }

    /// A handle for one operation.
    pub(crate) fn ldap(&self) -> Ldap {
        let mut ldap = self.ldap.clone();
        ldap.with_timeout(PATIENCE);
        ldap
    }

    pub(crate) fn wait<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime.block_on(work)
    }

    /// Runs `work` with several requests in flight, and returns the results in order.
    pub(crate) fn pipeline<T>(&self, work: impl Iterator<Item: Future<Output = T>>) -> Vec<T> {
        self.wait(stream::iter(work).buffered(IN_FLIGHT).collect())
    }

    pub(crate) fn entry(&self, dn: &Dn, attributes: &[&str]) -> Result<Option<Entry>, Error> {
        Ok(self.search(dn, Scope::Base, ANY, attributes)?.pop())
    }

    /// Every match, page by page. A list that the server cut short is an error.
    pub(crate) fn search(
        &self,
        base: &Dn,
        scope: Scope,
        filter: &str,
        attributes: &[&str],
    ) -> Result<Vec<Entry>, Error> {
        let action = format!("search {:?}", base.as_str());
        let mut adapters: Vec<Box<dyn Adapter<_, _>>> = vec![Box::new(EntriesOnly::new())];
        if scope != Scope::Base {
            adapters.push(Box::new(PagedResults::new(PAGE)));
        }
        let (mut ldap, mut entries) = (self.ldap(), Vec::new());
        let answer = self.wait(async {
            let mut found = ldap
                .streaming_search_with(adapters, base.as_str(), scope, filter, attributes)
                .await?;
            while let Some(entry) = found.next().await? {
                entries.push(Entry::from(SearchEntry::construct(entry)));
            }
            Ok(found.finish().await)
        });
        match judge(answer, &action) {
            Ok(()) | Err(Error::Refused { code: 32, .. }) => Ok(entries),
            Err(error) => Err(error),
        }
    }

    /// Whether an entry holds `secret`, which needs no right to read it.
    pub(crate) async fn holds(
        &self,
        dn: &Dn,
        attribute: &str,
        secret: &Secret,
    ) -> Result<bool, Error> {
        let mut ldap = self.ldap();
        let answer = ldap.compare(dn.as_str(), attribute, secret.expose()).await;
        let action = format!("compare the secret of token {}", dn.name());
        match judge(answer.map(|answer| answer.0), &action) {
            Err(Error::Refused { code: 6, .. }) => Ok(true),
            Ok(()) | Err(Error::Refused { code: 5 | 16, .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn perform(&self, step: &Step) -> Result<(), Error> {
        fn set(values: &[Secret]) -> HashSet<&[u8]> {
            values.iter().map(Secret::expose).collect()
        }
        let (mut ldap, dn) = (self.ldap(), step.dn.as_str());
        let answer = match &step.operation {
            Operation::Add(attributes) => {
                let attributes = (attributes.iter())
                    .filter(|(_, values)| !values.is_empty())
                    .map(|(name, values)| (name.as_bytes(), set(values)));
                ldap.add(dn, attributes.collect()).await
            }
            Operation::Modify(changes) => {
                let changes = changes.iter().map(|(change, name, values)| match change {
                    Change::Add => Mod::Add(name.as_bytes(), set(values)),
                    Change::Remove => Mod::Delete(name.as_bytes(), set(values)),
                    Change::Replace => Mod::Replace(name.as_bytes(), set(values)),
                });
                ldap.modify(dn, changes.collect()).await
            }
            Operation::Delete => ldap.delete(dn).await,
        };
        judge(answer, &step.what)
    }
}

impl Drop for Directory {
    /// Says goodbye, or the server logs a broken connection.
    fn drop(&mut self) {
        let mut ldap = self.ldap.clone();
        let _ = self.wait(ldap.with_timeout(Duration::from_secs(1)).unbind());
    }
}

/// An entry's text attributes.
pub(crate) struct Entry {
    pub dn: Dn,
    attributes: HashMap<String, Vec<String>>,
}

impl Entry {
    pub fn all(&self, attribute: &str) -> &[String] {
        let values = self.attributes.get(&attribute.to_ascii_lowercase());
        values.map_or(&[], Vec::as_slice)
    }

    pub fn is_empty(&self) -> bool {
        self.attributes.is_empty()
    }

    pub fn text(&self, attribute: &str) -> Option<String> {
        self.all(attribute).first().cloned()
    }

    pub fn number<T: std::str::FromStr>(&self, attribute: &str) -> Option<T> {
        self.all(attribute).first()?.parse().ok()
    }

    pub fn dns(&self, attribute: &str) -> Vec<Dn> {
        self.all(attribute).iter().map(|dn| Dn::new(dn)).collect()
    }

    pub fn has(&self, attribute: &str, value: &str) -> bool {
        let mut values = self.all(attribute).iter();
        values.any(|held| held.eq_ignore_ascii_case(value))
    }
}

impl From<SearchEntry> for Entry {
    fn from(entry: SearchEntry) -> Self {
        let lower = |(name, values): (String, _)| (name.to_ascii_lowercase(), values);
        Self {
            dn: Dn::new(&entry.dn),
            attributes: entry.attrs.into_iter().map(lower).collect(),
        }
    }
}

/// Turns the server's answer to `action` into a result.
pub(crate) fn judge(answer: Result<LdapResult, LdapError>, action: &str) -> Result<(), Error> {
    let action = action.into();
    match answer {
        Ok(answer) if answer.rc == 0 => Ok(()),
        Ok(answer) if answer.rc == 50 => Err(Error::Denied { action }),
        Ok(answer) => Err(Error::Refused {
            action,
            code: answer.rc,
            cause: describe(&answer),
        }),
        Err(error) => {
            let cause = match error {
                LdapError::Timeout { .. } => format!("no answer in {} s", PATIENCE.as_secs()),
                LdapError::Io { source } => source.to_string(),
                _ => "it was closed".into(),
            };
            Err(Error::Disconnected { action, cause })
        }
    }
}

pub(crate) fn describe(answer: &LdapResult) -> String {
    let meaning = match answer.rc {
        3 | 4 | 11 => "the list is longer than the server lets you read",
        19 => "a constraint is violated",
        21 => "a value has the wrong syntax",
        32 => "there is no such entry",
        49 => "invalid credentials",
        53 => "it is unwilling",
        68 => "the entry exists",
        _ => "it failed",
    };
    match answer.text.trim() {
        "" => format!("{meaning} (LDAP result {})", answer.rc),
        text => format!("{text} (LDAP result {})", answer.rc),
    }
}

const PAGE: i32 = 500;
/// Enough to hide the round trips, and no more than 389 Directory Server takes up at a time.
const IN_FLIGHT: usize = 5;
const PATIENCE: Duration = Duration::from_secs(120);
