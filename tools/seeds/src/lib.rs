//! Seed files in and out: PSKC, CSV and otpauth.
//!
//! ```
//! use keyrig_seeds::{OutputFile, Protection, PskcWriter};
//! use keyrig_token::{Digits, Secret, Token};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("keys.pskc");
//! let mut token = Token::hotp(Secret::random(20), Digits::SIX, 0);
//! token.id = Some("1234567:2".into());
//!
//! let protection = Protection::Key(Secret::random(16));
//! let mut writer = PskcWriter::new(OutputFile::create(&path)?, &protection)?;
//! writer.write(&token)?;
//! writer.finish()?.commit()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod options;
mod output;
mod pskc;
pub mod table;
mod text;
mod write;

pub use options::{Format, ReadOptions};
pub use output::{OutputError, OutputFile};
pub use pskc::{Protection, PskcWriter};
pub use write::WriteError;
