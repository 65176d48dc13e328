//! Runs scenarios in labs.

mod baseline;
mod compare;
mod keys;
mod login;
mod play;
mod realm;
mod tokens;

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use keyrig_harness::{Image, Lab};

use self::baseline::Baseline;
use self::keys::Keys;
pub use self::keys::{Hands, Hardware, Holder};
use self::play::Play;
use crate::{Outcome, Scenario, Status};

/// Runs scenarios in labs of its own.
#[must_use]
pub struct Suite<'a> {
    image: &'a Image,
    jobs: NonZeroUsize,
    keep: bool,
    hardware: Option<&'a Hardware>,
}

impl<'a> Suite<'a> {
    /// A suite that runs one scenario at a time.
    pub fn new(image: &'a Image) -> Self {
        Self {
            image,
            jobs: NonZeroUsize::MIN,
            keep: false,
            hardware: None,
        }
    }

    /// Runs that many labs side by side.
    pub fn jobs(self, jobs: NonZeroUsize) -> Self {
        Self { jobs, ..self }
    }

    /// Leaves each scenario's lab running, as the scenario left it. [`Outcome::lab`] names it.
    pub fn keep(self, keep: bool) -> Self {
        Self { keep, ..self }
    }

    /// Uses a physical key in place of each scenario's first emulated one, one scenario at a time.
    pub fn hardware(self, hardware: &'a Hardware) -> Self {
        Self {
            hardware: Some(hardware),
            ..self
        }
    }

    /// Runs all, tells `ended` of each as it ends, and returns the outcomes in the given order.
    pub fn run(&self, scenarios: &[Scenario], ended: &(dyn Fn(&Outcome) + Sync)) -> Vec<Outcome> {
        let next = AtomicUsize::new(0);
        let work = || {
            let mut spare = None;
            let mut outcomes = Vec::new();
            loop {
                let at = next.fetch_add(1, Ordering::Relaxed);
                let Some(scenario) = scenarios.get(at) else {
                    return outcomes;
                };
                let outcome = self.one(scenario, &mut spare);
                ended(&outcome);
                outcomes.push((at, outcome));
            }
        };
        let jobs = if self.hardware.is_some() {
            1
        } else {
            self.jobs.get().min(scenarios.len())
        };
        let mut outcomes: Vec<_> = thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .flat_map(|worker| {
                    worker
                        .join()
                        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                })
                .collect()
        });
        outcomes.sort_by_key(|(at, _)| *at);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    /// Runs in the `spare` lab if that can be brought back to its first state, or else in a new one.
    fn one(&self, scenario: &Scenario, spare: &mut Option<(Lab, Baseline)>) -> Outcome {
        let started = Instant::now();
        let restored = spare
            .take()
            .filter(|(lab, baseline)| baseline.restore(lab).unwrap_or(false));
        let mut outcome = match restored.map_or_else(|| self.start(), Ok) {
            Ok((lab, baseline)) => {
                let keys = Keys {
                    hardware: self.hardware,
                    holders: &[],
                };
                let mut outcome = Play::run(scenario, &lab, self.image, keys);
                if self.keep {
                    outcome.lab = Some(lab.name().to_owned());
                } else if outcome.status != Status::Error && Baseline::can_undo(scenario) {
                    *spare = Some((lab, baseline));
                }
                outcome
            }
            Err(error) => Outcome::new(scenario).broken(&error),
        };
        outcome.seconds = started.elapsed().as_secs_f64();
        outcome
    }

    fn start(&self) -> Result<(Lab, Baseline), keyrig_harness::Error> {
        let lab = match self.keep {
            true => Lab::up(
                self.image,
                &format!(
                    "kept-{:08x}",
                    u32::from_le_bytes(keyrig_token::random_bytes())
                ),
            )?,
            false => Lab::start_from(self.image)?,
        };
        Baseline::of(&lab).map(|baseline| (lab, baseline))
    }
}

/// Runs a scenario in `lab`, where `holders` are users already and hold registered keys.
///
/// A holder's key stands for the scenario's first `hotp-slot` token of that user. The lab is
/// left as the scenario leaves it.
pub fn run_with_keys(scenario: &Scenario, lab: &Lab, image: &Image, holders: &[Holder]) -> Outcome {
    let started = Instant::now();
    let mut outcome = Play::run(
        scenario,
        lab,
        image,
        Keys {
            hardware: None,
            holders,
        },
    );
    outcome.seconds = started.elapsed().as_secs_f64();
    outcome
}

/// Why a scenario could not be judged.
#[derive(Debug, thiserror::Error)]
enum Trouble {
    #[error(transparent)]
    Lab(#[from] keyrig_harness::Error),
    #[error(transparent)]
    Key(#[from] keyrig_device::Error),
    #[error(transparent)]
    Tray(#[from] keyrig_emulator::Error),
    #[error(transparent)]
    Seeds(#[from] keyrig_seeds::WriteError),
    #[error("cannot make a tray for the scenario's keys: {0}")]
    Folder(#[from] std::io::Error),
    #[error("the key typed no code")]
    NoCode,
    #[error("the token {0} cannot do that")]
    WrongToken(String),
    #[error("no earlier login left a ticket")]
    NoTicket,
    #[error("the command printed no otpauth URI")]
    NoUri,
    #[error("{{{0}}} stands for nothing in this scenario")]
    Placeholder(String),
    #[error("the login was refused as {reason}, so it proves nothing: {said}")]
    Unjudged {
        reason: keyrig_harness::Refusal,
        said: String,
    },
    #[error("no message met the fault `{0}`, so the scenario did not test it")]
    UnusedFault(keyrig_harness::Fault),
}
