//! The operator's side of a run: codes that keys type, leave to use a key, and the wish to stop.

use std::collections::{HashMap, HashSet};
use std::mem;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use keyrig_device::Port;

use super::lock;
use crate::Expected;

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
    awaited: HashMap<Port, (Expected, Option<String>)>,
    /// The serials of the keys that are set aside until the operator types them.
    offered: HashSet<u32>,
    confirmed: HashSet<u32>,
    /// Those of `confirmed` that the run has yet to hear of.
    news: HashSet<u32>,
}

impl Desk {
    /// Hands in a line from the keyboard. `false` if it is neither the code of a key that is to
    /// type one, nor the serial of a key that was set aside as in use.
    pub fn typed(&self, line: &str) -> bool {
        let mut state = lock(&self.state);
        if let Some(serial) = line.trim().parse().ok().filter(|n| state.offered.remove(n)) {
            state.confirmed.insert(serial);
            return state.news.insert(serial);
        }
        let mut matches =
            (state.awaited.values_mut()).filter(|(expected, _)| expected.admits(line));
        // A code that two keys could have typed vouches for neither.
        let (Some((_, answer)), None) = (matches.next(), matches.next()) else {
            return false;
        };
        *answer = Some(line.into());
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

    pub(super) fn offer(&self, serial: u32) {
        lock(&self.state).offered.insert(serial);
    }

    pub(super) fn has_confirmed(&self, serial: u32) -> bool {
        lock(&self.state).confirmed.contains(&serial)
    }

    /// The serials that the operator has confirmed since the last call.
    pub(super) fn newly_confirmed(&self) -> HashSet<u32> {
        mem::take(&mut lock(&self.state).news)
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
    ) -> Option<String> {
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
