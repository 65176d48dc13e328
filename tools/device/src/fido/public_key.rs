//! Public keys, from COSE and X.509, and the signatures that they check.

use std::fmt;

use p256::ecdsa::signature::hazmat::PrehashVerifier;
use p256::elliptic_curve::sec1::ToSec1Point;
use rsa::pkcs8::{DecodePublicKey, EncodePublicKey};
use rsa::{BigUint, Pkcs1v15Sign, RsaPublicKey};
use serde::{Serialize, Serializer};
use sha2::{Digest, Sha256, Sha384, Sha512};
use yubikit::cbor::Value;

/// A credential's signature algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Algorithm {
    /// ECDSA on P-256, which every key offers.
    Es256,
    /// Ed25519.
    EdDsa,
    /// RSA with PKCS #1 v1.5 and SHA-256.
    Rs256,
}

impl Algorithm {
    pub(super) const ALL: [Self; 3] = [Self::Es256, Self::EdDsa, Self::Rs256];

    /// The name as `ipa user-add-passkey --cose-type` spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Es256 => "es256",
            Self::EdDsa => "eddsa",
            Self::Rs256 => "rs256",
        }
    }

    /// The algorithm that [`Algorithm::name`] calls `name`, in any case.
    pub fn from_name(name: &str) -> Option<Self> {
        (Self::ALL.into_iter()).find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    pub(super) fn cose(self) -> i64 {
        match self {
            Self::Es256 => -7,
            Self::EdDsa => -8,
            Self::Rs256 => -257,
        }
    }

    pub(super) fn from_cose(number: i64) -> Option<Self> {
        (Self::ALL.into_iter()).find(|algorithm| algorithm.cose() == number)
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Serialize for Algorithm {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum PublicKey {
    P256(p256::PublicKey),
    /// Only ever a certificate's.
    P384(p384::PublicKey),
    Ed25519(Box<ed25519_dalek::VerifyingKey>),
    Rsa(RsaPublicKey),
}

/// The hash under a signature. Ed25519 brings its own.
#[derive(Clone, Copy)]
pub(super) enum Hash {
    Sha256,
    Sha384,
    Sha512,
}

impl PublicKey {
    pub fn from_cose(key: &Value) -> Option<Self> {
        let bytes = |label| key.map_get_int(label)?.as_bytes();
        match Algorithm::from_cose(key.map_get_int(3)?.as_int()?)? {
            Algorithm::Es256 => Self::p256(&[&[4], bytes(-2)?, bytes(-3)?].concat()),
            Algorithm::EdDsa => Self::ed25519(bytes(-2)?),
            Algorithm::Rs256 => {
                let number = |label| bytes(label).map(BigUint::from_bytes_be);
                let key = RsaPublicKey::new(number(-1)?, number(-2)?);
                key.ok().map(Self::Rsa)
            }
        }
    }

    /// Reads a SubjectPublicKeyInfo. DER has one spelling for each curve, so a prefix tells it.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        if let Some(point) = der.strip_prefix(P256) {
            Self::p256(point)
        } else if let Some(point) = der.strip_prefix(P384) {
            p384::PublicKey::from_sec1_bytes(point).ok().map(Self::P384)
        } else if let Some(point) = der.strip_prefix(ED25519) {
            Self::ed25519(point)
        } else {
            RsaPublicKey::from_public_key_der(der).ok().map(Self::Rsa)
        }
    }

    pub fn to_der(&self) -> Vec<u8> {
        match self {
            Self::P256(key) => [P256, key.to_sec1_point(false).as_bytes()].concat(),
            Self::P384(key) => [P384, key.to_sec1_point(false).as_bytes()].concat(),
            Self::Ed25519(key) => [ED25519, key.as_bytes()].concat(),
            Self::Rsa(key) => (key.to_public_key_der())
                .expect("a key of at most 4096 bits encodes")
                .into_vec(),
        }
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        match self {
            Self::P256(_) => Some(Algorithm::Es256),
            Self::P384(_) => None,
            Self::Ed25519(_) => Some(Algorithm::EdDsa),
            Self::Rsa(_) => Some(Algorithm::Rs256),
        }
    }

    /// The uncompressed point of a P-256 key.
    pub fn point(&self) -> Option<Vec<u8>> {
        self.to_der().strip_prefix(P256).map(Vec::from)
    }

    pub fn verifies(&self, hash: Hash, message: &[u8], signature: &[u8]) -> bool {
        let (digest, padding) = match hash {
            Hash::Sha256 => (
                Sha256::digest(message).to_vec(),
                Pkcs1v15Sign::new::<rsa::sha2::Sha256>(),
            ),
            Hash::Sha384 => (
                Sha384::digest(message).to_vec(),
                Pkcs1v15Sign::new::<rsa::sha2::Sha384>(),
            ),
            Hash::Sha512 => (
                Sha512::digest(message).to_vec(),
                Pkcs1v15Sign::new::<rsa::sha2::Sha512>(),
            ),
        };
        match self {
            Self::P256(key) => p256::ecdsa::Signature::from_der(signature)
                .and_then(|sig| p256::ecdsa::VerifyingKey::from(key).verify_prehash(&digest, &sig))
                .is_ok(),
            Self::P384(key) => p384::ecdsa::Signature::from_der(signature)
                .and_then(|sig| p384::ecdsa::VerifyingKey::from(key).verify_prehash(&digest, &sig))
                .is_ok(),
            Self::Ed25519(key) => ed25519_dalek::Signature::from_slice(signature)
                .and_then(|sig| key.verify_strict(message, &sig))
                .is_ok(),
            Self::Rsa(key) => key.verify(padding, &digest, signature).is_ok(),
        }
    }

    fn p256(point: &[u8]) -> Option<Self> {
        p256::PublicKey::from_sec1_bytes(point).ok().map(Self::P256)
    }

    fn ed25519(point: &[u8]) -> Option<Self> {
        let key = ed25519_dalek::VerifyingKey::try_from(point).ok()?;
        Some(Self::Ed25519(Box::new(key)))
    }
}

const P256: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
const P384: &[u8] = b"\x30\x76\x30\x10\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\
    \x06\x05\x2b\x81\x04\x00\x22\x03\x62\x00";
const ED25519: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
