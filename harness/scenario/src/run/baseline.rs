//! Brings a used lab back to its first state, which is quicker than starting another.

use std::collections::{BTreeSet, HashMap};

use keyrig_harness::{Change, Entry, Error, Lab, Profile, SUFFIX, Service, Settings};

use crate::format::{Action, Document};

/// The directory as a lab starts with it.
pub struct Baseline {
    entries: HashMap<String, Entry>,
    /// A filter for the entries that have been written since.
    touched: String,
}

impl Baseline {
    pub fn of(lab: &Lab) -> Result<Self, Error> {
        let entries = lab.search(SUFFIX, "(objectClass=*)", &ATTRIBUTES)?;
        let last = entries
            .iter()
            .filter_map(|entry| entry.text("entryusn")?.parse::<u64>().ok())
            .max()
            .unwrap_or(0);
        Ok(Self {
            entries: entries
                .into_iter()
                .map(|entry| (entry.dn().to_lowercase(), entry))
                .collect(),
            touched: format!(
                "(&(entryusn>={})(!(objectClass=dnaSharedConfig)))",
                last + 1
            ),
        })
    }

    /// Whether all that a scenario can do lies in what [`Baseline::restore`] looks at.
    pub fn can_undo(document: &Document) -> bool {
        let stays_within = |action: &Action| match action {
            Action::Run(_) => false,
            Action::Edit(edit) if edit.delete => {
                edit.entry.starts_with('{') && edit.entry != "{users.admin}"
            }
            Action::Edit(edit) => edit.entry.starts_with('{') || edit.entry.ends_with(SUFFIX),
            _ => true,
        };
        !document.lab.replica && document.steps.iter().all(|step| stays_within(&step.action))
    }

    /// Undoes a scenario, and tells whether the directory is now as it was.
    pub fn restore(&self, lab: &Lab) -> Result<bool, Error> {
        lab.clear_faults()?;
        lab.start_service(Service::Directory)?;
        if lab.profile() != Profile::Freeipa {
            lab.configure(&Settings::default())?;
        }
        // The KDC is started anew for each scenario.
        let stays = |service: &Service| matches!(service, Service::Directory | Service::Kdc);
        let health = lab.health()?;
        for service in health
            .running
            .iter()
            .chain(&health.died)
            .filter(|service| !stays(service))
        {
            lab.stop_service(*service)?;
        }
        lab.start_service(Service::Otpd)?;

        let mut added = lab.search(SUFFIX, &self.touched, &["objectClass"])?;
        // A user's private group goes with the user.
        let is_managed = |entry: &Entry| {
            entry
                .values("objectClass")
                .iter()
                .any(|class| class.eq_ignore_ascii_case(b"mepManagedEntry"))
        };
        added.retain(|entry| {
            !self.entries.contains_key(&entry.dn().to_lowercase()) && !is_managed(entry)
        });
        lab.apply(
            &added
                .iter()
                .rev()
                .map(|entry| Change::delete(entry.dn()))
                .collect::<Vec<_>>(),
        )?;

        let repairs = |lab: &Lab| -> Result<Vec<Option<Change>>, Error> {
            let touched = lab.search(SUFFIX, &self.touched, &ATTRIBUTES)?;
            Ok(touched
                .iter()
                .flat_map(|entry| self.repairs(entry))
                .collect())
        };
        let Some(changes) = repairs(lab)?.into_iter().collect::<Option<Vec<_>>>() else {
            return Ok(false);
        };
        lab.apply(&changes)?;
        Ok(changes.is_empty() || repairs(lab)?.is_empty())
    }

    /// The changes that make `now` what it was; `None` among them if it was not there.
    fn repairs(&self, now: &Entry) -> Vec<Option<Change>> {
        let Some(then) = self.entries.get(&now.dn().to_lowercase()) else {
            return vec![None];
        };
        let names: BTreeSet<&str> = now
            .attributes()
            .chain(then.attributes())
            .filter(|name| *name != "entryusn")
            .collect();
        let differing = names
            .into_iter()
            .filter(|name| now.values(name) != then.values(name));
        let change = differing.fold(None, |change: Option<Change>, name| {
            Some(
                change
                    .unwrap_or_else(|| Change::modify(now.dn()))
                    .replace(name, then.values(name)),
            )
        });
        change.map(Some).into_iter().collect()
    }
}

const ATTRIBUTES: [&str; 4] = ["*", "aci", "nsAccountLock", "entryusn"];
