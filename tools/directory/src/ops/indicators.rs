//! Services and hosts that take only tickets which were got in certain ways.

use std::collections::BTreeSet;

use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Entry, Filter, Modification, Operation, Scope, Step, values};

impl Directory {
    /// The indicators of a principal such as `HTTP/wiki.example.com`. A ticket needs any one.
    pub fn indicators(&self, principal: &str) -> Result<Vec<String>, Error> {
        Ok(self.service(principal)?.all(INDICATORS).to_vec())
    }

    /// Replaces a principal's indicators. As FreeIPA's API does, it refuses any on `cifs`, and on
    /// `host`, `ldap` and `HTTP` of an IPA server.
    pub fn plan_indicators(&self, principal: &str, indicators: &[String]) -> Result<Plan, Error> {
        let wanted: BTreeSet<_> = indicators.iter().map(|name| name.to_lowercase()).collect();
        if let Some(name) = wanted.iter().find(|name| !KNOWN.contains(&name.as_str())) {
            let rule = "choose otp, radius, passkey, pkinit, hardened or idp";
            return Err(Error::invalid("an indicator", name, rule));
        }
        let service = self.service(principal)?;
        for name in service.all(NAME).iter().filter(|_| !wanted.is_empty()) {
            let (kind, place) = name.split_once('/').unwrap_or_default();
            let host = place.split(['/', '@']).next().unwrap_or_default();
            let kind = kind.to_lowercase();
            if kind == "cifs"
                || (["host", "ldap", "http"].contains(&&*kind) && self.is_server(host)?)
            {
                return Err(Error::unsuitable(
                    name,
                    "is used by FreeIPA itself, and an indicator on it can lock the admins out",
                    "require a second factor of the users instead, with `keyrig ipa auth`",
                ));
            }
        }
        if wanted == service.all(INDICATORS).iter().cloned().collect() {
            return Ok(Plan::default());
        }
        let what = match Vec::from_iter(wanted.iter().cloned()).join(" or ") {
            none if none.is_empty() => format!("require no indicator for {principal}"),
            any => format!("require {any} for {principal}"),
        };
        let change = Operation::Modify(vec![(Modification::Replace, INDICATORS, values(wanted))]);
        Ok(Plan::of([Step::new(what, service.dn, change)]))
    }

    fn service(&self, principal: &str) -> Result<Entry, Error> {
        let full = match principal.contains('@') {
            true => principal.to_owned(),
            false => format!("{principal}@{}", self.realm_name()?),
        };
        let kinds = Filter::class("ipaService").or(Filter::class("ipaHost"));
        let filter = kinds.and(Filter::equals(NAME, &full));
        let base = self.base.below("cn=accounts");
        let mut found = self
            .server
            .search(&base, Scope::Subtree, &filter, &[NAME, INDICATORS])?;
        found
            .pop()
            .ok_or_else(|| Error::not_found("service or host", &full))
    }

    fn realm_name(&self) -> Result<String, Error> {
        let (base, filter) = (
            self.base.below("cn=kerberos"),
            Filter::class("krbRealmContainer"),
        );
        let realm = self
            .server
            .search(&base, Scope::Children, &filter, &["cn"])?
            .pop();
        (realm.map(|realm| realm.dn.name())).ok_or_else(|| self.no_realm())
    }

    /// Not everybody who may edit a service may read the list of servers, so the group counts too.
    fn is_server(&self, host: &str) -> Result<bool, Error> {
        let listed = self
            .base
            .below("cn=masters,cn=ipa,cn=etc")
            .child("cn", host);
        let computer = self
            .base
            .below("cn=computers,cn=accounts")
            .child("fqdn", host);
        let servers = self.base.below("cn=ipaservers,cn=hostgroups,cn=accounts");
        let groups = self.entry(&computer, &["memberOf"])?;
        Ok(
            groups.is_some_and(|host| host.dns("memberOf").contains(&servers))
                || self.entry(&listed, &["cn"])?.is_some(),
        )
    }
}

const NAME: &str = "krbPrincipalName";
const INDICATORS: &str = "krbPrincipalAuthInd";
const KNOWN: [&str; 6] = ["otp", "radius", "passkey", "pkinit", "hardened", "idp"];
