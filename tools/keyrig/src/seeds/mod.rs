//! Commands for seed files.

pub mod open;
pub mod protect;

use std::process::ExitCode;

use clap::Subcommand;
use keyrig_token::Problem;

use crate::Global;

#[derive(Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self, _global: &Global) -> Result<ExitCode, Problem> {
        match self {}
    }
}
