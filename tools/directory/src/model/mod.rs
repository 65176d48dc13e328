//! What may happen to an account. Nothing here does I/O or reads a clock.
//!
//! A [`Census`] holds entries as they were read. From it a [`Change`] is made for a few accounts;
//! a command edits its `after`, and [`Change::finish`] returns the writes, with the guards that
//! they need and in an order that is safe to stop at any point.

mod access;
mod accounts;
pub(crate) mod bars;
mod census;
mod change;
mod consequences;
mod guard;
pub(crate) mod handover;
mod heal;
pub(crate) mod history;
pub(crate) mod import;
pub(crate) mod inventory;
pub(crate) mod lost;
pub(crate) mod manage;
mod mark;
mod operator;
mod order;
pub(crate) mod passkey;
pub(crate) mod policy;
pub(crate) mod repair;
pub(crate) mod report;
pub(crate) mod revoke;
mod sets;
pub(crate) mod token;
mod types;
mod undo;
pub(crate) mod user;
pub(crate) mod why;

pub use self::access::{Access, Bind};
#[cfg(test)]
pub(crate) use self::access::{Doors, Level, Logins, Release};
pub(crate) use self::accounts::{Accounts, Realm};
pub(crate) use self::census::{Census, Roll, Subject};
pub use self::change::Fallback;
pub(crate) use self::change::{Change, Script, Watched, Write};
pub(crate) use self::token::TokenEntry;
pub use self::types::AuthType;
pub(crate) use self::types::Types;
pub(crate) use self::user::User;
