//! The operator's side of a run: codes that keys type, and the wish to stop.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use keyrig_device::{Match, Port, match_typed};
use keyrig_token::{Digits, Generator, Hash, Secret};

use super::lock;

/// Takes the operator's input to a run, from any thread.
///
/// All keys type on one keyboard, and a code tells which key it came from, so they can be touched
/// in any order.
#[derive(Debug, Default)]
pub struct Desk {
    state: Mutex<State>,
    changed: Condvar,
    stopping: Arc<AtomicBool>,
}

#[derive(Debug, Default)]
struct State {
    /// Each key that is to type, and its code once that has come.
    awaited: HashMap<Port, (Expected, Option<Match>)>,
}

impl Desk {
    /// Hands in a line from the keyboard. `false` if it is the code of no key that is to type one.
    pub fn typed(&self, line: &str) -> bool {
        let mut state = lock(&self.state);
        let mut matches = (state.awaited.values_mut())
            .filter_map(|(expected, answer)| Some((expected.find(line)?, answer)));
        // A code that two keys could have typed vouches for neither.
        let (Some((found, answer)), None) = (matches.next(), matches.next()) else {
            return false;
        };
        *answer = Some(found);
        self.changed.notify_all();
        true
    }

    /// Ends the run once the keys in hand are finished. No touch is waited for any longer.
    pub fn stop(&self) {
        let mut state = lock(&self.state);
        self.stopping.store(true, Ordering::Relaxed);
        state.awaited.retain(|_, (_, answer)| answer.is_some());
        self.changed.notify_all();
    }

    /// Whether [`Desk::stop`] was called.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    pub(super) fn stop_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.stopping)
    }

    /// Calls `ask`, then waits for the code. `None` if the run stops or the key goes first.
    pub(super) fn await_code(
        &self,
        port: &Port,
        expected: Expected,
        ask: impl FnOnce(),
    ) -> Option<Match> {
        lock(&self.state)
            .awaited
            .insert(port.clone(), (expected, None));
        ask();
        let pending = |state: &mut State| {
            !self.is_stopping() && matches!(state.awaited.get(port), Some((_, None)))
        };
        let woken = self.changed.wait_while(lock(&self.state), pending);
        let mut state = woken.unwrap_or_else(PoisonError::into_inner);
        state.awaited.remove(port)?.1
    }

    /// Gives up on the keys that are not `present` and have typed nothing.
    pub(super) fn keep(&self, present: impl Fn(&Port) -> bool) {
        let mut state = lock(&self.state);
        state
            .awaited
            .retain(|port, (_, answer)| answer.is_some() || present(port));
        self.changed.notify_all();
    }
}

/// The codes that a newly written slot may type.
#[derive(Debug)]
pub(super) struct Expected {
    pub seed: Secret,
    pub digits: Digits,
    pub counter: u64,
}

impl Expected {
    pub fn find(&self, typed: &str) -> Option<Match> {
        let generator = Generator::new(&self.seed, Hash::Sha1, self.digits);
        match_typed(&generator, typed, self.counter, WINDOW)
    }
}

/// Room for a key that starts one late, and for a few touches into the wrong window.
const WINDOW: u64 = 10;
