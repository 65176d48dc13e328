//! `keyrig seeds check`.

use std::process::ExitCode;

use clap::Args;
use jiff::Timestamp;
use keyrig_seeds::{Checker, Finding, Format};
use keyrig_token::{Class, Problem};
use serde::Serialize;

use super::listing::{Listing, Warnings};
use super::open::SeedFile;
use crate::Global;
use crate::output::{self, cell, counted};

/// Say for each token what FreeIPA would refuse or misread
///
/// It exits with 1 if anything is found.
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    input: SeedFile,
}

impl Check {
    pub fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        let mut reader = self.input.open()?;
        let mut checker = Checker::new(Timestamp::now());
        let mut listing = Listing::new(global, ["LINE", "TOKEN", "VERDICT", "WHY"]);
        let mut warnings = Warnings::default();
        let (mut total, mut faulty, mut fixable) = (0, 0, 0);
        for entry in &mut reader {
            let entry = entry?;
            let mut findings = checker.check(&entry);
            findings.extend(Finding::of_importer(&entry));
            let worst = findings.iter().map(|finding| finding.severity).max();
            let verdict = Verdict {
                id: entry.token.id.as_deref(),
                serial: entry.token.serial.as_deref(),
                line: entry.line,
                verdict: worst.map_or("ok".into(), |severity| severity.to_string()),
                findings: findings.iter().map(Found::of).collect(),
                warnings: entry.warnings.iter().map(ToString::to_string).collect(),
            };
            listing.push(&verdict, || {
                verdict.findings.iter().map(|found| verdict.row(found))
            })?;
            // The others are among the findings.
            for warning in entry
                .warnings
                .iter()
                .filter(|warning| warning.rule().is_none())
            {
                warnings.push(&entry, warning);
            }
            total += 1;
            faulty += u64::from(worst.is_some());
            fixable += u64::from(
                worst.is_some() && findings.iter().all(|finding| finding.fixed_by_convert),
            );
        }
        listing.finish()?;
        warnings.finish();
        self.input.warn(&reader);

        let file = self.input.file.display();
        if let Some(finding) = reader.notices().iter().find_map(Finding::of_notice) {
            let help = match finding.fixed_by_convert {
                true => "`keyrig seeds convert` writes a file that it takes",
                false => "check that this is the right file",
            };
            return Err(Problem::new(
                Class::Failed,
                format!("{file}: {}", finding.message),
                help,
            ));
        }
        let mut summary = format!(
            "{}: {} fit for FreeIPA, {faulty} with findings",
            counted(total, "token"),
            total - faulty
        );
        if fixable > 0 {
            summary.push_str(&format!(
                ", of which `keyrig seeds convert` fixes {fixable}"
            ));
        }
        match global.json {
            true => output::progress(summary),
            false => output::stdout(|out| writeln!(out, "{summary}"))?,
        }
        if reader.format() != Format::Pskc {
            output::progress(
                "note: ipa-otptoken-import reads only PSKC, which `keyrig seeds convert` writes",
            );
        }
        Ok(ExitCode::from(u8::from(faulty > 0)))
    }
}

#[derive(Serialize)]
struct Verdict<'a> {
    id: Option<&'a str>,
    serial: Option<&'a str>,
    line: u64,
    verdict: String,
    findings: Vec<Found<'a>>,
    warnings: Vec<String>,
}

impl Verdict<'_> {
    fn row(&self, found: &Found) -> [String; 4] {
        let remedy = if found.fixed_by_convert {
            " (convert fixes this)"
        } else {
            ""
        };
        [
            self.line.to_string(),
            cell(self.id.or(self.serial)),
            found.severity.clone(),
            format!("{}{remedy}", found.message),
        ]
    }
}

#[derive(Serialize)]
struct Found<'a> {
    severity: String,
    rule: &'a str,
    message: &'a str,
    fixed_by_convert: bool,
}

impl<'a> Found<'a> {
    fn of(finding: &'a Finding) -> Self {
        Self {
            severity: finding.severity.to_string(),
            rule: finding.rule,
            message: &finding.message,
            fixed_by_convert: finding.fixed_by_convert,
        }
    }
}
