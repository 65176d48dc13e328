//! The key's side of the wire: emulated YubiKeys in a tray.
//!
//! A [`Tray`] is a directory of keys that outlive any one process. A [`Key`] is a connection to one
//! of them, with the three entries that a real key has: 8-byte feature reports, 64-byte CTAPHID
//! packets and APDUs. No protocol code here is shared with the host's side, so each checks the other.
//!
//! ```
//! use keyrig_emulator::{Model, Tray};
//!
//! # let dir = tempfile::tempdir()?;
//! let tray = Tray::create(dir.path().join("tray"), Model::Yk5, 20_000_001, 3)?;
//! let status = tray.connect(20_000_002)?.get_feature()?;
//! assert_eq!(status[1..4], [5, 7, 1]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod card;
mod error;
mod fault;
mod fido;
mod key;
mod management;
mod model;
mod oath;
mod otp;
#[cfg(target_os = "linux")]
mod run;
mod state;
mod store;
mod tlv;
mod tray;

pub use error::Error;
pub use fault::Fault;
pub use fido::{ATTESTATION_INTERMEDIATES, ATTESTATION_ROOT};
pub use key::Key;
pub use model::{Interface, Model};
pub use otp::Layout;
#[cfg(target_os = "linux")]
pub use run::run_helper;
pub use tray::{Insertion, Tray};
