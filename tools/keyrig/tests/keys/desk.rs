//! A folder with a tray in it, and a shell to work there.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

use serde_json::Value;
use tempfile::TempDir;

/// The secret of RFC 4226.
pub const RFC: &str = "3132333435363738393031323334353637383930";
pub const PIN: &str = "40917263";

/// How keyrig reaches the keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// With `--emulated`.
    InProcess,
    /// Without it, through hidapi and PC/SC, under `emulator run`.
    Drivers,
}

pub struct Desk {
    dir: TempDir,
    way: Way,
}

impl Desk {
    /// One key of each of `models`, with serials from 1.
    pub fn new(way: Way, models: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let desk = Self { dir, way };
        fs::create_dir(desk.path("bin")).unwrap();
        symlink(env!("CARGO_BIN_EXE_keyrig"), desk.path("bin/keyrig")).unwrap();
        // ykman calls pkill when a card is busy.
        symlink("/bin/false", desk.path("bin/pkill")).unwrap();
        for (name, line) in [("rfc", RFC), ("pin", PIN), ("pass", "a passphrase")] {
            desk.write(name, format!("{line}\n"));
        }
        for (model, serial) in models.iter().zip(1..) {
            let add = if serial > 1 {
                "--add"
            } else {
                "--first-serial 1"
            };
            desk.sh(
                0,
                &format!("keyrig emulator create tray --count 1 --model {model} {add}"),
            );
        }
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    /// A shell command with keyrig on its PATH, and `$REPO` set.
    pub fn command(&self, script: &str) -> Command {
        let path = format!(
            "{}:{}",
            self.path("bin").display(),
            env::var("PATH").unwrap()
        );
        let mut command = Command::new("sh");
        command
            .args(["-ec", script])
            .current_dir(self.dir.path())
            .stdin(Stdio::null());
        command.env("PATH", path).env("REPO", repository());
        // No command may find a directory that this machine knows.
        command.env("IPA_CONFDIR", self.dir.path());
        command.env("KEYRIG_LDAP_URI", "").env("KEYRIG_BIND_DN", "");
        command
            .env("XDG_DATA_HOME", self.dir.path())
            .env("XDG_CONFIG_HOME", self.dir.path());
        command
    }

    /// Runs `script`, which must end with `code`.
    #[track_caller]
    pub fn sh(&self, code: i32, script: &str) -> Said {
        finish(code, script, &mut self.command(script))
    }

    /// As [`Desk::sh`], under `emulator run`.
    #[track_caller]
    pub fn shown(&self, code: i32, script: &str) -> Said {
        let run = "exec keyrig emulator run tray -- timeout -s KILL 300 sh -ec \"$SCRIPT\"";
        finish(code, script, self.command(run).env("SCRIPT", script))
    }

    /// Runs keyrig on the tray's keys.
    #[track_caller]
    pub fn keyrig(&self, code: i32, words: &str) -> Said {
        match self.way {
            Way::InProcess => self.sh(code, &format!("keyrig --emulated tray {words}")),
            Way::Drivers => self.shown(code, &format!("keyrig {words}")),
        }
    }

    /// Runs `keyrig emulator ACTION` on key 1.
    #[track_caller]
    pub fn hand(&self, action: &str, more: &str) -> String {
        self.sh(
            0,
            &format!("keyrig emulator {action} tray --serial 1 {more}"),
        )
        .out
    }

    pub fn touch(&self, slot: u8) -> String {
        self.hand("touch", &format!("--slot {slot}"))
    }

    /// The one token that python-pskc finds in a file.
    pub fn pskc(&self, words: &str) -> Value {
        self.write("bare-pass", "a passphrase");
        self.sh(
            0,
            &format!("python3 \"$REPO/ci/interop/pskc_read.py\" {words}"),
        )
        .json()
    }

    /// oathtool's code for `token`, as python-pskc printed it.
    pub fn oathtool(&self, token: &Value, words: &str) -> String {
        let (digits, secret) = (&token["digits"], &token["secret_hex"]);
        self.sh(0, &format!("oathtool --digits {digits} {words} {secret}"))
            .out
    }
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

#[track_caller]
fn finish(code: i32, script: &str, command: &mut Command) -> Said {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(code), "{script}\n{out}{err}");
    Said { out, err }
}

pub struct Said {
    pub out: String,
    pub err: String,
}

impl Said {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap()
    }

    /// Asserts that stdout or stderr has each of `texts`, with each run of blanks as one.
    #[track_caller]
    pub fn has(self, texts: &[&str]) -> Self {
        let all = format!("{} {}", self.out, self.err);
        let words = Vec::from_iter(all.split_whitespace()).join(" ");
        for text in texts {
            assert!(words.contains(text), "no {text:?} in:\n{all}");
        }
        self
    }
}
