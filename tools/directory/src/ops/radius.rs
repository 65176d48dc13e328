//! RADIUS proxies, and users' links to them.

use std::net::IpAddr;

use keyrig_token::Secret;
use serde::Serialize;

use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Dn, Entry, Filter, Modification, Operation, Scope, Step, values};
use crate::model::user::LINK;
use crate::model::{Fallback, Subject};

/// A RADIUS proxy, less its secret.
#[derive(Clone, Debug, Serialize)]
pub struct Proxy {
    /// Its name.
    pub name: String,
    /// `HOST[:PORT]`.
    pub server: Option<String>,
    /// The seconds that all tries may take together.
    pub timeout: Option<u32>,
    /// How often a request is sent again.
    pub retries: Option<u32>,
    /// The user's attribute that is sent in place of the login name.
    pub user_attribute: Option<String>,
    /// Free text for people.
    pub description: Option<String>,
    /// The linked users.
    pub users: Vec<String>,
}

/// What to store of a proxy. `None` leaves a field alone, and empty text clears it.
#[derive(Clone, Debug, Default)]
pub struct ProxySettings {
    /// `HOST[:PORT]`, with a full name or an address.
    pub server: Option<String>,
    /// The shared secret, in printable ASCII.
    pub secret: Option<Secret>,
    /// The seconds that all tries may take together, from 1.
    pub timeout: Option<u32>,
    /// How often a request is sent again, up to 10.
    pub retries: Option<u32>,
    /// The user's attribute that is sent in place of the login name.
    pub user_attribute: Option<String>,
    /// Free text for people.
    pub description: Option<String>,
}

impl Directory {
    /// Every proxy, by name.
    pub fn proxies(&self) -> Result<Vec<Proxy>, Error> {
        let (base, filter) = (self.base.below(PROXIES), Filter::class(CLASS));
        let wanted = [SERVER, TIMEOUT, RETRIES, ATTRIBUTE, "description"];
        let linked = self.users(Filter::Present(LINK))?;
        let describe = |entry: &Entry| Proxy {
            name: entry.dn.name(),
            server: entry.text(SERVER),
            timeout: entry.number(TIMEOUT),
            retries: entry.number(RETRIES),
            user_attribute: entry.text(ATTRIBUTE),
            description: entry.text("description"),
            users: (linked.iter())
                .filter(|user| user.radius.as_ref() == Some(&entry.dn))
                .map(|user| user.name.clone())
                .collect(),
        };
        let found = self
            .server
            .search(&base, Scope::Children, &filter, &wanted)?;
        let mut proxies: Vec<_> = found.iter().map(describe).collect();
        proxies.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(proxies)
    }

    /// Adds a proxy, which needs a server and a secret.
    pub fn plan_add_proxy(&self, name: &str, settings: &ProxySettings) -> Result<Plan, Error> {
        if name.trim().is_empty() || settings.server.is_none() || settings.secret.is_none() {
            let reason = "needs a name, a server and a secret";
            return Err(Error::unsuitable(
                "a RADIUS proxy",
                reason,
                "give all three",
            ));
        }
        let mut attributes = settings.attributes()?;
        let dn = self.base.below(PROXIES).child("cn", name);
        if self.entry(&dn, &["cn"])?.is_some() {
            let (what, name) = ("RADIUS proxy", name.into());
            return Err(Error::Exists { what, name });
        }
        attributes.extend([("objectClass", values([CLASS])), ("cn", values([name]))]);
        let what = format!("add the RADIUS proxy {name}");
        Ok(Plan::of([Step::new(what, dn, Operation::Add(attributes))]))
    }

    /// Changes a proxy.
    pub fn plan_edit_proxy(&self, name: &str, settings: &ProxySettings) -> Result<Plan, Error> {
        let attributes = settings.attributes()?.into_iter();
        let changes: Vec<_> = attributes
            .map(|(a, all)| (Modification::Replace, a, all))
            .collect();
        let (what, dn) = (format!("change the RADIUS proxy {name}"), self.proxy(name)?);
        let step = (!changes.is_empty()).then(|| Step::new(what, dn, Operation::Modify(changes)));
        Ok(Plan::of(step))
    }

    /// Deletes a proxy to which nobody is linked: FreeIPA would drop the links, and with them
    /// all that keeps the password alone from working.
    pub fn plan_delete_proxy(&self, name: &str) -> Result<Plan, Error> {
        let dn = self.proxy(name)?;
        let linked = self.users(Filter::equals(LINK, &dn))?;
        if !linked.is_empty() {
            let users = linked.into_iter().map(|user| user.name).collect();
            let name = name.into();
            return Err(Error::ProxyInUse { name, users });
        }
        let what = format!("delete the RADIUS proxy {name}");
        Ok(Plan::of([Step::new(what, dn, Operation::Delete)]))
    }

    /// Links `user` to a proxy, under `name` if one is given, and makes `radius` the auth type.
    pub fn plan_link(&self, user: &str, proxy: &str, name: Option<&str>) -> Result<Plan, Error> {
        let (account, proxy) = (self.user(user)?, self.proxy(proxy)?);
        let name = name.map(str::to_owned);
        let own_name = name.as_ref().or(account.radius_name.as_ref());
        let mapped = self.entry(&proxy, &[ATTRIBUTE])?;
        if own_name.is_none_or(|name| name.trim().is_empty())
            && let Some(attribute) = mapped.and_then(|proxy| proxy.text(ATTRIBUTE))
            && (self.entry(&account.dn, &[&attribute])?).is_none_or(|user| user.is_empty())
        {
            return Err(Error::unsuitable(
                format!("{user} has no {attribute}, which"),
                "the proxy sends as the user's name",
                "set that attribute, or pass --name",
            ));
        }
        self.plan(Subject::user(&account.dn), move |change| {
            change.link(change.user(&account.dn)?, &proxy, name.as_deref())
        })
    }

    /// Removes the link of `user`, who goes on with the type `otp` if nothing else is left.
    pub fn plan_unlink(&self, user: &str, fallback: Fallback) -> Result<Plan, Error> {
        let dn = self.user(user)?.dn;
        self.plan(Subject::user(&dn), move |change| {
            change.unlink(change.user(&dn)?, fallback);
            Ok(())
        })
    }

    fn proxy(&self, name: &str) -> Result<Dn, Error> {
        let entry = self.entry(&self.base.below(PROXIES).child("cn", name), &["cn"])?;
        (entry.map(|entry| entry.dn)).ok_or_else(|| Error::not_found("RADIUS proxy", name))
    }
}

impl ProxySettings {
    fn attributes(&self) -> Result<Vec<(&'static str, Vec<Secret>)>, Error> {
        if let Some(server) = self.server.as_deref().filter(|server| !is_server(server)) {
            let rule = "write HOST or HOST:PORT, with a full name or an address ([...] for IPv6)";
            return Err(Error::invalid("a RADIUS server", server, rule));
        }
        let printable = |bytes: &[u8]| bytes.iter().all(|byte| (b' '..=b'~').contains(byte));
        if (self.secret.as_ref()).is_some_and(|s| s.expose().is_empty() || !printable(s.expose())) {
            let reason = "is not printable ASCII, which is all that ipa-otpd takes";
            return Err(Error::unsuitable(
                "the RADIUS secret",
                reason,
                "choose another",
            ));
        }
        if let Some(timeout) = self.timeout.filter(|&n| n == 0 || n > 3600) {
            return Err(Error::invalid(
                "a timeout",
                timeout,
                "give 1 to 3600 seconds",
            ));
        }
        if let Some(retries) = self.retries.filter(|&n| n > 10) {
            return Err(Error::invalid(
                "a number of retries",
                retries,
                "give 0 to 10",
            ));
        }
        let is_name = |name: &&str| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if let Some(name) = self.user_attribute.as_deref().filter(|name| !is_name(name)) {
            return Err(Error::invalid(
                "an attribute",
                name,
                "give a name such as mail",
            ));
        }
        let text = |text: &String| values(Some(text).filter(|text| !text.trim().is_empty()));
        let all = [
            (SERVER, self.server.as_ref().map(text)),
            ("ipatokenRadiusSecret", self.secret.clone().map(|s| vec![s])),
            (TIMEOUT, self.timeout.map(|n| values([n]))),
            (RETRIES, self.retries.map(|n| values([n]))),
            (ATTRIBUTE, self.user_attribute.as_ref().map(text)),
            ("description", self.description.as_ref().map(text)),
        ];
        Ok(all
            .into_iter()
            .filter_map(|(a, all)| Some((a, all?)))
            .collect())
    }
}

fn is_server(server: &str) -> bool {
    let (host, port) = match server.rsplit_once(':').filter(|_| !server.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port: &u16| port > 0)),
        None => (server, Some(1812)),
    };
    let is_label = |label: &str| {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_".contains(c);
        (1..=63).contains(&label.len()) && label.chars().all(allowed)
    };
    port.is_some()
        && match host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'))
        {
            Some(address) => address.parse::<IpAddr>().is_ok(),
            None => host.contains('.') && host.trim_end_matches('.').split('.').all(is_label),
        }
}

pub(super) const PROXIES: &str = "cn=radiusproxy";
pub(super) const CLASS: &str = "ipatokenradiusconfiguration";
const SERVER: &str = "ipatokenRadiusServer";
const TIMEOUT: &str = "ipatokenRadiusTimeout";
const RETRIES: &str = "ipatokenRadiusRetries";
const ATTRIBUTE: &str = "ipatokenUserMapAttribute";

#[cfg(test)]
mod tests {
    use super::is_server;

    #[test]
    fn a_server_is_a_full_name_or_an_address() {
        for good in [
            "a.example",
            "a.example:1645",
            "192.0.2.1",
            "[::1]",
            "[::1]:1812",
        ] {
            assert!(is_server(good), "{good}");
        }
        for bad in [
            "",
            "a",
            "a.b:0",
            "a.b:65536",
            "a..b",
            "a.b c.d",
            "::1",
            "[a.b]",
        ] {
            assert!(!is_server(bad), "{bad}");
        }
    }
}
