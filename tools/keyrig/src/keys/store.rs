//! Where a secret goes before a key gets it: a PSKC file, a job, or both.

use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;
use keyrig_device::{Error, Key};
use keyrig_files::OutputFile;
use keyrig_seeds::{Protection, PskcWriter};
use keyrig_station::{Job, JobError, Place, Stored};
use keyrig_token::{Class, Problem, Secret, Token};

use crate::input;
use crate::seeds::protect::Protect;
use crate::station::JobArgs;

/// One key's part of the job, if a job was named. Without one, nothing is noted or found.
pub struct Ledger(Option<(Job, u32)>);

impl Ledger {
    pub fn new(job: Option<Job>, key: &Key) -> Result<Self, Problem> {
        match (job, key.info().serial) {
            (Some(_), None) => Err(Problem::new(
                Class::Input,
                format!("{key} tells no serial, by which a job would know it"),
                "leave out --job, and give secrets in files",
            )),
            (job, serial) => Ok(Self(job.zip(serial))),
        }
    }

    /// Tells the job of a change, or asks it something.
    pub fn with<T: Default>(
        &self,
        work: impl FnOnce(&Job, u32) -> Result<T, JobError>,
    ) -> Result<T, Problem> {
        match &self.0 {
            Some((job, serial)) => Ok(work(job, *serial)?),
            None => Ok(T::default()),
        }
    }

    /// What the key may hold in `place`, newest first.
    pub fn candidates(&self, place: &Place) -> Result<Vec<Stored>, Problem> {
        self.with(|job, serial| job.candidates(serial, place))
    }

    /// Stores a value that the key is about to get.
    pub fn stage(&self, place: &Place, value: &Secret) -> Result<Option<Stored>, Problem> {
        self.with(|job, serial| job.stage(serial, place, value).map(Some))
    }

    /// Notes what became of a write. Where that is unknown, the job keeps both old and new.
    pub fn settle(
        &self,
        staged: Option<&Stored>,
        write: &Result<(), Error>,
    ) -> Result<(), Problem> {
        self.with(|job, _| match (staged, write) {
            (Some(staged), Ok(())) => job.confirm(staged),
            (Some(staged), Err(error)) if error.changed_nothing() => job.discard(staged),
            _ => Ok(()),
        })
    }
}

/// The flags of a command that makes a token.
#[derive(Args)]
#[command(mut_arg("job_passphrase_file", JobArgs::beside_a_file))]
pub struct NewToken {
    /// Write the token to this new PSKC file, before the key gets it
    #[arg(long, value_name = "FILE", required_unless_present = "job")]
    out: Option<PathBuf>,
    #[command(flatten)]
    protect: Protect,
    #[command(flatten)]
    pub job: JobArgs,
    /// Use the secret in this file, in hex (- is stdin) [default: a random one]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// The user whom the token is for
    #[arg(long, value_name = "LOGIN")]
    pub user: Option<String>,
}

impl NewToken {
    pub fn secret(&self, random_len: usize) -> Result<Secret, Problem> {
        let Some(path) = &self.secret_file else {
            return Ok(Secret::random(random_len));
        };
        hex_file(path, "secret")
    }

    /// Fails now if the file cannot be made, and reads how it is to be protected.
    pub fn output(&self) -> Result<Output, Problem> {
        let open = |path| Ok::<_, Problem>((OutputFile::create(path)?, self.protect.protection()?));
        Ok(Output(self.out.as_ref().map(open).transpose()?))
    }

    pub fn open_job(&self, output: &Output) -> Result<Option<Job>, Problem> {
        match &output.0 {
            Some((_, Protection::Passphrase(passphrase))) => {
                self.job.open_or_create(Some(passphrase))
            }
            Some(_) => self.job.open_or_create(None),
            None => {
                let file = self.protect.passphrase_file.as_deref();
                self.job.or_passphrase_file(file).open_or_create(None)
            }
        }
    }

    pub fn path(&self) -> Option<String> {
        self.out.as_ref().map(|path| path.display().to_string())
    }
}

/// A PSKC file that is still to be written, if one was asked for.
pub struct Output(Option<(OutputFile, Protection)>);

impl Output {
    /// Puts `token` on disk everywhere that was asked, and only then lets `write` give it to the key.
    pub fn store_then(
        self,
        ledger: &Ledger,
        (place, token): (&Place, &Token),
        write: impl FnOnce() -> Result<Result<(), Error>, Problem>,
    ) -> Result<(), Problem> {
        let path = self.0.as_ref().map(|(file, _)| file.path().to_owned());
        let seal = |(file, protection)| sealed(file, &protection, [token]);
        let file = self.0.map(seal).transpose()?;
        let staged = ledger.with(|job, serial| job.stage_token(serial, place, token).map(Some))?;
        file.map(OutputFile::commit).transpose()?;

        let written = write()?;
        ledger.settle(staged.as_ref(), &written)?;
        let Err(error) = written else {
            return Ok(());
        };
        let fate = match (error.changed_nothing(), path) {
            (true, Some(path)) => format!("; {}", set_aside(&path)),
            (true, None) => String::new(),
            (false, path) => format!(
                "; the key may hold the new secret, so keep {}",
                path.map_or("the job".into(), |path| path.display().to_string())
            ),
        };
        let mut problem = Problem::from(error);
        problem.cause += &fate;
        Err(problem)
    }
}

/// `file` with `tokens` in it, ready to commit.
pub fn sealed<'a>(
    file: OutputFile,
    protection: &Protection,
    tokens: impl IntoIterator<Item = &'a Token>,
) -> Result<OutputFile, Problem> {
    let mut writer = PskcWriter::new(file, protection)?;
    tokens
        .into_iter()
        .try_for_each(|token| writer.write(token))?;
    Ok(writer.finish()?)
}

/// Renames the file of a secret that no key took: importing it would lock its user out.
/// It is not deleted, in case the key misreported.
fn set_aside(path: &Path) -> String {
    let names = (1..).map(|number| {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".unused-{number}"));
        PathBuf::from(name)
    });
    let free = names
        .take(1000)
        .find(|name| name.symlink_metadata().is_err());
    match free.filter(|name| fs::rename(path, name).is_ok()) {
        Some(name) => format!("the unused secret is now in {}", name.display()),
        None => format!("do not import {}", path.display()),
    }
}

/// The bytes that a file spells in hex, in UTF-8 or UTF-16, with or without `0x`, colons and blanks.
pub fn hex_file(path: &Path, what: &str) -> Result<Secret, Problem> {
    let text = input::secret_text(path)?;
    let mut digits = zeroize::Zeroizing::new(text.expose().as_bytes().to_vec());
    digits.retain(|&byte| byte != b':');
    let digits = digits.trim_ascii();
    Secret::from_hex(digits.strip_prefix(b"0x").unwrap_or(digits)).ok_or_else(|| {
        Problem::new(
            Class::Input,
            format!("{} does not hold the {what} in hex", path.display()),
            "write two hex digits for each byte, and nothing else",
        )
    })
}
