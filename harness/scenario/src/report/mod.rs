//! How scenarios went: as data, as text, as JUnit XML and as a web page.

mod html;
mod junit;

use std::collections::BTreeMap;
use std::fmt;

use keyrig_events::Timeline;
use keyrig_token::printable;
use serde::Serialize;

pub use self::html::html;
pub use self::junit::junit;
use crate::Scenario;

/// How one scenario went.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The scenario's name.
    pub name: String,
    /// The verdict.
    pub status: Status,
    /// What the scenario shows.
    pub about: String,
    /// Its file.
    pub file: String,
    /// How long it took, with the start of its lab.
    pub seconds: f64,
    /// Why it is an error, or the versions and source of a known defect.
    pub message: Option<String>,
    /// The steps that were begun.
    pub steps: Vec<StepOutcome>,
    /// The name of its lab, if that was kept.
    pub lab: Option<String>,
    /// What the servers logged during the steps, by file name.
    #[serde(skip)]
    pub logs: BTreeMap<String, String>,
}

impl Outcome {
    /// The steps one below the other, each with its timeline if `timelines` or if it went wrong.
    pub fn details(&self, timelines: bool) -> String {
        let mut lines = Vec::new();
        for step in &self.steps {
            lines.push(format!("  line {}: {}", step.line, step.summary));
            if step.status == Status::Failed {
                lines.extend(
                    step.expected
                        .iter()
                        .map(|expected| format!("    expected: {expected}")),
                );
            }
            lines.extend(step.seen.iter().map(|seen| format!("    seen:     {seen}")));
            lines.extend(
                step.note
                    .iter()
                    .flat_map(|note| note.lines())
                    .map(|line| format!("    note:     {line}")),
            );
            if timelines || step.status.is_bad() {
                lines.extend(
                    step.timeline
                        .to_string()
                        .lines()
                        .map(|line| format!("    {line}")),
                );
            }
        }
        lines.extend(
            self.message
                .iter()
                .map(|message| format!("  {}: {message}", self.status)),
        );
        lines
            .iter()
            .map(|line| format!("{}\n", printable(line)))
            .collect()
    }

    pub(crate) fn new(scenario: &Scenario) -> Self {
        Self {
            name: scenario.name().into(),
            status: Status::Error,
            about: scenario.about().into(),
            file: scenario.origin().into(),
            seconds: 0.0,
            message: scenario
                .document
                .known
                .as_ref()
                .map(|known| format!("{} ({})", known.versions, known.source)),
            steps: Vec::new(),
            lab: None,
            logs: BTreeMap::new(),
        }
    }

    /// Takes the verdict of the worst step.
    pub(crate) fn judged(mut self) -> Self {
        self.status = self
            .steps
            .iter()
            .map(|step| step.status)
            .max()
            .unwrap_or(Status::Error);
        self.message = self
            .message
            .filter(|_| matches!(self.status, Status::Known | Status::Fixed));
        self
    }

    pub(crate) fn broken(self, cause: &dyn std::error::Error) -> Self {
        Self {
            status: Status::Error,
            message: Some(cause.to_string()),
            ..self
        }
    }
}

/// How one step went.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepOutcome {
    /// Its line in the file.
    pub line: usize,
    /// What it does.
    pub summary: String,
    /// The verdict.
    pub status: Status,
    /// What was checked, with the values of the file.
    pub expected: Option<String>,
    /// The same, with the values that were seen.
    pub seen: Option<String>,
    /// What the client said when the step failed, or the rate of a race.
    pub note: Option<String>,
    /// What the servers did.
    #[serde(skip)]
    pub timeline: Timeline,
}

impl StepOutcome {
    pub(crate) fn new(line: usize, summary: String) -> Self {
        Self {
            line,
            summary,
            status: Status::Error,
            expected: None,
            seen: None,
            note: None,
            timeline: Timeline::default(),
        }
    }
}

/// The verdict on a scenario or a step, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// All was as expected.
    Passed,
    /// A custom build no longer has a known defect.
    Fixed,
    /// Upstream fell short in just the way that it is known to.
    Known,
    /// Something was not as expected.
    Failed,
    /// The scenario could not be judged.
    Error,
}

impl Status {
    /// Whether it makes a run fail.
    pub fn is_bad(self) -> bool {
        self >= Self::Failed
    }

    /// Such as `7 passed, 1 known, 0 failed`.
    pub fn totals(outcomes: &[Outcome]) -> String {
        let counts = [
            Self::Passed,
            Self::Fixed,
            Self::Known,
            Self::Failed,
            Self::Error,
        ]
        .map(|status| {
            (
                status,
                outcomes
                    .iter()
                    .filter(|outcome| outcome.status == status)
                    .count(),
            )
        });
        let shown = counts
            .iter()
            .filter(|(status, count)| *count > 0 || matches!(status, Self::Passed | Self::Failed));
        shown
            .map(|(status, count)| format!("{count} {status}"))
            .collect::<Vec<_>>()
            .join(", ")
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// Text for XML or HTML, with its line breaks but no other control character.
fn markup(text: &str) -> String {
    let lines: Vec<_> = text
        .lines()
        .map(|line| quick_xml::escape::escape(printable(line)))
        .collect();
    lines
        .join("\n")
        .replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
