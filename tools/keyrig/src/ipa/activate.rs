//! `ipa activate`.

use std::process::ExitCode;

use clap::{Args, ValueEnum};
use keyrig_directory::{Handover, Method};
use keyrig_token::Problem;

use super::change::Context;

/// Hand over a key: switch on its token or passkey, and the user's auth type
///
/// Until then the user logs in as before. From then on the password alone gets no ticket. A user
/// who would be left with no way to log in is skipped.
#[derive(Args)]
pub struct Activate {
    /// The users who now hold their keys
    #[arg(value_name = "USER", required_unless_present = "all")]
    users: Vec<String>,
    /// Every user who has an inactive key
    #[arg(long, conflicts_with_all = ["users", "key", "undo"])]
    all: bool,
    /// The serial or token id, if the user has several inactive keys, or of an earlier handover to undo
    #[arg(long, value_name = "SERIAL")]
    key: Option<String>,
    /// What the user logs in with, if the key has both
    #[arg(long)]
    method: Option<MethodName>,
    /// Put back what the user's last handover changed; the password alone works if it did before
    #[arg(long, conflicts_with = "method")]
    undo: bool,
    /// Go on although a login that works now would end, and leave none
    #[arg(long)]
    allow_lockout: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum MethodName {
    Otp,
    Passkey,
}

impl Activate {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        let handover = Handover {
            key: self.key,
            method: self.method.map(|name| match name {
                MethodName::Otp => Method::Otp,
                MethodName::Passkey => Method::Passkey,
            }),
            allow_lockout: self.allow_lockout,
        };
        let users = Vec::from_iter(self.users.iter().map(String::as_str));
        context.change(|directory| match (self.all, self.undo) {
            (true, _) => directory.plan_activate_all(&handover),
            (false, false) => directory.plan_activate(&users, &handover),
            (false, true) => directory.plan_undo_activate(&users, &handover),
        })
    }
}
