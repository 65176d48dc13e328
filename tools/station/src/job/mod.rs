//! A job: the one file that knows every secret before any key does.

mod assignments;
mod commit;
mod error;
mod handover;
mod journal;
mod passkeys;
mod seal;
mod secrets;
mod token;

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::{env, fmt, io};

use jiff::Timestamp;
use keyrig_token::Secret;
use rusqlite::{Connection, params};

pub(crate) use self::assignments::Outcome;
use self::commit::Commits;
use self::error::Fault;
pub use self::error::JobError;
pub use self::handover::{HandoverError, LooseEnds};
pub use self::journal::{AuditEntry, Journal, Row, RowState};
pub use self::passkeys::Passkey;
use self::seal::{Derivation, Sealer};
pub use self::secrets::{Place, Stored};

/// A job, unlocked by its passphrase and held by this process alone.
///
/// A write to a key may or may not have arrived, so a value goes through three steps: stage it,
/// write the key, confirm it. Until then the job keeps the old value and the new one as
/// [candidates](Job::candidates). Each call is atomic, and on disk before it returns.
///
/// ```
/// use keyrig_station::{Job, Place};
/// use keyrig_token::Secret;
///
/// # let dir = tempfile::tempdir().unwrap();
/// # let path = dir.path().join("spring.job");
/// let job = Job::open_or_create(&path, &Secret::new(b"a long passphrase".to_vec()))?;
/// let code = job.stage(1234567, &Place::AccessCode(2), &Secret::random(6))?;
/// // Write `code.value` to the key here.
/// job.confirm(&code)?;
/// assert!(job.candidates(1234567, &Place::AccessCode(2))?[0].confirmed);
/// # Ok::<(), keyrig_station::JobError>(())
/// ```
pub struct Job {
    journal: Journal,
    commits: Commits,
    sealer: Sealer,
    operator: String,
    // Last, since closing any descriptor of a file drops the locks that SQLite holds on it.
    _claim: Claim,
}

impl Job {
    /// Opens the job at `path`.
    pub fn open(path: &Path, passphrase: &Secret) -> Result<Self, JobError> {
        Self::unlock(path, passphrase, false)
    }

    /// Opens the job at `path`, or starts one there with this passphrase.
    pub fn open_or_create(path: &Path, passphrase: &Secret) -> Result<Self, JobError> {
        Self::unlock(path, passphrase, true)
    }

    /// The job's rows and audit trail.
    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    /// Adds a line to the audit trail. `detail` must hold no secret.
    pub fn record(&self, action: &str, serial: Option<u32>, detail: &str) -> Result<(), JobError> {
        self.write(|tx| tx.audit(action, serial, None, detail))
    }

    fn unlock(path: &Path, passphrase: &Secret, create: bool) -> Result<Self, JobError> {
        let claim = Claim::take(path, create)?;
        let journal = Journal::connect(path)?;
        let operator = operator();
        let sealer = match (journal.is_blank()?, create) {
            (false, _) => Self::prove(&journal, passphrase)?,
            (true, false) => return Err(JobError::NotFound { path: path.into() }),
            (true, true) => {
                claim.make_private(path)?;
                Self::set_up(&journal, passphrase, &operator).map_err(|fault| fault.at(path))?
            }
        };
        Ok(Self {
            journal,
            commits: Commits::default(),
            sealer,
            operator,
            _claim: claim,
        })
    }

    fn set_up(journal: &Journal, passphrase: &Secret, operator: &str) -> Result<Sealer, Fault> {
        let how = Derivation::fresh();
        let sealer = how
            .derive(passphrase)
            .expect("our own parameters are valid");
        Commits::default().write(journal, |db| {
            let tx = Tx {
                db,
                sealer: &sealer,
                operator,
            };
            tx.db
                .pragma_update(None, "application_id", journal::APPLICATION_ID)?;
            tx.db.pragma_update(None, "user_version", journal::FORMAT)?;
            tx.db.execute_batch(include_str!("schema.sql"))?;
            let verifier = sealer.seal(b"", VERIFIER);
            tx.execute(
                "INSERT INTO job VALUES (1, ?, ?, ?, ?, ?, ?, NULL, NULL)",
                params![
                    now(),
                    how.salt,
                    how.memory_kib,
                    how.passes,
                    how.lanes,
                    verifier
                ],
            )?;
            tx.audit("created", None, None, "")
        })?;
        Ok(sealer)
    }

    fn prove(journal: &Journal, passphrase: &Secret) -> Result<Sealer, JobError> {
        let (sealer, verifier) = journal.read(|db| {
            let (salt, memory_kib, passes, lanes, verifier): (_, _, _, _, Vec<u8>) = db.query_row(
                "SELECT salt, memory_kib, passes, lanes, verifier FROM job",
                [],
                |row| row.try_into(),
            )?;
            let how = Derivation {
                salt,
                memory_kib,
                passes,
                lanes,
            };
            let sealer = how
                .derive(passphrase)
                .ok_or_else(|| Fault::Damaged("its key derivation is out of range".into()))?;
            Ok((sealer, verifier))
        })?;
        match sealer.open(&verifier, VERIFIER) {
            Some(_) => Ok(sealer),
            None => Err(JobError::WrongPassphrase {
                flaw: keyrig_files::passphrase_flaw(passphrase.expose()),
                path: journal.path.clone(),
            }),
        }
    }

    fn read<T>(&self, work: impl FnOnce(&Tx) -> Result<T, Fault>) -> Result<T, JobError> {
        self.journal.read(|db| work(&self.on(db)))
    }

    fn write<T>(&self, work: impl FnOnce(&Tx) -> Result<T, Fault>) -> Result<T, JobError> {
        let written = self.commits.write(&self.journal, |db| work(&self.on(db)));
        written.map_err(|fault| fault.at(&self.journal.path))
    }

    fn on<'a>(&'a self, db: &'a Connection) -> Tx<'a> {
        Tx {
            db,
            sealer: &self.sealer,
            operator: &self.operator,
        }
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Job").field(&self.journal.path).finish()
    }
}

/// What the statements of one transaction work with.
struct Tx<'a> {
    db: &'a Connection,
    sealer: &'a Sealer,
    operator: &'a str,
}

impl Tx<'_> {
    fn execute(&self, sql: &str, params: impl rusqlite::Params) -> Result<usize, Fault> {
        Ok(self.db.prepare_cached(sql)?.execute(params)?)
    }

    fn audit(
        &self,
        action: &str,
        serial: Option<u32>,
        user: Option<&str>,
        detail: &str,
    ) -> Result<(), Fault> {
        self.execute(
            "INSERT INTO audit VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            params![now(), self.operator, action, serial, user, detail],
        )?;
        Ok(())
    }

    fn require_open(&self) -> Result<(), Fault> {
        match journal::is_closed(self.db)? {
            true => Err(Fault::Closed),
            false => Ok(()),
        }
    }
}

/// The `flock` that keeps other processes out. The kernel drops it when its holder dies.
struct Claim(File);

impl Claim {
    fn take(path: &Path, create: bool) -> Result<Self, JobError> {
        let opened = OpenOptions::new()
            .read(true)
            .write(true)
            .create(create)
            .mode(PRIVATE)
            .open(path);
        let regular = path.is_file();
        let path = path.to_owned();
        let file = match opened {
            Ok(file) if regular => file,
            Ok(_) => return Err(JobError::NotAJob { path }),
            Err(error) if error.kind() == io::ErrorKind::NotFound && !create => {
                return Err(JobError::NotFound { path });
            }
            Err(source) => return Err(JobError::Open { path, source }),
        };
        match file.try_lock() {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::WouldBlock) => Err(JobError::InUse { path }),
            Err(TryLockError::Error(source)) => Err(JobError::Open { path, source }),
        }
    }

    /// For an empty file that someone made beforehand with another mode.
    fn make_private(&self, path: &Path) -> Result<(), JobError> {
        self.0
            .set_permissions(Permissions::from_mode(PRIVATE))
            .map_err(|source| JobError::Open {
                path: path.into(),
                source,
            })
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // Closing is not enough while a forked child still shares the descriptor.
        let _ = self.0.unlock();
    }
}

/// The person at the keyboard, as `login@host`.
fn operator() -> String {
    let login = ["SUDO_USER", "USER", "LOGNAME"]
        .into_iter()
        .find_map(|name| env::var(name).ok().filter(|login| !login.is_empty()))
        .or_else(|| Some(format!("uid {}", fs::metadata("/proc/self").ok()?.uid())))
        .unwrap_or_else(|| "unknown".into());
    match fs::read_to_string("/proc/sys/kernel/hostname") {
        Ok(host) => format!("{login}@{}", host.trim()),
        Err(_) => login,
    }
}

fn now() -> String {
    format!("{:.0}", Timestamp::now())
}

const PRIVATE: u32 = 0o600;
const VERIFIER: &[&str] = &["keyrig job"];
