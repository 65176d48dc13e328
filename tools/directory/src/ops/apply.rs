//! Carrying out a plan: write, read back, and plan again until nothing is left to do.

use std::collections::{HashSet, VecDeque};

use super::plan::{Task, distinct};
use super::{Directory, Plan};
use crate::Error;
use crate::ldap::{Dn, Step};
use crate::model::{Census, Script, Subject, Watched};

/// What came of a plan.
#[derive(Debug, Default)]
pub struct Applied {
    /// The writes that were made. They differ from the planned ones if somebody else wrote meanwhile.
    pub changes: Vec<String>,
    /// What they mean for the users' logins.
    pub warnings: Vec<String>,
    /// For each part that was skipped or failed, why.
    pub failures: Vec<Error>,
    /// For each task, the entries that were written and how it ended.
    pub(super) tasks: Vec<(Vec<Dn>, Option<Error>)>,
}

impl Directory {
    /// Carries out `plan`, and fails if any part of it does.
    pub fn apply(&self, plan: &Plan) -> Result<Applied, Error> {
        let applied = self.apply_each(plan, &mut |_, _| {});
        applied.failures.first().cloned().map_or(Ok(applied), Err)
    }

    /// Carries out each part of `plan`; one that fails does not stop the others. `progress` is
    /// told how many of how many writes have been made.
    pub fn apply_each(&self, plan: &Plan, progress: &mut dyn FnMut(usize, usize)) -> Applied {
        let mut runs = Vec::from_iter(plan.tasks.iter().map(Run::new));
        let total = plan.steps().count();
        if runs.len() > 1 && total >= MANY_WRITES && self.can_log_in_again() {
            self.server.widen(total);
        }
        let mut made = 0;
        for round in 1..=MAX_ROUNDS {
            self.write(&mut runs, &mut |more| {
                made += more;
                progress(made.min(total), total);
            });
            let mut open = Vec::from_iter(runs.iter_mut().filter(|run| run.next != Next::Nothing));
            let subjects = Vec::from_iter(open.iter().flat_map(|run| run.subjects()));
            if open.is_empty() {
                break;
            }
            match self.census(&Vec::from_iter(&subjects)) {
                Ok(census) => open.iter_mut().for_each(|run| run.plan_again(&census)),
                Err(error) => open.iter_mut().for_each(|run| run.fail(error.clone())),
            }
            if round == MAX_ROUNDS {
                for run in open {
                    if let Some((step, _)) = run.queue.front() {
                        run.fail(Error::Changed {
                            action: step.what.clone(),
                        });
                    }
                }
            }
        }

        let mut applied = Applied::default();
        let mut lost = false;
        for run in runs {
            applied
                .changes
                .extend(run.made.iter().map(|(what, _)| what.clone()));
            let left = [run.refused, run.left].concat();
            let error = run.error.map(|cause| match left.is_empty() {
                true => cause,
                false => Error::Unfinished {
                    cause: cause.into(),
                    left,
                },
            });
            match &error {
                None => applied.warnings.extend(run.warnings),
                // One lost connection is told once.
                Some(error) if error.is_disconnected() && std::mem::replace(&mut lost, true) => {}
                Some(error) => applied.failures.push(error.clone()),
            }
            applied
                .tasks
                .push((run.made.into_iter().map(|(_, dn)| dn).collect(), error));
        }
        applied.warnings = distinct(applied.warnings.iter().chain(&plan.notes));
        applied
    }

    /// Makes each run's writes in their order. Different runs' writes travel together, a batch of
    /// users at a time, so that a cut leaves few of them half done.
    fn write(&self, runs: &mut [Run<'_>], progress: &mut dyn FnMut(usize)) {
        let mut busy = Vec::from_iter(runs.iter_mut().filter(|run| !run.queue.is_empty()));
        for batch in busy.chunks_mut(BATCH) {
            loop {
                let mut wave = Vec::from_iter(batch.iter_mut().filter(|run| !run.queue.is_empty()));
                if wave.is_empty() {
                    break;
                }
                let answers = self
                    .server
                    .perform(&Vec::from_iter(wave.iter().map(|run| &run.queue[0].0)));
                progress(answers.iter().filter(|answer| answer.is_ok()).count());
                wave.iter_mut()
                    .zip(answers)
                    .for_each(|(run, answer)| run.answered(answer));
            }
        }
    }
}

/// A task as it is being carried out.
struct Run<'a> {
    task: &'a Task,
    /// The writes still to make, each with its key.
    queue: VecDeque<(Step, String)>,
    next: Next,
    rechecking: bool,
    revokes: bool,
    watched: Vec<Watched>,
    denied: HashSet<String>,
    made: Vec<(String, Dn)>,
    warnings: Vec<String>,
    /// The writes that were denied after the first, and those that are not safe without them.
    refused: Vec<String>,
    left: Vec<String>,
    error: Option<Error>,
}

/// What follows once a run's queue is empty.
#[derive(Clone, Copy, PartialEq)]
enum Next {
    Nothing,
    /// The same request, on what is there now. A revocation ends only when that asks for no write.
    Request,
    /// A look at whether the users are still guarded.
    Recheck,
}

impl<'a> Run<'a> {
    fn new(task: &'a Task) -> Self {
        let mut run = Self {
            task,
            queue: VecDeque::new(),
            next: Next::Nothing,
            rechecking: false,
            revokes: false,
            watched: Vec::new(),
            denied: HashSet::new(),
            made: Vec::new(),
            warnings: Vec::new(),
            refused: Vec::new(),
            left: Vec::new(),
            error: None,
        };
        match &task.script {
            Ok(script) => run.start(script),
            Err(error) => run.error = Some(error.clone()),
        }
        run
    }

    fn start(&mut self, script: &Script) {
        self.enqueue(script);
        self.revokes = script.revokes;
        self.left.clone_from(&script.left);
        // What an earlier round said of writes that were not made no longer holds.
        if self.made.is_empty() {
            self.warnings.clear();
        }
        self.warnings.extend(script.warnings.iter().cloned());
        if !script.watched.is_empty() {
            self.watched.clone_from(&script.watched);
        }
        self.next = match () {
            () if self.queue.is_empty() && (self.revokes || self.made.is_empty()) => Next::Nothing,
            () if self.revokes && self.task.request.is_some() => Next::Request,
            () if self.watched.is_empty() => Next::Nothing,
            () => Next::Recheck,
        };
    }

    fn enqueue(&mut self, script: &Script) {
        let writes = script.writes.iter();
        self.queue
            .extend(writes.map(|write| (write.step.clone(), write.key.clone())));
    }

    fn answered(&mut self, answer: Result<(), Error>) {
        let Some((step, key)) = self.queue.pop_front() else {
            return;
        };
        match answer {
            Ok(()) => self.made.push((step.what, step.dn)),
            Err(error) if error.is_crossed() => {
                // The rest of the queue was planned on what is no longer there.
                self.queue.clear();
                match self.task.request {
                    _ if self.rechecking => {}
                    Some(_) => self.next = Next::Request,
                    None => self.fail(Error::Changed { action: step.what }),
                }
            }
            Err(error) if self.revokes && !error.is_disconnected() => {
                self.queue.clear();
                self.denied.insert(key);
                match self.error {
                    Some(_) => self.refused.push(step.what),
                    None => self.error = Some(error),
                }
            }
            Err(error) => self.fail(error),
        }
    }

    fn fail(&mut self, error: Error) {
        self.queue.clear();
        self.error.get_or_insert(error);
        self.next = Next::Nothing;
    }

    fn subjects(&self) -> Vec<Subject> {
        let watched = self
            .watched
            .iter()
            .map(|watched| Subject::user(&watched.user));
        watched.chain([self.task.subject.clone()]).collect()
    }

    fn plan_again(&mut self, census: &Census) {
        if let (Next::Request, Some(request)) = (self.next, &self.task.request) {
            let mut change = Directory::change(census, &self.task.subject);
            change.denied.clone_from(&self.denied);
            match request(&mut change).and_then(|()| change.finish()) {
                Ok(script) => {
                    self.start(&script);
                    if !self.queue.is_empty() || self.next == Next::Nothing {
                        return;
                    }
                }
                Err(error) if self.made.is_empty() => return self.fail(error),
                Err(error) => self.error = Some(error),
            }
        }
        self.rechecking = true;
        for watched in self
            .watched
            .clone()
            .iter()
            .filter(|w| census.user(&w.user).is_some())
        {
            let mut change = Directory::change(census, &Subject::user(&watched.user));
            match change.recheck(watched).and_then(|()| change.finish()) {
                Ok(script) => {
                    self.enqueue(&script);
                    self.warnings.extend(script.warnings);
                }
                Err(error) => return self.fail(error),
            }
        }
        self.next = if self.queue.is_empty() {
            Next::Nothing
        } else {
            Next::Recheck
        };
    }
}

/// A revocation takes one round for each write that is denied.
const MAX_ROUNDS: usize = 12;
const BATCH: usize = 250;
const MANY_WRITES: usize = 100;
