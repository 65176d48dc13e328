//! The job's key, and the encryption that ties each secret to its row.

use argon2::{Algorithm, Argon2, Params, Version};
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use keyrig_token::{Secret, random_bytes};
use zeroize::Zeroizing;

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

    /// `None` for parameters that are invalid, or so costly that the file must be damaged.
    pub fn derive(&self, passphrase: &Secret) -> Option<Sealer> {
        if self.memory_kib > MAX_MEMORY_KIB || self.passes > MAX_PASSES {
            return None;
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None).ok()?;
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into(passphrase.expose(), &self.salt, &mut *key)
            .ok()?;
        XChaCha20Poly1305::new_from_slice(&*key).ok().map(Sealer)
    }
}

/// Encrypts values so that each opens only beside the facts that it was stored with.
pub(super) struct Sealer(XChaCha20Poly1305);

impl Sealer {
    pub fn seal(&self, msg: &[u8], facts: &[&str]) -> Vec<u8> {
        let nonce = random_bytes::<NONCE>();
        let aad = &associated(facts);
        let body = self
            .0
            .encrypt(&XNonce::from(nonce), Payload { msg, aad })
            .expect("only a message of 256 GiB is refused");
        [&nonce[..], &body].concat()
    }

    pub fn open(&self, sealed: &[u8], facts: &[&str]) -> Option<Secret> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE>()?;
        let aad = &associated(facts);
        self.0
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
