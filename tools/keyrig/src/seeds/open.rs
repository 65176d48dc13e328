//! The flags that say how a seed file is opened.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use keyrig_seeds::{Format, ReadOptions};
use keyrig_token::{Hash, Problem};

use crate::input::{self, Wanted};

/// A seed file, and what is needed to read it. Flatten it into a command.
#[derive(Args)]
pub struct SeedFile {
    /// The seed file: PSKC, CSV or a list of otpauth URIs
    #[arg(value_name = "FILE")]
    pub file: PathBuf,
    /// Decrypt with the passphrase in this file (- is stdin) [default: ask if one is needed]
    #[arg(long, value_name = "FILE", conflicts_with = "key_file")]
    passphrase_file: Option<PathBuf>,
    /// Decrypt with the pre-shared key in this file, raw or in hex (- is stdin)
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The file's format [default: detect it]
    #[arg(long, value_name = "NAME", ignore_case = true, value_parser = formats())]
    format: Option<Format>,
    /// The hash of the tokens for which the file names no known one, such as sha256
    #[arg(long, value_name = "NAME", value_parser = hash)]
    hash: Option<Hash>,
    /// Read the whole tokens of a PSKC file that is cut short
    #[arg(long)]
    recover: bool,
}

impl SeedFile {
    /// What the flags say, with the passphrase or the key read from its file.
    pub fn options(&self) -> Result<ReadOptions, Problem> {
        let mut options = ReadOptions::default();
        if let Some(path) = &self.passphrase_file {
            options.passphrase = Some(PASSPHRASE.bytes(Some(path))?);
        }
        if let Some(path) = &self.key_file {
            options.key = Some(input::secret_file(path)?);
        }
        options.format = self.format;
        options.hash = self.hash;
        options.recover = self.recover;
        Ok(options)
    }
}

fn formats() -> impl TypedValueParser<Value = Format> {
    PossibleValuesParser::new(Format::ALL.iter().map(|format| format.name())).try_map(|name| {
        let mut formats = Format::ALL.iter().copied();
        formats
            .find(|format| format.name().eq_ignore_ascii_case(&name))
            .ok_or("no such format")
    })
}

fn hash(name: &str) -> Result<Hash, &'static str> {
    Hash::from_name(&name.replace('-', "")).ok_or("choose sha1, sha224, sha256, sha384 or sha512")
}

const PASSPHRASE: Wanted = Wanted {
    name: "passphrase of the seed file",
    flag: "--passphrase-file",
    new: false,
};
