//! PSKC, the Portable Symmetric Key Container of RFC 6030.

mod seal;
mod writer;

pub use seal::Protection;
pub use writer::PskcWriter;

/// The longest text of one element or attribute, in bytes.
const MAX_FIELD: usize = 64 * 1024;
