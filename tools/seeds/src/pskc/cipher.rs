//! The ciphers that a file may name: AES, Camellia and 3DES, in CBC and key-wrap form.

use aes::{Aes128, Aes192, Aes256};
use aes_kw::{AesKw, AesKwp, InnerInit};
use camellia::{Camellia128, Camellia192, Camellia256};
use cbc::cipher::block_padding::NoPadding;
use cbc::cipher::consts::U16;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, InnerIvInit, KeyInit};
use des::TdesEde3;
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::tail;
use crate::error::Fault;

/// A cipher and its mode, without a key.
#[derive(Clone, Copy)]
pub(super) struct Method {
    pub key_length: usize,
    pub block: usize,
    /// A key wrap checks its own integrity; CBC needs a MAC.
    pub wraps: bool,
    /// Whether FreeIPA's importer knows it by this URI.
    pub importable: bool,
    engine: fn(&[u8]) -> Option<Box<dyn Engine>>,
}

impl Method {
    pub fn from_uri(uri: &str) -> Result<Self, Fault> {
        let tail = tail(uri);
        let name = tail.trim_start_matches("pbe-");
        let wrapped = name
            .strip_prefix("kw-")
            .map(|name| name.trim_end_matches("-pad"));
        let (key_length, block, engine): (_, _, fn(&[u8]) -> _) =
            match wrapped.unwrap_or(name.trim_end_matches("-cbc")) {
                "aes128" => (16, 16, wide::<Aes128>),
                "aes192" => (24, 16, wide::<Aes192>),
                "aes256" => (32, 16, wide::<Aes256>),
                "camellia128" => (16, 16, wide::<Camellia128>),
                "camellia192" => (24, 16, wide::<Camellia192>),
                "camellia256" => (32, 16, wide::<Camellia256>),
                "tripledes" | "3des" | "3des168" => (24, 8, triple_des),
                "3des112" => (16, 8, triple_des),
                other if other.starts_with("rsa") => return Err(Fault::Rsa),
                _ => {
                    return Err(Fault::Unsupported {
                        what: "cipher",
                        name: uri.into(),
                    });
                }
            };
        let importable = uri.starts_with("http://www.w3.org/2001/04/xmlenc#aes")
            && uri.ends_with("-cbc")
            || uri.starts_with("http://www.w3.org/2001/04/xmldsig-more#camellia")
                && !uri.ends_with("-cbc");
        Ok(Self {
            key_length,
            block,
            wraps: wrapped.is_some(),
            importable,
            engine,
        })
    }

    /// `None` if the cipher takes no key of that length.
    pub fn with_key(self, key: &[u8]) -> Option<Cipher> {
        Some(Cipher {
            method: self,
            engine: (self.engine)(key)?,
        })
    }
}

pub(super) struct Cipher {
    pub method: Method,
    engine: Box<dyn Engine>,
}

/// A decrypted value.
pub(super) struct Plain {
    pub bytes: Zeroizing<Vec<u8>>,
    /// Whether its padding is not PKCS#7. XML Encryption defines only the last byte.
    pub odd_padding: bool,
}

impl Cipher {
    /// Whether `data` can be an IV and at least one block, or a wrapped key.
    pub fn fits(&self, data: &[u8]) -> bool {
        let block = if self.method.wraps {
            8
        } else {
            self.method.block
        };
        data.len() >= 2 * block && data.len().is_multiple_of(block)
    }

    /// `None` if the padding or the wrap's own check is wrong.
    pub fn decrypt(&self, data: &[u8]) -> Option<Plain> {
        if self.method.wraps {
            return Some(Plain {
                bytes: self.engine.unwrap(data)?,
                odd_padding: false,
            });
        }
        let (iv, data) = data.split_at_checked(self.method.block)?;
        let mut bytes = Zeroizing::new(data.to_vec());
        self.engine.cbc(iv, &mut bytes)?;
        let count = *bytes
            .last()
            .filter(|&&count| (1..=iv.len()).contains(&count.into()))?;
        let length = bytes.len() - usize::from(count);
        let odd_padding = bytes[length..].iter().any(|&byte| byte != count);
        bytes.truncate(length);
        Some(Plain { bytes, odd_padding })
    }
}

trait Engine: Send {
    fn cbc(&self, iv: &[u8], data: &mut [u8]) -> Option<()>;
    fn unwrap(&self, data: &[u8]) -> Option<Zeroizing<Vec<u8>>>;
}

/// A cipher with 16-byte blocks.
struct Wide<C>(C);

impl<C: BlockCipherDecrypt<BlockSize = U16> + Send> Engine for Wide<C> {
    fn cbc(&self, iv: &[u8], data: &mut [u8]) -> Option<()> {
        cbc(&self.0, iv, data)
    }

    /// RFC 3394, or RFC 5649, which writers use under the same URI for a 20-byte secret.
    fn unwrap(&self, data: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let mut key = Zeroizing::new(vec![0; data.len()]);
        let length = match AesKw::inner_init(&self.0).unwrap_key(data, &mut key) {
            Ok(key) => key.len(),
            Err(_) => AesKwp::inner_init(&self.0)
                .unwrap_key(data, &mut key)
                .ok()?
                .len(),
        };
        key.truncate(length);
        Some(key)
    }
}

impl Engine for TdesEde3 {
    fn cbc(&self, iv: &[u8], data: &mut [u8]) -> Option<()> {
        cbc(self, iv, data)
    }

    /// RFC 3217, section 3.2.
    fn unwrap(&self, data: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let mut data = Zeroizing::new(data.to_vec());
        cbc(
            self,
            &[0x4a, 0xdd, 0xa2, 0x2c, 0x79, 0xe8, 0x21, 0x05],
            &mut data,
        )?;
        data.reverse();
        let (iv, rest) = data.split_at_mut_checked(8)?;
        cbc(self, iv, rest)?;
        let (key, checksum) = rest.split_last_chunk::<8>()?;
        bool::from(Sha1::digest(key)[..8].ct_eq(checksum)).then(|| Zeroizing::new(key.to_vec()))
    }
}

fn cbc<C: BlockCipherDecrypt>(cipher: &C, iv: &[u8], data: &mut [u8]) -> Option<()> {
    let mode = cbc::Decryptor::inner_iv_slice_init(cipher, iv).ok()?;
    mode.decrypt_padded::<NoPadding>(data).ok().map(drop)
}

fn wide<C>(key: &[u8]) -> Option<Box<dyn Engine>>
where
    C: BlockCipherDecrypt<BlockSize = U16> + KeyInit + Send + 'static,
{
    Some(Box::new(Wide(C::new_from_slice(key).ok()?)))
}

/// With a 16-byte key, the third DES key is the first again.
fn triple_des(key: &[u8]) -> Option<Box<dyn Engine>> {
    let again = if key.len() == 16 { &key[..8] } else { &[] };
    let key = Zeroizing::new([key, again].concat());
    Some(Box::new(TdesEde3::new_from_slice(&key).ok()?))
}
