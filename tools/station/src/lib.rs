//! Batch jobs: roster, journal and workers.

mod batch;
mod job;
mod profile;
mod recycle;
mod roster;
mod sheets;

pub use batch::{Batch, BatchError, Desk, KeyProgress, Report, Step, Totals};
pub use job::{
    AuditEntry, HandoverError, Job, JobError, Journal, LooseEnds, Passkey, Place, Row, RowState,
    Stored,
};
pub use profile::{Method, Profile, ProfileError};
pub use recycle::{Holdings, RecycleError, Request};
pub use roster::{Roster, RosterEntry, RosterError, RowFault};
