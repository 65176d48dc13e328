//! What `ipa import` reads: a seed file or a job, and a roster of owners.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use clap::Args;
use jiff::Timestamp;
use keyrig_seeds::{Checker, Severity};
use keyrig_station::{Job, Journal, Passkey, Roster};
use keyrig_token::{Class, Problem, Token};

use crate::input::Wanted;
use crate::output;
use crate::seeds::open::SeedFile;

#[derive(Args)]
pub struct SourceArgs {
    #[command(flatten)]
    file: SeedFile,
    /// Take the owners from this roster, by serial, in place of those in the file
    #[arg(long, value_name = "FILE")]
    pub roster: Option<PathBuf>,
    /// Leave every token without an owner
    #[arg(long, conflicts_with = "roster")]
    no_owners: bool,
    /// Let the file's start and expiry dates limit the tokens
    #[arg(long)]
    pub device_dates: bool,
}

/// What a seed file or a job holds.
pub struct Source {
    pub job: Option<Job>,
    pub tokens: Vec<Token>,
    pub passkeys: Vec<Passkey>,
}

impl SourceArgs {
    pub fn read(&self) -> Result<Source, Problem> {
        let path = &self.file.file;
        let (job, mut tokens, passkeys) = if Journal::is_job(path) {
            let passphrase = match self.file.options()?.passphrase {
                Some(passphrase) => passphrase,
                None => JOB_PASSPHRASE.bytes(None)?,
            };
            let job = Job::open(path, &passphrase)?;
            let (tokens, passkeys) = (job.tokens()?, job.passkeys()?);
            if !passkeys.is_empty() && (self.roster.is_some() || self.no_owners) {
                let cause = format!("each passkey of {} was made for its user", path.display());
                return Err(Problem::new(
                    Class::Input,
                    cause,
                    "leave out --roster and --no-owners",
                ));
            }
            (Some(job), tokens, passkeys)
        } else {
            (None, self.read_seeds()?, Vec::new())
        };
        if tokens.is_empty() && passkeys.is_empty() {
            let cause = format!("{} holds no token", path.display());
            return Err(Problem::new(
                Class::Input,
                cause,
                "check that it is the right file",
            ));
        }
        if let Some(path) = &self.roster {
            apply_roster(path, &mut tokens)?;
        }
        if self.no_owners {
            tokens.iter_mut().for_each(|token| token.user = None);
        }
        Ok(Source {
            job,
            tokens,
            passkeys,
        })
    }

    /// The file's tokens, if FreeIPA would take and understand every one.
    fn read_seeds(&self) -> Result<Vec<Token>, Problem> {
        let (mut reader, mut checker) = (self.file.open()?, Checker::new(Timestamp::now()));
        let (path, mut tokens, mut bad) = (self.file.file.display(), Vec::new(), 0);
        for entry in reader.by_ref() {
            let mut entry = entry?;
            if !self.device_dates {
                (entry.token.not_before, entry.token.not_after) = (None, None);
            }
            let (findings, place) = (checker.check(&entry), entry.place());
            let is_bad = findings.iter().any(|found| found.severity > Severity::Risk);
            bad += usize::from(is_bad);
            for finding in findings {
                let level = if finding.severity > Severity::Risk {
                    "error"
                } else {
                    "warning"
                };
                output::progress(format_args!(
                    "{level}: {path}: {place}: {}",
                    finding.message
                ));
            }
            for warning in entry.warnings.iter().filter(|_| !is_bad) {
                output::warn(format_args!("{path}: {place}: {warning}"));
            }
            tokens.push(entry.token);
        }
        self.file.warn(&reader);
        match bad {
            0 => Ok(tokens),
            _ => Err(Problem::new(
                Class::Input,
                format!(
                    "{path}: nothing was imported, because of {bad} of its {} tokens",
                    tokens.len()
                ),
                "put them right or take them out; `keyrig seeds convert` gives each token its own id",
            )),
        }
    }
}

/// Gives each token the user whose row has its serial, and no owner if there is none.
fn apply_roster(path: &Path, tokens: &mut [Token]) -> Result<(), Problem> {
    let roster = Roster::read(path)?;
    let rows = roster.entries().iter();
    let users: HashMap<_, _> = rows
        .filter_map(|row| Some((row.serial?, &row.user)))
        .collect();
    let mut matched = HashSet::new();
    for token in tokens {
        let serial = token.serial.as_ref().or(token.id.as_ref());
        let serial = serial.and_then(|serial| serial.trim().parse::<u32>().ok());
        token.user = serial.and_then(|serial| Some((*users.get(&serial)?).clone()));
        matched.extend(serial.filter(|_| token.user.is_some()));
    }
    if matched.is_empty() {
        let cause = format!("no row of {} has the serial of any token", path.display());
        let help = "give the roster a column `serial`; `keyrig seeds show` lists the file's";
        return Err(Problem::new(Class::Input, cause, help));
    }
    for row in roster.entries() {
        if row.serial.is_none_or(|serial| !matched.contains(&serial)) {
            let (path, number, user) = (path.display(), row.row, &row.user);
            output::warn(format_args!(
                "{path}, row {number}: no token has the serial of {user}"
            ));
        }
    }
    Ok(())
}

const JOB_PASSPHRASE: Wanted = Wanted {
    name: "job's passphrase",
    flag: "--passphrase-file",
    new: false,
};
