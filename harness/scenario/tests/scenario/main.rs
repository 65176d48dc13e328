//! The file format, and what holds for the built-in scenarios as a whole.

mod catalogue;
mod format;
