//! `ipa import`.

mod source;

use std::process::ExitCode;

use clap::Args;
use keyrig_directory::{Directory, Error, ImportOptions, Imported, Outcome, Start};
use keyrig_station::{Job, Keys, Passkey};
use keyrig_token::{Class, Problem, Token};
use serde_json::json;

use self::source::{Source, SourceArgs};
use super::change::Context;
use crate::station::Insist;
use crate::{input, output};

/// Register the tokens of a seed file, or the tokens and passkeys of a job
///
/// Nothing is written unless every token is sound and every owner exists. Running it again
/// changes nothing, or goes on where it stopped. Auth types stay as they are.
#[derive(Args)]
#[command(after_help = "Examples:
  keyrig ipa import spring.job
  keyrig ipa import vendor.pskc --key-file vendor.key --roster staff.csv --inactive
  keyrig ipa import tokens.csv --dry-run")]
pub struct Import {
    #[command(flatten)]
    source: SourceArgs,
    /// The users do not hold the keys yet: keep them off until `activate` [default for a job]
    #[arg(long)]
    inactive: bool,
    /// The users hold the keys already [default for a seed file]
    #[arg(long, conflicts_with = "inactive")]
    active: bool,
    #[command(flatten)]
    insist: Insist,
}

impl Import {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        let Source {
            job,
            tokens,
            passkeys,
            software,
            unmatched,
        } = self.source.read()?;
        let mut options =
            ImportOptions::new(match self.inactive || (job.is_some() && !self.active) {
                true => Start::Inactive,
                false => Start::Active,
            });
        options.device_dates = true;
        if software {
            let cause = "software tokens cannot be imported";
            return Err(Problem::new(
                Class::Input,
                cause,
                "use `keyrig ipa token add`",
            ));
        }

        let directory = context.connection.open()?;
        let of_job = job.as_ref().map(|job| job.journal().keys()).transpose()?;
        let marked = tokens
            .iter()
            .any(Token::is_emulated)
            .then_some(Keys::Emulated);
        self.insist.check(of_job.flatten().or(marked), &directory)?;
        check_passkeys(&directory, &passkeys)?;
        let unmatched = unmatched.failure(&directory)?;
        let mut import = directory.plan_import(&tokens, &options)?;
        let unvouched = import.ends_password_for().to_vec();
        if !unvouched.is_empty() && !self.active {
            // A roster says who is to get each key, not who holds it.
            if self.source.roster.is_some() {
                options.inactive_for = unvouched;
                import = directory.plan_import(&tokens, &options)?;
            } else {
                self.warn_of_early_start(context, &unvouched)?;
            }
        }
        if !context.dry_run {
            directory.import(&mut import);
        }
        let mut trouble = import.check().err();
        let mut lines: Vec<_> = import.tokens().iter().filter_map(line).collect();
        lines.extend(import.guards().map(str::to_owned));
        let mut registered = Vec::new();
        for passkey in &passkeys {
            let outcome = register(context, &directory, passkey, options.start);
            let user = &passkey.user;
            let detail = outcome.as_ref().err().map(Error::to_string);
            lines.extend(
                detail
                    .iter()
                    .map(|why| format!("passkey of {user}: failed: {why}")),
            );
            registered.push((
                passkey,
                *outcome.as_ref().unwrap_or(&Outcome::Failed),
                detail,
            ));
            trouble = trouble.or(outcome.err());
        }
        if let Some(job) = job.filter(|_| !context.dry_run) {
            note_delivery(&job, tokens, import.tokens())?;
        }

        let outcomes = import.tokens().iter().map(|token| token.outcome);
        let outcomes: Vec<_> = outcomes.chain(registered.iter().map(|p| p.1)).collect();
        let count = |wanted| {
            outcomes
                .iter()
                .filter(|&&outcome| outcome == wanted)
                .count()
        };
        let [added, updated, unchanged, clashes, failed] = OUTCOMES.map(count);
        let result = json!({
            "dry_run": context.dry_run,
            "active": options.start == Start::Active,
            "added": added, "updated": updated, "unchanged": unchanged,
            "clashes": clashes, "failed": failed,
            "tokens": import.tokens(),
            "passkeys": Vec::from_iter(registered.iter().map(|(passkey, outcome, detail)| {
                json!({ "owner": passkey.user, "serial": passkey.serial, "outcome": outcome, "detail": detail })
            })),
            "guards": Vec::from_iter(import.guards()),
            "ends_password_for": import.ends_password_for(),
            "inactive_for": options.inactive_for,
        });
        context.global.print(&result, || {
            let dry = if context.dry_run { "dry run: " } else { "" };
            lines.push(format!(
                "{dry}{added} added, {updated} updated, {unchanged} unchanged, {clashes} clashing, {failed} failed"
            ));
            if options.start == Start::Inactive && added > 0 {
                lines.push("The new keys are inactive: run `keyrig ipa activate USER` at each handover.".into());
            }
            if !options.inactive_for.is_empty() {
                lines.push(format!(
                    "These users would lose their password login, so their keys are inactive: {}\n\
                     Run `keyrig ipa activate USER` at each handover.",
                    options.inactive_for.join(", ")
                ));
            }
            lines.join("\n")
        })?;
        let mut problem = match trouble {
            None => return unmatched.map_or(Ok(ExitCode::SUCCESS), Err),
            Some(error) => Problem::from(error),
        };
        problem.class = Class::Failed;
        Err(problem)
    }

    fn warn_of_early_start(&self, context: &Context, users: &[String]) -> Result<(), Problem> {
        output::warn(format_args!(
            "these users log in with the password alone, and need their token from now on: {}",
            users.join(", ")
        ));
        let remedy = "pass --inactive, and run `keyrig ipa activate USER` at each handover";
        if context.dry_run || !input::interactive() {
            output::progress(format_args!("help: if they do not hold it yet, {remedy}"));
        } else if !input::confirm("Do they all hold their tokens?") {
            return Err(Problem::new(Class::Input, "nothing was imported", remedy));
        }
        Ok(())
    }
}

fn check_passkeys(directory: &Directory, passkeys: &[Passkey]) -> Result<(), Problem> {
    if passkeys.is_empty() {
        return Ok(());
    }
    let domain = directory.domain()?;
    if let Some(odd) = passkeys
        .iter()
        .find(|p| !p.domain.eq_ignore_ascii_case(&domain))
    {
        return Err(Problem::new(
            Class::Input,
            format!(
                "the passkey on key {} is for {}, and this realm is {domain}",
                odd.serial, odd.domain
            ),
            "connect to the right realm, or enroll the keys again",
        ));
    }
    let users: Vec<_> = passkeys.iter().map(|p| p.user.as_str()).collect();
    let names: Vec<_> = directory
        .unknown_users(&users)?
        .into_iter()
        .map(Into::into)
        .collect();
    match names.is_empty() {
        true => Ok(()),
        false => Err(Error::NotFound {
            what: "user",
            names,
        }
        .into()),
    }
}

fn register(
    context: &Context,
    directory: &Directory,
    passkey: &Passkey,
    start: Start,
) -> Result<Outcome, Error> {
    let (user, serial) = (&passkey.user, passkey.serial.to_string());
    // As with a token, importing does not switch on what is there already.
    let known = directory.account(user)?.passkeys;
    if known
        .iter()
        .any(|known| known.mapping == passkey.mapping && known.serial.is_some())
    {
        return Ok(Outcome::Unchanged);
    }
    match directory.plan_add_passkey(user, &passkey.mapping, Some(&serial), start) {
        Err(Error::Revoked { .. }) => Ok(Outcome::Unchanged),
        Ok(plan) if plan.is_empty() => Ok(Outcome::Unchanged),
        plan => context.apply(directory, &plan?).map(|_| Outcome::Added),
    }
}

/// Tells the job which of its seeds the directory now has, so that closing it loses nothing.
fn note_delivery(job: &Job, tokens: Vec<Token>, results: &[Imported]) -> Result<(), Problem> {
    let arrived = |result: &Imported| !matches!(result.outcome, Outcome::Clash | Outcome::Failed);
    let pairs = tokens.into_iter().zip(results);
    let tokens: Vec<_> = pairs
        .filter_map(|(token, result)| arrived(result).then_some(token))
        .collect();
    let added = results
        .iter()
        .filter(|r| r.outcome == Outcome::Added)
        .count();
    if added > 0 {
        job.record(
            "imported",
            None,
            &format!("{added} tokens, to the directory"),
        )?;
    }
    Ok(job.delivered(&tokens)?)
}

fn line(token: &Imported) -> Option<String> {
    let word = match token.outcome {
        Outcome::Clash => "clash: ",
        Outcome::Failed => "failed: ",
        _ => "",
    };
    Some(format!(
        "token {}: {word}{}",
        token.id,
        token.detail.as_ref()?
    ))
}

const OUTCOMES: [Outcome; 5] = [
    Outcome::Added,
    Outcome::Updated,
    Outcome::Unchanged,
    Outcome::Clash,
    Outcome::Failed,
];
