//! A change to a key, as the job sees it: announced before, and fulfilled or abandoned after.
//!
//! Each of these transactions also brings the key's row up to date.

use keyrig_token::{Secret, Token};
use rusqlite::params;

use super::token::{Columns, Typing, storable_counter};
use super::{Fault, Job, JobError, Passkey, Place, Stored, Tx};

/// What is about to happen to a key.
pub(crate) enum Change<'a> {
    /// It gets an access code, a password or a PIN that someone knows.
    Value(Place, &'a Secret),
    /// It gets a PIN that only the job knows.
    GeneratedPin(&'a Secret),
    Seed(Place, &'a Token, Option<Typing>),
    /// It loses what is in these places, and with its PIN every passkey. `but` is still to come.
    Wipe {
        places: &'a [Place],
        but: Option<&'a Stored>,
    },
    /// It loses the passkey with this mapping.
    DeletePasskey(&'a str),
    Swap,
}

/// A change that the job has on disk, and whose outcome it awaits.
pub(crate) enum Intent {
    New(Box<Stored>),
    Wipe(Vec<Doubted>),
    Swap(Vec<Doubted>),
}

/// A row of `secrets` or `passkeys` that a change puts in doubt.
pub(crate) struct Doubted {
    table: &'static str,
    id: i64,
    /// The doubt that an earlier change left.
    before: Option<String>,
}

impl Job {
    /// Stores all that must be known if the change is cut short.
    pub(crate) fn announce(&self, serial: u32, change: Change) -> Result<Intent, JobError> {
        let unstorable = |why| JobError::Unstorable { serial, why };
        let stage = |place: &Place, value: &Secret, columns| {
            let stored = self.change(serial, |tx| tx.stage(serial, place, value, columns))?;
            Ok(Intent::New(stored.into()))
        };
        match change {
            Change::Value(place, value) => stage(&place, value, Columns::default()),
            Change::GeneratedPin(pin) => {
                let columns = Columns {
                    unseen: true,
                    ..Columns::default()
                };
                stage(&Place::Pin, pin, columns)
            }
            Change::Seed(place, token, typing) => {
                let seed = token.secret.as_ref().ok_or(unstorable("it has no seed"))?;
                let columns = Columns::describe(serial, token, typing).map_err(unstorable)?;
                stage(&place, seed, columns)
            }
            Change::Wipe { places, but } => self.change(serial, |tx| {
                let doubted = tx.in_places(serial, places, but)?;
                Ok(Intent::Wipe(tx.doubt(doubted, "wipe")?))
            }),
            Change::DeletePasskey(mapping) => self.change(serial, |tx| {
                let doubted = tx.select("passkeys", serial, "mapping = ?2", mapping)?;
                Ok(Intent::Wipe(tx.doubt(doubted, "wipe")?))
            }),
            Change::Swap => self.change(serial, |tx| {
                let doubted = tx.select("secrets", serial, "place LIKE ?2", "slot:_")?;
                Ok(Intent::Swap(tx.doubt(doubted, "swap")?))
            }),
        }
    }

    /// Notes that the key has made the change.
    pub(crate) fn fulfil(&self, serial: u32, intent: &Intent) -> Result<(), JobError> {
        self.change(serial, |tx| match intent {
            Intent::New(stored) => tx.confirm(stored),
            Intent::Wipe(doubted) => tx.retire(doubted),
            Intent::Swap(_) => tx.settle_swap(serial, true),
        })
    }

    /// Notes that the key has surely not made the change.
    pub(crate) fn abandon(&self, serial: u32, intent: &Intent) -> Result<(), JobError> {
        self.change(serial, |tx| match intent {
            Intent::New(stored) => tx.discard(stored),
            Intent::Wipe(doubted) | Intent::Swap(doubted) => doubted.iter().try_for_each(|row| {
                let sql = format!("UPDATE {} SET doubt = ? WHERE id = ?", row.table);
                tx.execute(&sql, params![row.before, row.id]).map(drop)
            }),
        })
    }

    /// Notes that the key has shown that it holds `stored`, whose next code is that of `counter`.
    pub(crate) fn seen(&self, stored: &Stored, counter: Option<u64>) -> Result<(), JobError> {
        let serial = stored.serial;
        let counter = counter.map(storable_counter).transpose();
        let counter = counter.map_err(|why| JobError::Unstorable { serial, why })?;
        self.change(serial, |tx| {
            if tx.is_open_question(stored)? {
                tx.confirm(stored)?;
                tx.confirm_code_written_with(stored)?;
            }
            if let Some(counter) = counter {
                let sql = "UPDATE secrets SET counter = max(counter, ?) WHERE id = ?";
                tx.execute(sql, [counter, stored.id])?;
                tx.audit_secret("checked", stored.id)?;
            }
            Ok(())
        })
    }

    /// Notes that the key has shown that it does not hold `stored`.
    pub(crate) fn refuted(&self, stored: &Stored) -> Result<(), JobError> {
        self.change(stored.serial, |tx| tx.discard(stored))
    }

    /// Notes that the key has shown that these places are empty.
    pub(crate) fn seen_empty(&self, serial: u32, places: &[Place]) -> Result<(), JobError> {
        if self
            .read(|tx| tx.in_places(serial, places, None))?
            .is_empty()
        {
            return Ok(());
        }
        self.change(serial, |tx| tx.retire(&tx.in_places(serial, places, None)?))
    }

    /// Notes whether the key has shown that it holds `passkey`.
    pub(crate) fn seen_passkey(&self, passkey: &Passkey, held: bool) -> Result<(), JobError> {
        let Passkey {
            serial, mapping, ..
        } = passkey;
        self.change(*serial, |tx| {
            let sql = "UPDATE passkeys SET doubt = NULL WHERE serial = ? AND mapping = ?";
            tx.execute(sql, params![serial, mapping])?;
            match held {
                true => Ok(()),
                false => tx.retire(&tx.select("passkeys", *serial, "mapping = ?2", mapping)?),
            }
        })
    }

    /// Notes whether a swap that was in doubt took place.
    pub(crate) fn seen_swap(&self, serial: u32, swapped: bool) -> Result<(), JobError> {
        self.change(serial, |tx| tx.settle_swap(serial, swapped))
    }

    /// Notes how a slot types from now on.
    pub(crate) fn set_typing(&self, serial: u32, slot: u8, typing: Typing) -> Result<(), JobError> {
        let places = [Place::Slot(slot), Place::AccessCode(slot)].map(|place| place.to_string());
        self.write(|tx| {
            tx.execute(
                "UPDATE secrets SET typing = ?
                 WHERE serial = ? AND place IN (?, ?) AND state != 'retired'",
                params![typing.to_json(), serial, places[0], places[1]],
            )?;
            tx.audit("updated", Some(serial), None, &places[0])
        })
    }

    pub(super) fn change<T>(
        &self,
        serial: u32,
        work: impl FnOnce(&Tx) -> Result<T, Fault>,
    ) -> Result<T, JobError> {
        self.write(|tx| {
            let result = work(tx)?;
            tx.review(serial)?;
            Ok(result)
        })
    }
}

impl Tx<'_> {
    /// The key holds `stored`, and so nothing else in that place.
    fn confirm(&self, stored: &Stored) -> Result<(), Fault> {
        self.confirm_id(stored.id)
    }

    fn confirm_id(&self, id: i64) -> Result<(), Fault> {
        self.execute(
            "UPDATE secrets SET state = iif(id = ?1, 'held', 'retired'), doubt = NULL
             WHERE (serial, place) = (SELECT serial, place FROM secrets WHERE id = ?1)
               AND (state != 'retired' OR id = ?1)",
            [id],
        )?;
        self.audit_secret("confirmed", id)
    }

    /// A slot takes its seed and its access code in one write.
    fn confirm_code_written_with(&self, seed: &Stored) -> Result<(), Fault> {
        let Place::Slot(slot) = seed.place else {
            return Ok(());
        };
        let codes = self.lines(
            "serial = ? AND place = ? AND state != 'retired'",
            params![seed.serial, Place::AccessCode(slot).to_string()],
        )?;
        match &codes[..] {
            [only] if only.id > seed.id && !seed.confirmed => self.confirm_id(only.id),
            _ => Ok(()),
        }
    }

    fn discard(&self, stored: &Stored) -> Result<(), Fault> {
        let sql = "UPDATE secrets SET state = 'retired', doubt = NULL WHERE id = ?";
        self.execute(sql, [stored.id])?;
        self.audit_secret("discarded", stored.id)
    }

    fn is_open_question(&self, stored: &Stored) -> Result<bool, Fault> {
        let mut query = self.db.prepare_cached(
            "SELECT * FROM secrets WHERE serial = ? AND place = ? AND state != 'retired'
             AND (state = 'pending' OR doubt IS NOT NULL)",
        )?;
        Ok(query.exists(params![stored.serial, stored.place.to_string()])?)
    }

    fn in_places(
        &self,
        serial: u32,
        places: &[Place],
        but: Option<&Stored>,
    ) -> Result<Vec<Doubted>, Fault> {
        let mut found = Vec::new();
        for place in places {
            found.extend(self.select("secrets", serial, "place = ?2", &place.to_string())?);
        }
        found.retain(|row| but.is_none_or(|but| but.id != row.id));
        if places.contains(&Place::Pin) {
            found.extend(self.select("passkeys", serial, "state = ?2", "held")?);
        }
        Ok(found)
    }

    /// The key's rows that are not retired and meet `condition`, in which `?2` is `value`.
    fn select(
        &self,
        table: &'static str,
        serial: u32,
        condition: &'static str,
        value: &str,
    ) -> Result<Vec<Doubted>, Fault> {
        let mut query = self.db.prepare_cached(&format!(
            "SELECT id, doubt FROM {table} WHERE serial = ?1 AND state != 'retired' AND {condition}"
        ))?;
        let found = query.query_map(params![serial, value], |row| {
            let (id, before) = row.try_into()?;
            Ok(Doubted { table, id, before })
        })?;
        Ok(found.collect::<Result<_, _>>()?)
    }

    fn doubt(&self, rows: Vec<Doubted>, doubt: &str) -> Result<Vec<Doubted>, Fault> {
        for Doubted { table, id, .. } in &rows {
            let sql = format!("UPDATE {table} SET doubt = ? WHERE id = ?");
            self.execute(&sql, params![doubt, id])?;
        }
        Ok(rows)
    }

    fn retire(&self, rows: &[Doubted]) -> Result<(), Fault> {
        for &Doubted { table, id, .. } in rows {
            let sql = format!("UPDATE {table} SET state = 'retired', doubt = NULL WHERE id = ?");
            self.execute(&sql, [id])?;
            match table {
                "secrets" => self.audit_secret("cleared", id)?,
                _ => self.audit_passkey("cleared", id)?,
            }
        }
        Ok(())
    }

    fn settle_swap(&self, serial: u32, swapped: bool) -> Result<(), Fault> {
        let sql = "UPDATE secrets SET doubt = NULL WHERE serial = ? AND doubt = 'swap'";
        self.execute(sql, [serial])?;
        if !swapped {
            return Ok(());
        }
        for mut line in self.lines("serial = ? AND state != 'retired'", [serial])? {
            // A purged seed has no seal to renew, but recycling must still find its slot.
            let value = line.sealed.as_ref().map(|_| self.unseal(&line));
            let value = value.transpose()?;
            line.place = match line.place {
                Place::Slot(slot) => Place::Slot(3 - slot),
                Place::AccessCode(slot) => Place::AccessCode(3 - slot),
                _ => continue,
            };
            let sealed = value.map(|stored| self.seal(&line, &stored.value));
            self.execute(
                "UPDATE secrets SET place = ?, sealed = ? WHERE id = ?",
                params![line.place.to_string(), sealed, line.id],
            )?;
        }
        self.audit("swapped", Some(serial), None, "slot:1 and slot:2")
    }
}
