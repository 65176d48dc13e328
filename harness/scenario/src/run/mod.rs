//! Runs scenarios in labs.

mod baseline;
mod command;
mod compare;
mod directory;
mod keys;
mod login;
mod observe;
mod play;
mod radius;
mod realm;
mod reasons;
mod record;
mod session;
mod settings;
mod tokens;
mod tray;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::Instant;

use keyrig_harness::{Image, Lab, Service};
use keyrig_token::{Advice, Class};

use self::baseline::Baseline;
use self::keys::Keys;
pub use self::keys::{Hands, Hardware, Holder};
use self::play::{Play, Stage};
pub use self::session::{NextCode, Session};
pub(crate) use self::settings::settings;
use crate::format::{Context, Document};
use crate::report::file_name;
use crate::{Outcome, Scenario, Status};

type Versions = BTreeMap<String, String>;

/// Runs scenarios in labs of its own.
#[must_use]
pub struct Suite<'a> {
    image: &'a Image,
    jobs: NonZeroUsize,
    keep: bool,
    hardware: Option<&'a Hardware>,
    /// What the first lab said of the image.
    versions: OnceLock<Versions>,
}

impl<'a> Suite<'a> {
    /// A suite that runs one scenario at a time.
    pub fn new(image: &'a Image) -> Self {
        Self {
            image,
            jobs: NonZeroUsize::MIN,
            keep: false,
            hardware: None,
            versions: OnceLock::new(),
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
    pub fn run(
        &self,
        scenarios: &[Scenario],
        ended: &(dyn Fn(&Scenario, &Outcome) + Sync),
    ) -> Vec<Outcome> {
        let rounds = rounds(scenarios);
        let jobs = if self.hardware.is_some() {
            1
        } else {
            self.jobs.get().min(scenarios.len())
        };
        let mut order = Vec::from_iter(0..scenarios.len());
        if jobs > 1 {
            order.sort_by_cached_key(|&at| turn(at, &scenarios[at].document()));
        }
        let queue = Mutex::new(VecDeque::from(order));
        let work = |waits: bool| {
            let (mut spare, mut outcomes) = (None, Vec::new());
            let take = if waits {
                VecDeque::pop_back
            } else {
                VecDeque::pop_front
            };
            let next = || take(&mut queue.lock().unwrap_or_else(PoisonError::into_inner));
            while let Some(at) = next() {
                let mut outcome = self.one(&scenarios[at], &mut spare);
                outcome.round = rounds[at];
                ended(&scenarios[at], &outcome);
                outcomes.push((at, outcome));
            }
            outcomes
        };
        let mut outcomes: Vec<_> = thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs)
                .map(|job| scope.spawn(move || work(job % 4 == 1)))
                .collect();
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
    fn one(&self, scenario: &Scenario, spare: &mut Option<Running>) -> Outcome {
        let (started, document) = (Instant::now(), scenario.document());
        let restored =
            (spare.take()).filter(|used| used.baseline.restore(&used.lab).unwrap_or(false));
        let is_reused = restored.is_some();
        let mut outcome = match restored.map_or_else(|| self.start(), Ok) {
            Ok(running) => {
                // No other process could go on with a physical key.
                let kept = (self.keep && self.hardware.is_none())
                    .then(|| scenario.document_within(Context::default()).ok()?.live)
                    .flatten();
                let stage = Stage {
                    lab: &running.lab,
                    image: self.image,
                    versions: &running.versions,
                    keys: Keys {
                        hardware: self.hardware,
                        holders: &[],
                    },
                    keeps: kept.as_ref().map(|live| &live.merged),
                };
                let mut outcome = Play::run(scenario, &document, stage);
                if self.keep {
                    outcome.lab = Some(running.lab.name().to_owned());
                } else if outcome.status != Status::Error && Baseline::can_undo(&document) {
                    *spare = Some(running);
                }
                outcome
            }
            Err(error) => Outcome::new(scenario, &document, self.image).broken(&error),
        };
        // A set-up that fails in a used lab may be the fault of what ran there before.
        if is_reused && outcome.status == Status::Error && outcome.steps.is_empty() {
            outcome = self.one(scenario, spare);
        }
        outcome.seconds = started.elapsed().as_secs_f64();
        outcome
    }

    fn start(&self) -> Result<Running, keyrig_harness::Error> {
        let lab = match self.keep {
            true => Lab::up(
                self.image,
                &format!(
                    "kept-{:08x}",
                    u32::from_le_bytes(keyrig_token::random_bytes())
                ),
            )?,
            false => Lab::start_without_ports(self.image)?,
        };
        let known = self.versions.get().cloned();
        let versions = known.map_or_else(|| lab.versions(), Ok)?;
        Ok(Running {
            baseline: Baseline::of(&lab)?,
            versions: self.versions.get_or_init(|| versions).clone(),
            lab,
        })
    }
}

struct Running {
    lab: Lab,
    baseline: Baseline,
    versions: Versions,
}

/// A scenario's place in the queue of several labs.
///
/// Those that mostly wait for timeouts are at the back, where one worker in four takes them, longest
/// first, while the others keep the CPUs busy. Those that use up a lab are at the front, so that the
/// rest find warm ones. Neighbours in the list are alike, so they are spread out.
fn turn(at: usize, document: &Document) -> impl Ord + use<> {
    let long_wait = Some(document.waiting_time()).filter(|time| time.as_secs() >= 3);
    (long_wait, Baseline::can_undo(document), at.reverse_bits())
}

/// Numbers the scenarios that share a name, or a folder for their logs.
fn rounds(scenarios: &[Scenario]) -> Vec<Option<usize>> {
    let mut counts = HashMap::<String, usize>::new();
    let mut count = |scenario: &Scenario| {
        let count = counts.entry(file_name(scenario.name())).or_default();
        *count += 1;
        *count
    };
    let numbers: Vec<_> = scenarios.iter().map(&mut count).collect();
    let numbered = scenarios.iter().zip(numbers);
    numbered
        .map(|(scenario, number)| (counts[&file_name(scenario.name())] > 1).then_some(number))
        .collect()
}

/// Runs a scenario in `lab`, where `holders` are users already and hold registered keys.
///
/// A holder's key stands for the scenario's first `hotp-slot` token of that user. The lab is
/// left as the scenario leaves it.
pub fn run_with_keys(scenario: &Scenario, lab: &Lab, image: &Image, holders: &[Holder]) -> Outcome {
    let (started, document) = (Instant::now(), scenario.document());
    let keys = Keys {
        hardware: None,
        holders,
    };
    let mut outcome = match &lab.versions() {
        Ok(versions) => Play::run(
            scenario,
            &document,
            Stage {
                lab,
                image,
                versions,
                keys,
                keeps: None,
            },
        ),
        Err(error) => Outcome::new(scenario, &document, image).broken(error),
    };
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
    #[error(transparent)]
    File(#[from] keyrig_files::ReadError),
    #[error("what the lab keeps of earlier steps is damaged: {0}")]
    NotKept(serde_json::Error),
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
    #[error("the lab's {0} died unasked, so the step proves nothing")]
    Died(Service),
    #[error("the command did not get as far as a verdict, and ended with status {status}: {said}")]
    NoVerdict { status: i32, said: String },
    #[error("there is no entry {0}; if that is the point, expect reason = \"unknown\"")]
    NoEntry(String),
    #[error("{dn} has no attribute {name}, so the step proves nothing")]
    NoAttribute { name: String, dn: String },
    #[error("the directory has the token {0} before its import; give it registered = false")]
    AlreadyImported(String),
    #[error(
        "/etc/pam.d/{0} is the scenario's own, so `stack`, `options` and `authtok` cannot apply"
    )]
    OwnPamFile(String),
    #[error(
        "no login read /etc/pam.d/{0}; name it as the step's `service`, or include it from there"
    )]
    UnreadPamFile(String),
    #[error("PAM could not read its stack, so the step proves nothing: {0}")]
    UnreadPamLine(String),
    #[error("there is no group {group}, which {user} is to be in")]
    NoGroup { group: String, user: String },
    #[error("the login timed out, and FreeRADIUS's refusal was never read")]
    ReplyUnread,
}

impl Advice for Trouble {
    fn class(&self) -> Class {
        self.inner().map_or(Class::Failed, Advice::class)
    }

    fn help(&self) -> Option<String> {
        self.inner()?.help()
    }
}

impl Trouble {
    fn inner(&self) -> Option<&dyn Advice> {
        match self {
            Self::Lab(error) => Some(error),
            Self::Key(error) => Some(error),
            Self::Tray(error) => Some(error),
            _ => None,
        }
    }
}
