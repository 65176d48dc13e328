//! `ipa passkey`.

use std::process::ExitCode;

use clap::Subcommand;
use keyrig_device::Mapping;
use keyrig_directory::{NewPasskey, PasskeyInfo};
use keyrig_token::Problem;

use super::change::{AllowPassword, Context};
use crate::output::{self, cell};

#[derive(Subcommand)]
pub enum Passkey {
    /// Register a passkey mapping; the auth types stay as they are
    Add {
        /// The user
        user: String,
        /// What `keyrig fido enroll` printed
        mapping: Mapping,
        /// The key that holds it, so that `lost --gone` can find it
        #[arg(long)]
        serial: Option<String>,
        /// The user does not hold the key yet: keep it off until `activate`
        #[arg(long)]
        inactive: bool,
    },
    /// List a user's passkeys
    List {
        /// The user
        user: String,
    },
    /// Remove a passkey
    Remove {
        /// The user
        user: String,
        /// The passkey's id, its mapping or its key's serial
        passkey: String,
        #[command(flatten)]
        allow: AllowPassword,
    },
}

impl Passkey {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        match self {
            Self::Add {
                user,
                mapping,
                serial,
                inactive,
            } => {
                let passkey = NewPasskey {
                    user,
                    mapping: mapping.to_string(),
                    serial,
                    domain: None,
                };
                context.change(|ipa| ipa.plan_add_passkey(&passkey, super::start(true, inactive)))
            }
            Self::List { user } => {
                let passkeys = context.open()?.account(&user)?.passkeys;
                context.show(&passkeys, || table(&passkeys))
            }
            Self::Remove {
                user,
                passkey,
                allow,
            } => context.change(|ipa| ipa.plan_remove_passkey(&user, &passkey, allow.fallback())),
        }
    }
}

pub fn table(passkeys: &[PasskeyInfo]) -> String {
    let row = |key: &PasskeyInfo| {
        [
            key.id.clone(),
            key.status.to_string(),
            cell(key.serial.as_ref()),
        ]
    };
    output::table(["PASSKEY", "STATUS", "SERIAL"], passkeys.iter().map(row))
}
