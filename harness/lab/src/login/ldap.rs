//! Binds to the directory.

use data_encoding::BASE64;
use keyrig_events::Timeline;
use serde_json::json;

use super::{Login, Refusal, Ticket, parse};
use crate::{Error, Lab, token_dn, user_dn};

/// A simple bind over TLS.
#[derive(Clone)]
pub struct Bind {
    dn: String,
    password: String,
    controls: Vec<(&'static str, Option<String>)>,
}

impl Bind {
    /// A bind as a user. For a user with a token, `password` is the password and the code.
    pub fn new(user: &str, password: &str) -> Self {
        Self::with_dn(&user_dn(user), password)
    }

    /// A bind as any entry.
    pub fn with_dn(dn: &str, password: &str) -> Self {
        Self {
            dn: dn.into(),
            password: password.into(),
            controls: Vec::new(),
        }
    }

    /// Sends the control with which `ipa-otpd` demands a code.
    pub fn require_otp(mut self) -> Self {
        self.controls.push(("2.16.840.1.113730.3.8.10.7", None));
        self
    }

    /// Sends the control that resynchronises a token by two codes in a row.
    pub fn sync(mut self, codes: [&str; 2], token_id: Option<&str>) -> Self {
        let dn = token_id.map(token_dn);
        let strings: Vec<u8> = codes
            .into_iter()
            .chain(dn.as_deref())
            .flat_map(|text| ber(0x04, text.as_bytes()))
            .collect();
        self.controls.push((
            "2.16.840.1.113730.3.8.10.6",
            Some(BASE64.encode(&ber(0x30, &strings))),
        ));
        self
    }
}

impl Lab {
    /// Binds once.
    pub fn bind(&self, bind: &Bind) -> Result<Login, Error> {
        self.bind_at_once(bind, 1)?.pop().ok_or(Error::Gone)
    }

    /// Opens `copies` connections, then sends the same bind on all before it reads any answer.
    pub fn bind_at_once(&self, bind: &Bind, copies: u32) -> Result<Vec<Login>, Error> {
        let asked = json!({ "dn": bind.dn, "password": bind.password, "copies": copies, "controls": bind.controls });
        let mark = self.mark()?;
        let results: Vec<(i32, String)> =
            parse(&self.checked(&["/usr/lib/keyrig/ldap-bind"], &[], &asked.to_string())?)?;
        let timeline = self.timeline_since(&mark)?;
        Ok(results
            .iter()
            .map(|(code, said)| Login::of_ldap(*code, said, timeline.clone()))
            .collect())
    }

    /// Binds by GSSAPI. What the login `said` is the identity that the directory saw.
    pub fn bind_with_ticket(&self, ticket: &Ticket) -> Result<Login, Error> {
        let mark = self.mark()?;
        let argv = [
            "ldapwhoami",
            "-Q",
            "-Y",
            "GSSAPI",
            "-H",
            "ldap://ipa.lab.test",
        ];
        let output = self.client(&argv, &[("KRB5CCNAME", ticket.cache())], "")?;
        Ok(Login::of_ldap(
            output.status,
            &(output.stdout + &output.stderr),
            self.timeline_since(&mark)?,
        ))
    }
}

impl Login {
    pub(crate) fn of_ldap(code: i32, said: &str, timeline: Timeline) -> Self {
        let refusal = (code != 0).then(|| match code {
            49 => Refusal::Credentials,
            50 => Refusal::InsufficientAccess,
            53 if said.contains("locked")
                || said.contains("inactivated")
                || said.contains("Too many failed") =>
            {
                Refusal::Locked
            }
            53 => Refusal::Unwilling,
            19 => Refusal::Policy,
            32 => Refusal::Unknown,
            // The library's -1, which its tools give as 255.
            -1 | 255 => Refusal::Unreachable,
            _ => Refusal::Other,
        });
        Self::new(refusal, said, timeline)
    }
}

fn ber(tag: u8, content: &[u8]) -> Vec<u8> {
    [
        &[tag, 0x84][..],
        &(content.len() as u32).to_be_bytes(),
        content,
    ]
    .concat()
}
