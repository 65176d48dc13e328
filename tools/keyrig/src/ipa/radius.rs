//! `ipa radius`.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Subcommand};
use keyrig_directory::{Proxy, ProxySettings};
use keyrig_token::Problem;

use super::change::{AllowPassword, Context};
use crate::input::Wanted;
use crate::output::{self, cell};

#[derive(Subcommand)]
pub enum Radius {
    /// Add a proxy
    #[command(
        mut_arg("server", |server| server.required(true)))]
    Add(Settings),
    /// Change a proxy; empty text clears a field
    Edit(Settings),
    /// List the proxies and how many users each has
    List,
    /// Delete a proxy that has no users
    Delete {
        /// The proxy's name
        proxy: String,
    },
    /// Send a user's logins to a proxy, and make `radius` the user's auth type
    Link {
        /// The user
        user: String,
        /// The proxy's name
        proxy: String,
        /// The name by which the RADIUS server knows this user
        #[arg(long)]
        name: Option<String>,
    },
    /// Remove a user's link; the user's tokens, if there are any, take its place
    Unlink {
        /// The user
        user: String,
        #[command(flatten)]
        allow: AllowPassword,
    },
}

#[derive(Args)]
pub struct Settings {
    /// The proxy's name
    proxy: String,
    /// The RADIUS server
    #[arg(long, value_name = "HOST[:PORT]")]
    server: Option<String>,
    /// The file with the shared secret; - is stdin [default for a new proxy: ask]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// How long all tries may take together
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u32>,
    /// How often a request is sent again, up to 10
    #[arg(long, value_name = "N")]
    retries: Option<u32>,
    /// Send this attribute of the user in place of the login name
    #[arg(long, value_name = "NAME")]
    user_attribute: Option<String>,
    /// Free text for people
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

impl Settings {
    fn read(self, new: bool) -> Result<(String, ProxySettings), Problem> {
        let mut settings = ProxySettings::default();
        if new || self.secret_file.is_some() {
            let (name, flag) = ("RADIUS secret", "--secret-file");
            let secret = Wanted { name, flag, new }.text(self.secret_file.as_deref())?;
            settings.secret = Some((&secret).into());
        }
        (settings.timeout, settings.retries) = (self.timeout, self.retries);
        (settings.server, settings.description) = (self.server, self.description);
        settings.user_attribute = self.user_attribute;
        Ok((self.proxy, settings))
    }
}

impl Radius {
    pub fn run(self, context: &Context) -> Result<ExitCode, Problem> {
        match self {
            Self::Add(settings) => {
                let (proxy, settings) = settings.read(true)?;
                context.change(|directory| directory.plan_add_proxy(&proxy, &settings))
            }
            Self::Edit(settings) => {
                let (proxy, settings) = settings.read(false)?;
                context.change(|directory| directory.plan_edit_proxy(&proxy, &settings))
            }
            Self::List => {
                let proxies = context.connection.open()?.proxies()?;
                let header = ["NAME", "SERVER", "TIMEOUT", "RETRIES", "SENDS", "USERS"];
                context.show(&proxies, || output::table(header, proxies.iter().map(row)))
            }
            Self::Delete { proxy } => {
                context.change(|directory| directory.plan_delete_proxy(&proxy))
            }
            Self::Link { user, proxy, name } => {
                context.change(|directory| directory.plan_link(&user, &proxy, name.as_deref()))
            }
            Self::Unlink { user, allow } => {
                context.change(|directory| directory.plan_unlink(&user, allow.fallback()))
            }
        }
    }
}

fn row(proxy: &Proxy) -> [String; 6] {
    [
        proxy.name.clone(),
        cell(proxy.server.as_ref()),
        cell(proxy.timeout),
        cell(proxy.retries),
        proxy.user_attribute.clone().unwrap_or("uid".into()),
        proxy.users.len().to_string(),
    ]
}
