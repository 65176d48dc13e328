use std::io;
use std::path::PathBuf;

use keyrig_token::{Advice, Class};

/// Why the lab could not do what was asked. A login that is refused is no error.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "the messages say what each variant and field is"
)]
pub enum Error {
    #[error("no container engine answers: {cause}")]
    NoEngine { cause: String },
    #[error("the container engine could not {action}: {cause}")]
    Engine { action: &'static str, cause: String },
    #[error("there is no Debian 13 base image: {made}; and pulling one failed: {pulled}")]
    NoBase { made: String, pulled: String },
    #[error("the lab's image did not build: {cause}; its last words were: {last_lines}")]
    Build { cause: String, last_lines: String },
    #[error("cannot read {}: {source}", path.display())]
    BuildInput { path: PathBuf, source: io::Error },
    #[error("the engine has no image {tag}")]
    NoImage { tag: String },
    #[error("{name:?} cannot name a lab")]
    BadName { name: String },
    #[error("the engine has another container named {name}")]
    NameTaken { name: String },
    #[error("no lab named {name} is up")]
    NotUp { name: String },
    #[error("the lab named {name} was started from another version's image")]
    Outdated { name: String },
    #[error("the lab has stopped")]
    Gone,
    #[error("{what} has been frozen for {seconds} s")]
    Frozen { what: String, seconds: u64 },
    #[error("SSSD would ignore part of its configuration: {said}")]
    SssdConf { said: String },
    #[error("in the lab: {cause}")]
    Agent { cause: String },
    #[error("in the lab, {program} ended with status {status}: {said}")]
    Program {
        program: String,
        status: i32,
        said: String,
    },
    #[error("the lab's directory has no {what}")]
    NoEntry { what: String },
    #[error("the lab cannot take token {id}: {lacks}")]
    BadToken { id: String, lacks: &'static str },
    #[error("the lab waited in vain for {what}")]
    Waited { what: &'static str },
}

impl Error {
    pub(crate) fn program(program: &str, output: &crate::Output) -> Self {
        Self::Program {
            program: program.into(),
            status: output.status,
            said: Vec::from_iter(output.stderr.split_whitespace()).join(" "),
        }
    }

    pub(crate) fn engine<E: std::fmt::Display>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |cause| Self::Engine {
            action,
            cause: cause.to_string(),
        }
    }
}

impl Advice for Error {
    fn class(&self) -> Class {
        match self {
            Self::NoEngine { .. }
            | Self::NoBase { .. }
            | Self::NoImage { .. }
            | Self::NotUp { .. }
            | Self::Outdated { .. }
            | Self::Gone => Class::Missing,
            Self::BuildInput { .. } | Self::BadName { .. } | Self::BadToken { .. } => Class::Input,
            _ => Class::Failed,
        }
    }

    fn help(&self) -> Option<String> {
        let help = match self {
            Self::NoEngine { .. } => {
                "start Docker and get access to its socket, or point DOCKER_HOST at an engine"
            }
            Self::Engine { .. } => "check the engine with `docker info`, and the free disk space",
            Self::NoBase { .. } => {
                "install mmdebstrap and debian-archive-keyring, or let the engine reach a registry"
            }
            Self::Build { .. } => {
                "run `keyrig-lab build --verbose` for the whole log; finished steps are kept"
            }
            Self::BuildInput { .. } => "check the path and its permissions",
            Self::NoImage { .. } => "give the tag that `keyrig-lab build` printed",
            Self::BadName { .. } => "use up to 40 letters, digits, dots, dashes and underscores",
            Self::NameTaken { .. } => "choose another --name, or try again if that lab is starting",
            Self::NotUp { name } if name == crate::DEFAULT_NAME => "start it with `keyrig-lab up`",
            Self::NotUp { name } => {
                return Some(format!("start it with `keyrig-lab up --name {name}`"));
            }
            Self::Outdated { .. } => "run `keyrig-lab down`, then `keyrig-lab up`",
            Self::Gone | Self::Frozen { .. } => {
                "check that the engine runs and has memory to spare, then try again"
            }
            _ => return None,
        };
        Some(help.into())
    }
}
