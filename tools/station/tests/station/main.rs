//! The station's library, through its public API.
#![allow(clippy::unwrap_used)]

mod batch;
mod handover;
mod integrity;
mod job;
mod others;
mod owners;
mod passkey;
mod profile;
mod pulled;
mod rig;
mod roster;
mod single;

use std::path::{Path, PathBuf};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fixtures")
}
