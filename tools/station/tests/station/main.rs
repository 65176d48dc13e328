//! The station's library, through its public API.
#![allow(clippy::unwrap_used)]

mod job;
