//! Batch jobs: roster, journal and workers.

mod job;

pub use job::{AuditEntry, Job, JobError, Journal, Passkey, Place, Row, RowState, Stored};
