//! PIN/UV auth protocols 1 and 2.

use aes::Aes256;
use aes::cipher::block_padding::NoPadding;
use aes::cipher::{BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use keyrig_token::random_bytes;
use p256::{PublicKey, SecretKey};
use sha2::{Digest, Sha256};

use super::Status;
use super::cbor::Fields;
use crate::oath::hmac;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    One,
    Two,
}

impl Protocol {
    pub fn verify(self, key: &[u8], message: &[u8], tag: &[u8]) -> Result<(), Status> {
        let len = match self {
            Self::One => 16,
            Self::Two => 32,
        };
        (hmac::<Sha256>(key, message)[..len] == *tag)
            .then_some(())
            .ok_or(Status::PIN_AUTH_INVALID)
    }
}

/// The keys that the host and the authenticator have agreed on.
pub(super) struct Shared {
    protocol: Protocol,
    mac_key: [u8; 32],
    cipher_key: [u8; 32],
}

impl Shared {
    pub fn agree(protocol: Protocol, ours: &SecretKey, theirs: Fields) -> Result<Self, Status> {
        let point = [&[4][..], theirs.need(-2)?, theirs.need(-3)?].concat();
        let theirs = PublicKey::from_sec1_bytes(&point).map_err(|_| Status::INVALID_PARAMETER)?;
        let secret = p256::ecdh::diffie_hellman(ours.to_nonzero_scalar(), theirs.as_affine());
        let x = secret.raw_secret_bytes();
        let derive = |info: &[u8]| {
            let mut key = Sha256::digest(x).into();
            if protocol == Protocol::Two {
                hkdf::Hkdf::<Sha256>::new(Some(&[0; 32]), x)
                    .expand(info, <[u8; 32]>::as_mut_slice(&mut key))
                    .expect("HKDF yields one block");
            }
            key
        };
        Ok(Self {
            protocol,
            mac_key: derive(b"CTAP2 HMAC key"),
            cipher_key: derive(b"CTAP2 AES key"),
        })
    }

    pub fn verify(&self, message: &[u8], tag: &[u8]) -> Result<(), Status> {
        self.protocol.verify(&self.mac_key, message, tag)
    }

    pub fn encrypt(&self, mut block: [u8; 32]) -> Vec<u8> {
        let (iv, sent) = match self.protocol {
            Protocol::One => ([0; 16], 0),
            Protocol::Two => (random_bytes(), 16),
        };
        cbc::Encryptor::<Aes256>::new(&self.cipher_key.into(), &iv.into())
            .encrypt_padded::<NoPadding>(&mut block, 32)
            .expect("32 bytes are whole blocks");
        [&iv[..sent], &block].concat()
    }

    pub fn decrypt(&self, data: &[u8]) -> Result<Vec<u8>, Status> {
        let (iv, data) = match self.protocol {
            Protocol::One => (&[0; 16], data),
            Protocol::Two => data.split_first_chunk().ok_or(Status::PIN_AUTH_INVALID)?,
        };
        let mut plain = data.to_vec();
        cbc::Decryptor::<Aes256>::new(&self.cipher_key.into(), iv.into())
            .decrypt_padded::<NoPadding>(&mut plain)
            .map_err(|_| Status::PIN_AUTH_INVALID)?;
        Ok(plain)
    }
}
