//! The station's library, through its public API.
#![allow(clippy::unwrap_used)]

mod batch;
mod handover;
mod job;
mod owners;
mod passkey;
mod profile;
mod rig;
mod roster;

use std::path::{Path, PathBuf};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures")
}
