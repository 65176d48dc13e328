//! Carrying out plans, or only showing them.

use std::process::ExitCode;

use clap::Args;
use keyrig_directory::{Directory, Error, Fallback, Plan};
use keyrig_token::{Class, Problem};
use serde::Serialize;

use super::Connection;
use crate::{Global, output};

/// What every directory command works with.
pub struct Context<'a> {
    pub global: &'a Global,
    pub connection: &'a Connection,
    pub dry_run: bool,
}

/// What a command changed, or would change.
#[derive(Default, Serialize)]
pub struct Changes {
    dry_run: bool,
    changes: Vec<String>,
    warnings: Vec<String>,
    failures: Vec<String>,
}

impl Changes {
    pub fn text(&self) -> String {
        let prefix = if self.dry_run { "would " } else { "done: " };
        match self.changes.is_empty() && self.failures.is_empty() {
            true => "nothing to change".into(),
            false => (self.changes.iter().map(|step| format!("{prefix}{step}\n"))).collect(),
        }
    }
}

impl Context<'_> {
    /// Connects, makes one plan, carries it out and prints it.
    pub fn change(
        &self,
        plan: impl FnOnce(&Directory) -> Result<Plan, Error>,
    ) -> Result<ExitCode, Problem> {
        let directory = self.connection.open()?;
        let changes = self.apply(&directory, &plan(&directory)?)?;
        self.show(&changes, || changes.text())
    }

    /// Carries out a plan, unless this is a dry run, and prints its warnings.
    pub fn apply(&self, directory: &Directory, plan: &Plan) -> Result<Changes, Error> {
        if !self.dry_run {
            directory.apply(plan)?;
        }
        plan.warnings().iter().for_each(output::warn);
        Ok(Changes {
            dry_run: self.dry_run,
            changes: plan.steps().map(str::to_owned).collect(),
            warnings: plan.warnings().to_vec(),
            failures: Vec::new(),
        })
    }

    /// Carries out one plan for each of several users. One that fails does not stop the rest.
    pub fn change_each(
        &self,
        directory: &Directory,
        plans: impl IntoIterator<Item = Result<Plan, Error>>,
    ) -> Result<ExitCode, Problem> {
        let mut all = Changes {
            dry_run: self.dry_run,
            ..Changes::default()
        };
        let mut class = None;
        for plan in plans {
            match plan.and_then(|plan| self.apply(directory, &plan)) {
                Ok(done) => {
                    all.changes.extend(done.changes);
                    all.warnings.extend(done.warnings);
                }
                Err(error) => {
                    let (last, problem) = (error.is_disconnected(), Problem::from(error));
                    output::tell(&problem);
                    class = class.or(Some(problem.class));
                    all.failures.push(problem.cause);
                    if last {
                        break;
                    }
                }
            }
        }
        self.global.print(&all, || all.text())?;
        Ok(match class {
            None => ExitCode::SUCCESS,
            Some(class) if all.changes.is_empty() => class.exit_code().into(),
            Some(_) => Class::Failed.exit_code().into(),
        })
    }

    /// Prints the result of a command that has succeeded.
    pub fn show(
        &self,
        value: &impl Serialize,
        text: impl FnOnce() -> String,
    ) -> Result<ExitCode, Problem> {
        self.global.print(value, text).map(|()| ExitCode::SUCCESS)
    }
}

/// The one flag that returns a user to the password alone.
#[derive(Args)]
pub struct AllowPassword {
    /// Add no guard: let the password alone in if no second factor is left
    #[arg(long)]
    allow_password: bool,
}

impl AllowPassword {
    pub fn fallback(&self) -> Fallback {
        match self.allow_password {
            true => Fallback::Password,
            false => Fallback::Guard,
        }
    }
}
