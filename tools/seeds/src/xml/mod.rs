//! XML as a stream of small trees, within limits.

mod stream;
mod tree;

pub(crate) use stream::{Step, Stream, declared_encoding, has_root};
pub(crate) use tree::Node;

/// The longest text or tag, in bytes.
pub(crate) const MAX_FIELD: usize = 64 * 1024;
/// The most that one child of the root may hold, in bytes.
pub(crate) const MAX_PACKAGE: usize = 1024 * 1024;
pub(crate) const MAX_DEPTH: usize = 32;
pub(crate) const MAX_ATTRIBUTES: usize = 64;
