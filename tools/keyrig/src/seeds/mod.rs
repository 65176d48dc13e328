//! Commands for seed files.

mod check;
mod code;
mod convert;
mod listing;
pub mod open;
pub mod protect;
mod show;

use std::process::ExitCode;

use clap::Subcommand;
use keyrig_token::Problem;

use crate::Global;

#[derive(Subcommand)]
pub enum Command {
    /// Show, check and convert seed files: PSKC, CSV and otpauth
    #[command(
        subcommand,
        after_help = "Example:\n  keyrig seeds check vendor.pskc --key-file transport.key"
    )]
    Seeds(Seeds),
    Code(code::Code),
}

#[derive(Subcommand)]
pub enum Seeds {
    Show(show::Show),
    Check(check::Check),
    Convert(convert::Convert),
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        match self {
            Self::Seeds(Seeds::Show(show)) => show.run(global),
            Self::Seeds(Seeds::Check(check)) => check.run(global),
            Self::Seeds(Seeds::Convert(convert)) => convert.run(global),
            Self::Code(code) => code.run(global),
        }
    }
}
