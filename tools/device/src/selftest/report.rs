//! What a test found, with nothing that tells one key from another of its model.

use std::fmt;

use serde::Serialize;

use crate::{Firmware, Interface};

/// The result of a whole test.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// keyrig's version.
    pub keyrig: &'static str,
    /// The product's name.
    pub model: String,
    /// The firmware's version.
    pub firmware: Firmware,
    /// Whether the key was on an NFC reader.
    pub nfc: bool,
    /// Whether the key was emulated, so that this says nothing of hardware.
    pub emulated: bool,
    /// Whether the test ran to its end, with no failure, and left nothing behind.
    pub passed: bool,
    /// Every check, in order.
    pub checks: Vec<Check>,
    /// What could not be cleaned up, each with its remedy.
    pub left: Vec<String>,
}

/// One thing that was tried, or was not.
#[derive(Clone, Debug, Serialize)]
pub struct Check {
    /// The part of the key, such as `OATH`.
    pub application: &'static str,
    /// The way in, if the check is about one.
    pub interface: Option<Interface>,
    /// What was tried.
    pub name: String,
    /// How it ended.
    pub result: Outcome,
    /// Why it failed or was skipped, or what else it showed.
    pub detail: Option<String>,
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The key did what keyrig expects.
    Passed,
    /// It did not, or could not be reached.
    Failed,
    /// It was not tried.
    Skipped,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Passed => "passed",
            Self::Failed => "FAILED",
            Self::Skipped => "skipped",
        })
    }
}
