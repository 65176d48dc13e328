//! A note that a card may be showing its slots as they were before a write.
//!
//! Some readers cannot restart a key. An old card would then go on calling a slot empty that holds a
//! seed, and the next command would believe it. The note is a file, so that it outlives the process,
//! and names one stay of the key, so that it means nothing once the key has been lifted.

use std::fs;
use std::path::PathBuf;

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};

use crate::key::open_shared;
use crate::{Error, Key};

pub(super) struct Doubt(PathBuf);

impl Doubt {
    pub fn about(key: &Key) -> Self {
        let stay = Sha256::digest(format!("{:?}", key.port()));
        Self(key.shared_file(&format!("{}.written", HEXLOWER.encode(&stay[..8]))))
    }

    pub fn stands(&self) -> bool {
        self.0.exists()
    }

    pub fn raise(&self) -> Result<(), Error> {
        let path = self.0.clone();
        (open_shared(&path).map(drop)).map_err(|source| Error::Lock { path, source })
    }

    /// A note that stays only makes someone lift the key.
    pub fn clear(&self) {
        let _ = fs::remove_file(&self.0);
    }
}
