//! FreeIPA's tokens over LDAP.
//!
//! A change takes two calls. A `plan_` method reads the directory and returns a [`Plan`], which
//! changes nothing; [`Directory::apply`] carries it out. No plan lets the password alone in,
//! at any step or at any later date, unless it was made with [`Fallback::Password`].
//!
//! ```no_run
//! use keyrig_directory::{Connector, Handover, ImportOptions, Start};
//! use keyrig_token::{Digits, Secret, Token};
//!
//! let directory = Connector::new().connect()?;
//! let mut token = Token::hotp(Secret::random(20), Digits::SIX, 0);
//! token.id = Some("1234567-a".into());
//! token.user = Some("alice".into());
//! let mut import = directory.plan_import(&[token], &ImportOptions::new(Start::Inactive))?;
//! directory.import(&mut import);
//! import.check()?;
//!
//! // Once alice holds the key:
//! directory.apply(&directory.plan_activate("alice", &Handover::default())?)?;
//! # Ok::<(), keyrig_directory::Error>(())
//! ```

mod access;
mod bulk;
mod config;
mod connect;
mod directory;
mod dn;
mod draft;
mod error;
mod guard;
mod handover;
mod import;
mod indicators;
mod keys;
mod lost;
mod manage;
mod mark;
mod otpauth;
mod passkey;
mod plan;
mod policy;
mod radius;
mod report;
mod revoke;
mod role;
mod sync;
mod token;
mod user;
mod windows;

pub use access::{Access, AuthType};
pub use connect::Connector;
pub use directory::Directory;
pub use error::Error;
pub use guard::Fallback;
pub use handover::{Handover, Method};
pub use import::{Import, ImportOptions, Imported, Outcome, Start};
pub use lost::{Loss, Rescue};
pub use manage::{Assignment, Edit, TokenQuery};
pub use passkey::PasskeyInfo;
pub use plan::Plan;
pub use policy::{AuthChange, Effect, Impact, Whom};
pub use radius::{Proxy, ProxySettings};
pub use report::{Concern, Finding};
pub use revoke::UnknownPasskeys;
pub use token::{Purpose, Status, TokenInfo};
pub use user::Account;
pub use windows::Windows;
