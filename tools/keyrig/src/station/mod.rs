//! Commands for batch jobs and rosters.

mod job;

use std::process::ExitCode;

use clap::Subcommand;
use keyrig_token::Problem;

pub use self::job::JobArgs;
use crate::Global;

#[derive(Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self, _global: &Global) -> Result<ExitCode, Problem> {
        match self {}
    }
}
