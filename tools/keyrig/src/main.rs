//! The helpdesk's command: arguments and output only.

mod input;
mod ipa;
mod keys;
mod output;
mod seeds;
mod station;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use keyrig_token::Problem;

/// Program hardware keys, convert seed files and register tokens in FreeIPA.
#[derive(Parser)]
#[command(version, after_help = EXIT_CODES)]
struct Cli {
    #[command(flatten)]
    global: Global,
    #[command(subcommand)]
    command: Command,
}

/// The flags that every command takes.
#[derive(Args)]
#[command(next_help_heading = "Global options")]
struct Global {
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Use the emulated keys in this tray in place of USB
    #[arg(long, global = true, value_name = "TRAY")]
    emulated: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Keys(keys::Command),
    #[command(flatten)]
    Station(station::Command),
    #[command(flatten)]
    Seeds(seeds::Command),
    #[command(flatten)]
    Ipa(ipa::Command),
}

impl Command {
    fn run(self, global: &Global) -> Result<ExitCode, Problem> {
        match self {
            Self::Keys(command) => command.run(global),
            Self::Station(command) => command.run(global),
            Self::Seeds(command) => command.run(global),
            Self::Ipa(command) => command.run(global),
        }
    }
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    cli.command.run(&cli.global).unwrap_or_else(|problem| {
        output::tell(&problem);
        ExitCode::from(problem.class.exit_code())
    })
}

const EXIT_CODES: &str = "Exit codes: 0 done; 1 it ran and something failed; \
    2 bad usage or input, nothing changed; 3 something needed is missing.";
