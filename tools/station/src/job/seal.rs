//! The job's key, and the encryption that ties each secret to its row.

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hmac::{Hmac, Mac};
use keyrig_token::{Secret, random_bytes};
use sha2::Sha256;
use zeroize::Zeroizing;

use super::Fault;

/// How a passphrase becomes the job's key.
pub(super) struct Derivation {
    pub salt: Vec<u8>,
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Derivation {
    /// A new salt, with the second parameter set that RFC 9106 recommends.
    pub fn fresh() -> Self {
        Self {
            salt: random_bytes::<16>().to_vec(),
            memory_kib: 64 * 1024,
            passes: 3,
            lanes: 4,
        }
    }

    pub fn derive(&self, passphrase: &Secret) -> Result<Sealer, Fault> {
        let out_of_range = || Fault::Damaged("its key derivation is out of range".into());
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES {
            return Err(out_of_range());
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None);
        let params = params.map_err(|_| out_of_range())?;
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(passphrase.expose(), &self.salt, &mut *key)
            .map_err(|error| match error {
                argon2::Error::OutOfMemory => Fault::Memory,
                _ => out_of_range(),
            })?;
        Ok(Sealer {
            cipher: XChaCha20Poly1305::new_from_slice(&*key).expect("the key has 32 bytes"),
            signer: signer(&derive(&*key, b"keyrig job rows")),
            codes: derive(&*key, b"keyrig access codes"),
        })
    }
}

pub(super) type Signer = Hmac<Sha256>;

/// HMAC-SHA-256 of `purpose`.
pub(super) fn derive(key: &[u8], purpose: &[u8]) -> Secret {
    let mac = signer(&Secret::new(key.to_vec())).chain_update(purpose);
    Secret::new(mac.finalize().into_bytes().to_vec())
}

fn signer(key: &Secret) -> Signer {
    hmac::KeyInit::new_from_slice(key.expose()).expect("HMAC takes a key of any length")
}

/// Encrypts values so that each opens only beside the facts that it was stored with.
pub(super) struct Sealer {
    cipher: XChaCha20Poly1305,
    /// For the MAC of the rows.
    pub signer: Signer,
    /// What a job starts with as the secret of its access codes. It is not random, so that each
    /// copy of a job of format 1 gets the same.
    pub codes: Secret,
}

impl Sealer {
    pub fn seal(&self, msg: &[u8], facts: &[&str]) -> Vec<u8> {
        let nonce = random_bytes::<NONCE>();
        let aad = &associated(facts);
        let body = self
            .cipher
            .encrypt(&XNonce::from(nonce), Payload { msg, aad })
            .expect("only a message of 256 GiB is refused");
        [&nonce[..], &body].concat()
    }

    pub fn open(&self, sealed: &[u8], facts: &[&str]) -> Option<Secret> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE>()?;
        let aad = &associated(facts);
        self.cipher
            .decrypt(&XNonce::from(*nonce), Payload { msg, aad })
            .ok()
            .map(Secret::new)
    }
}

/// Each fact behind its length, so that no two lists share an encoding.
fn associated(facts: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for fact in facts {
        bytes.extend((fact.len() as u64).to_be_bytes());
        bytes.extend(fact.as_bytes());
    }
    bytes
}

const NONCE: usize = 24;
const MAX_MEMORY_KIB: u32 = 2 * 1024 * 1024;
const MAX_PASSES: u32 = 32;
