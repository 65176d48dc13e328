//! The passkeys that a job's keys hold. A mapping is public, but whoever can change one can log in.

use rusqlite::params;

use super::{Fault, Job, JobError, Place, Tx, now};

/// A credential on a key, as the directory needs it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Passkey {
    /// The key that holds it.
    pub serial: u32,
    /// The user whom it is for.
    pub user: String,
    /// The relying party.
    pub domain: String,
    /// FreeIPA's `passkey:...` value.
    pub mapping: String,
}

impl Passkey {
    /// A passkey of `user` at `domain`.
    pub fn new(serial: u32, user: &str, domain: &str, mapping: &str) -> Self {
        Self {
            serial,
            user: user.into(),
            domain: domain.into(),
            mapping: mapping.into(),
        }
    }

    /// Hands `work` the facts that the seal vouches for.
    fn with_facts<T>(&self, work: impl FnOnce(&[&str]) -> T) -> T {
        let serial = self.serial.to_string();
        work(&["passkey", &serial, &self.user, &self.domain, &self.mapping])
    }
}

impl Job {
    /// Stores a passkey that a key has made.
    pub fn add_passkey(&self, passkey: &Passkey) -> Result<(), JobError> {
        self.write(|tx| tx.add_passkey(passkey, None))
    }

    /// The passkeys that keys hold. Those of a key that a batch has not finished are left out.
    pub fn passkeys(&self) -> Result<Vec<Passkey>, JobError> {
        self.read(|tx| {
            tx.passkeys(
                "(assignment IS NULL OR assignment IN
                    (SELECT id FROM assignments WHERE state IN ('programmed', 'done')))",
                [],
            )
        })
    }

    /// Notes that the passkey was deleted from its key.
    pub fn cleared_passkey(&self, passkey: &Passkey) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute(
                "UPDATE passkeys SET state = 'retired' WHERE serial = ? AND mapping = ?",
                params![passkey.serial, passkey.mapping],
            )?;
            let user = Some(passkey.user.as_str());
            tx.audit("cleared", Some(passkey.serial), user, "passkey")
        })
    }

    /// Notes that the FIDO2 application was reset: its PIN and its passkeys are gone.
    pub fn cleared_fido(&self, serial: u32) -> Result<(), JobError> {
        self.write(|tx| {
            tx.execute(
                "UPDATE passkeys SET state = 'retired' WHERE serial = ?",
                [serial],
            )?;
            tx.retire(serial, "place = ?2", &Place::Pin.to_string())?;
            tx.audit("cleared", Some(serial), None, "all passkeys")
        })
    }
}

impl Tx<'_> {
    pub(super) fn add_passkey(
        &self,
        passkey: &Passkey,
        assignment: Option<i64>,
    ) -> Result<(), Fault> {
        self.require_open()?;
        let Passkey {
            serial,
            user,
            domain,
            mapping,
        } = passkey;
        let sealed = passkey.with_facts(|facts| self.sealer.seal(b"", facts));
        self.execute(
            "INSERT INTO passkeys VALUES (NULL, ?, 'held', ?, ?, ?, ?, ?, ?)",
            params![serial, assignment, user, domain, mapping, sealed, now()],
        )?;
        let detail = format!("passkey for {domain}");
        self.audit("enrolled", Some(*serial), Some(user), &detail)
    }

    pub(super) fn passkeys(
        &self,
        condition: &'static str,
        params: impl rusqlite::Params,
    ) -> Result<Vec<Passkey>, Fault> {
        let mut query = self.db.prepare_cached(&format!(
            "SELECT serial, user, domain, mapping, sealed FROM passkeys
             WHERE state = 'held' AND {condition} ORDER BY id"
        ))?;
        let found = query.query_and_then(params, |row| {
            let (serial, user, domain, mapping, sealed): (_, _, _, _, Vec<u8>) = row.try_into()?;
            let passkey = Passkey {
                serial,
                user,
                domain,
                mapping,
            };
            match passkey.with_facts(|facts| self.sealer.open(&sealed, facts)) {
                Some(_) => Ok(passkey),
                None => Err(Fault::Damaged(format!(
                    "a passkey of key {serial} is not as it was stored"
                ))),
            }
        })?;
        found.collect()
    }
}
