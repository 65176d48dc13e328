//! A directory with a tray, a roster and a passphrase, in which `keyrig` is run.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

use keyrig_emulator::{Model, Tray};
use keyrig_station::Job;
use keyrig_token::Secret;
use serde_json::Value;
use tempfile::TempDir;

pub const KEYRIG: &str = env!("CARGO_BIN_EXE_keyrig");
/// The flags that name the job and unlock it.
pub const JOB: &str = "--job job --passphrase-file pass";
pub const RUN: &str = "batch run roster.csv --job job --passphrase-file pass";

pub struct Site {
    pub tray: Tray,
    dir: TempDir,
}

impl Site {
    /// With keys numbered from 1001, and users from `u1`.
    pub fn new(keys: u32, users: u32) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let tray = Tray::create(dir.path().join("tray"), Model::Yk5, 1001, keys).unwrap();
        let site = Self { tray, dir };
        site.write("pass", "open sesame\n");
        let users: String = (1..=users).map(|n| format!("u{n}\n")).collect();
        site.write("roster.csv", &format!("user\n{users}"));
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn job(&self) -> Job {
        open_job(&self.path("job"))
    }

    pub fn program(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.dir.path()).stdin(Stdio::null());
        // No command may find a directory that this machine knows.
        command.env("IPA_CONFDIR", self.dir.path());
        command.env("KEYRIG_LDAP_URI", "").env("KEYRIG_BIND_DN", "");
        command
    }

    pub fn command(&self, words: &str) -> Command {
        let mut command = self.program(KEYRIG);
        command.args(["--emulated", "tray"]).args(words.split(' '));
        command
    }

    /// Runs `keyrig`, asserts its exit code, and returns its stdout and stderr.
    #[track_caller]
    pub fn run(&self, code: i32, words: &str) -> (String, String) {
        expect(code, self.command(words).output().unwrap())
    }

    #[track_caller]
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.run(0, &format!("{words} --json")).0).unwrap()
    }

    /// What python-pskc reads in an export.
    pub fn read_pskc(&self, name: &str) -> Vec<Exported> {
        let script = "import pskc, sys
file = pskc.PSKC(sys.argv[1])
if file.encryption.is_encrypted:
    file.encryption.derive_key('open sesame')
for key in file.keys:
    print(key.serial, key.key_userid, key.secret.hex(), key.counter, key.issuer or '')";
        let output = self.program("python3").args(["-c", script, name]).output();
        let (lines, _) = expect(0, output.unwrap());
        let exported = |line: &str| {
            let fields: Vec<_> = line.split(' ').collect();
            Exported {
                serial: fields[0].parse().unwrap(),
                user: fields[1].into(),
                hex: fields[2].into(),
                counter: fields[3].into(),
                issuer: fields[4].into(),
            }
        };
        lines.lines().map(exported).collect()
    }
}

/// A HOTP token of an export.
pub struct Exported {
    pub serial: u32,
    pub user: String,
    pub issuer: String,
    hex: String,
    counter: String,
}

impl Exported {
    /// The next code, according to oathtool.
    pub fn code(&self) -> String {
        let output = Command::new("oathtool")
            .args(["-c", &self.counter, &self.hex])
            .output();
        expect(0, output.unwrap()).0.trim().into()
    }
}

pub fn open_job(path: &Path) -> Job {
    Job::open_or_create(path, &Secret::new(b"open sesame".to_vec())).unwrap()
}

pub fn fixture(name: &str) -> String {
    format!("{}/../../fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

#[track_caller]
pub fn expect(code: i32, output: Output) -> (String, String) {
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(code), "{out}{err}");
    (out, err)
}

/// Polls until `seen` gives something that is `wanted`, and returns that.
#[track_caller]
pub fn until(seen: impl Fn() -> String, wanted: impl Fn(&str) -> bool) -> String {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        let text = seen();
        if wanted(&text) {
            return text;
        }
        assert!(
            Instant::now() < deadline,
            "waited in vain, and last saw:\n{text}"
        );
        std::thread::sleep(Duration::from_millis(30));
    }
}
