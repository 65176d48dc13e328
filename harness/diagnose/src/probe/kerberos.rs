//! The probe's logins with MIT's `kinit`, held to one KDC.

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use keyrig_events::{Fact, Parser};
use keyrig_token::SecretText;
use tempfile::TempDir;

use super::{Error, Login, Probe, Route};

/// Where the ticket that protects a code comes from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Armor {
    /// Anonymous PKINIT at each server.
    Anonymous,
    /// The first principal of this keytab.
    Keytab(PathBuf),
    /// A credential cache that has a ticket, as `KRB5CCNAME` would name it.
    Cache(OsString),
}

pub struct Kerberos<'a> {
    probe: &'a Probe,
    realm: String,
    /// Holds `krb5.conf` and the caches.
    folder: TempDir,
}

impl<'a> Kerberos<'a> {
    pub fn new(probe: &'a Probe, realm: &str) -> Result<Self, Error> {
        let plain = |c: char| c.is_ascii_alphanumeric() || ".-_".contains(c);
        if realm.is_empty() || !realm.chars().all(plain) {
            return Err(Error::Name(realm.into()));
        }
        let kerberos = Self {
            probe,
            realm: realm.into(),
            folder: tempfile::tempdir().map_err(Error::Kinit)?,
        };
        if let Some(path) = &probe.ca_file {
            fs::copy(path, kerberos.file("ca.crt")).map_err(|error| Error::File {
                path: path.clone(),
                cause: error.to_string(),
            })?;
        }
        kerberos
            .kinit()
            .arg("--no-such-option")
            .output()
            .map_err(Error::Kinit)?;
        Ok(kerberos)
    }

    /// Gets armor from the server, and points the next login at it.
    pub fn prepare(&self, server: usize, route: Route) -> Result<(), String> {
        let mut armor = self.kinit();
        armor.arg("-c").arg(self.file("armor"));
        match &self.probe.armor {
            Armor::Anonymous => armor.arg("-n"),
            Armor::Keytab(path) => armor.arg("-k").arg("-t").arg(path),
            Armor::Cache(_) => return self.configure(server, route),
        };
        self.configure(server, Route::Tcp)?;
        match watch(armor, &SecretText::new(String::new())).failure {
            Some(cause) => Err(format!("no armor: {cause}")),
            None => self.configure(server, route),
        }
    }

    pub fn log_in(&self, answer: &SecretText) -> Login {
        let mut kinit = self.kinit();
        kinit.args(["-c", "MEMORY:probe", "-T"]);
        match &self.probe.armor {
            Armor::Cache(name) => kinit.arg(name),
            _ => kinit.arg(self.file("armor")),
        };
        kinit
            .arg("--")
            .arg(format!("{}@{}", self.probe.user, self.realm));
        watch(kinit, answer)
    }

    fn configure(&self, server: usize, route: Route) -> Result<(), String> {
        let (realm, server) = (&self.realm, &self.probe.servers[server]);
        let limit = if route == Route::Udp { 32_700 } else { 0 };
        let anchors = self.file("ca.crt");
        let text = format!(
            "[libdefaults]\ndefault_realm = {realm}\nudp_preference_limit = {limit}\n\
             dns_lookup_kdc = false\ndns_lookup_realm = false\ndns_uri_lookup = false\n\
             dns_canonicalize_hostname = false\nrdns = false\n\
             [realms]\n{realm} = {{\nkdc = {}:{}\npkinit_anchors = FILE:{}\n}}\n",
            server.host,
            server.kdc,
            anchors.display(),
        );
        fs::write(self.file("krb5.conf"), text).map_err(|error| error.to_string())
    }

    fn kinit(&self) -> Command {
        let mut kinit = Command::new("kinit");
        kinit
            .env("KRB5_CONFIG", self.file("krb5.conf"))
            .env("KRB5_TRACE", "/dev/stderr")
            .env("LC_ALL", "C")
            // On an enrolled host, SSSD's plugin would choose the KDC.
            .env("SSSD_KRB5_LOCATOR_DISABLE", "1");
        kinit
    }

    fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }
}

/// Runs `kinit`, and ends it before it can send any request a third time.
fn watch(mut kinit: Command, answer: &SecretText) -> Login {
    let started = Instant::now();
    let piped = kinit
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = match piped.spawn() {
        Ok(child) => child,
        Err(error) => return Login::unsent(format!("cannot run kinit: {error}")),
    };
    if let Some(mut stdin) = child.stdin.take() {
        // If it has ended already, its own message says why.
        let _ = writeln!(stdin, "{}", answer.expose());
    }
    let (sender, lines) = mpsc::channel();
    if let Some(stderr) = child.stderr.take() {
        thread::spawn(move || {
            let mut lines = BufReader::new(stderr).split(b'\n').map_while(Result::ok);
            lines.try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
    }

    let (mut parser, mut retried, mut said) = (Parser::default(), false, None);
    let mut deadline = started + PATIENCE;
    let gave_up = loop {
        let line = match lines.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
            Ok(line) => line,
            Err(error) => break error == RecvTimeoutError::Timeout,
        };
        match parser.line(&line).map(|entry| entry.fact) {
            Some(Fact::ClientSent { tcp, retry, .. }) => {
                retried |= retry;
                deadline = Instant::now()
                    + if retry && !tcp {
                        AFTER_UDP_RETRY
                    } else {
                        PATIENCE
                    };
            }
            None => {
                said = line
                    .split_once("kinit: ")
                    .map(|(_, text)| text.to_owned())
                    .or(said)
            }
            _ => {}
        }
    };
    if gave_up {
        let _ = child.kill();
    }
    let accepted = child.wait().is_ok_and(|status| status.success());
    let cause = said.map(|text| text.replace(" while getting initial credentials", ""));
    Login {
        taken: started.elapsed(),
        failure: (!accepted).then(|| cause.unwrap_or_else(|| "no answer in time".into())),
        sent: true,
        retried,
    }
}

/// The library sends again 10 s after a TCP request, and 2 s or more after a second UDP one.
const PATIENCE: Duration = Duration::from_secs(9);
const AFTER_UDP_RETRY: Duration = Duration::from_millis(1500);
