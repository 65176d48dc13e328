//! The directory under one client's access rights.

use serde::Deserialize;
use serde_json::json;

use crate::lab::scratch_path;
use crate::login::parse;
use crate::{Change, Entry, Error, Lab, Login, user_dn};

/// Who asks the directory.
#[derive(Clone, Copy)]
pub enum Client<'a> {
    /// The Directory Manager, whom no access rule binds.
    Manager,
    /// A client that has not bound.
    Anonymous,
    /// A user's name, and the password with the code if one is needed.
    User(&'a str, &'a str),
}

/// What a client was let do to an entry. Attributes are named in lower case.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Rights {
    /// The attributes whose values it was shown.
    pub read: Vec<String>,
    /// Those that it could search by, or compare with a guess.
    pub search: Vec<String>,
    /// Those whose values it could replace, add to or delete.
    pub write: Vec<String>,
    /// Whether it could add a copy of the entry, if that was tried.
    pub add: Option<bool>,
    /// Whether it could delete such a copy.
    pub delete: Option<bool>,
}

impl Lab {
    /// Binds as `user` and tries one change, under that user's access rights.
    pub fn apply_as(&self, user: &str, password: &str, change: &Change) -> Result<Login, Error> {
        self.apply_by(Client::User(user, password), change)
    }

    /// Binds as `user` and reads what that user may see of one entry.
    pub fn read_as(
        &self,
        user: &str,
        password: &str,
        dn: &str,
    ) -> Result<(Login, Option<Entry>), Error> {
        self.read_by(Client::User(user, password), dn)
    }

    /// Tries one change.
    pub fn apply_by(&self, client: Client<'_>, change: &Change) -> Result<Login, Error> {
        let (login, _) = self.ldap_tool("ldapmodify", client, &[], &change.to_string())?;
        Ok(login)
    }

    /// Reads what `client` may see of one entry.
    pub fn read_by(&self, client: Client<'_>, dn: &str) -> Result<(Login, Option<Entry>), Error> {
        let arguments = [
            "-LLL",
            "-oldif-wrap=no",
            "-sbase",
            "-b",
            dn,
            "(objectClass=*)",
            "*",
            "+",
        ];
        let (login, ldif) = self.ldap_tool("ldapsearch", client, &arguments, "")?;
        Ok((login, Entry::parse(&ldif).pop()))
    }

    /// Tries to read, search by and write each of these attributes of an entry, and with `copy` to
    /// add and delete a copy of it. `user` is `None` for an anonymous client. Nothing is changed.
    pub fn rights(
        &self,
        user: Option<(&str, &str)>,
        dn: &str,
        attributes: &[&str],
        copy: bool,
    ) -> Result<Rights, Error> {
        let (bind_dn, password) = user.map_or_else(Default::default, |(user, password)| {
            (user_dn(user), password)
        });
        let asked = json!({
            "entry": dn, "attributes": attributes, "dn": bind_dn, "password": password, "copy": copy,
        });
        parse(&self.checked(&["/usr/lib/keyrig/ldap-access"], &[], &asked.to_string())?)
    }

    fn ldap_tool(
        &self,
        tool: &str,
        client: Client<'_>,
        arguments: &[&str],
        stdin: &str,
    ) -> Result<(Login, String), Error> {
        let (file, dn);
        let mut argv = vec![tool];
        match client {
            Client::Manager => argv.push("-Q"),
            Client::Anonymous => argv.extend(OVER_TLS),
            Client::User(user, password) => {
                (file, dn) = (scratch_path(), user_dn(user));
                self.write_file(&file, password)?;
                argv.extend(OVER_TLS.into_iter().chain(["-D", &dn, "-y", &file]));
            }
        }
        argv.extend(arguments);
        let mark = self.mark()?;
        let output = self.client(&argv, &[], stdin)?;
        let lines = output.stderr.lines();
        let said = Vec::from_iter(lines.filter(|line| !line.contains("publicly readable")));
        let login = Login::of_ldap(output.status, &said.join("\n"), self.timeline_since(&mark)?);
        Ok((login, output.stdout))
    }
}

const OVER_TLS: [&str; 3] = ["-x", "-H", "ldaps://ipa.lab.test"];
