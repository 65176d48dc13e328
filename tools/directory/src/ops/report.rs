//! The report, and repairing what it finds.

use std::collections::HashSet;
use std::sync::Arc;

use jiff::SignedDuration;

use super::plan::Task;
use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Filter, Scope};
use crate::model::report::{Concern, Finding, Report};
use crate::model::token::{KEY, OWNER};
use crate::model::user::ID;
use crate::model::{Census, Change, Subject};

impl Directory {
    /// All findings, the most urgent first. A token is expiring if it ends within `soon`.
    pub fn report(&self, soon: SignedDuration) -> Result<Vec<Finding>, Error> {
        let census = self.whole_census()?;
        let keyless = self
            .entries(Filter::Absent(KEY))?
            .into_iter()
            .map(|token| token.dn);
        let mut report = Report::of(&census, &keyless.collect(), soon);
        for task in self.repairs(&census)?.tasks {
            let user = task.subject.users.first().map(|dn| dn.name());
            let detail = match &task.script {
                Ok(script) => {
                    let steps = Vec::from_iter(script.writes.iter().map(|write| &*write.step.what));
                    format!("`keyrig ipa repair` would {}", steps.join("; "))
                }
                Err(error) => format!("`keyrig ipa repair` cannot: {error}"),
            };
            report.add(Concern::NeedsRepair, user.as_deref(), None, &detail);
        }
        if let Some(advice) = self.index_advice(census.tokens().len())? {
            report.add(Concern::Unindexed, None, None, &advice);
        }
        Ok(report.finish())
    }

    /// Fixes what other tools or a merge of replicas have left, where it can have only one
    /// meaning, and sweeps.
    pub fn plan_repair(&self) -> Result<Plan, Error> {
        self.repairs(&self.whole_census()?)
    }

    /// Removes each temporary token whose time is up, or whose user has used a real token since.
    pub fn plan_sweep(&self) -> Result<Plan, Error> {
        let census = self.whole_census()?;
        Ok(for_everybody(&census, |change| {
            let count = change.after.tokens.len();
            change.sweep();
            if change.after.tokens.len() == count {
                // The rest is for a repair.
                (change.after, change.reviews) = (change.read.clone(), false);
            }
            change
                .asked
                .iter_mut()
                .for_each(|asked| asked.lock_out = true);
        }))
    }

    /// What to say if the server has no index on a token's owner, and `tokens` are enough for
    /// that to matter. [`INDEX_LDIF`] adds it.
    pub fn index_advice(&self, tokens: usize) -> Result<Option<String>, Error> {
        // Only the Directory Manager may read the list of indices.
        let few = ["accounts", "users", "groups"].map(|name| Filter::equals("cn", name));
        let filter = Filter::Any(few.into()).or(Filter::equals(OWNER, "cn=nobody"));
        let lacks_it =
            tokens >= MANY_TOKENS && self.server.candidates(&self.base, &filter)? >= MANY_TOKENS;
        Ok(lacks_it.then(|| {
            format!("{OWNER} has no index on this server, so each login with a code reads all tokens, of which there are {tokens} or more")
        }))
    }

    fn repairs(&self, census: &Census) -> Result<Plan, Error> {
        let loose = census.loose().into_iter().filter(|token| token.is_guard());
        let mut departed = HashSet::<String>::from_iter(
            loose.filter_map(|guard| Some(guard.mark.holder.clone()?.id)),
        );
        // A preserved user may be restored, and only an admin can see them.
        if !departed.is_empty() && self.rights()?.admin {
            let base = self.base.below("cn=provisioning");
            for user in self
                .server
                .search(&base, Scope::Subtree, &Filter::Present(ID), &[ID])?
            {
                departed.remove(&user.text(ID).unwrap_or_default());
            }
        } else {
            departed.clear();
        }
        Ok(for_everybody(census, move |change| {
            change.repair(&departed)
        }))
    }
}

/// What `request` comes to for each user, and for each entry that is nobody's.
fn for_everybody(census: &Census, request: impl Fn(&mut Change) + Send + Sync + 'static) -> Plan {
    let users = census
        .users()
        .into_iter()
        .map(|user| Subject::user(&user.dn));
    let loose = census
        .loose()
        .into_iter()
        .filter(|token| !token.hidden)
        .map(|token| Subject::token(&token.dn));
    let request = Arc::new(request);
    let tasks = users.chain(loose).map(|subject| {
        let request = Arc::clone(&request);
        Task::new(census, subject, move |change| {
            request(change);
            Ok(())
        })
    });
    tasks.filter(|task| !task.is_idle()).collect()
}

/// Indexes a token's owner and serial. The Directory Manager applies it on each server.
pub const INDEX_LDIF: &str = "\
dn: cn=ipatokenOwner,cn=index,cn=userRoot,cn=ldbm database,cn=plugins,cn=config
changetype: add
objectClass: nsIndex
nsSystemIndex: false
nsIndexType: eq

dn: cn=ipatokenSerial,cn=index,cn=userRoot,cn=ldbm database,cn=plugins,cn=config
changetype: add
objectClass: nsIndex
nsSystemIndex: false
nsIndexType: eq

dn: cn=tokens,cn=index,cn=tasks,cn=config
changetype: add
objectClass: extensibleObject
nsInstance: userRoot
nsIndexAttribute: ipatokenOwner
nsIndexAttribute: ipatokenSerial
";

/// From here on a login spends tens of milliseconds on the search.
const MANY_TOKENS: usize = 500;
