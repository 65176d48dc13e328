//! Public keys, from COSE and X.509, and the signatures that they check.

use std::fmt;

use openssl::bn::{BigNum, BigNumContext};
use openssl::ec::{EcGroup, EcKey, EcPoint, PointConversionForm};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{Id, PKey, Public};
use openssl::rsa::Rsa;
use openssl::sign::Verifier;
use serde::{Serialize, Serializer};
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

/// A credential's key, or a certificate's.
#[derive(Clone, Debug)]
pub(super) struct PublicKey {
    key: PKey<Public>,
    /// Its SubjectPublicKeyInfo.
    der: Vec<u8>,
}

impl PublicKey {
    pub fn new(key: PKey<Public>) -> Option<Self> {
        let der = key.public_key_to_der().ok()?;
        Some(Self { key, der })
    }

    pub fn from_cose(key: &Value) -> Option<Self> {
        let bytes = |label| key.map_get_int(label)?.as_bytes();
        let key = match Algorithm::from_cose(key.map_get_int(3)?.as_int()?)? {
            Algorithm::Es256 => {
                let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).ok()?;
                let point = [&[4], bytes(-2)?, bytes(-3)?].concat();
                let mut scratch = BigNumContext::new().ok()?;
                let point = EcPoint::from_bytes(&curve, &point, &mut scratch).ok()?;
                EcKey::from_public_key(&curve, &point).and_then(PKey::from_ec_key)
            }
            Algorithm::EdDsa => PKey::public_key_from_raw_bytes(bytes(-2)?, Id::ED25519),
            Algorithm::Rs256 => {
                let number = |label| BigNum::from_slice(bytes(label)?).ok();
                Rsa::from_public_components(number(-1)?, number(-2)?).and_then(PKey::from_rsa)
            }
        };
        Self::new(key.ok()?)
    }

    /// Reads a SubjectPublicKeyInfo, with nothing after it.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        Self::new(PKey::public_key_from_der(der).ok()?).filter(|key| key.der == der)
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        match self.key.id() {
            Id::ED25519 => Some(Algorithm::EdDsa),
            Id::RSA => Some(Algorithm::Rs256),
            _ => self.point().map(|_| Algorithm::Es256),
        }
    }

    /// The uncompressed point of a P-256 key.
    pub fn point(&self) -> Option<Vec<u8>> {
        let key = self.key.ec_key().ok()?;
        let curve = Some(key.group()).filter(|c| c.curve_name() == Some(Nid::X9_62_PRIME256V1))?;
        let (form, mut scratch) = (
            PointConversionForm::UNCOMPRESSED,
            BigNumContext::new().ok()?,
        );
        key.public_key().to_bytes(curve, form, &mut scratch).ok()
    }

    /// Ed25519 brings its own hash.
    pub fn verifies(&self, hash: MessageDigest, message: &[u8], signature: &[u8]) -> bool {
        let verifier = match self.key.id() {
            Id::ED25519 => Verifier::new_without_digest(&self.key),
            _ => Verifier::new(hash, &self.key),
        };
        (verifier.and_then(|mut verifier| verifier.verify_oneshot(signature, message)))
            .unwrap_or(false)
    }
}

impl PartialEq for PublicKey {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

impl Eq for PublicKey {}
