//! `ipa report`.

use std::process::ExitCode;

use clap::Args;
use jiff::SignedDuration;
use keyrig_directory::{Concern, Finding, INDEX_LDIF};
use keyrig_files::table;
use keyrig_token::{Problem, printable};
use serde_json::json;

use super::change::Context;
use super::dates;
use crate::output;

/// List the tokens, users and settings that need attention, the most urgent first
#[derive(Args)]
pub struct Report {
    /// Call a token expiring if it ends within this time
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = dates::duration)]
    expiring: SignedDuration,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Report {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        let findings = context.open()?.report(self.expiring)?;
        if findings
            .iter()
            .any(|found| found.concern == Concern::Unindexed)
        {
            tell_index();
        }
        if self.csv {
            output::stdout(|out| {
                let mut csv = table::Writer::new(out);
                csv.row(["concern", "user", "token", "detail"])?;
                findings.iter().try_for_each(|found| csv.row(row(found)))?;
                csv.finish().map(drop)
            })?;
            return Ok(ExitCode::SUCCESS);
        }
        context.show(&findings, || match findings.is_empty() {
            true => "Nothing needs attention.".into(),
            false => listing(&findings),
        })
    }
}

/// Put right what other tools or a merge of replicas have left, and name the rest
///
/// It revokes again what was switched back on, follows renamed users, restores guards and removes
/// temporary tokens that have served. It asks nothing, so a timer can run it.
#[derive(Args)]
pub struct Repair {}

impl Repair {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        let directory = context.open()?;
        let changes = context.changes(&context.apply(&directory, &directory.plan_repair()?));
        let left = match context.dry_run {
            true => Ok(Vec::new()),
            false => directory.report(SignedDuration::ZERO),
        };
        let mut result = json!(changes);
        let urgent = left
            .iter()
            .flatten()
            .filter(|found| found.concern.is_urgent());
        let urgent = Vec::from_iter(urgent.cloned());
        result["findings"] = json!(urgent);
        context.global.print(&result, || match urgent.is_empty() {
            true => changes.text(),
            false => format!(
                "{}\nLeft for you to decide:\n{}",
                changes.text(),
                listing(&urgent)
            ),
        })?;
        match left {
            Err(error) if !changes.has_failed() => Err(error.into()),
            _ => Ok(changes.exit_code()),
        }
    }
}

/// Tells how to index a token's owner.
pub fn tell_index() {
    output::tell(format_args!(
        "help: to index a token's owner, run `ldapmodify -D 'cn=Directory Manager' -W` with this on each server, one at a time, as it refuses searches meanwhile:\n\n{INDEX_LDIF}"
    ));
}

fn listing(findings: &[Finding]) -> String {
    output::table(
        ["CONCERN", "USER", "TOKEN", "DETAIL"],
        findings.iter().map(row),
    )
}

/// Any user may name a token, and CSV too is read at a terminal.
fn row(finding: &Finding) -> [String; 4] {
    [
        finding.concern.to_string(),
        finding.user.clone().unwrap_or_default(),
        finding.token.clone().unwrap_or_default(),
        finding.detail.clone(),
    ]
    .map(|cell| printable(&cell).into_owned())
}
