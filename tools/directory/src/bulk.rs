//! Many writes that do not depend on each other.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{iter, thread};

use crate::plan::Step;
use crate::{Directory, Error};

impl Directory {
    /// Performs every step, in any order, and returns the answers in the order of the steps.
    ///
    /// The server works through a connection's writes one by one, so a long list is shared among
    /// several connections. One that cannot be opened is done without.
    pub(crate) fn perform_all(&self, steps: &[Step]) -> Vec<Result<(), Error>> {
        let next = AtomicUsize::new(0);
        let work = |directory: &Directory| {
            let lost = &AtomicBool::new(false);
            let take = || {
                let at = (!lost.load(Ordering::Relaxed))
                    .then(|| next.fetch_add(1, Ordering::Relaxed))?;
                Some((at, steps.get(at)?))
            };
            directory.pipeline(iter::from_fn(take).map(|(at, step)| async move {
                let answer = directory.perform(step).await;
                lost.fetch_or(
                    answer.as_ref().is_err_and(Error::is_disconnected),
                    Ordering::Relaxed,
                );
                (at, answer)
            }))
        };
        let wanted = (steps.len() / WORTH_A_LOGIN).min(MORE_CONNECTIONS);
        let more = if wanted > 0 && self.can_log_in_again() {
            wanted
        } else {
            0
        };
        let answered = thread::scope(|scope| {
            let help = || self.connector.connect().map(|other| work(&other));
            let others: Vec<_> = (0..more).map(|_| scope.spawn(help)).collect();
            let mut answered = work(self);
            for other in others {
                answered.extend(other.join().ok().and_then(Result::ok).unwrap_or_default());
            }
            answered
        });

        let unsent = |step: &Step| {
            Err(Error::Disconnected {
                action: step.what.clone(),
                cause: "it was closed".into(),
            })
        };
        let mut answers: Vec<_> = steps.iter().map(unsent).collect();
        for (at, answer) in answered {
            answers[at] = answer;
        }
        answers
    }
}

const MORE_CONNECTIONS: usize = 3;
/// The number of writes for which one more connection pays.
const WORTH_A_LOGIN: usize = 100;
