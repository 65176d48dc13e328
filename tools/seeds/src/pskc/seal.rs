//! Encryption for the files that we write: AES-CBC, then HMAC-SHA-1, which every importer takes.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherEncrypt, BlockModeEncrypt, KeyInit, KeyIvInit};
use data_encoding::BASE64;
use hmac::{Hmac, Mac};
use keyrig_token::{Secret, random_bytes};
use sha1::Sha1;

use super::{PKCS5, hex_key};
use crate::WriteError;

/// How the secrets in a PSKC file are protected.
#[derive(Clone, Debug)]
pub enum Protection {
    /// Not at all.
    Plain,
    /// By a pre-shared AES key of 16, 24 or 32 bytes.
    Key(Secret),
    /// By an AES key that PBKDF2 derives from this passphrase.
    Passphrase(Secret),
}

impl Protection {
    /// Protection by the key in a key file: hex where that gives an AES key, else raw bytes.
    pub fn from_key_file(content: &Secret) -> Result<Self, WriteError> {
        hex_key(content)
            .into_iter()
            .chain([content.clone()])
            .find(is_aes_key)
            .map(Self::Key)
            .ok_or(WriteError::KeyLength)
    }
}

/// The keys of one file.
pub(super) struct Sealer {
    key: Secret,
    mac: Hmac<Sha1>,
}

impl Sealer {
    /// Appends the `EncryptionKey` and `MACMethod` elements to `xml`. `None` for a plain file.
    pub fn start(protection: &Protection, xml: &mut String) -> Result<Option<Self>, WriteError> {
        let (key, description) = match protection {
            Protection::Plain => return Ok(None),
            Protection::Key(key) if !is_aes_key(key) => return Err(WriteError::KeyLength),
            Protection::Key(key) => (
                key.clone(),
                "<ds:KeyName>Pre-shared-key</ds:KeyName>".into(),
            ),
            Protection::Passphrase(passphrase) => derive(passphrase),
        };
        let mac_key = Secret::random(20);
        let mac = Hmac::new_from_slice(mac_key.expose()).expect("HMAC takes any key");
        let sealer = Self { key, mac };
        xml.push_str(&format!(
            " <pskc:EncryptionKey>{description}</pskc:EncryptionKey>\n \
             <pskc:MACMethod Algorithm=\"{HMAC_SHA1}\">\n  <pskc:MACKey>"
        ));
        sealer.cipher_data(&mac_key, xml);
        xml.push_str("</pskc:MACKey>\n </pskc:MACMethod>\n");
        Ok(Some(sealer))
    }

    /// Appends the `EncryptedValue` and `ValueMAC` elements of `secret`.
    pub fn seal(&self, secret: &Secret, xml: &mut String) {
        xml.push_str("<pskc:EncryptedValue>");
        let sealed = self.cipher_data(secret, xml);
        xml.push_str("</pskc:EncryptedValue><pskc:ValueMAC>");
        let tag = self.mac.clone().chain_update(sealed).finalize();
        BASE64.encode_append(&tag.into_bytes(), xml);
        xml.push_str("</pskc:ValueMAC>");
    }

    fn cipher_data(&self, secret: &Secret, xml: &mut String) -> Vec<u8> {
        let (key, plain) = (self.key.expose(), secret.expose());
        let (name, sealed) = match key.len() {
            16 => ("aes128", encrypt::<Aes128>(key, plain)),
            24 => ("aes192", encrypt::<Aes192>(key, plain)),
            _ => ("aes256", encrypt::<Aes256>(key, plain)),
        };
        xml.extend([
            "<xenc:EncryptionMethod Algorithm=\"http://www.w3.org/2001/04/xmlenc#",
            name,
            "-cbc\"/><xenc:CipherData><xenc:CipherValue>",
        ]);
        BASE64.encode_append(&sealed, xml);
        xml.push_str("</xenc:CipherValue></xenc:CipherData>");
        sealed
    }
}

/// A fresh key from `passphrase`, and the `DerivedKey` element that says how to get it again.
fn derive(passphrase: &Secret) -> (Secret, String) {
    let salt = random_bytes::<16>();
    let mut key = vec![0; 16];
    pbkdf2::pbkdf2_hmac::<Sha1>(passphrase.expose(), &salt, ITERATIONS, &mut key);
    // FreeIPA finds the parameters only in no namespace, and loads the key only if it has a name.
    let description = format!(
        r#"
  <xenc11:DerivedKey>
   <xenc11:KeyDerivationMethod Algorithm="{PKCS5}pbkdf2">
    <pkcs5:PBKDF2-params xmlns:pkcs5="{PKCS5}">
     <Salt><Specified>{}</Specified></Salt>
     <IterationCount>{ITERATIONS}</IterationCount>
     <KeyLength>16</KeyLength>
     <PRF Algorithm="{HMAC_SHA1}"/>
    </pkcs5:PBKDF2-params>
   </xenc11:KeyDerivationMethod>
   <xenc11:MasterKeyName>Passphrase</xenc11:MasterKeyName>
  </xenc11:DerivedKey>
 "#,
        BASE64.encode(&salt)
    );
    (Secret::new(key), description)
}

/// A fresh IV, followed by the ciphertext.
fn encrypt<C: BlockCipherEncrypt + KeyInit>(key: &[u8], plain: &[u8]) -> Vec<u8> {
    let iv = random_bytes::<16>();
    let mut sealed = vec![0; (plain.len() / 16 + 2) * 16];
    sealed[..16].copy_from_slice(&iv);
    cbc::Encryptor::<C>::new_from_slices(key, &iv)
        .expect("the cipher was chosen by the key's length")
        .encrypt_padded_b2b::<Pkcs7>(plain, &mut sealed[16..])
        .expect("the buffer has room for the padding");
    sealed
}

fn is_aes_key(key: &Secret) -> bool {
    matches!(key.expose().len(), 16 | 24 | 32)
}

const ITERATIONS: u32 = 1_300_000;
const HMAC_SHA1: &str = "http://www.w3.org/2000/09/xmldsig#hmac-sha1";
