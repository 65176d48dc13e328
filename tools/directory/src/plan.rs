//! Changes that have been worked out, and not yet made.

use keyrig_token::Secret;

use crate::dn::Dn;
use crate::{Directory, Error};

/// The writes that make one change, in an order that is safe to stop at any point.
#[derive(Debug, Default)]
#[must_use = "a plan changes nothing until it is applied"]
pub struct Plan {
    pub(crate) steps: Vec<Step>,
    pub(crate) warnings: Vec<String>,
    /// The users whom the password alone must not let in afterwards.
    pub(crate) protected: Vec<Dn>,
}

impl Plan {
    /// What each write does, such as `disable token 1234567-a`. No secret is among it.
    pub fn steps(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().map(|step| step.what.as_str())
    }

    /// What the change means for the users' logins.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Whether the directory is already as asked.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub(crate) fn of(steps: impl IntoIterator<Item = Step>) -> Self {
        Self {
            steps: steps.into_iter().collect(),
            ..Self::default()
        }
    }

    pub(crate) fn append(&mut self, later: Self) {
        self.steps.extend(later.steps);
        self.warnings.extend(later.warnings);
        self.protected.extend(later.protected);
    }
}

impl Directory {
    /// Carries out `plan`, and stops at the first write that fails.
    pub fn apply(&self, plan: &Plan) -> Result<(), Error> {
        for step in &plan.steps {
            self.wait(self.perform(step))?;
        }
        // Two people may each have taken away what the other's plan took to remain.
        for user in &plan.protected {
            for step in &self.plan_missing_guard(user)?.steps {
                self.wait(self.perform(step))?;
            }
        }
        Ok(())
    }
}

/// One write.
#[derive(Debug)]
pub(crate) struct Step {
    pub what: String,
    pub dn: Dn,
    pub operation: Operation,
    pub phase: Phase,
}

impl Step {
    pub fn new(what: String, dn: Dn, operation: Operation) -> Self {
        let phase = Phase::Switch;
        Self {
            what,
            dn,
            operation,
            phase,
        }
    }
}

/// When a write is safe. One more active token never lets the password in, so those come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Give,
    Switch,
    Take,
}

/// Every value is held as a secret, since some are.
#[derive(Debug)]
pub(crate) enum Operation {
    Add(Vec<(&'static str, Vec<Secret>)>),
    Modify(Vec<(Change, &'static str, Vec<Secret>)>),
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Change {
    Add,
    Remove,
    Replace,
}

pub(crate) fn values(texts: impl IntoIterator<Item: ToString>) -> Vec<Secret> {
    let value = |text: String| Secret::new(text.into_bytes());
    (texts.into_iter().map(|text| value(text.to_string()))).collect()
}
