//! `ipa report`.

use std::process::ExitCode;

use clap::Args;
use jiff::SignedDuration;
use keyrig_directory::{Concern, Finding};
use keyrig_files::table;
use keyrig_token::Problem;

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
        let findings = context.connection.open()?.report(self.expiring)?;
        if self.csv {
            output::stdout(|out| {
                let mut csv = table::Writer::new(out);
                csv.row(["concern", "user", "token", "detail"])?;
                findings.iter().try_for_each(|found| csv.row(row(found)))?;
                csv.finish().map(drop)
            })?;
            return Ok(ExitCode::SUCCESS);
        }
        context.show(&findings, || {
            let mut text = match findings.is_empty() {
                true => "Nothing needs attention.\n".into(),
                false => output::table(["CONCERN", "USER", "TOKEN", "DETAIL"], findings.iter().map(row)),
            };
            if !findings.iter().any(|found| found.concern == Concern::LdapPasswordBinds) {
                text += "EnforceLDAPOTP is set: a user with an active token cannot bind with the password alone.";
            }
            text
        })
    }
}

fn row(finding: &Finding) -> [String; 4] {
    [
        finding.concern.to_string(),
        finding.user.clone().unwrap_or_default(),
        finding.token.clone().unwrap_or_default(),
        finding.detail.clone(),
    ]
}
