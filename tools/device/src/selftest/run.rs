//! Checks in groups, of which each stops at its first failure.

use keyrig_token::{Advice, Class};

use super::{Check, Hands, Outcome, Report};
use crate::{Error, Interface, Key};

pub(super) struct Run<'a> {
    pub key: Key,
    pub hands: &'a dyn Hands,
    group: (&'static str, Option<Interface>),
    halt: Option<Halt>,
    checks: Vec<Check>,
    left: Vec<String>,
    /// Set once the key has gone, or the person has asked to stop.
    cut: bool,
}

/// Why the rest of a group is not tried.
enum Halt {
    /// The next check is the one to say so.
    Untold(String),
    Told,
}

/// Why a check did not pass.
pub(super) enum Miss {
    Skipped(String),
    Wrong(String),
    Device(Error),
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Device(error)
    }
}

/// What a check that passes has to add.
pub(super) struct Detail(Option<String>);

impl From<()> for Detail {
    fn from((): ()) -> Self {
        Self(None)
    }
}

impl From<Option<String>> for Detail {
    fn from(detail: Option<String>) -> Self {
        Self(detail)
    }
}

pub(super) fn expect(holds: bool, otherwise: &str) -> Result<(), Miss> {
    holds.then_some(()).ok_or(Miss::Wrong(otherwise.into()))
}

pub(super) fn only_if(possible: bool, otherwise: &str) -> Result<(), Miss> {
    (possible.then_some(())).ok_or(Miss::Skipped(otherwise.into()))
}

impl<'a> Run<'a> {
    pub fn new(key: Key, hands: &'a dyn Hands) -> Self {
        Self {
            key,
            hands,
            group: ("", None),
            halt: None,
            checks: Vec::new(),
            left: Vec::new(),
            cut: false,
        }
    }

    pub fn begin(&mut self, application: &'static str, interface: Option<Interface>) {
        (self.group, self.halt) = ((application, interface), None);
    }

    /// Skips the rest of the group for `reason`, unless `possible`.
    pub fn skip_unless(&mut self, possible: bool, reason: &str) {
        if !possible {
            self.halt.get_or_insert(Halt::Untold(reason.into()));
        }
    }

    /// A check that the rest of its group depends on. Returns whether it passed.
    pub fn step<T: Into<Detail>>(
        &mut self,
        name: &str,
        check: impl FnOnce(&mut Key) -> Result<T, Miss>,
    ) -> bool {
        let passed = self.aside(name, check);
        if !passed {
            self.halt = Some(Halt::Told);
        }
        passed
    }

    /// A check that nothing depends on. Returns whether it passed.
    pub fn aside<T: Into<Detail>>(
        &mut self,
        name: &str,
        check: impl FnOnce(&mut Key) -> Result<T, Miss>,
    ) -> bool {
        if self.cut || matches!(self.halt, Some(Halt::Told)) {
            return false;
        }
        let result = match self.halt.take() {
            _ if self.hands.wants_to_stop() => {
                self.cut = true;
                Err(Miss::Skipped("the test was stopped here".into()))
            }
            Some(Halt::Untold(reason)) => {
                self.halt = Some(Halt::Told);
                Err(Miss::Skipped(reason))
            }
            _ => check(&mut self.key),
        };
        let (result, detail) = match result {
            Ok(detail) => (Outcome::Passed, detail.into().0),
            Err(Miss::Skipped(reason)) => (Outcome::Skipped, Some(reason)),
            Err(Miss::Wrong(what)) => (Outcome::Failed, Some(what)),
            Err(Miss::Device(error)) => self.sort(&error),
        };
        let check = Check {
            application: self.group.0,
            interface: self.group.1,
            name: name.into(),
            result,
            detail,
        };
        self.hands.tell(&check);
        self.checks.push(check);
        result == Outcome::Passed
    }

    /// Notes something that is still on the key.
    pub fn leave(&mut self, what: String) {
        if !self.left.contains(&what) {
            self.left.push(what);
        }
    }

    pub fn finish(self) -> Report {
        let info = self.key.info();
        let any = |result| self.checks.iter().any(|check| check.result == result);
        Report {
            keyrig: env!("CARGO_PKG_VERSION"),
            model: info.model.clone(),
            firmware: info.firmware,
            nfc: info.nfc,
            emulated: self.key.is_emulated(),
            passed: any(Outcome::Passed)
                && !any(Outcome::Failed)
                && !self.cut
                && self.left.is_empty(),
            checks: self.checks,
            left: self.left,
        }
    }

    fn sort(&mut self, error: &Error) -> (Outcome, Option<String>) {
        let mut text = error.to_string();
        let outcome = match error {
            Error::NoInterface { .. } if self.key.info().nfc => {
                return (Outcome::Skipped, Some("the key is on an NFC reader".into()));
            }
            Error::Unsupported { .. }
            | Error::NoInterface { .. }
            | Error::SwitchedOff { .. }
            | Error::ResetBlocked { .. }
            | Error::ResetElsewhere { .. } => Outcome::Skipped,
            _ => Outcome::Failed,
        };
        self.cut |= matches!(error, Error::Unplugged { .. } | Error::WrongKey { .. });
        if let (Class::Missing, Some(help)) = (error.class(), error.help()) {
            text = format!("{text}; {help}");
        }
        (outcome, Some(self.anonymous(&text)))
    }

    /// A serial may stand in a key's name, its port, a reader's name and a system's message.
    fn anonymous(&self, text: &str) -> String {
        let text = (text.replace(&self.key.to_string(), "the key"))
            .replace(&self.key.port().to_string(), "its port");
        let chars: Vec<char> = text.chars().collect();
        let runs = chars.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
        runs.flat_map(|run| match run {
            ['0'..='9', _, _, _, _, ..] => &['N'],
            run => run,
        })
        .collect()
    }
}
