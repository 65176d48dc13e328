//! `fido enroll`, `verify`, `list` and `delete`.

use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args};
use data_encoding::BASE64;
use keyrig_device::{
    Aaguid, Algorithm, Attestation, Discoverable, Enrollment, Key, Mapping, Trust,
};
use keyrig_station::Passkey;
use keyrig_token::{Class, Problem};
use serde_json::json;

use super::pin::Target;
use crate::consent::Consent;
use crate::keys::done;
use crate::{Global, output};

#[derive(Args)]
pub struct Enroll {
    #[command(flatten)]
    target: Target,
    /// The IPA domain, which is the relying party
    #[arg(long)]
    domain: String,
    /// The user's login
    #[arg(long, value_name = "LOGIN")]
    user: String,
    /// The signature algorithm [default: the first of these that the key offers]
    #[arg(long, ignore_case = true, value_parser = algorithms())]
    algorithm: Option<Algorithm>,
    /// Keep the credential on the key, where `fido list` shows it [default: server-side]
    #[arg(long)]
    discoverable: bool,
    /// Take only a key whose attestation leads to a certificate in this file; may be repeated
    #[arg(long, value_name = "FILE")]
    roots: Vec<PathBuf>,
    /// Take only this model; may be repeated
    #[arg(long, value_delimiter = ',')]
    aaguid: Vec<Aaguid>,
    /// Skip the test login, and its second touch
    #[arg(long)]
    no_test: bool,
}

impl Enroll {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let mut wanted = Enrollment::new(&self.domain, &self.user)?
            .with_discoverable(self.discoverable)
            .with_trust(self.trust()?);
        if let Some(algorithm) = self.algorithm {
            wanted = wanted.with_algorithm(algorithm);
        }
        let mut open = self.target.open(global, true)?;
        let key = open.key.clone();
        open.fido.check_enrollment(&open.info, &wanted)?;
        match (open.info.pin.set, open.pin.clone()) {
            (false, Some(pin)) => {
                open.write_pin(pin, false)?;
                output::progress(format_args!("{key} had no PIN, and now has the one given."));
            }
            (false, None) => output::warn(format_args!(
                "{key} has no PIN, and FreeIPA demands one by default; see `keyrig fido pin`"
            )),
            (true, _) => {}
        }

        let (domain, touch) = (wanted.domain(), toucher(&key, "to make the passkey"));
        let made = open.with_pin(|fido, pin| fido.enroll(&wanted, pin, &touch))?;
        if !self.no_test {
            let touch = toucher(&key, "again, to test it");
            open.with_pin(|fido, pin| fido.verify(domain, &made.mapping, pin, &touch))?;
        }
        if made.attestation == Attestation::None {
            output::warn("the key gave no attestation that can be checked");
        }
        let mapping = made.mapping.to_string();
        (open.ledger).with(|job, serial| {
            job.add_passkey(&Passkey::new(serial, &self.user, domain, &mapping))
        })?;
        let result = json!({
            "mapping": mapping,
            "serial": key.info().serial,
            "user": self.user,
            "domain": domain,
            "algorithm": made.mapping.algorithm(),
            "discoverable": self.discoverable,
            "aaguid": made.aaguid,
            "attestation": made.attestation,
            "tested": !self.no_test,
        });
        global.print(&result, || mapping.clone())
    }

    fn trust(&self) -> Result<Trust, Problem> {
        if self.roots.is_empty() && !self.aaguid.is_empty() {
            output::warn("without --roots, a key can claim any AAGUID");
        }
        let allowed = self.aaguid.iter().copied();
        let trust = allowed.fold(Trust::default(), Trust::with_aaguid);
        self.roots.iter().try_fold(trust, |trust, path| {
            trust
                .with_roots(&keyrig_files::read_bytes(path, 4 << 20)?)
                .map_err(|error| {
                    let cause = format!("{}: {error}", path.display());
                    Problem::new(Class::Input, cause, "name the maker's attestation roots")
                })
        })
    }
}

#[derive(Args)]
pub struct Verify {
    #[command(flatten)]
    target: Target,
    /// The IPA domain
    #[arg(long)]
    domain: String,
    /// The value that FreeIPA holds, as `ipa user-show --all` prints it
    #[arg(long, value_name = "passkey:...")]
    mapping: String,
}

impl Verify {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let mapping: Mapping = self.mapping.parse()?;
        let mut open = self.target.open(global, false)?;
        let key = open.key.clone();
        let touch = toucher(&key, "to test the passkey");
        open.with_pin(|fido, pin| fido.verify(&self.domain, &mapping, pin, &touch))?;
        done(global, &key, format!("{key} can log in with this mapping."))
    }
}

pub fn list(global: &Global, target: &Target) -> Result<(), Problem> {
    let mut open = target.open(global, false)?;
    let held = open.with_required_pin(|fido, pin| fido.list(pin))?;
    let rows = held.iter().map(|held| {
        let user = held.user.clone().unwrap_or_default();
        [held.domain.clone(), user, BASE64.encode(&held.id)]
    });
    global.print(&held, || output::table(["DOMAIN", "USER", "ID"], rows))
}

#[derive(Args)]
#[command(group = ArgGroup::new("credential").args(["id", "user"]).required(true).multiple(true))]
pub struct Delete {
    #[command(flatten)]
    target: Target,
    /// The credential's id as `fido list` shows it, or enough of its start
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    id: Option<String>,
    /// The credential's user
    #[arg(long, value_name = "LOGIN")]
    user: Option<String>,
    /// The credential's domain
    #[arg(long)]
    domain: Option<String>,
    #[command(flatten)]
    consent: Consent,
}

impl Delete {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let mut open = self.target.open(global, false)?;
        let key = open.key.clone();
        let mut held = open.with_required_pin(|fido, pin| fido.list(pin))?;
        held.retain(|held| self.selects(held));
        let [only] = &held[..] else {
            return Err(Problem::new(
                Class::Input,
                format!("{} credentials of {key} match", held.len()),
                "name exactly one; `keyrig fido list` shows them",
            ));
        };
        let (user, domain) = (
            only.user.as_deref().unwrap_or("an unnamed user"),
            &only.domain,
        );
        let what = format!("the passkey of {user} at {domain} on {key}");
        self.consent.obtain(&format!("destroy {what}"))?;
        open.with_required_pin(|fido, pin| fido.delete(pin, &only.id))?;
        if let Some(mapping) = &only.mapping {
            let gone = |serial| Passkey::new(serial, user, domain, &mapping.to_string());
            (open.ledger).with(|job, serial| job.cleared_passkey(&gone(serial)))?;
        }
        done(global, &key, format!("Deleted {what}."))
    }

    fn selects(&self, held: &Discoverable) -> bool {
        let Self {
            id, user, domain, ..
        } = self;
        id.iter().all(|id| BASE64.encode(&held.id).starts_with(id))
            && user.iter().all(|user| held.user.as_ref() == Some(user))
            && domain
                .iter()
                .all(|domain| held.domain.eq_ignore_ascii_case(domain))
    }
}

fn toucher(key: &Key, why: &str) -> impl Fn() {
    move || output::progress(format_args!("Touch {key} {why}."))
}

fn algorithms() -> impl TypedValueParser<Value = Algorithm> {
    PossibleValuesParser::new(["es256", "eddsa", "rs256"])
        .try_map(|name| Algorithm::from_name(&name).ok_or("no such algorithm"))
}
