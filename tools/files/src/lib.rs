//! What every reader and writer of files shares: bytes to text, size limits, tables, and output
//! files that may hold secrets.

mod input;
mod output;
mod read;
pub mod table;
mod text;

pub use encoding_rs::Encoding;
pub use input::{Input, InputError};
pub use output::{JOB_APPLICATION_ID, OutputError, OutputFile, is_job};
pub use read::{Peeked, ReadError, read_bytes, read_text};
pub use text::{NotText, decoded, passphrase_flaw, text};
