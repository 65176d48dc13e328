//! What a scenario can do.

use std::time::Duration;

use jiff::SignedDuration;
use keyrig_harness::{Armor, Effect, Fault, Hop, Message, PamStack, Service, SshMethod};
use serde::Deserialize;
use toml::Spanned;

use super::{Attributes, Bounded, Expect};

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Step {
    Kinit(Attempt),
    Bind(Attempt),
    Sync(Attempt),
    Pam(Attempt),
    Passwd(Attempt),
    Ssh(Attempt),
    Radius(Attempt),
    WebLogin(Attempt),
    WebSync(Attempt),
    WebPasswd(Attempt),
    Together(Together),
    UseTicket(UseTicket),
    Edit(Edit),
    Read(Read),
    Run(Run),
    Import(Import),
    Touch(Touch),
    Drift(Drift),
    Fault(FaultSpec),
    Stop(Control),
    Start(Control),
    Restart(Control),
    Replication(Replication),
    Wait(Wait),
}

impl Step {
    pub fn attempt(&self) -> Option<&Attempt> {
        match self {
            Self::Kinit(attempt)
            | Self::Bind(attempt)
            | Self::Sync(attempt)
            | Self::Pam(attempt)
            | Self::Passwd(attempt)
            | Self::Ssh(attempt)
            | Self::Radius(attempt)
            | Self::WebLogin(attempt)
            | Self::WebSync(attempt)
            | Self::WebPasswd(attempt) => Some(attempt),
            _ => None,
        }
    }

    /// What is right, and what upstream is known to do instead; `None` if the step cannot fail.
    pub fn expectations(&self) -> Option<(&Expect, Option<&Expect>)> {
        match self {
            Self::Together(Together { expect, .. })
            | Self::UseTicket(UseTicket { expect, .. })
            | Self::Edit(Edit { expect, .. })
            | Self::Read(Read { expect, .. })
            | Self::Run(Run { expect, .. })
            | Self::Import(Import { expect, .. }) => Some((expect, None)),
            _ => self
                .attempt()
                .map(|attempt| (&attempt.expect, attempt.known.as_ref())),
        }
    }

    /// A few words for a report.
    pub fn summary(&self) -> String {
        let login = |path: &str, attempt: &Attempt| {
            format!("{path} as {}{}", attempt.user, attempt.credentials())
        };
        match self {
            Self::Kinit(attempt) if attempt.armor == Armor::None => {
                login("kinit without armor", attempt)
            }
            Self::Kinit(attempt) => login("kinit", attempt),
            Self::Bind(attempt) => login("LDAP bind", attempt),
            Self::Sync(attempt) => login("token sync", attempt),
            Self::Pam(attempt) => login("PAM login", attempt),
            Self::Passwd(attempt) => login("PAM password change", attempt),
            Self::Ssh(attempt) => login("ssh", attempt),
            Self::Radius(attempt) => login("RADIUS request to otpd", attempt),
            Self::WebLogin(attempt) => login("web login", attempt),
            Self::WebSync(attempt) => login("web token sync", attempt),
            Self::WebPasswd(attempt) => login("web password change", attempt),
            Self::Together(Together { steps, .. }) => {
                format!(
                    "at once: {}",
                    steps
                        .iter()
                        .map(|step| step.get_ref().summary())
                        .collect::<Vec<_>>()
                        .join("; ")
                )
            }
            Self::UseTicket(UseTicket { to, .. }) => {
                format!("use the ticket for {}", to.as_deref().unwrap_or("LDAP"))
            }
            Self::Edit(Edit {
                entry,
                by,
                delete: true,
                ..
            }) => format!("delete {entry} as {}", by.as_deref().unwrap_or(ROOT)),
            Self::Edit(Edit { entry, by, .. }) => {
                format!("edit {entry} as {}", by.as_deref().unwrap_or(ROOT))
            }
            Self::Read(Read { entry, by, .. }) => {
                format!("read {entry} as {}", by.as_deref().unwrap_or(ROOT))
            }
            Self::Run(Run { command, .. }) => format!("run {}", command.join(" ")),
            Self::Import(Import { token, .. }) => {
                format!("import {token} with ipa-otptoken-import")
            }
            Self::Touch(Touch { token, times }) => {
                format!("touch {token}, times: {}", times.map_or(1, |times| times.0))
            }
            Self::Drift(Drift { token, offset }) => {
                format!("set the clock of {token} off by {offset:#}")
            }
            Self::Fault(spec) => spec
                .fault()
                .map(|fault| format!("arm a fault: {fault}"))
                .unwrap_or_default(),
            Self::Stop(Control { service }) => format!("stop {service}"),
            Self::Start(Control { service }) => format!("start {service}"),
            Self::Restart(Control { service }) => format!("restart {service}"),
            Self::Replication(Replication { paused: true }) => "pause replication".into(),
            Self::Replication(_) => "let replication catch up".into(),
            Self::Wait(Wait { time }) => format!("let {:?} pass", time.0),
        }
    }
}

/// A login by any path. Which keys a path takes is checked beforehand.
#[derive(Clone, Debug, Deserialize)]
pub struct Attempt {
    pub user: String,
    pub token: Option<String>,
    pub code: Option<Code>,
    #[serde(default)]
    pub password: Password,
    pub answers: Option<Vec<String>>,
    #[serde(default)]
    pub at_replica: bool,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
    pub known: Option<Expect>,

    #[serde(default)]
    pub armor: Armor,
    #[serde(default)]
    pub certificate: bool,
    pub dn: Option<String>,
    #[serde(default)]
    pub require_otp: bool,
    #[serde(default)]
    pub at_once: Bounded<1, 64>,
    #[serde(default)]
    pub rounds: Bounded<1, 1000>,
    #[serde(default)]
    pub gap: u8,
    #[serde(default)]
    pub name_token: bool,
    pub service: Option<String>,
    #[serde(default)]
    pub stack: PamStack,
    #[serde(default)]
    pub options: String,
    #[serde(default)]
    pub method: SshMethod,
}

impl Attempt {
    pub fn code(&self) -> Code {
        self.code.unwrap_or(if self.token.is_some() {
            Code::Next
        } else {
            Code::None
        })
    }

    fn credentials(&self) -> String {
        let password = match self.password {
            Password::Right => "",
            Password::Wrong => ", wrong password",
            Password::None => ", no password",
            Password::New => ", new password",
            Password::Radius => ", RADIUS password",
        };
        let code = match self.code() {
            Code::Next => format!(", with {}", self.token.as_deref().unwrap_or_default()),
            Code::Last => ", the last code again".into(),
            Code::Wrong => ", wrong code".into(),
            Code::None => String::new(),
        };
        password.to_owned() + &code
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Code {
    Next,
    Last,
    Wrong,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Password {
    #[default]
    Right,
    Wrong,
    None,
    New,
    Radius,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Together {
    pub steps: Vec<Spanned<Step>>,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UseTicket {
    pub to: Option<String>,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    pub entry: String,
    pub by: Option<String>,
    /// The token with which `by` logs in.
    pub token: Option<String>,
    #[serde(default)]
    pub create: bool,
    #[serde(default)]
    pub delete: bool,
    #[serde(default)]
    pub set: Attributes,
    #[serde(default)]
    pub add: Attributes,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Read {
    pub entry: String,
    pub by: Option<String>,
    pub token: Option<String>,
    pub expect: Expect,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Run {
    pub command: Vec<String>,
    #[serde(default)]
    pub stdin: String,
    /// Whether it runs with the last login's ticket in place of admin's.
    #[serde(default)]
    pub with_ticket: bool,
    /// The software token that scans the `otpauth` URI which it prints.
    pub token: Option<String>,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Import {
    pub token: String,
    pub protection: Protection,
    #[serde(default)]
    pub wrong_key: bool,
    #[serde(default = "Expect::accepted")]
    pub expect: Expect,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protection {
    Plain,
    Key,
    Passphrase,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Touch {
    pub token: String,
    pub times: Option<Bounded<0, 10_000>>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Drift {
    pub token: String,
    pub offset: SignedDuration,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FaultSpec {
    hop: Hop,
    delay_request: Option<Pause>,
    delay_reply: Option<Pause>,
    drop: Option<Direction>,
    duplicate: Option<Direction>,
    cut: Option<Direction>,
    #[serde(default)]
    skip: u32,
    #[serde(default)]
    times: Bounded<1, 10_000>,
}

impl FaultSpec {
    /// `None` unless exactly one effect is given.
    pub fn fault(&self) -> Option<Fault> {
        let effects = [
            self.delay_request
                .map(|pause| (Direction::Request, Effect::Delay(pause.0))),
            self.delay_reply
                .map(|pause| (Direction::Reply, Effect::Delay(pause.0))),
            self.drop.map(|direction| (direction, Effect::Drop)),
            self.duplicate
                .map(|direction| (direction, Effect::Duplicate)),
            self.cut.map(|direction| (direction, Effect::Cut)),
        ];
        let [(direction, effect)] = effects.into_iter().flatten().collect::<Vec<_>>()[..] else {
            return None;
        };
        let message = match direction {
            Direction::Request => Message::Request,
            Direction::Reply => Message::Reply,
        };
        let mut fault = Fault::new(self.hop, message, effect);
        (fault.skip, fault.times) = (self.skip, self.times.0);
        Some(fault)
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Direction {
    Request,
    Reply,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Control {
    pub service: Service,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replication {
    pub paused: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Wait {
    pub time: Pause,
}

/// A time that the lab is prepared to wait out.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "SignedDuration")]
pub struct Pause(pub Duration);

impl TryFrom<SignedDuration> for Pause {
    type Error = String;

    fn try_from(time: SignedDuration) -> Result<Self, String> {
        let within = Duration::try_from(time)
            .ok()
            .filter(|time| *time <= Duration::from_secs(45));
        within
            .map(Self)
            .ok_or_else(|| format!("{time:#} is not from 0 to 45 s"))
    }
}

const ROOT: &str = "the Directory Manager";
