//! Commands for the directory.

mod activate;
mod change;
mod connection;

use std::process::ExitCode;

use clap::{Args, Subcommand};
use keyrig_token::Problem;

use self::change::Context;
pub use self::connection::Connection;
use crate::Global;

#[derive(Subcommand)]
pub enum Command {
    /// Manage tokens and passkeys in FreeIPA
    #[command(after_help = EXAMPLES)]
    Ipa(Box<Ipa>),
}

#[derive(Args)]
pub struct Ipa {
    #[command(subcommand)]
    task: Task,
    #[command(flatten)]
    connection: Connection,
    /// Show what would change, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,
}

#[derive(Subcommand)]
enum Task {
    Activate(activate::Activate),
}

impl Command {
    pub fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        let Self::Ipa(ipa) = self;
        let context = &Context {
            global,
            connection: &ipa.connection,
            dry_run: ipa.dry_run,
        };
        match ipa.task {
            Task::Activate(task) => task.run(context),
        }
    }
}

const EXAMPLES: &str = "Examples:
  keyrig ipa import spring.job
  keyrig ipa activate alice
  keyrig ipa lost alice --gone
  keyrig ipa report --ldap-uri ldaps://ipa.example.com --ca-file ca.crt --bind-dn admin";
