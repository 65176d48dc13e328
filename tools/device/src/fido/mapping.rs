//! FreeIPA's record of a passkey.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE64;
use serde::{Serialize, Serializer};

use super::public_key::{Algorithm, PublicKey};
use crate::Error;

/// An `ipaPasskey` value: `passkey:ID,KEY`, and `,USERID` for a discoverable credential.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub(super) id: Vec<u8>,
    pub(super) key: PublicKey,
    pub(super) algorithm: Algorithm,
    pub(super) user_id: Option<Vec<u8>>,
}

impl Mapping {
    pub(super) fn new(id: Vec<u8>, key: PublicKey, user_id: Option<Vec<u8>>) -> Option<Self> {
        Some(Self {
            algorithm: key.algorithm().filter(|_| !id.is_empty())?,
            id,
            key,
            user_id,
        })
    }

    /// The credential's id.
    pub fn credential_id(&self) -> &[u8] {
        &self.id
    }

    /// The credential's algorithm.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

impl FromStr for Mapping {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let parts = text.trim().strip_prefix("passkey:")?.split(',');
            let parts = parts.map(|part| BASE64.decode(part.as_bytes()).ok());
            match &parts.collect::<Option<Vec<_>>>()?[..] {
                [id, key, user @ ..] if user.len() < 2 => {
                    Self::new(id.clone(), PublicKey::from_der(key)?, user.first().cloned())
                }
                _ => None,
            }
        };
        parse().ok_or_else(|| {
            let rule = "is passkey:ID,KEY[,USERID] in base64, with an ES256, EdDSA or RS256 key";
            Error::invalid("a mapping", rule)
        })
    }
}

impl fmt::Display for Mapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (id, key) = (BASE64.encode(&self.id), BASE64.encode(self.key.der()));
        write!(f, "passkey:{id},{key}")?;
        (self.user_id.iter()).try_for_each(|user| write!(f, ",{}", BASE64.encode(user)))
    }
}

impl Serialize for Mapping {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
