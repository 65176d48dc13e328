//! The HMACs that a file may name, as its MAC or as PBKDF2's function.

use hmac::{EagerHash, Hmac, KeyInit, Mac};

use super::tail;
use crate::error::Fault;

/// One HMAC, as the two things that are done with it.
#[derive(Clone, Copy)]
pub(super) struct Algorithm {
    pub keyed: fn(key: &[u8]) -> Box<dyn Verify>,
    pub pbkdf2: fn(passphrase: &[u8], salt: &[u8], iterations: u32, key: &mut [u8]),
    /// Whether FreeIPA's importer, which takes any URI that it does not know for SHA-1, is right.
    pub importable: bool,
}

impl Algorithm {
    pub fn from_uri(uri: &str) -> Result<Self, Fault> {
        let mut name = tail(uri);
        name.retain(|c| c != '-' && c != '_');
        let usual = uri.starts_with("http://www.w3.org/2001/04/xmldsig-more#hmac-sha");
        Ok(
            match name.trim_start_matches("hmac").trim_start_matches("with") {
                "sha1" => Self::sha1(),
                "sha224" => Self::of::<sha2::Sha224>(usual),
                "sha256" => Self::of::<sha2::Sha256>(usual),
                "sha384" => Self::of::<sha2::Sha384>(usual),
                "sha512" => Self::of::<sha2::Sha512>(usual),
                "md5" => Self::of::<md5::Md5>(false),
                "ripemd160" => Self::of::<ripemd::Ripemd160>(false),
                _ => {
                    return Err(Fault::Unsupported {
                        what: "MAC",
                        name: uri.into(),
                    });
                }
            },
        )
    }

    pub fn sha1() -> Self {
        Self::of::<sha1::Sha1>(true)
    }

    fn of<D: EagerHash + 'static>(importable: bool) -> Self
    where
        Hmac<D>: Send,
    {
        Self {
            keyed: |key| Box::new(Hmac::<D>::new_from_slice(key).expect("HMAC takes any key")),
            pbkdf2: pbkdf2::pbkdf2_hmac::<D>,
            importable,
        }
    }
}

/// An HMAC with its key.
pub(super) trait Verify: Send {
    /// Compares in constant time.
    fn matches(&self, message: &[u8], tag: &[u8]) -> bool;
}

impl<M: Mac + Clone + Send> Verify for M {
    fn matches(&self, message: &[u8], tag: &[u8]) -> bool {
        self.clone().chain_update(message).verify_slice(tag).is_ok()
    }
}
