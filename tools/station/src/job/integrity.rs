//! The sums that vouch for every row of a job, and that follow each change at the cost of that row.
//!
//! Each row has a SHA-256 digest. The checksum is the XOR of the digests. The MAC is that of the
//! XOR of the digests' MACs; since that XOR is never stored, rows cannot be mixed between copies.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hmac::Mac;
use rusqlite::functions::FunctionFlags;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, params};
use sha2::{Digest, Sha256};

use super::Fault;
use super::seal::Signer;

/// The sums of what one connection has seen and changed.
#[derive(Clone, Default)]
pub(super) struct Tally(Arc<Mutex<Sums>>);

impl Tally {
    /// From now on the MAC is kept and checked too.
    pub fn sign_with(&self, signer: Signer) {
        self.sums().signer = Some(signer);
    }

    pub fn is_signed(&self) -> bool {
        self.sums().signer.is_some()
    }

    /// Sums up the whole job.
    pub fn scan(&self, db: &Connection) -> Result<(), Fault> {
        let mut sums = self.sums();
        (sums.plain, sums.keyed) = Default::default();
        let definitions = format!(
            "SELECT type, name, tbl_name, sql FROM sqlite_schema WHERE tbl_name IN ('integrity', '{}')",
            TABLES.join("', '")
        );
        let tables = TABLES.map(|table| (table, format!("SELECT * FROM main.{table}")));
        for (table, sql) in tables.into_iter().chain([("sqlite_schema", definitions)]) {
            let mut query = db.prepare(&sql)?;
            let width = query.column_count();
            let mut rows = query.query([])?;
            while let Some(row) = rows.next()? {
                let columns = (0..width).map(|at| row.get_ref_unwrap(at));
                sums.toggle([ValueRef::from(table)].into_iter().chain(columns));
            }
        }
        Ok(())
    }

    /// Has each later change by `db` go into the sums. The triggers are not in the file.
    pub fn follow(&self, db: &Connection) -> Result<(), Fault> {
        let tally = self.clone();
        db.create_scalar_function("tally", -1, FunctionFlags::SQLITE_UTF8, move |call| {
            (tally.sums()).toggle((0..call.len()).map(|at| call.get_raw(at)));
            Ok(true)
        })?;
        for table in TABLES {
            let query = db.prepare(&format!("SELECT * FROM {table}"))?;
            let call = |row: &str| {
                let columns = Vec::from_iter(query.column_names()).join(&format!(", {row}."));
                format!("SELECT tally('{table}', {row}.{columns});")
            };
            let (old, new) = (call("old"), call("new"));
            db.execute_batch(&format!(
                "CREATE TEMP TRIGGER {table}_added AFTER INSERT ON main.{table} BEGIN {new} END;
                 CREATE TEMP TRIGGER {table}_changed AFTER UPDATE ON main.{table} BEGIN {old} {new} END;
                 CREATE TEMP TRIGGER {table}_removed AFTER DELETE ON main.{table} BEGIN {old} END;"
            ))?;
        }
        Ok(())
    }

    /// Fails unless the job's stored sums are these.
    pub fn compare(&self, db: &Connection) -> Result<(), Fault> {
        let (checksum, mac): (Vec<u8>, Vec<u8>) =
            db.query_row("SELECT checksum, mac FROM integrity", [], |r| r.try_into())?;
        let sums = self.sums();
        if checksum != sums.plain {
            return Err(Fault::Damaged("its rows do not match its checksum".into()));
        }
        match sums.mac().map(|own| own.verify_slice(&mac)) {
            Some(Err(_)) => Err(Fault::Damaged(
                "its rows were changed without the passphrase".into(),
            )),
            _ => Ok(()),
        }
    }

    pub fn store(&self, db: &Connection) -> Result<(), Fault> {
        let sums = self.sums();
        let mac = sums.mac().map(|mac| mac.finalize().into_bytes().to_vec());
        db.prepare_cached("REPLACE INTO integrity VALUES (1, ?, ?)")?
            .execute(params![sums.plain, mac])?;
        Ok(())
    }

    fn sums(&self) -> MutexGuard<'_, Sums> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
struct Sums {
    plain: [u8; 32],
    keyed: [u8; 32],
    signer: Option<Signer>,
}

impl Sums {
    /// Adds a row, or takes it out again. Its first value is the name of its table.
    fn toggle<'a>(&mut self, values: impl Iterator<Item = ValueRef<'a>>) {
        let mut digest = Sha256::new();
        for value in values {
            let (kind, number, bytes) = match value {
                ValueRef::Null => (b'n', 0, &[][..]),
                ValueRef::Integer(number) => (b'i', number as u64, &[][..]),
                ValueRef::Real(number) => (b'r', number.to_bits(), &[][..]),
                ValueRef::Text(bytes) => (b't', bytes.len() as u64, bytes),
                ValueRef::Blob(bytes) => (b'b', bytes.len() as u64, bytes),
            };
            digest.update([kind]);
            digest.update(number.to_be_bytes());
            digest.update(bytes);
        }
        let digest = digest.finalize();
        xor(&mut self.plain, &digest);
        if let Some(signer) = &self.signer {
            let mac = signer.clone().chain_update(b"row").chain_update(digest);
            xor(&mut self.keyed, &mac.finalize().into_bytes());
        }
    }

    fn mac(&self) -> Option<Signer> {
        let signer = self.signer.clone()?;
        Some(signer.chain_update(b"job").chain_update(self.keyed))
    }
}

fn xor(sum: &mut [u8; 32], bytes: &[u8]) {
    for (sum, byte) in sum.iter_mut().zip(bytes) {
        *sum ^= byte;
    }
}

const TABLES: [&str; 7] = [
    "job",
    "assignments",
    "steps",
    "secrets",
    "passkeys",
    "exports",
    "audit",
];
