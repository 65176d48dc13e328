//! Batch jobs: roster, journal and workers.
//!
//! A [`Roster`] says who gets a key, and a [`Profile`] what each key gets. A [`Batch`] runs them on
//! the keys of a bus, and stores every secret in a [`Job`] before a key gets it. Its example goes
//! from a roster to a PSKC file.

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
pub use roster::{Owner, Owners, Remarks, Roster, RosterEntry, RosterError, RowFault};
