//! A tray, a job and a roster in a directory of their own.

use std::fs;
use std::num::NonZeroU32;
use std::path::PathBuf;

use keyrig_device::{Bus, Key};
use keyrig_emulator::{Model, Tray};
use keyrig_files::table;
use keyrig_station::{
    Batch, Job, Place, Profile, Provision, Recycling, Report, Roster, Step, Unattended,
};
use keyrig_token::{Digits, Generator, Kind, Secret, Token};
use tempfile::TempDir;

pub const EVERYTHING: &str =
    "kerberos = 'hotp'\n[hotp]\naccess_code = true\n[oath]\n[passkey]\ndomain = 'lab.test'";

pub struct Rig {
    pub tray: Tray,
    pub bus: Bus,
    pub job: Job,
    dir: TempDir,
}

impl Rig {
    /// With keys numbered from 1.
    pub fn new(keys: u32) -> Self {
        Self::of(Model::Yk5, keys)
    }

    pub fn of(model: Model, keys: u32) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let tray = Tray::create(dir.path().join("tray"), model, 1, keys).unwrap();
        Self {
            bus: Bus::tray(tray.clone()),
            job: Job::open_or_create(&dir.path().join("job"), &passphrase()).unwrap(),
            tray,
            dir,
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn key(&self, serial: u32) -> Key {
        self.bus.find(serial).unwrap()
    }

    /// `rows` are `user` or `user,serial`, with blanks between.
    pub fn roster(&self, rows: &str) -> Roster {
        let path = self.path("roster.csv");
        fs::write(&path, format!("user,serial\n{}", rows.replace(' ', "\n"))).unwrap();
        // Serials this small would pass for row numbers.
        let options = table::Options {
            choices: vec!["serial=serial".parse().unwrap()],
            ..table::Options::default()
        };
        Roster::read_with(&path, &options).unwrap()
    }

    pub fn run(&self, rows: &str, toml: &str) -> Report {
        let (roster, profile) = (self.roster(rows), profile(toml));
        let batch = Batch::new(&roster, &self.bus).profile(&profile);
        batch.run(&self.job).unwrap()
    }

    pub fn provision(&self, serial: u32) -> Provision<'_> {
        Provision::new(self.key(serial), Some(&self.job), &Unattended).unwrap()
    }

    pub fn recycle(&self, serial: u32) {
        let (recycling, mut key) = (
            Recycling::new(&self.job, serial).unwrap(),
            self.provision(serial),
        );
        recycling.examine(Some(&key), None).unwrap();
        recycling.wipe(&mut key).unwrap();
    }

    /// `user:serial:state` for each row.
    pub fn rows(&self) -> String {
        let rows = self.job.journal().rows().unwrap().into_iter();
        let rows = rows.map(|row| {
            let serial = row.serial.map(|n| n.to_string()).unwrap_or_default();
            format!("{}:{serial}:{}", row.user, row.state.name())
        });
        rows.collect::<Vec<_>>().join(" ")
    }

    pub fn stored(&self, serial: u32, place: &Place) -> Secret {
        let [only] = self
            .job
            .candidates(serial, place)
            .unwrap()
            .try_into()
            .unwrap();
        assert!(only.confirmed);
        only.value
    }

    /// Asserts that the job has `count` tokens, and that each key gives the next code of its own.
    pub fn assert_tokens_work(&self, count: usize) {
        let tokens = self.job.tokens().unwrap();
        assert_eq!(tokens.len(), count);
        for token in tokens {
            let serial = token.serial.as_ref().unwrap().parse().unwrap();
            let given = match &token.issuer {
                None => self.tray.touch(serial, 2).unwrap(),
                Some(_) => {
                    let mut oath = self.key(serial).oath().unwrap();
                    let [entry] = oath.list().unwrap().try_into().unwrap();
                    oath.code(&entry.name, NOW).unwrap()
                }
            };
            assert_eq!(given.trim(), next_code(&token), "key {serial}");
        }
    }
}

pub fn passphrase() -> Secret {
    Secret::new(b"open sesame".to_vec())
}

pub fn profile(toml: &str) -> Profile {
    Profile::parse("profile.toml", toml).unwrap()
}

/// The step at which a key ended, and why.
pub fn ending(report: &Report, serial: u32) -> (Step, &str) {
    let key = report.keys.iter().find(|key| key.serial == Some(serial));
    (
        key.unwrap().step,
        key.unwrap().reason.as_deref().unwrap_or_default(),
    )
}

fn next_code(token: &Token) -> String {
    let digits = Digits::new(token.digits.unwrap()).unwrap();
    let generator = Generator::new(
        token.secret.as_ref().unwrap(),
        token.suite.hash().unwrap(),
        digits,
    );
    match token.kind {
        Kind::Hotp { counter } => generator.hotp(counter.unwrap()),
        Kind::Totp { period, .. } => generator.totp(NOW, NonZeroU32::new(period.unwrap()).unwrap()),
        Kind::Other { .. } => unreachable!(),
    }
}

const NOW: u64 = 1_700_000_000;
