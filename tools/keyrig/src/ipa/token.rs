//! `ipa token`.

use std::process::ExitCode;

use clap::{ArgGroup, Args, Subcommand};
use keyrig_directory::{Assignment, Edit, Start, TokenInfo, TokenQuery};
use keyrig_token::Problem;

use super::change::{AllowPassword, Context};
use super::dates::{self, When};
use super::{software, sync};
use crate::output;

#[derive(Subcommand)]
pub enum Token {
    Add(software::Add),
    /// List tokens
    #[command(after_help = "Example:\n  keyrig ipa token list --user alice")]
    List {
        /// Only this user's
        #[arg(long, alias = "owner")]
        user: Option<String>,
        /// Only those on this key
        #[arg(long)]
        serial: Option<String>,
    },
    /// Show all of a token but its secret
    #[command(after_help = "Example:\n  keyrig ipa token show 23456789-a1")]
    Show {
        /// The token's id
        id: String,
    },
    Edit(EditArgs),
    Assign(Assign),
    /// Switch a token on
    #[command(after_help = "Example:\n  keyrig ipa token enable 23456789-a1")]
    Enable {
        /// The token's id
        id: String,
    },
    /// Switch a token off; a guard takes the place of a user's last one
    #[command(after_help = "Example:\n  keyrig ipa token disable 23456789-a1")]
    Disable(Removal),
    /// Delete a token; a guard takes the place of a user's last one
    #[command(after_help = "Example:\n  keyrig ipa token delete 23456789-a1")]
    Delete(Removal),
    /// Give a token's owner another token, and revoke the old one
    #[command(after_help = "Example:\n  keyrig ipa token replace 23456789-a1 23456790-b2")]
    Replace {
        /// The id of the token that goes
        old: String,
        /// The id of a token that has no owner, or the same one
        new: String,
        /// The user does not hold the new one yet: `activate` makes the swap
        #[arg(long)]
        inactive: bool,
    },
    Sync(sync::Sync),
}

#[derive(Args)]
pub struct Removal {
    /// The token's id
    id: String,
    #[command(flatten)]
    allow: AllowPassword,
}

/// Change a token's description, vendor data or validity dates
///
/// Empty text clears a field. A date is 2030-01-31, 2030-01-31T17:00 (both UTC), +90d or none.
/// An end date on a user's last token brings a guard.
#[derive(Args)]
#[command(
    group = ArgGroup::new("field").required(true).multiple(true),
    after_help = "Example:\n  keyrig ipa token edit 23456789-a1 --not-after 2030-01-31"
)]
pub struct EditArgs {
    #[command(flatten)]
    token: Removal,
    /// Free text for people
    #[arg(long, value_name = "TEXT", group = "field")]
    description: Option<String>,
    /// The maker of the device
    #[arg(long, value_name = "TEXT", group = "field")]
    vendor: Option<String>,
    /// The model of the device
    #[arg(long, value_name = "TEXT", group = "field")]
    model: Option<String>,
    /// The serial of the device
    #[arg(long, value_name = "TEXT", group = "field")]
    serial: Option<String>,
    /// The start of validity
    #[arg(long, value_name = "DATE", value_parser = dates::start, group = "field")]
    not_before: Option<When>,
    /// The end of validity
    #[arg(long, value_name = "DATE", value_parser = dates::end, group = "field")]
    not_after: Option<When>,
}

/// Give a token another owner or other managers
///
/// A manager can edit, disable, enable and delete the token. Only a software token may be
/// managed by its owner.
#[derive(Args)]
#[command(
    group = ArgGroup::new("field").required(true).multiple(true),
    after_help = "Example:\n  keyrig ipa token assign 23456789-a1 --owner alice --inactive"
)]
pub struct Assign {
    #[command(flatten)]
    token: Removal,
    /// The user who logs in with it
    #[arg(long, value_name = "USER", group = "field", alias = "user")]
    owner: Option<String>,
    /// Take it from its owner
    #[arg(long, group = "field", conflicts_with = "owner")]
    no_owner: bool,
    /// A manager, in place of the present ones; may be repeated
    #[arg(long = "manager", value_name = "USER", group = "field")]
    managers: Vec<String>,
    /// Remove all managers
    #[arg(long, group = "field", conflicts_with = "managers")]
    no_manager: bool,
    /// The user does not hold it yet: keep it off until `activate`
    #[arg(long, group = "field")]
    inactive: bool,
}

impl Token {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        let mut edit = Edit::default();
        match self {
            Self::Add(add) => add.run(context),
            Self::Sync(sync) => sync.run(context),
            Self::List { user, serial } => {
                let mut query = TokenQuery::default();
                (query.user, query.serial) = (user, serial);
                let tokens = context.connection.open()?.tokens(&query)?;
                context.show(&tokens, || table(&tokens))
            }
            Self::Show { id } => {
                let token = context.connection.open()?.token(&id)?;
                context.show(&token, || details(&token))
            }
            Self::Edit(args) => {
                edit.description = args.description.map(Some);
                edit.vendor = args.vendor.map(Some);
                edit.model = args.model.map(Some);
                edit.serial = args.serial.map(Some);
                edit.not_before = args.not_before.map(|when| when.0);
                edit.not_after = args.not_after.map(|when| when.0);
                let Removal { id, allow } = args.token;
                context.change(|directory| directory.plan_edit(&id, &edit, allow.fallback()))
            }
            Self::Assign(args) => {
                let mut to = Assignment::default();
                to.owner = (args.no_owner || args.owner.is_some()).then_some(args.owner);
                to.managers =
                    (args.no_manager || !args.managers.is_empty()).then_some(args.managers);
                to.inactive = args.inactive;
                let Removal { id, allow } = args.token;
                context.change(|directory| directory.plan_assign(&id, &to, allow.fallback()))
            }
            Self::Enable { id } => {
                edit.disabled = Some(false);
                context.change(|directory| directory.plan_edit(&id, &edit, Default::default()))
            }
            Self::Disable(Removal { id, allow }) => {
                edit.disabled = Some(true);
                context.change(|directory| directory.plan_edit(&id, &edit, allow.fallback()))
            }
            Self::Delete(Removal { id, allow }) => {
                context.change(|directory| directory.plan_delete(&id, allow.fallback()))
            }
            Self::Replace { old, new, inactive } => {
                let start = if inactive {
                    Start::Inactive
                } else {
                    Start::Active
                };
                context.change(|directory| directory.plan_replace(&old, &new, start))
            }
        }
    }
}

pub fn table(tokens: &[TokenInfo]) -> String {
    let rows = tokens.iter().map(|token| {
        [
            token.id.clone(),
            token.kind.into(),
            token.purpose.to_string(),
            token.status.to_string(),
            or_dash(&token.owner),
            or_dash(&token.serial),
            or_dash(&token.not_after),
        ]
    });
    output::table(
        [
            "ID", "TYPE", "PURPOSE", "STATUS", "OWNER", "SERIAL", "EXPIRES",
        ],
        rows,
    )
}

pub fn or_dash(value: &Option<impl ToString>) -> String {
    value.as_ref().map_or("-".into(), ToString::to_string)
}

fn details(token: &TokenInfo) -> String {
    let rows = [
        ("type", token.kind.into()),
        ("purpose", token.purpose.to_string()),
        ("status", token.status.to_string()),
        ("owner", or_dash(&token.owner)),
        ("managers", token.managers.join(", ")),
        ("not before", or_dash(&token.not_before)),
        ("not after", or_dash(&token.not_after)),
        ("vendor", or_dash(&token.vendor)),
        ("model", or_dash(&token.model)),
        ("serial", or_dash(&token.serial)),
        ("description", or_dash(&token.description)),
        ("hash", token.algorithm.clone()),
        ("digits", or_dash(&token.digits)),
        ("counter", or_dash(&token.counter)),
        ("time step", or_dash(&token.period)),
        ("clock offset", or_dash(&token.clock_offset)),
        ("used", if token.used { "yes" } else { "never" }.into()),
        ("malformed", or_dash(&token.fault)),
    ];
    let stated = rows
        .into_iter()
        .filter(|(_, value)| !["", "-"].contains(&value.as_str()));
    output::table(
        ["id", &token.id],
        stated.map(|(name, value)| [name.into(), value]),
    )
}
