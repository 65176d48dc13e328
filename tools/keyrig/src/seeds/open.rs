//! The flags that say how a seed file is opened.

use std::path::PathBuf;

use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use keyrig_seeds::{Format, ReadOptions, Reader, SecretEncoding};
use keyrig_token::{Hash, Problem};

use crate::input::{self, Wanted};
use crate::output;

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
    /// The code length of the tokens for which the file states none
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(4..=10))]
    digits: Option<u32>,
    /// The type of the rows of OATH CSV that state none [default: hotp]
    #[arg(long = "type", value_name = "TYPE", value_parser = ["hotp", "totp"])]
    kind: Option<String>,
    /// How the secrets of a CSV file are written [default: as its format has it]
    #[arg(long, value_name = "NAME", value_parser = ["hex", "base32"])]
    secret_encoding: Option<String>,
    /// Read the whole tokens of a file that is cut short or has bad rows
    #[arg(long)]
    recover: bool,
    /// Read encrypted secrets from a file that has no MACs to show that they are intact
    #[arg(long)]
    allow_no_mac: bool,
}

impl SeedFile {
    /// Opens the file, asking for its passphrase if it needs one that the flags do not give.
    pub fn open(&self) -> Result<Reader, Problem> {
        let mut reader = Reader::open(&self.file, self.options()?)?;
        if reader.needs_passphrase() && self.key_file.is_none() && input::interactive() {
            reader.set_passphrase(PASSPHRASE.bytes(None)?);
        }
        Ok(reader)
    }

    /// Prints what there is to say of the file as a whole. Call it after the last token.
    pub fn warn(&self, reader: &Reader) {
        for notice in reader.notices() {
            output::warn(format_args!("{}: {notice}", self.file.display()));
        }
    }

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
        options.digits = self.digits;
        options.totp = self.kind.as_deref() == Some("totp");
        options.secret_encoding = self.secret_encoding.as_deref().map(|name| match name {
            "hex" => SecretEncoding::Hex,
            _ => SecretEncoding::Base32,
        });
        options.recover = self.recover;
        options.allow_no_mac = self.allow_no_mac;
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
