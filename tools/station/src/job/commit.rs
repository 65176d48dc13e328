//! Writes that arrive together share one synced commit. None returns before it is on disk.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rusqlite::Connection;

use super::{Fault, Journal};

#[derive(Default)]
pub(super) struct Commits {
    /// The writers that are waiting for the connection. The last of them commits for all.
    queued: AtomicUsize,
    /// How the open transaction ends, once it has. Only the connection's holder replaces it.
    verdict: Mutex<Arc<OnceLock<Result<(), Fault>>>>,
}

impl Commits {
    /// Makes all of the changes of `work` durable, or none.
    pub fn write<T>(
        &self,
        journal: &Journal,
        work: impl FnOnce(&Connection) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        self.queued.fetch_add(1, Ordering::SeqCst);
        let mut store = journal.lock();
        self.queued.fetch_sub(1, Ordering::SeqCst);
        let verdict = {
            let mut verdict = self.verdict.lock().unwrap_or_else(PoisonError::into_inner);
            if store.db.is_autocommit() {
                // After an I/O error SQLite may have rolled back by itself, under someone's read.
                verdict
                    .get_or_init(|| Err(Fault::Storage("the transaction was rolled back".into())));
                store.begin()?;
                *verdict = Arc::default();
            }
            Arc::clone(&verdict)
        };

        let result = panic::catch_unwind(AssertUnwindSafe(|| work(&store.db)));
        // One writer's failure fails all that share its transaction.
        let ending = match &result {
            Ok(Ok(_)) if self.queued.load(Ordering::SeqCst) > 0 => None,
            Ok(Ok(_)) => Some(store.commit()),
            Ok(Err(fault)) => Some(Err(fault.clone())),
            Err(_) => Some(Err(Fault::Storage("another worker panicked".into()))),
        };
        if let Some(ending) = ending {
            store.abandon();
            verdict.get_or_init(|| ending);
        }
        drop(store);

        let value = result.unwrap_or_else(|payload| panic::resume_unwind(payload))?;
        verdict.wait().clone()?;
        Ok(value)
    }
}
