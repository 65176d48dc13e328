//! `roster check`, and the arguments that name a roster.

use std::path::PathBuf;

use clap::Args;
use keyrig_station::Roster;
use keyrig_token::Problem;

use crate::output::{cell, counted};
use crate::seeds::table::TableFlags;
use crate::{Global, output};

/// Read a roster as a batch would, and show its users
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    roster: RosterArgs,
}

impl Check {
    pub fn run(self, global: &Global) -> Result<(), Problem> {
        let roster = self.roster.read()?;
        let entries = roster.entries();
        global.print(&entries, || {
            let rows = entries.iter().map(|entry| {
                [
                    entry.user.clone(),
                    cell(entry.serial),
                    cell(entry.name.as_ref()),
                    cell(entry.email.as_ref()),
                ]
            });
            output::table(["USER", "SERIAL", "NAME", "EMAIL"], rows)
        })?;
        let pinned = entries.iter().filter(|entry| entry.serial.is_some());
        let users = counted(entries.len(), "user");
        output::progress(format_args!("{users}, {} with a serial", pinned.count()));
        Ok(())
    }
}

#[derive(Args)]
pub struct RosterArgs {
    /// CSV or xlsx with the column `user`, and optionally `serial`, `name` and `email`
    roster: PathBuf,
    #[command(flatten)]
    table: TableFlags,
}

impl RosterArgs {
    pub fn read(&self) -> Result<Roster, Problem> {
        let roster = Roster::read_with(&self.roster, &self.table.options())?;
        self.table.check(&[&roster.remarks().choices])?;
        for warning in &roster.remarks().warnings {
            output::warn(format_args!("{}: {warning}", self.roster.display()));
        }
        Ok(roster)
    }
}
