//! Who gets which key: the roster, laid over what the job has already done.

use std::collections::{BTreeSet, HashMap};

use crate::{Roster, RosterError, Row, RowFault, RowState, Totals};

/// The rows of a run. A row that has taken a key keeps it, whatever a later roster says.
pub(super) struct Plan {
    rows: Vec<Row>,
    by_serial: HashMap<u32, usize>,
    /// The rows that any key may take.
    free: BTreeSet<usize>,
    /// Whether each row's serial is the roster's choice.
    pinned: Vec<bool>,
    totals: Totals,
}

impl Plan {
    /// The roster's rows in its order, then those that the job began under an earlier roster.
    pub fn new(roster: &Roster, mut stored: Vec<Row>) -> Result<Self, RosterError> {
        stored.retain(|row| !matches!(row.state, RowState::Waiting | RowState::Recycled));
        let owners: HashMap<_, _> = (stored.iter())
            .map(|row| (row.serial, row.user.clone()))
            .collect();
        let mut begun: HashMap<_, _> = (stored.into_iter())
            .map(|row| (row.user.to_lowercase(), row))
            .collect();

        let (mut rows, mut pinned, mut faults) = (Vec::new(), Vec::new(), Vec::new());
        for entry in roster.entries() {
            let found = begun.remove(&entry.user.to_lowercase());
            let taken = found.as_ref().and_then(|row| row.serial);
            match (entry.serial, taken, owners.get(&entry.serial)) {
                (Some(serial), Some(taken), _) if serial != taken => {
                    faults.push(RowFault::UserHasKey {
                        row: entry.row,
                        user: entry.user.clone(),
                        serial,
                        taken,
                    });
                }
                (Some(serial), None, Some(owner)) => faults.push(RowFault::KeyHasUser {
                    row: entry.row,
                    serial,
                    owner: owner.clone(),
                }),
                _ => {}
            }
            let mut row = found.unwrap_or_else(|| Row::waiting(&entry.user, entry.serial));
            row.name = entry.name.clone().or(row.name);
            row.email = entry.email.clone().or(row.email);
            rows.push(row);
            pinned.push(entry.serial.is_some());
        }
        if !faults.is_empty() {
            let path = roster.path().into();
            return Err(RosterError::Rows { path, faults });
        }
        let mut earlier: Vec<_> = begun.into_values().collect();
        earlier.sort_by_key(|row| row.id);
        rows.extend(earlier);
        pinned.resize(rows.len(), true);

        let serials = || rows.iter().map(|row| row.serial).enumerate();
        Ok(Self {
            by_serial: serials().filter_map(|(at, s)| Some((s?, at))).collect(),
            free: serials()
                .filter(|(_, s)| s.is_none())
                .map(|(at, _)| at)
                .collect(),
            totals: Totals::of(&rows),
            pinned,
            rows,
        })
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows
    }

    /// For the job to give each row its id.
    pub fn rows_mut(&mut self) -> &mut [Row] {
        &mut self.rows
    }

    /// The row that has this key, or waits for it.
    pub fn row_of(&self, serial: u32) -> Option<&Row> {
        self.by_serial.get(&serial).map(|&at| &self.rows[at])
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn has_free_row(&self) -> bool {
        !self.free.is_empty()
    }

    pub fn has_free_row_for(&self, user: &str) -> bool {
        self.free_row_of(user).is_some()
    }

    /// Gives the key its own row, or else the free one of `owner`, or with no owner the next.
    pub fn take(&mut self, serial: u32, owner: Option<&str>) -> Option<&Row> {
        let at = match (self.by_serial.get(&serial), owner) {
            (Some(&at), _) => at,
            (None, Some(owner)) => self.free_row_of(owner)?,
            (None, None) => *self.free.first()?,
        };
        self.free.remove(&at);
        self.by_serial.insert(serial, at);
        self.rows[at].serial = Some(serial);
        Some(&self.rows[at])
    }

    /// Undoes [`Plan::take`] for a key that was left as it came. Returns the waiting row.
    pub fn give_back(&mut self, serial: u32) -> Option<&Row> {
        let at = *self.by_serial.get(&serial)?;
        self.set_state(serial, RowState::Waiting);
        if !self.pinned[at] {
            self.by_serial.remove(&serial);
            self.rows[at].serial = None;
            self.free.insert(at);
        }
        Some(&self.rows[at])
    }

    fn free_row_of(&self, user: &str) -> Option<usize> {
        let is_theirs = |&at: &usize| self.rows[at].user.to_lowercase() == user.to_lowercase();
        self.free.iter().copied().find(is_theirs)
    }

    pub fn set_state(&mut self, serial: u32, state: RowState) {
        if let Some(&at) = self.by_serial.get(&serial) {
            *self.totals.count_of(self.rows[at].state) -= 1;
            *self.totals.count_of(state) += 1;
            self.rows[at].state = state;
        }
    }
}
