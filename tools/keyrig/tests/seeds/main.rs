//! `keyrig seeds` and `keyrig code`, as a user runs them.
#![allow(clippy::unwrap_used, reason = "a helper that fails is a failed test")]

mod commands;
mod corpus;
mod interop;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;
use tempfile::TempDir;

/// The secret of RFC 4226, which the first token of every sample has.
const SECRET: &str = "3132333435363738393031323334353637383930";

/// A directory to run commands in.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn put(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), content).unwrap();
        self
    }

    /// A desk with the sample seed files, their `key` and their `passphrase`.
    fn with_samples() -> Self {
        let desk = Self::new();
        for file in repository("fixtures/seeds").read_dir().unwrap() {
            let file = file.unwrap();
            fs::copy(file.path(), desk.0.path().join(file.file_name())).unwrap();
        }
        desk.put("key", (0..16).collect::<Vec<u8>>())
            .put("passphrase", "example");
        desk
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Runs keyrig with the words of `line`.
    fn keyrig(&self, line: &str) -> Ran {
        self.run(Command::new(env!("CARGO_BIN_EXE_keyrig")).args(line.split_whitespace()))
    }

    fn run(&self, command: &mut Command) -> Ran {
        let Output {
            status,
            stdout,
            stderr,
        } = command
            .current_dir(self.0.path())
            .output()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        Ran {
            code: status.code().unwrap(),
            out: String::from_utf8(stdout).unwrap(),
            err: String::from_utf8(stderr).unwrap(),
        }
    }
}

#[derive(Debug)]
struct Ran {
    code: i32,
    out: String,
    err: String,
}

impl Ran {
    #[track_caller]
    fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, code, "{self:?}");
        self
    }

    #[track_caller]
    fn says(self, text: &str) -> Self {
        assert!(self.err.contains(text), "no {text:?} in {self:?}");
        self
    }

    #[track_caller]
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// A path from the root of the repository.
fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}
