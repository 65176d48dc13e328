//! The library's public behaviour.
#![allow(clippy::unwrap_used, reason = "a helper that fails is a failed test")]

mod output;
mod table;
mod text;
mod workbook;
