//! One write.
//!
//! 389 Directory Server ignores the assertion control. What it does offer is that one MODIFY is
//! atomic: removing a value that is gone, or adding one that is there, fails the whole write.

use keyrig_token::Secret;

use super::Dn;

#[derive(Clone, Debug)]
pub(crate) struct Step {
    /// What it does, for people. No secret is in it.
    pub what: String,
    pub dn: Dn,
    pub operation: Operation,
}

impl Step {
    pub fn new(what: String, dn: Dn, operation: Operation) -> Self {
        Self {
            what,
            dn,
            operation,
        }
    }
}

/// Every value is held as a secret, since some are.
#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Add(Vec<(&'static str, Vec<Secret>)>),
    Modify(Vec<(Modification, &'static str, Vec<Secret>)>),
    Delete,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Modification {
    Add,
    Remove,
    Replace,
}

pub(crate) fn values(texts: impl IntoIterator<Item: ToString>) -> Vec<Secret> {
    let value = |text: String| Secret::new(text.into_bytes());
    (texts.into_iter().map(|text| value(text.to_string()))).collect()
}
