//! Tables as people save them, in CSV or xlsx, and what their columns mean.
//!
//! [`Rows`] splits a file, and [`Columns`] says which cell is which and that none is overlooked.
//!
//! ```
//! use keyrig_files::table::{Columns, Field, Purpose, Rows};
//! use keyrig_files::{Input, Peeked};
//!
//! let (path, csv) = ("staff.csv".as_ref(), &b"No.;Login;S/N\n1;alice;23456789\n"[..]);
//! let input = Input::new(path, Peeked::new(csv)?, None)?;
//! let rows: Vec<_> = Rows::new(path, input, None, |_| true)?.collect::<Result<_, _>>()?;
//! let columns = Columns::titled(Purpose::Batch, &rows[0], &[&rows[1]], &[])?;
//! columns.check(&rows[1])?;
//! assert_eq!(columns.cell(&rows[1], Field::Serial), "23456789");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cells;
mod columns;
mod error;
mod field;
mod role;
mod rows;
mod separator;
mod split;
mod titles;
mod values;
mod workbook;
mod write;

pub use cells::{
    heading, is_blank, is_error_value, is_login, is_placeholder, is_rounded_number, plain_digits,
    terms,
};
pub use columns::{Columns, known_titles};
pub use error::ColumnError;
pub(crate) use error::Fault;
pub use field::{Choice, Field, Purpose};
pub use rows::{Row, Rows};
pub use values::{hash_name, seconds, type_name};
pub use write::Writer;

use crate::Encoding;

/// What the user can say about a table that the file does not say itself.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// The encoding of text that has no byte order mark, if it is not UTF-8.
    pub encoding: Option<&'static Encoding>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// What columns mean.
    pub choices: Vec<Choice>,
}

/// The longest row that is read, in bytes.
pub const MAX_ROW: usize = 64 * 1024;
/// The most bytes of a file that is held in memory: a roster or a workbook.
pub const MAX_FILE: u64 = 32 << 20;
/// The most rows of such a file.
pub const MAX_ROWS: usize = 100_000;
/// The rows among which a header is looked for.
pub const HEADER_WITHIN: usize = 100;
