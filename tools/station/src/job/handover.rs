//! What leaves a job, in exports and on sheets, and the purge that may follow.

use std::collections::HashMap;
use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use keyrig_files::{OutputError, OutputFile, table};
use keyrig_seeds::{Protection, PskcWriter, WriteError};
use keyrig_token::{Advice, Class, Token};
use rusqlite::params;
use serde::Serialize;

use super::{Fault, Job, JobError, Place, Row, RowState, Stored, Tx, now};
use crate::sheets;

impl Job {
    /// Writes [`Job::tokens`] as PSKC, and returns how many there are.
    pub fn export_pskc(
        &self,
        out: OutputFile,
        protection: &Protection,
    ) -> Result<usize, HandoverError> {
        let tokens = self.tokens()?;
        if tokens.is_empty() {
            return Err(self.nothing("key with a HOTP or TOTP seed"));
        }
        let how = match protection {
            Protection::Plain => "in the clear",
            _ => "encrypted",
        };
        let detail = format!(
            "{} tokens, {how}, to {}",
            tokens.len(),
            out.path().display()
        );
        // The trail comes first, so that no copy of the seeds exists without a trace.
        self.record("exported", None, &detail)?;
        let mut writer = PskcWriter::new(out, protection)?;
        for token in &tokens {
            writer.write(token)?;
        }
        writer.finish()?.commit()?;
        self.delivered(&tokens)?;
        Ok(tokens.len())
    }

    /// Writes who has which key as CSV, with no secret, and returns the number of rows.
    pub fn export_assignments(&self, out: OutputFile) -> Result<usize, HandoverError> {
        let mut rows = self.journal.rows()?;
        rows.retain(|row| row.state != RowState::Recycled);
        let ids = self.read(|tx| tx.token_ids())?;
        let mut mappings = HashMap::<_, Vec<_>>::new();
        for passkey in self.passkeys()? {
            let key = (Some(passkey.serial), passkey.user);
            mappings.entry(key).or_default().push(passkey.mapping);
        }
        let detail = format!("assignments to {}", out.path().display());
        commit(out, |out| {
            let mut csv = table::Writer::new(out);
            csv.row(ASSIGNMENT_COLUMNS)?;
            for row in &rows {
                let mappings = mappings.get(&(row.serial, row.user.clone()));
                csv.row([
                    row.user.clone(),
                    row.serial.map(|n| n.to_string()).unwrap_or_default(),
                    row.name.clone().unwrap_or_default(),
                    row.email.clone().unwrap_or_default(),
                    row.state.name().into(),
                    row.model.clone().unwrap_or_default(),
                    ids.get(&row.id).cloned().unwrap_or_default(),
                    mappings.map(|all| all.join(" ")).unwrap_or_default(),
                ])?;
            }
            csv.finish().map(drop)
        })?;
        self.record("listed", None, &detail)?;
        Ok(rows.len())
    }

    /// Writes a handover page for each finished key or, if any are named, for those of `users`.
    /// Returns the number of pages.
    pub fn export_sheets(&self, out: OutputFile, users: &[String]) -> Result<usize, HandoverError> {
        let mut rows = self.journal.rows()?;
        rows.retain(|row| row.state == RowState::Done);
        let is = |row: &Row, user: &str| row.user.to_lowercase() == user.to_lowercase();
        if let Some(user) = users.iter().find(|user| !rows.iter().any(|r| is(r, user))) {
            return Err(self.nothing(&format!("key for {user}")));
        }
        rows.retain(|row| users.is_empty() || users.iter().any(|user| is(row, user)));
        let Some(profile) = self.journal.profile()?.filter(|_| !rows.is_empty()) else {
            return Err(self.nothing("key"));
        };
        if profile.passkey.is_some() {
            self.read(|tx| tx.require_open())?;
        }

        let (mut pages, mut printed) = (Vec::new(), Vec::new());
        for row in rows {
            let pins = self.candidates(row.serial.unwrap_or_default(), &Place::Pin)?;
            let pin = pins.into_iter().find(|pin| pin.confirmed);
            pages.push((row, pin.as_ref().and_then(Stored::text)));
            printed.extend(pin);
        }
        let detail = format!("to {}", out.path().display());
        self.write(|tx| {
            let mut rows = pages.iter().map(|(row, _)| row);
            rows.try_for_each(|row| tx.audit("sheet", row.serial, Some(&row.user), &detail))
        })?;
        commit(out, |out| sheets::write(out, &profile, &pages))?;
        self.write(|tx| {
            (pages.iter()).try_for_each(|(row, _)| tx.note_step(row.id, PRINTED))?;
            printed.iter().try_for_each(|pin| tx.shown(pin))
        })?;
        Ok(pages.len())
    }

    /// Notes that a PIN from [`Job::stage`] was made up, so that only the job knows it. It is a
    /// [loose end](Job::loose_ends) until it is on a sheet or [shown](Job::pin_shown).
    pub fn pin_generated(&self, pin: &Stored) -> Result<(), JobError> {
        let detail = format!("{PIN}{}", pin.id);
        self.record("generated", Some(pin.serial), &detail)
    }

    /// Notes that a person has been told this PIN.
    pub fn pin_shown(&self, pin: &Stored) -> Result<(), JobError> {
        self.write(|tx| tx.shown(pin))
    }

    /// Notes that these tokens of the job now exist elsewhere too, so that closing loses nothing.
    pub fn delivered(&self, tokens: &[Token]) -> Result<(), JobError> {
        self.write(|tx| tokens.iter().try_for_each(|token| tx.delivered(token)))
    }

    /// The keys for which a command outside a batch stored a seed, and never learnt whether it arrived.
    pub fn doubtful_keys(&self) -> Result<Vec<u32>, JobError> {
        self.read(|tx| {
            let mut query = tx.db.prepare(
                "SELECT DISTINCT serial FROM secrets
                 WHERE state = 'pending' AND token IS NOT NULL AND assignment IS NULL ORDER BY serial",
            )?;
            let serials = query.query_map([], |row| row.get(0))?;
            Ok(serials.collect::<Result<_, _>>()?)
        })
    }

    /// What stands in the way of [`Job::close`].
    pub fn loose_ends(&self) -> Result<LooseEnds, JobError> {
        self.read(|tx| {
            let unsaved = "SELECT count(*) FROM secrets JOIN assignments ON assignments.id = assignment
                WHERE secrets.state = 'held' AND sealed IS NOT NULL AND assignments.state = 'done'";
            let lacks = "NOT EXISTS
                (SELECT * FROM steps WHERE steps.assignment = assignments.id AND step =";
            let counts: (u32, u32, u32) = tx.db.query_row(
                &format!(
                    "SELECT (SELECT count(*) FROM assignments WHERE state NOT IN ('done', 'recycled')),
                            ({unsaved} AND token IS NOT NULL AND {lacks} ? || token_id))
                              + (SELECT count(*) FROM secrets WHERE state = 'held'
                                   AND sealed IS NOT NULL AND assignment IS NULL AND token_id NOT IN
                                     (SELECT detail FROM audit WHERE action = 'delivered')
                                   AND token IS NOT NULL),
                            ({unsaved} AND place = 'pin' AND {lacks} ?))
                              + (SELECT count(*) FROM secrets
                                 WHERE state != 'retired' AND sealed IS NOT NULL AND ? || id IN
                                   (SELECT detail FROM audit WHERE action = 'generated' EXCEPT
                                    SELECT detail FROM audit WHERE action = 'shown'))"
                ),
                [DELIVERED, PRINTED, PIN],
                |row| row.try_into(),
            )?;
            Ok(LooseEnds {
                unfinished_rows: counts.0,
                undelivered_seeds: counts.1,
                unprinted_pins: counts.2,
            })
        })
    }

    /// Purges every seed, PIN and password for good, whatever [`Job::loose_ends`] says, and
    /// returns their number. Access codes, assignments and the audit trail stay.
    pub fn close(&self) -> Result<usize, JobError> {
        let purged = self.write(|tx| {
            let purged = tx.execute(
                "UPDATE secrets SET sealed = NULL
                 WHERE sealed IS NOT NULL AND place NOT LIKE 'access-code:%'",
                [],
            )?;
            if tx.execute("UPDATE job SET closed = ? WHERE closed IS NULL", [now()])? > 0 {
                tx.audit("closed", None, None, &format!("{purged} values purged"))?;
            }
            Ok(purged)
        })?;
        // `secure_delete` misses the stale copies that rebalancing leaves in a page's free space.
        self.read(|tx| Ok(tx.db.execute_batch("VACUUM")?))?;
        Ok(purged)
    }

    fn nothing(&self, what: &str) -> HandoverError {
        HandoverError::Nothing {
            path: self.journal.path.clone(),
            what: what.into(),
        }
    }
}

impl Tx<'_> {
    pub(super) fn delivered(&self, token: &Token) -> Result<(), Fault> {
        self.execute(
            "INSERT OR IGNORE INTO steps SELECT assignment, ? || token_id FROM secrets
             WHERE token_id = ? AND assignment IS NOT NULL",
            params![DELIVERED, token.id],
        )?;
        // A seed that was stored outside a batch has no steps, so the trail remembers.
        self.execute(
            "INSERT INTO audit SELECT NULL, ?, ?, 'delivered', serial, user, token_id FROM secrets
             WHERE token_id = ? AND assignment IS NULL",
            params![now(), self.operator, token.id],
        )?;
        Ok(())
    }

    /// A PIN that was stored outside a batch has no steps, so the trail remembers.
    fn shown(&self, pin: &Stored) -> Result<(), Fault> {
        self.execute(
            "INSERT INTO audit SELECT NULL, ?, ?, 'shown', serial, user, ? || id FROM secrets
             WHERE id = ? AND assignment IS NULL",
            params![now(), self.operator, PIN, pin.id],
        )?;
        Ok(())
    }

    /// The ids of each assignment's tokens, with blanks between.
    fn token_ids(&self) -> Result<HashMap<i64, String>, Fault> {
        let mut query = self.db.prepare(
            "SELECT assignment, group_concat(token_id, ' ' ORDER BY id) FROM secrets
             WHERE state = 'held' AND token_id IS NOT NULL AND assignment IS NOT NULL
             GROUP BY assignment",
        )?;
        let ids = query.query_map([], |row| row.try_into())?;
        Ok(ids.collect::<Result<_, _>>()?)
    }
}

/// What closing a job now would cut short or lose.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LooseEnds {
    /// Rows that are neither done nor recycled.
    pub unfinished_rows: u32,
    /// Seeds of finished keys that were never exported or registered.
    pub undelivered_seeds: u32,
    /// PINs of finished keys that were never put on a sheet, and generated ones never shown.
    pub unprinted_pins: u32,
}

/// Why an export or sheets could not be written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message says what its fields are")]
pub enum HandoverError {
    #[error("the job {} has no finished {what}", path.display())]
    Nothing { path: PathBuf, what: String },
    #[error("cannot write {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error(transparent)]
    Job(#[from] JobError),
    #[error(transparent)]
    Output(#[from] OutputError),
    #[error(transparent)]
    Pskc(#[from] WriteError),
}

impl Advice for HandoverError {
    fn class(&self) -> Class {
        match self {
            Self::Nothing { .. } => Class::Input,
            Self::Io { .. } => Class::Failed,
            Self::Job(error) => error.class(),
            Self::Output(error) => error.class(),
            Self::Pskc(error) => error.class(),
        }
    }

    fn help(&self) -> Option<String> {
        match self {
            Self::Nothing { .. } => Some("`keyrig batch status` shows how far each row is".into()),
            Self::Io { .. } => Some("make room on the disk, or write it elsewhere".into()),
            Self::Job(error) => error.help(),
            Self::Output(error) => error.help(),
            Self::Pskc(error) => error.help(),
        }
    }
}

fn commit(
    mut out: OutputFile,
    write: impl FnOnce(&mut BufWriter<&mut OutputFile>) -> io::Result<()>,
) -> Result<(), HandoverError> {
    let path = out.path().to_owned();
    let mut buffered = BufWriter::new(&mut out);
    (write(&mut buffered).and_then(|()| buffered.flush()))
        .map_err(|source| HandoverError::Io { path, source })?;
    drop(buffered);
    Ok(out.commit()?)
}

const ASSIGNMENT_COLUMNS: [&str; 8] = [
    "user",
    "serial",
    "name",
    "email",
    "state",
    "model",
    "token_ids",
    "passkey",
];
/// The step, followed by a token's id, which says that its seed exists outside the job.
const DELIVERED: &str = "delivered:";
const PRINTED: &str = "printed";
/// How the trail names a PIN, followed by the id of its row.
const PIN: &str = "pin, secret ";
