//! `keyrig seeds convert`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueEnum};
use keyrig_files::OutputFile;
use keyrig_seeds::{Converter, Entry, Finding, Notice, Severity, Target, WriteError};
use keyrig_token::{Class, Problem};
use serde::Serialize;

use super::listing::Warnings;
use super::open::SeedFile;
use super::protect::ProtectOut;
use crate::Global;
use crate::output::{self, counted};

/// Write a seed file anew: as PSKC that FreeIPA takes, as OATH CSV or as otpauth URIs
#[derive(Args)]
pub struct Convert {
    #[command(flatten)]
    input: SeedFile,
    /// The file to write, with mode 0600
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Its format [default: oath for a name that ends in .csv, else pskc]
    #[arg(long, value_name = "NAME")]
    to: Option<To>,
    #[command(flatten)]
    protect: ProtectOut,
    /// Leave out, and name, the tokens that the format cannot hold or, for PSKC, that FreeIPA cannot use
    #[arg(long)]
    skip_unusable: bool,
    /// Replace the output file if it exists
    #[arg(long)]
    overwrite: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum To {
    Pskc,
    Oath,
    Otpauth,
}

#[derive(Serialize)]
struct Report {
    out: String,
    format: To,
    written: u64,
    skipped: u64,
    renamed: u64,
    /// Written to PSKC, although FreeIPA cannot use them.
    unusable: u64,
    lost: BTreeMap<&'static str, u64>,
}

impl Convert {
    pub fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        let csv = self
            .out
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("csv"));
        let format = self.to.unwrap_or(if csv { To::Oath } else { To::Pskc });
        let out = super::output_file(&self.out, self.overwrite)?;
        let mut reader = self.input.open()?;
        // A wrong key is found before a new passphrase is asked for.
        let first = reader.next().transpose()?;
        let mut converter = Converter::new(out, &self.target(format)?)?;

        let out = self.out.display().to_string();
        let mut report = Report {
            out,
            format,
            written: 0,
            skipped: 0,
            renamed: 0,
            unusable: 0,
            lost: BTreeMap::new(),
        };
        let mut warnings = Warnings::default();
        for entry in first.map(Ok).into_iter().chain(&mut reader) {
            self.write(&entry?, &mut converter, &mut report, &mut warnings)?;
        }
        warnings.finish();
        self.input.warn(&reader);
        report.lost.extend(converter.losses());
        if reader.notices().contains(&Notice::Signed) {
            report.lost.insert("signature", report.written);
        }
        converter.finish()?.commit()?;
        global.print(&report, || report.text())?;
        Ok(ExitCode::SUCCESS)
    }

    fn target(&self, format: To) -> Result<Target, Problem> {
        match format {
            To::Pskc => Ok(Target::Pskc(self.protect.protection()?)),
            To::Oath if self.protect.plain => Ok(Target::Oath),
            To::Otpauth if self.protect.plain => Ok(Target::Otpauth),
            _ => Err(Problem::new(
                Class::Input,
                "OATH CSV and otpauth URIs hold their secrets unencrypted",
                "pass --plain to allow that, or --to pskc",
            )),
        }
    }

    fn write(
        &self,
        entry: &Entry,
        converter: &mut Converter<OutputFile>,
        report: &mut Report,
        warnings: &mut Warnings,
    ) -> Result<(), Problem> {
        let mut findings = Finding::of_entry(entry).into_iter();
        let unusable = findings
            .find(|finding| finding.severity > Severity::Risk)
            .filter(|_| report.format == To::Pskc);
        let mut skip = |why: &dyn std::fmt::Display| {
            output::warn(format_args!("left out {}: {why}", entry.place()));
            report.skipped += 1;
            Ok(())
        };
        if let Some(finding) = unusable.as_ref().filter(|_| self.skip_unusable) {
            return skip(&finding.message);
        }
        let renamed = match converter.write(entry) {
            Ok(renamed) => renamed,
            Err(error @ WriteError::Io(_)) => return Err(error.into()),
            Err(error) if self.skip_unusable => return skip(&error),
            Err(error) => {
                let mut problem = Problem::from(error);
                problem.cause = format!(
                    "{}, line {}: {}",
                    self.input.file.display(),
                    entry.line,
                    problem.cause
                );
                problem.help = problem
                    .help
                    .map(|help| format!("{help}; --skip-unusable leaves such tokens out"));
                return Err(problem);
            }
        };
        report.written += 1;
        warnings.of(entry);
        if let Some(name) = renamed {
            report.renamed += 1;
            warnings.push(
                entry,
                format_args!("it has no name of its own, and is written as {name}"),
            );
        }
        if let Some(finding) = unusable {
            report.unusable += 1;
            warnings.push(entry, finding.message);
        }
        Ok(())
    }
}

impl Report {
    fn text(&self) -> String {
        let mut text = format!(
            "Wrote {} to {}.\n",
            counted(self.written, "token"),
            self.out
        );
        if self.skipped > 0 {
            text.push_str(&format!("Left out {}.\n", counted(self.skipped, "token")));
        }
        if self.renamed > 0 {
            text.push_str(&format!(
                "Gave {} a new name.\n",
                counted(self.renamed, "token")
            ));
        }
        if self.unusable > 0 {
            text.push_str(&format!(
                "FreeIPA cannot use {} of them; --skip-unusable leaves those out.\n",
                self.unusable
            ));
        }
        for (what, &count) in &self.lost {
            text.push_str(&format!("Lost: {what} ({}).\n", counted(count, "token")));
        }
        text
    }
}
