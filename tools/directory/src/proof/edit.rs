//! What FreeIPA's own tools, and released versions of keyrig, write.

use proptest::prelude::*;

use super::action::{Names, user};
use super::cast::Cast;
use crate::Directory;
use crate::ldap::Modification::{Add, Replace};
use crate::ldap::{Dn, Filter, Modification, Operation, Step, values};
use crate::model::TokenEntry;
use crate::model::token::{DESCRIPTION, OWNER};
use crate::model::user::{LINK, LOCK, PASSKEY, PRINCIPAL, user_dn};

/// A number picks among all entries, guards and records too.
#[derive(Clone, Debug)]
pub enum Edit {
    Enable(usize),
    Disable(usize),
    Describe(usize),
    NewOwner {
        pick: usize,
        user: usize,
    },
    Rename(usize),
    DeleteAndRestore(usize),
    /// The user adds a token, which they manage, or deletes it.
    OwnToken(usize),
    /// The user maps a passkey, or removes the mapping.
    OwnPasskey {
        passkey: usize,
        user: usize,
    },
    SwitchAccount(usize),
    DeleteProxy,
    /// A released version imports a token as inactive, or has revoked it.
    Released {
        token: usize,
        user: usize,
        revoked: bool,
    },
}

impl Edit {
    /// `rename` moves an entry, which is no write that keyrig ever makes.
    pub fn make(&self, cast: &Cast, directory: &Directory, rename: &dyn Fn(&Dn, &Dn)) {
        let names = Names::read(cast, directory);
        let account = |at: usize| directory.user(&names.users[at]).unwrap();
        let write = |dn: &Dn, operation| {
            directory
                .server
                .perform(&[&Step::new(format!("{self:?}"), dn.clone(), operation)])
                .remove(0)
                .unwrap()
        };
        let modify = |dn: &Dn, changes: Vec<(Modification, &'static str, Vec<String>)>| {
            write(
                dn,
                Operation::Modify(
                    changes
                        .into_iter()
                        .map(|(how, name, all)| (how, name, values(all)))
                        .collect(),
                ),
            );
        };
        let mut entries = directory.entries(Filter::EVERYTHING).unwrap();
        entries.retain(|entry| !entry.hidden);
        // Guards and temporary tokens have random ids.
        entries.sort_by_key(|t| {
            (
                t.purpose() as u8,
                t.mark.holder.clone().map(|h| h.name),
                t.owner.as_ref().map(Dn::name),
            )
        });
        let picked = |pick: usize| entries.get(pick % entries.len().max(1));
        let set = |pick, name, value: &str| {
            picked(pick)
                .iter()
                .for_each(|t| modify(&t.dn, vec![(Replace, name, vec![value.into()])]))
        };
        let add = |token: usize, user: usize, change: &dyn Fn(&mut TokenEntry)| {
            let new = cast.token(token, "t");
            let mut entry = TokenEntry::new(&cast.base, new.id.as_ref().unwrap(), &new).unwrap();
            entry.owner = Some(account(user).dn);
            change(&mut entry);
            // The same secret under a second id is not what these tools would leave.
            let is_there = |known: &TokenEntry| {
                known.is_real()
                    && known
                        .id
                        .split('-')
                        .nth(1)
                        .is_some_and(|id| id.ends_with(&token.to_string()))
            };
            if !entries.iter().any(is_there) {
                write(&entry.dn.clone(), entry.step_to_add().operation);
            }
        };
        match *self {
            Self::Enable(pick) => set(pick, "ipatokenDisabled", "FALSE"),
            Self::Disable(pick) => set(pick, "ipatokenDisabled", "TRUE"),
            Self::Describe(pick) => set(pick, DESCRIPTION, "From the blue drawer"),
            Self::NewOwner { pick, user } => {
                let (owner, Some(token)) = (
                    account(user).dn.to_string(),
                    picked(pick).filter(|t| t.is_real()),
                ) else {
                    return;
                };
                let mut changes = vec![(Replace, OWNER, vec![owner.clone()])];
                if token.managers == Vec::from_iter(token.owner.clone()) {
                    changes.push((Replace, "managedBy", vec![owner]));
                }
                modify(&token.dn, changes);
            }
            Self::Rename(user) => {
                let old = account(user);
                let (name, dn) = (
                    format!("{}x", old.name),
                    user_dn(&cast.base, &format!("{}x", old.name)),
                );
                rename(&old.dn, &dn);
                modify(
                    &dn,
                    vec![(
                        Replace,
                        PRINCIPAL,
                        [old.principals, vec![format!("{name}@LAB.TEST")]].concat(),
                    )],
                );
            }
            Self::DeleteAndRestore(user) => {
                let owner = account(user).dn;
                for token in entries.iter().filter(|token| token.is_owned_by(&owner)) {
                    match token.is_self_managed() {
                        true => write(&token.dn, Operation::Delete),
                        false => modify(&token.dn, vec![(Replace, OWNER, Vec::new())]),
                    }
                }
            }
            Self::OwnToken(user) => {
                let owner = account(user).dn;
                match entries.iter().find(|token| {
                    token.is_owned_by(&owner) && token.is_self_managed() && !token.is_revoked()
                }) {
                    Some(token) => write(&token.dn, Operation::Delete),
                    None => add(3, user, &|entry| entry.managers = vec![owner.clone()]),
                }
            }
            Self::OwnPasskey { passkey, user } => {
                let old = account(user);
                let mut new = old.clone();
                new.passkeys
                    .retain(|mapping| *mapping != cast.mappings[passkey]);
                let mut changes = vec![(
                    Modification::Remove,
                    PASSKEY,
                    vec![cast.mappings[passkey].clone()],
                )];
                if new == old {
                    changes[0].0 = Add;
                    let lacks_class = !old
                        .classes
                        .iter()
                        .any(|class| class.eq_ignore_ascii_case("ipaPasskeyUser"));
                    changes.extend(
                        lacks_class.then(|| (Add, "objectClass", vec!["ipaPasskeyUser".into()])),
                    );
                }
                modify(&old.dn, changes);
            }
            Self::SwitchAccount(user) => {
                let account = account(user);
                modify(
                    &account.dn,
                    vec![(
                        Replace,
                        LOCK,
                        vec![(!account.disabled).to_string().to_uppercase()],
                    )],
                );
            }
            Self::DeleteProxy if directory.proxies().unwrap().is_empty() => {}
            Self::DeleteProxy => {
                for user in [0, 1]
                    .map(account)
                    .iter()
                    .filter(|user| user.radius.is_some())
                {
                    modify(&user.dn, vec![(Replace, LINK, Vec::new())]);
                }
                write(&cast.proxy(), Operation::Delete);
            }
            Self::Released {
                token,
                user,
                revoked,
            } => add(token, user, &|entry| {
                let state = if revoked { "revoked" } else { "inactive" };
                entry.description = vec![format!(r#"keyrig:{{"format":1,"state":"{state}"}}"#)];
                entry.disabled = true;
            }),
        }
    }
}

pub fn edit() -> impl Strategy<Value = Edit> {
    let pick = || 0..6usize;
    prop_oneof![
        2 => pick().prop_map(Edit::Enable),
        2 => pick().prop_map(Edit::Disable),
        2 => pick().prop_map(Edit::Describe),
        2 => (pick(), 0..2usize).prop_map(|(pick, user)| Edit::NewOwner { pick, user }),
        2 => user().prop_map(Edit::Rename),
        1 => user().prop_map(Edit::DeleteAndRestore),
        2 => user().prop_map(Edit::OwnToken),
        2 => (0..3usize, user()).prop_map(|(passkey, user)| Edit::OwnPasskey { passkey, user }),
        2 => user().prop_map(Edit::SwitchAccount),
        1 => Just(Edit::DeleteProxy),
        2 => (0..3usize, user(), proptest::bool::weighted(0.3)).prop_map(|(token, user, revoked)| Edit::Released { token, user, revoked }),
    ]
}
