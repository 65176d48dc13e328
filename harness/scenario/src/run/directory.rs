//! The steps that read or change the directory.

use keyrig_harness::{Change, Client, Entry, Login, Refusal};

use super::Trouble;
use super::compare::{Part, listed};
use super::observe::Taken;
use super::play::Play;
use crate::LoginOutcome;
use crate::format::{ANONYMOUS, Access, Code, Edit, Read, Step};

impl Play<'_> {
    pub(super) fn edit(&mut self, step: &Step, edit: &Edit) -> Result<Taken, Trouble> {
        let (lab, dn) = (self.stage.lab, self.realm.fill(&edit.entry)?);
        if !edit.create {
            self.look_up(step, &dn)?;
        }
        let change = match edit {
            Edit { delete: true, .. } => Change::delete(&dn),
            Edit { create: true, .. } => {
                self.realm.with(Change::add(&dn), &edit.set, Change::with)?
            }
            _ => {
                let added = self
                    .realm
                    .with(Change::modify(&dn), &edit.add, Change::append)?;
                self.realm.with(added, &edit.set, Change::replace)?
            }
        };
        let password = self.credentials(step)?;
        let login = lab.apply_by(client(step, &password), &change)?;
        // The access rules refuse an attribute that does not exist as they do any other.
        if login.refusal == Some(Refusal::InsufficientAccess) && !edit.delete {
            let schema = lab.schema()?;
            if let Some(name) = edit
                .set
                .keys()
                .chain(edit.add.keys())
                .find(|name| !schema.knows(name))
            {
                return Err(Trouble::NoAttribute {
                    name: name.clone(),
                    dn,
                });
            }
        }
        let mut taken = taken(step, login, "ldapmodify");
        if edit.create {
            taken.vague = &[Refusal::Credentials, Refusal::Locked, Refusal::Unknown];
        }
        Ok(taken)
    }

    pub(super) fn read(&mut self, step: &Step, read: &Read) -> Result<Taken, Trouble> {
        let dn = self.realm.fill(&read.entry)?;
        let stored = self.look_up(step, &dn)?;
        self.check_absences(step, &dn, stored.as_ref())?;
        let password = self.credentials(step)?;
        let (login, entry) = self.stage.lab.read_by(client(step, &password), &dn)?;
        let mut taken = taken(step, login, "ldapsearch");
        let is_unbound = taken.logins[0]
            .refusal
            .filter(|reason| taken.vague.contains(reason));
        if let Some(reason) = is_unbound.filter(|_| absences(step).next().is_some()) {
            let said = taken.logins[0].said.clone();
            return Err(Trouble::Unjudged { reason, said });
        }
        taken.part.entry = entry;
        Ok(taken)
    }

    pub(super) fn access(&mut self, step: &Step, access: &Access) -> Result<Taken, Trouble> {
        let (lab, dn) = (self.stage.lab, self.realm.fill(&access.entry)?);
        let named = Vec::from_iter(listed(&access.attributes));
        let asked = if named.is_empty() { &["*"][..] } else { &named };
        let mut found = lab.search(&dn, "(objectClass=*)", asked)?.into_iter();
        let stored = found.next().ok_or_else(|| Trouble::NoEntry(dn.clone()))?;
        let tried = Vec::from_iter(stored.attributes());

        let wanted = || step.all_expected().filter_map(|expect| expect.may.as_ref());
        let expected = wanted()
            .flat_map(|may| [&may.read, &may.search, &may.write])
            .flat_map(listed);
        let mut names = named.iter().copied().chain(expected);
        if let Some(name) = names.find(|name| *name != "*" && stored.values(name).is_empty()) {
            return Err(Trouble::NoAttribute {
                name: name.into(),
                dn,
            });
        }
        let password = self.credentials(step)?;
        let user = password
            .as_deref()
            .map(|password| (access.by.as_str(), password));
        let copy = wanted().any(|may| may.add.is_some() || may.delete.is_some());
        let rights = lab.rights(user, &dn, &tried, copy)?;
        let mut taken = Taken::default();
        taken.part.rights = Some((rights, tried.into_iter().map(Into::into).collect()));
        Ok(taken)
    }

    /// The entry as the Directory Manager sees it. It may be missing only if it has been there, is
    /// one of the file's own, or the step expects that.
    pub(super) fn look_up(&mut self, step: &Step, dn: &str) -> Result<Option<Entry>, Trouble> {
        let entry = self.stage.lab.entry(dn)?;
        let is_expected = step
            .all_expected()
            .any(|expect| expect.reason == Some(Refusal::Unknown));
        if entry.is_some() {
            self.found.insert(dn.to_lowercase());
        } else if !(is_expected
            || self.found.contains(&dn.to_lowercase())
            || self.realm.defines(dn))
        {
            return Err(Trouble::NoEntry(dn.into()));
        }
        Ok(entry)
    }

    /// An attribute is hidden from a user only if it is there, and absent only if it could be there.
    pub(super) fn check_absences(
        &self,
        step: &Step,
        dn: &str,
        stored: Option<&Entry>,
    ) -> Result<(), Trouble> {
        for (name, is_hidden) in absences(step) {
            let stored = stored.ok_or_else(|| Trouble::NoEntry(dn.into()))?;
            let must_be_there = is_hidden && step.by().is_some();
            if stored.values(name).is_empty()
                && (must_be_there || !self.stage.lab.schema()?.allows(stored, name))
            {
                return Err(Trouble::NoAttribute {
                    name: name.into(),
                    dn: dn.into(),
                });
            }
        }
        Ok(())
    }

    /// What the step's user types, if it has one.
    fn credentials(&mut self, step: &Step) -> Result<Option<String>, Trouble> {
        let is_user = |by: &&str| *by != ANONYMOUS || self.document.users.contains_key(*by);
        let Some(user) = step.by().filter(is_user) else {
            return Ok(None);
        };
        let code = step
            .token()
            .map(|name| self.realm.token(name)?.code(Code::Next))
            .transpose()?;
        Ok(Some(
            self.realm.password(user) + code.as_deref().unwrap_or_default(),
        ))
    }
}

fn client<'a>(step: &'a Step, password: &'a Option<String>) -> Client<'a> {
    match (step.by(), password) {
        (Some(user), Some(password)) => Client::User(user, password),
        (Some(_), None) => Client::Anonymous,
        (None, _) => Client::Manager,
    }
}

fn taken(step: &Step, login: Login, program: &'static str) -> Taken {
    Taken {
        part: Part {
            binders: Vec::from_iter(step.by().map(|user| format!("uid={user}"))),
            ..Part::default()
        },
        logins: vec![login],
        // It was the bind that was refused.
        vague: &[Refusal::Credentials, Refusal::Locked],
        report: Some(LoginOutcome::new(step.by(), program)),
    }
}

/// The attributes that the step expects not to see, and whether it is `hides` that says so.
fn absences(step: &Step) -> impl Iterator<Item = (&str, bool)> {
    step.all_expected().flat_map(|expect| {
        let empty =
            (expect.values.iter().flatten()).filter(|(_, values)| values.as_slice().is_empty());
        let hidden = listed(&expect.hides).map(|name| (name, true));
        hidden.chain(empty.map(|(name, _)| (name.as_str(), false)))
    })
}
