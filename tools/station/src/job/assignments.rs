//! The transactions by which a batch moves a row from waiting to done.

use std::collections::HashMap;

use keyrig_token::{Secret, Token};
use rusqlite::params;

use super::token::Columns;
use super::{Fault, Job, JobError, Journal, Passkey, Place, Row, RowState, Stored, Tx, now};
use crate::Profile;

/// What a step leaves behind. All of it is stored at once.
#[derive(Default)]
pub(crate) struct Outcome<'a> {
    /// Values that the key is now known to hold.
    pub held: Vec<&'a Stored>,
    /// A seed that was checked, and the counter of its next code.
    pub counter: Option<(&'a Stored, u64)>,
    pub passkey: Option<&'a Passkey>,
}

impl Journal {
    /// The profile of the last batch run, if there has been one.
    pub fn profile(&self) -> Result<Option<Profile>, JobError> {
        self.read(|db| {
            let text: Option<String> = db.query_row("SELECT profile FROM job", [], |r| r.get(0))?;
            let parsed = text.map(|text| Profile::parse("its profile", &text));
            (parsed.transpose()).map_err(|error| Fault::Damaged(error.to_string()))
        })
    }

    /// The row that has the key, or waits for it.
    pub(crate) fn row_of(&self, serial: u32) -> Result<Option<Row>, JobError> {
        self.read(|db| Ok(Row::select(db, "serial = ? AND state != 'recycled'", [serial])?.pop()))
    }

    /// Every place on the key that may hold something of this job's, purged or not.
    pub(crate) fn places(&self, serial: u32) -> Result<Vec<Place>, JobError> {
        self.read(|db| {
            let mut query = db.prepare_cached(
                "SELECT DISTINCT place FROM secrets WHERE serial = ? AND state != 'retired'
                 ORDER BY place",
            )?;
            let places = query.query_and_then([serial], |row| {
                let name: String = row.get(0)?;
                Place::parse(&name).ok_or_else(|| Fault::Damaged(format!("{name:?} is no place")))
            })?;
            places.collect()
        })
    }

    /// The user for whom a key that was written off may still hold something.
    pub(crate) fn former_user(&self, serial: u32) -> Result<Option<String>, JobError> {
        self.read(|db| {
            let mut query = db.prepare_cached(
                "SELECT assignments.user FROM secrets JOIN assignments ON assignments.id = assignment
                 WHERE secrets.serial = ? AND secrets.state != 'retired'
                   AND assignments.state = 'recycled'",
            )?;
            let mut users = query.query_map([serial], |row| row.get(0))?;
            Ok(users.next().transpose()?)
        })
    }
}

impl Job {
    /// Makes the job's waiting rows those of `rows`, and gives each new row its id.
    pub(crate) fn load(
        &self,
        rows: &mut [Row],
        profile: &Profile,
        source: &str,
    ) -> Result<(), JobError> {
        self.write(|tx| {
            tx.require_open()?;
            let mut waiting: HashMap<_, _> = (Row::select(tx.db, "state = 'waiting'", [])?)
                .into_iter()
                .map(|row| (row.user, row.id))
                .collect();
            // Two waiting users may have exchanged serials, and the index allows no overlap.
            tx.execute(
                "UPDATE assignments SET serial = NULL WHERE state = 'waiting'",
                [],
            )?;
            for row in rows {
                match (row.state, waiting.remove(&row.user)) {
                    (RowState::Waiting, Some(id)) => row.id = id,
                    (RowState::Waiting, None) => {
                        tx.execute(
                            "INSERT INTO assignments (user, state, updated) VALUES (?, 'waiting', ?)",
                            [&row.user, &now()],
                        )?;
                        row.id = tx.db.last_insert_rowid();
                    }
                    _ => {}
                }
                tx.execute(
                    "UPDATE assignments SET name = ?, email = ?, serial = ? WHERE id = ?",
                    params![row.name, row.email, row.serial, row.id],
                )?;
            }
            for id in waiting.into_values() {
                tx.execute("DELETE FROM assignments WHERE id = ?", [id])?;
            }
            tx.execute("UPDATE job SET profile = ?", [profile.to_toml()])?;
            tx.audit("run", None, None, source)
        })
    }

    /// Ties the row to its key, and returns the steps that an earlier attempt completed.
    pub(crate) fn begin(&self, row: &Row, model: &str) -> Result<Vec<String>, JobError> {
        self.write(|tx| {
            tx.execute(
                "UPDATE assignments SET model = ? WHERE id = ?",
                params![model, row.id],
            )?;
            tx.set_state(row, RowState::Started, None)?;
            let action = match row.state {
                RowState::Waiting => "assigned",
                _ => "resumed",
            };
            tx.audit(action, row.serial, Some(&row.user), model)?;
            let mut steps =
                (tx.db).prepare_cached("SELECT step FROM steps WHERE assignment = ?")?;
            let steps = steps.query_map([row.id], |row| row.get(0))?;
            Ok(steps.collect::<Result<_, _>>()?)
        })
    }

    /// Whether nothing that was meant for the row can be on its key.
    pub(crate) fn is_untouched(&self, row: &Row) -> Result<bool, JobError> {
        self.read(|tx| {
            let condition = "serial = ? AND assignment = ? AND state != 'retired'";
            let params = params![row.serial, row.id];
            Ok(tx.stored(condition, params)?.is_empty()
                && tx
                    .passkeys("serial = ? AND assignment = ?", params)?
                    .is_empty())
        })
    }

    /// Lets an untouched row wait again, for the key in `row.serial` or for any.
    pub(crate) fn give_back(&self, row: &Row) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute("DELETE FROM steps WHERE assignment = ?", [row.id])?;
            tx.execute(
                "UPDATE secrets SET assignment = NULL WHERE assignment = ?",
                [row.id],
            )?;
            tx.execute("UPDATE assignments SET model = NULL WHERE id = ?", [row.id])?;
            tx.set_state(row, RowState::Waiting, None)
        })
    }

    /// What the row's key may hold in `place` from work on this row, newest first.
    pub(crate) fn staged_for(&self, row: &Row, place: &Place) -> Result<Vec<Stored>, JobError> {
        self.read(|tx| {
            let mut found = tx.stored(
                "serial = ? AND place = ? AND assignment = ? AND state != 'retired'",
                params![row.serial, place.to_string(), row.id],
            )?;
            found.reverse();
            Ok(found)
        })
    }

    /// Stores a value that is about to be written for `row`; with a token, its seed.
    pub(crate) fn stage_for(
        &self,
        row: &Row,
        serial: u32,
        place: &Place,
        value: &Secret,
        token: Option<&Token>,
    ) -> Result<Stored, JobError> {
        let columns = match token {
            Some(token) => Columns::describe(serial, token)
                .map_err(|why| JobError::Unstorable { serial, why })?,
            None => Columns {
                user: Some(row.user.clone()),
                ..Columns::default()
            },
        };
        self.write(|tx| tx.stage(serial, place, value, columns, Some(row.id)))
    }

    /// Notes that `step` is complete.
    pub(crate) fn complete(
        &self,
        row: &Row,
        step: &str,
        outcome: &Outcome,
    ) -> Result<(), JobError> {
        self.write(|tx| {
            for stored in &outcome.held {
                tx.confirm(stored)?;
            }
            if let Some((stored, next)) = outcome.counter {
                tx.set_counter(stored, next.try_into().unwrap_or(i64::MAX))?;
            }
            if let Some(passkey) = outcome.passkey {
                tx.add_passkey(passkey, Some(row.id))?;
            }
            tx.note_step(row.id, step)
        })
    }

    /// The tokens and passkeys that the row's key is known to hold.
    pub(crate) fn credentials_of(&self, row: &Row) -> Result<(Vec<Token>, Vec<Passkey>), JobError> {
        self.read(|tx| {
            let params = params![row.serial, row.id];
            let held = tx.stored("serial = ? AND assignment = ? AND state = 'held'", params)?;
            let tokens = held.into_iter().filter_map(|stored| stored.token);
            Ok((
                tokens.collect(),
                tx.passkeys("serial = ? AND assignment = ?", params)?,
            ))
        })
    }

    /// Notes that the directory has the row's key, with these of its tokens.
    pub(crate) fn registered(&self, row: &Row, tokens: &[Token]) -> Result<(), JobError> {
        self.write(|tx| {
            tokens.iter().try_for_each(|token| tx.delivered(token))?;
            tx.note_step(row.id, "registered")?;
            tx.audit("registered", row.serial, Some(&row.user), "inactive")
        })
    }

    /// A programmed row counts, since the answer to its registration may have been lost.
    pub(crate) fn is_registered(&self, row: &Row) -> Result<bool, JobError> {
        self.read(|tx| {
            let sql = "SELECT * FROM steps WHERE assignment = ? AND step = 'registered'";
            Ok(row.state == RowState::Programmed || tx.db.prepare(sql)?.exists([row.id])?)
        })
    }

    /// The id of every token that was ever made for the row, purged or not.
    pub(crate) fn token_ids_of(&self, row: &Row) -> Result<Vec<String>, JobError> {
        self.read(|tx| {
            let mut query = tx.db.prepare(
                "SELECT token_id FROM secrets WHERE assignment = ? AND token_id IS NOT NULL",
            )?;
            let ids = query.query_map([row.id], |row| row.get(0))?;
            Ok(ids.collect::<Result<_, _>>()?)
        })
    }

    /// Marks the rows that were finished without a directory as still to be registered.
    pub(crate) fn await_registration(&self) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute(
                "UPDATE assignments SET state = 'programmed', updated = ? WHERE state = 'done' AND
                 id NOT IN (SELECT assignment FROM steps WHERE step = 'registered')",
                [now()],
            )
            .map(drop)
        })
    }

    /// Forgets the row's steps, before what they wrote is taken off the key again.
    pub(crate) fn undo_steps(&self, row: &Row) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute("DELETE FROM steps WHERE assignment = ?", [row.id])
                .map(drop)
        })
    }

    /// Moves the row to `state`.
    pub(crate) fn settle(
        &self,
        row: &Row,
        state: RowState,
        reason: Option<&str>,
    ) -> Result<(), JobError> {
        self.write(|tx| {
            tx.set_state(row, state, reason)?;
            let detail = reason.unwrap_or_default();
            tx.audit(state.name(), row.serial, Some(&row.user), detail)
        })
    }

    /// Notes why a key was not used, on the row that waits for it too.
    pub(crate) fn set_aside(&self, serial: u32, reason: &str) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute(
                "UPDATE assignments SET reason = ? WHERE serial = ? AND state != 'recycled'",
                params![reason, serial],
            )?;
            tx.audit("set-aside", Some(serial), None, reason)
        })
    }
}

impl Tx<'_> {
    pub(super) fn note_step(&self, assignment: i64, step: &str) -> Result<(), Fault> {
        self.execute(
            "INSERT OR IGNORE INTO steps VALUES (?, ?)",
            params![assignment, step],
        )?;
        Ok(())
    }

    fn set_state(&self, row: &Row, state: RowState, reason: Option<&str>) -> Result<(), Fault> {
        self.execute(
            "UPDATE assignments SET state = ?, serial = ?, reason = ?, updated = ? WHERE id = ?",
            params![state.name(), row.serial, reason, now(), row.id],
        )?;
        Ok(())
    }
}
