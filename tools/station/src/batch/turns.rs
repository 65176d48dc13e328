//! Keys are inspected side by side, yet take their rows in the order in which they were found.

use std::collections::BTreeSet;
use std::sync::{Condvar, Mutex, PoisonError};

use super::lock;

#[derive(Default)]
pub(super) struct Turns {
    open: Mutex<BTreeSet<u64>>,
    changed: Condvar,
}

impl Turns {
    /// The turn after all that are still open.
    pub fn next(&self) -> Turn<'_> {
        let mut open = lock(&self.open);
        let number = open.last().map_or(0, |last| last + 1);
        open.insert(number);
        Turn {
            turns: self,
            number,
        }
    }
}

/// A place in the queue, which is given up when dropped.
pub(super) struct Turn<'a> {
    turns: &'a Turns,
    number: u64,
}

impl Turn<'_> {
    /// Runs `work` once every earlier turn is over.
    pub fn take<T>(self, work: impl FnOnce() -> T) -> T {
        let early = |open: &mut BTreeSet<u64>| open.first() != Some(&self.number);
        let woken = self.turns.changed.wait_while(lock(&self.turns.open), early);
        drop(woken.unwrap_or_else(PoisonError::into_inner));
        work()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        lock(&self.turns.open).remove(&self.number);
        self.turns.changed.notify_all();
    }
}
