//! `kinit`, `kvno`, and RADIUS straight to `ipa-otpd`.

use keyrig_events::Fact;
use serde::{Deserialize, Serialize};

use super::{Login, Refusal};
use crate::lab::scratch_path;
use crate::logs::TRACE;
use crate::{Error, Lab, Output, Profile, REALM, Service};

/// A login with `kinit`.
#[derive(Clone)]
pub struct Kinit {
    user: String,
    answers: Vec<String>,
    armor: Armor,
    certificate: bool,
}

impl Kinit {
    /// A login under the host's armor. For a user with a token, `answer` is the password and the code.
    pub fn new(user: &str, answer: &str) -> Self {
        Self {
            user: user.into(),
            answers: vec![answer.into()],
            armor: Armor::Host,
            certificate: false,
        }
    }

    /// Adds the answer to a further prompt.
    pub fn then(mut self, answer: &str) -> Self {
        self.answers.push(answer.into());
        self
    }

    /// Chooses the FAST armor.
    pub fn armor(mut self, armor: Armor) -> Self {
        self.armor = armor;
        self
    }

    /// Logs in by PKINIT, with a certificate that is issued and published for the user now.
    pub fn with_certificate(mut self) -> Self {
        self.certificate = true;
        self
    }
}

/// The ticket that protects an exchange with the KDC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Armor {
    /// From the host's keytab.
    #[default]
    Host,
    /// From anonymous PKINIT.
    Anonymous,
    /// No FAST.
    None,
}

/// A credential cache in the lab.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket(pub(super) String);

impl Ticket {
    /// The value for `KRB5CCNAME`.
    pub fn cache(&self) -> &str {
        &self.0
    }
}

impl Lab {
    /// Runs MIT's `kinit`.
    pub fn kinit(&self, kinit: &Kinit) -> Result<Login, Error> {
        let cache = scratch_path();
        let anonymous = format!("{cache}.armor");
        let identity = format!("X509_user_identity=FILE:{cache}.crt,{cache}.key");
        let mut argv = vec!["kinit", "-c", &cache];
        if kinit.certificate {
            self.publish_certificate(&kinit.user, &cache)?;
            argv.extend(["-X", &identity]);
        }
        let mark = self.mark()?;
        match kinit.armor {
            Armor::Host => argv.extend(["-T", HOST_ARMOR]),
            Armor::Anonymous => {
                let output = self.client(
                    &["kinit", "-n", "-c", &anonymous],
                    &[("KRB5_TRACE", TRACE)],
                    "",
                )?;
                if output.status != 0 {
                    return Ok(login(&output, None, self.timeline_since(&mark)?));
                }
                argv.extend(["-T", &anonymous]);
            }
            Armor::None => {}
        }
        argv.extend(["--", &kinit.user]);
        let output = self.client(
            &argv,
            &[("KRB5_TRACE", TRACE)],
            &(kinit.answers.join("\n") + "\n"),
        )?;
        let mut login = login(&output, Some(&kinit.user), self.timeline_since(&mark)?);
        login.ticket = login.accepted().then_some(Ticket(cache));
        Ok(login)
    }

    /// Asks for a ticket to `principal` with MIT's `kvno`.
    pub fn service_ticket(&self, ticket: &Ticket, principal: &str) -> Result<Login, Error> {
        let mark = self.mark()?;
        let env = [("KRB5CCNAME", ticket.cache()), ("KRB5_TRACE", TRACE)];
        let mut output = self.client(&["kvno", "--", principal], &env, "")?;
        output.stdout.clear();
        Ok(login(&output, None, self.timeline_since(&mark)?))
    }

    /// The authentication indicators that a service finds in a ticket, sorted.
    pub fn indicators(&self, ticket: &Ticket) -> Result<Vec<String>, Error> {
        let env = [
            ("KRB5CCNAME", ticket.cache()),
            ("KRB5_KTNAME", self.host_keytab()),
        ];
        Ok(self
            .checked(&["/usr/lib/keyrig/ticket-indicators"], &env, "")?
            .lines()
            .map(Into::into)
            .collect())
    }

    /// Asks `ipa-otpd` by RADIUS, past the KDC.
    pub fn ask_otpd(&self, user: &str, answer: &str) -> Result<Login, Error> {
        let asked = serde_json::json!([format!("{user}@{REALM}"), answer]).to_string();
        let mark = self.mark()?;
        let output = self.client(&["/usr/lib/keyrig/ask-otpd"], &[], &asked)?;
        let said = output.stdout + &output.stderr;
        let refusal = match output.status {
            0 => None,
            _ if said.contains("Received Access-Reject") => Some(Refusal::Credentials),
            _ => Some(Refusal::Unreachable),
        };
        Ok(Login::new(refusal, &said, self.timeline_since(&mark)?))
    }

    /// A credential cache with the host's ticket, for `kinit -T`. It lasts for up to a day.
    pub fn armor(&self) -> Result<Vec<u8>, Error> {
        self.refresh_armor()?;
        self.read_bytes(HOST_ARMOR)
    }

    /// Renews the host's ticket if it is gone or half a day old, and the KDC runs.
    pub fn refresh_armor(&self) -> Result<(), Error> {
        let fresh = self.program(&["find", HOST_ARMOR, "-mmin", "-720"], &[], "")?;
        match fresh.stdout.is_empty() && self.health()?.running.contains(&Service::Kdc) {
            true => self.renew_armor(),
            false => Ok(()),
        }
    }

    pub(crate) fn renew_armor(&self) -> Result<(), Error> {
        let argv = [
            "kinit",
            "-k",
            "-t",
            self.host_keytab(),
            "-c",
            HOST_ARMOR,
            "host/ipa.lab.test",
        ];
        self.checked(&argv, &[], "").map(drop)
    }

    fn host_keytab(&self) -> &'static str {
        match self.profile() {
            Profile::Freeipa => "/etc/krb5.keytab",
            Profile::Mit => "/var/lib/keyrig/mit/host.keytab",
        }
    }

    fn publish_certificate(&self, user: &str, prefix: &str) -> Result<(), Error> {
        self.checked(
            &["/usr/lib/keyrig/issue-certificate", "user", user, prefix],
            &[],
            "",
        )?;
        let pem = self.read_file(&format!("{prefix}.crt"))?;
        let body: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
        let der = data_encoding::BASE64
            .decode(body.as_bytes())
            .map_err(|error| Error::Agent {
                cause: error.to_string(),
            })?;
        self.apply(&[
            crate::Change::modify(&crate::user_dn(user)).append("userCertificate;binary", [der])
        ])
    }
}

fn login(output: &Output, user: Option<&str>, timeline: keyrig_events::Timeline) -> Login {
    let prompts: Vec<String> = output
        .stdout
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .map(Into::into)
        .collect();
    let kdc_spoke = timeline
        .events()
        .iter()
        .any(|event| matches!(event.fact, Fact::KdcVerdict { .. }));
    let refusal = (output.status != 0).then(|| match Refusal::of_kdc(&timeline, user) {
        _ if output.stderr.contains("Cannot contact any KDC") => Refusal::Unreachable,
        Some(refusal) => refusal,
        None if !kdc_spoke => Refusal::Other,
        None if prompts.is_empty() => Refusal::NoMethod,
        None => Refusal::Client,
    });
    Login {
        prompts,
        ..Login::new(refusal, &output.stderr, timeline)
    }
}

const HOST_ARMOR: &str = "/run/armor.ccache";
