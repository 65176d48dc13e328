//! Credentials: their ids, their keys, and the attestation of both.
//!
//! An id is a header, a nonce and a MAC over them and the relying party. The private key derives
//! from the same input, so only discoverable credentials take up room.

use keyrig_token::random_bytes;
use p256::ecdsa::signature::Signer;
use p256::elliptic_curve::sec1::ToSec1Point;
use rsa::traits::PublicKeyParts;
use rsa::{BigUint, Pkcs1v15Sign, RsaPrivateKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::cbor::{Value, map, some};
use super::{Memory, PUBLIC_KEY};
use crate::Model;
use crate::oath::hmac;
use crate::state::Bytes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Algorithm {
    Es256 = 0,
    EdDsa = 1,
    Rs256 = 2,
}

impl Algorithm {
    const ALL: [Self; 3] = [Self::Es256, Self::EdDsa, Self::Rs256];

    pub fn offered(model: Model) -> &'static [Self] {
        match model {
            Model::Generic => &[Self::Es256, Self::Rs256],
            _ => &[Self::Es256, Self::EdDsa],
        }
    }

    pub fn cose(self) -> i64 {
        match self {
            Self::Es256 => -7,
            Self::EdDsa => -8,
            Self::Rs256 => -257,
        }
    }
}

/// A credential of this key, for a known relying party.
#[derive(Clone)]
pub(super) struct Credential {
    pub id: Vec<u8>,
    pub algorithm: Algorithm,
    /// The level of credProtect, 1 to 3.
    pub protection: u8,
    seed: Vec<u8>,
}

impl Credential {
    pub fn new(
        memory: &Memory,
        rp_id_hash: &[u8],
        algorithm: Algorithm,
        protection: u8,
        discoverable: bool,
    ) -> Self {
        let header = [algorithm as u8, protection, discoverable.into()];
        let head = [&header[..], &random_bytes::<{ HEAD - 3 }>()].concat();
        Self::derive(memory, rp_id_hash, &head, algorithm)
    }

    /// `None` for an id of another key or party, from before a reset, or since deleted.
    pub fn open(memory: &Memory, rp_id_hash: &[u8], id: &[u8]) -> Option<Self> {
        let head = id.get(..HEAD)?;
        let algorithm = *Algorithm::ALL.get(usize::from(head[0]))?;
        let credential = Self::derive(memory, rp_id_hash, head, algorithm);
        let deleted = head[2] != 0 && memory.resident(id).is_none();
        (credential.id == id && !deleted).then_some(credential)
    }

    fn derive(memory: &Memory, rp_id_hash: &[u8], head: &[u8], algorithm: Algorithm) -> Self {
        let mac =
            |label: &[u8]| hmac::<Sha256>(&memory.master, &[label, rp_id_hash, head].concat());
        Self {
            id: [head, &mac(b"id")].concat(),
            algorithm,
            protection: head[1],
            seed: mac(b"key"),
        }
    }

    /// Whether credProtect lets a request see this credential.
    pub fn is_visible(&self, verified: bool, named: bool) -> bool {
        verified || self.protection < if named { 3 } else { 2 }
    }

    pub fn descriptor(&self) -> Value {
        map([("id", some(&self.id[..])), ("type", some(PUBLIC_KEY))])
    }

    pub fn p256_public(&self) -> p256::PublicKey {
        p256_key(&self.seed).public_key()
    }

    pub fn public_key(&self) -> Value {
        let cose = self.algorithm.cose();
        match self.algorithm {
            Algorithm::Es256 => cose_p256(&self.p256_public(), cose),
            Algorithm::EdDsa => {
                let public = self.ed25519().verifying_key();
                let x = &public.as_bytes()[..];
                map([(1, some(1)), (3, some(cose)), (-1, some(6)), (-2, some(x))])
            }
            Algorithm::Rs256 => {
                let key = rsa_key();
                let (n, e) = (key.n().to_bytes_be(), key.e().to_bytes_be());
                map([(1, some(3)), (3, some(cose)), (-1, some(n)), (-2, some(e))])
            }
        }
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        match self.algorithm {
            Algorithm::Es256 => sign_p256(&self.seed, message),
            Algorithm::EdDsa => self.ed25519().sign(message).to_bytes().into(),
            Algorithm::Rs256 => rsa_key()
                .sign(
                    Pkcs1v15Sign::new::<rsa::sha2::Sha256>(),
                    &Sha256::digest(message),
                )
                .expect("a digest fits a 2048-bit key"),
        }
    }

    fn ed25519(&self) -> ed25519_dalek::SigningKey {
        ed25519_dalek::SigningKey::from_bytes(&Sha256::digest(&self.seed).into())
    }
}

/// What a key keeps of a discoverable credential.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Resident {
    pub id: Bytes,
    pub rp_id: String,
    pub user_id: Bytes,
    pub user_name: Option<String>,
    pub display_name: Option<String>,
}

impl Resident {
    pub fn rp_id_hash(&self) -> [u8; 32] {
        Sha256::digest(&self.rp_id).into()
    }

    pub fn user(&self, with_names: bool) -> Value {
        let name = |name: &Option<String>| name.clone().filter(|_| with_names).map(Value::Text);
        map([
            ("id", some(&self.user_id[..])),
            ("name", name(&self.user_name)),
            ("displayName", name(&self.display_name)),
        ])
    }
}

impl Memory {
    pub(super) fn resident(&self, id: &[u8]) -> Option<&Resident> {
        self.residents.iter().find(|resident| *resident.id == *id)
    }
}

/// A model's AAGUID and attestation certificate, as `attestation/make.py` made them.
pub(super) fn attestation(model: Model) -> ([u8; 16], &'static [u8]) {
    let (number, certificate): (u8, &[u8]) = match model {
        Model::Yk5 | Model::Yk4 | Model::Neo => (1, include_bytes!("../../attestation/yk5.der")),
        Model::Yk54 => (2, include_bytes!("../../attestation/yk5.4.der")),
        Model::Fips => (3, include_bytes!("../../attestation/fips.der")),
        Model::SecurityKey => (4, include_bytes!("../../attestation/security-key.der")),
        Model::Generic => (5, include_bytes!("../../attestation/generic.der")),
        Model::Yk58 => (6, include_bytes!("../../attestation/yk5.8.der")),
        Model::Bio => (7, include_bytes!("../../attestation/bio.der")),
    };
    let mut aaguid = *b"keyrig emulator?";
    aaguid[15] = number;
    (aaguid, certificate)
}

pub(super) fn attest(message: &[u8]) -> Vec<u8> {
    sign_p256(b"keyrig emulator attestation", message)
}

pub(super) fn p256_key(seed: &[u8]) -> p256::SecretKey {
    let scalar = Sha256::digest(seed);
    // One hash in 2^32 is not below the order of the group.
    p256::SecretKey::from_slice(&scalar).unwrap_or_else(|_| p256_key(&scalar))
}

pub(super) fn point(key: &p256::PublicKey) -> Vec<u8> {
    key.to_sec1_point(false).as_bytes().to_vec()
}

pub(super) fn cose_p256(key: &p256::PublicKey, algorithm: i64) -> Value {
    let point = point(key);
    map([
        (1, some(2)),
        (3, some(algorithm)),
        (-1, some(1)),
        (-2, some(&point[1..33])),
        (-3, some(&point[33..])),
    ])
}

fn sign_p256(seed: &[u8], message: &[u8]) -> Vec<u8> {
    let key = p256::ecdsa::SigningKey::from(p256_key(seed));
    let signature: p256::ecdsa::Signature = key.sign(message);
    signature.to_der().as_bytes().to_vec()
}

/// All RS256 credentials share this key, because finding primes would take seconds.
fn rsa_key() -> RsaPrivateKey {
    let prime = |hex: &str| BigUint::parse_bytes(hex.as_bytes(), 16).expect("the constant is hex");
    RsaPrivateKey::from_p_q(prime(RSA_P), prime(RSA_Q), 65537u32.into())
        .expect("the constants are two primes")
}

/// The header and the nonce.
const HEAD: usize = 32;

const RSA_P: &str = "\
    d10dfd1391cbac8c6bfa8f9e71e71605c32fa84e65be2b1c972bf4a2df883ccf2127542bbaefdcd96485fb26\
    3dd3c8e800e89492cd6b9b761b0d1dae7366d0341b1ad017c1848f1feedf6e73ea59e9b52c105bcd06b97bcd\
    65cb2fcc79da4b65cf731405865f3f5ed5e41164a4969ed0af67fb73c824f28dd623c123d68a58e9";
const RSA_Q: &str = "\
    cbb50a7f42429e8528134a2323c6a713c78a7f52d10b1df00c431cd75142da5c769df6ab2ecaad53365e2077\
    0c9f397cef9498288e38ce4d2041fdea1b5f424501e6b69bf239976d63fa2e913f3ee7d75047e29327ce19bf\
    d4a7b9b9489db69368339689ebd31d898f29e1034708a2c194e4290e80d048118ab36163a9111f99";
