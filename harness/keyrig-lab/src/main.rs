//! The lab's command: arguments and output only.

mod demo;
mod diagnose;
mod labs;
mod suite;

// Both commands ask and print alike.
#[allow(dead_code)]
#[path = "../../../tools/keyrig/src/input.rs"]
mod input;
#[allow(dead_code)]
#[path = "../../../tools/keyrig/src/output.rs"]
mod output;

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use keyrig_token::Problem;

/// Run second-factor scenarios against FreeIPA's real servers, in containers.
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
}

#[derive(Subcommand)]
enum Command {
    /// Show the main job from end to end: roster, keys, PSKC, FreeIPA, logins
    #[command(after_help = "Example:\n  keyrig-lab demo")]
    Demo(demo::Demo),
    #[command(flatten)]
    Suite(suite::Command),
    #[command(flatten)]
    Site(diagnose::Command),
    #[command(flatten)]
    Labs(labs::Command),
}

fn main() -> ExitCode {
    let Cli { global, command } = Cli::parse();
    let result: Result<ExitCode, Problem> = match command {
        Command::Demo(demo) => demo.run(&global),
        Command::Suite(command) => command.run(&global),
        Command::Site(command) => command.run(&global),
        Command::Labs(command) => command.run(&global),
    };
    result.unwrap_or_else(|problem| {
        output::tell(&problem);
        ExitCode::from(problem.class.exit_code())
    })
}

const EXIT_CODES: &str = "Exit codes: 0 done; 1 it ran and something failed; \
    2 bad usage or input, nothing changed; 3 something needed is missing.";
