//! Output of any length in constant memory.

use std::fmt::Display;

use keyrig_seeds::Entry;
use keyrig_token::{Class, Problem};
use serde::Serialize;
use zeroize::Zeroizing;

use crate::{Global, output};

/// A table, or a JSON list, printed a page at a time. So a fault in a file of ordinary size leaves
/// stdout empty, and one in a larger file leaves a list that is never closed.
pub struct Listing<const N: usize> {
    header: Option<[&'static str; N]>,
    rows: Vec<[String; N]>,
    json: Zeroizing<Vec<u8>>,
    count: usize,
}

impl<const N: usize> Listing<N> {
    pub fn new(global: &Global, header: [&'static str; N]) -> Self {
        Self {
            header: (!global.json).then_some(header),
            rows: Vec::new(),
            json: Zeroizing::new(Vec::with_capacity(if global.json {
                PAGE_BYTES + (1 << 16)
            } else {
                0
            })),
            count: 0,
        }
    }

    /// Adds `value` to the list, or its `rows` to the table.
    pub fn push<R: IntoIterator<Item = [String; N]>>(
        &mut self,
        value: &impl Serialize,
        rows: impl FnOnce() -> R,
    ) -> Result<(), Problem> {
        if self.header.is_some() {
            self.rows.extend(rows());
        } else {
            self.json
                .extend(if self.count == 0 { b"[\n" } else { b",\n" });
            serde_json::to_writer(&mut *self.json, value).map_err(|error| {
                Problem::new(
                    Class::Failed,
                    format!("cannot write JSON: {error}"),
                    "run without --json",
                )
            })?;
        }
        self.count += 1;
        if self.rows.len() >= PAGE_ROWS || self.json.len() >= PAGE_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<(), Problem> {
        if self.header.is_none() {
            self.json
                .extend(if self.count == 0 { b"[]\n" } else { b"\n]\n" });
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<(), Problem> {
        match self.header {
            Some(_) if self.rows.is_empty() => Ok(()),
            Some(header) => {
                let page = Zeroizing::new(output::table(header, self.rows.drain(..)));
                output::stdout(|out| out.write_all(page.as_bytes()))
            }
            None => {
                let written = output::stdout(|out| out.write_all(&self.json));
                self.json.clear();
                written
            }
        }
    }
}

/// Warnings about tokens, of which only the first are printed.
#[derive(Default)]
pub struct Warnings {
    count: usize,
    errors: bool,
}

impl Warnings {
    /// The same, for what stops a command.
    pub fn errors() -> Self {
        Self {
            count: 0,
            errors: true,
        }
    }

    /// The warnings that reading `entry` raised.
    pub fn of(&mut self, entry: &Entry) {
        entry
            .warnings
            .iter()
            .for_each(|warning| self.push(entry, warning));
    }

    pub fn push(&mut self, entry: &Entry, message: impl Display) {
        self.count += 1;
        if self.count <= WARNINGS {
            self.say(format_args!("{}: {message}", entry.place()));
        }
    }

    fn say(&self, message: impl Display) {
        let level = if self.errors { "error" } else { "warning" };
        output::progress(format_args!("{level}: {message}"));
    }

    pub fn finish(self) {
        if self.count > WARNINGS {
            self.say(format_args!(
                "and {} more; `keyrig seeds check --json` lists every token's",
                self.count - WARNINGS
            ));
        }
    }
}

const PAGE_ROWS: usize = 5000;
const PAGE_BYTES: usize = 4 << 20;
const WARNINGS: usize = 20;
