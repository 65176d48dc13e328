//! What a container's header says about encryption, and the values that it opens.

use keyrig_token::Secret;

use super::cipher::{Cipher, Method, Plain};
use super::mac::{Algorithm, Verify};
use super::scalar::base64;
use super::{MAX_ITERATIONS, PKCS5, Quirk, hex_key, tail};
use crate::encoding::number;
use crate::error::Fault;
use crate::xml::Node;
use crate::{Entry, ReadOptions, Warning};

/// Keys are derived and unwrapped when the first value needs them, and then kept.
#[derive(Default)]
pub(super) struct Keyring {
    /// Whether the header says that the file is encrypted.
    pub encrypted: bool,
    pub quirks: Vec<Quirk>,
    derivation: Option<Derivation>,
    /// The drafts name one cipher, and perhaps one IV, for the whole file.
    default_cipher: Option<String>,
    iv: Vec<u8>,
    mac_algorithm: Option<Algorithm>,
    mac_key: MacKey,

    key: Option<Secret>,
    cipher: Option<(String, Cipher)>,
    mac: Option<Box<dyn Verify>>,
    /// Whether a value has passed its check, which shows the key to be right.
    proven: bool,
    /// Summed over the documents of a file.
    iterations: u64,
}

struct Derivation {
    salt: Vec<u8>,
    iterations: u32,
    length: Option<usize>,
    function: Algorithm,
}

#[derive(Default)]
enum MacKey {
    /// The drafts use the encryption key.
    #[default]
    Shared,
    Plain(Secret),
    Encrypted(String, Vec<u8>),
}

impl Keyring {
    /// Starts on another document.
    pub fn reset(&mut self) {
        *self = Self {
            iterations: self.iterations,
            ..Self::default()
        };
    }

    pub fn has_passphrase(&self) -> bool {
        self.derivation.is_some()
    }

    /// Whether the drafts' `Value` elements hold ciphertext.
    pub fn has_default_cipher(&self) -> bool {
        self.default_cipher.is_some()
    }

    /// Takes in a child of the root, if it is part of the header.
    pub fn header(&mut self, node: Node) -> Result<(), Fault> {
        if node.is("EncryptionKey") {
            self.encryption_key(node)
        } else if node.is("EncryptionMethod") {
            self.draft_method(node)
        } else if node.is("MACMethod") || node.is("MACAlgorithm") || node.is("DigestMethod") {
            self.mac_method(node)
        } else {
            Ok(())
        }
    }

    /// Checks and decrypts `sealed`, the `EncryptedValue` or draft `Value` within `value`.
    pub fn open(
        &mut self,
        field: &'static str,
        (value, sealed): (Node, Node),
        options: &ReadOptions,
        entry: &mut Entry,
    ) -> Result<Plain, Fault> {
        let tag = value
            .find("ValueMAC")
            .or_else(|| value.child("ValueDigest"));
        let tag = tag.filter(|tag| !tag.text().is_empty());
        // One draft has the MAC within the encrypted value, and never names its algorithm.
        if tag.is_some() && self.mac_algorithm.is_none() {
            sealed
                .child("ValueMAC")
                .ok_or(Fault::MacMethodMissing(field))?;
            self.mac_algorithm = Some(Algorithm::sha1());
        }
        let tag = tag.map(|tag| base64("ValueMAC", tag.text())).transpose()?;
        let default = self.default_cipher.clone();
        let (uri, mut data) = cipher_data(sealed, default.as_deref())?;
        data.splice(..0, self.iv.iter().copied());

        if tag.is_some() && self.mac.is_none() {
            self.mac = Some(self.keyed_mac(uri, options)?);
        }
        let declared = self.mac_algorithm.is_some();
        let cipher = self.cipher(uri, options)?;
        let method = cipher.method;
        if !cipher.fits(&data) {
            return Err(Fault::CipherLength(field));
        }
        // Nothing that is decrypted is used or told apart until the MAC has passed.
        let plain = cipher.decrypt(&data);
        let plain = match (&tag, &self.mac) {
            (Some(tag), Some(mac)) if mac.matches(&data, tag) => plain,
            (Some(tag), Some(mac)) => {
                if matches!(self.mac_key, MacKey::Encrypted(..)) {
                    entry.quirks.push(Quirk::Mac);
                }
                let plain = plain.filter(|plain| mac.matches(&plain.bytes, tag));
                let credential = self.credential();
                if plain.is_none() && !self.proven {
                    return Err(Fault::FirstMac { field, credential });
                }
                plain
            }
            _ if method.wraps => plain,
            _ if declared => return Err(Fault::MacMissing(field)),
            _ if field == "Secret" && !options.allow_no_mac => return Err(Fault::NoMac),
            _ => {
                entry.warnings.push(Warning::NoMac(field));
                plain.filter(|plain| !plain.odd_padding)
            }
        };
        let plain = plain.ok_or_else(|| match self.proven {
            true => Fault::Damaged(field),
            false => Fault::WrongKey {
                field,
                credential: self.credential(),
            },
        })?;
        self.proven |= tag.is_some() || method.wraps;
        entry
            .quirks
            .extend((!method.importable).then_some(Quirk::Cipher));
        entry
            .quirks
            .extend(plain.odd_padding.then_some(Quirk::Padding));
        Ok(plain)
    }

    fn encryption_key(&mut self, node: Node) -> Result<(), Fault> {
        if self.encrypted {
            return Err(Fault::Twice("EncryptionKey"));
        }
        if node.find("X509Data").or(node.find("RSAKeyValue")).is_some() {
            return Err(Fault::Rsa);
        }
        self.encrypted = true;
        let name = node.child("KeyName").or(node.find("MasterKeyName"));
        if name.is_none_or(|name| name.text().is_empty()) {
            self.quirks.push(Quirk::UnnamedKey);
        }
        let Some(method) = node.find("KeyDerivationMethod") else {
            return Ok(());
        };
        let uri = method.attribute("Algorithm").unwrap_or_default();
        if tail(uri) != "pbkdf2" {
            return Err(Fault::Unsupported {
                what: "key derivation",
                name: uri.into(),
            });
        }
        let function = method.find("PRF").and_then(|prf| {
            prf.attribute("Algorithm")
                .or(Some(prf.text()))
                .filter(|uri| !uri.is_empty())
        });
        let function = function.map_or(Ok(Algorithm::sha1()), Algorithm::from_uri)?;
        let salt = method.find("Specified").or(method.find("Salt"));
        let (iterations, length) = (method.find("IterationCount"), method.find("KeyLength"));
        let importable = uri.strip_prefix(PKCS5) == Some("pbkdf2")
            && function.importable
            && method
                .child("PBKDF2-params")
                .is_some_and(|all| all.namespace() == PKCS5)
            && [salt, iterations, length]
                .iter()
                .all(|part| part.is_some_and(|part| part.namespace().is_empty()));
        if !importable {
            self.quirks.push(Quirk::Pbkdf2Layout);
        }
        self.derive_by(salt, iterations, length, function)
    }

    fn draft_method(&mut self, node: Node) -> Result<(), Fault> {
        let Some(uri) = node
            .attribute("Algorithm")
            .filter(|uri| tail(uri) != "none")
        else {
            return Ok(());
        };
        if std::mem::replace(&mut self.encrypted, true) {
            return Err(Fault::Twice("EncryptionMethod"));
        }
        self.default_cipher = Some(uri.into());
        if let Some(iv) = node.find("IV") {
            self.iv = base64("IV", iv.text())?;
        }
        if !tail(uri).starts_with("pbe-") {
            return Ok(());
        }
        self.derive_by(
            node.find("PBESalt"),
            node.find("PBEIterationCount"),
            None,
            Algorithm::sha1(),
        )
    }

    fn derive_by(
        &mut self,
        salt: Option<Node>,
        iterations: Option<Node>,
        length: Option<Node>,
        function: Algorithm,
    ) -> Result<(), Fault> {
        let [salt, iterations, length] =
            [salt, iterations, length].map(|node| node.map_or("", Node::text));
        let salt = base64("the PBKDF2 salt", salt)?;
        let count = number::<u64>("IterationCount", iterations)?.filter(|&count| count > 0);
        let count = count.ok_or(Fault::Missing("the PBKDF2 iteration count"))?;
        self.iterations = self.iterations.saturating_add(count);
        if self.iterations > MAX_ITERATIONS.into() {
            return Err(Fault::TooManyIterations(self.iterations));
        }
        let bytes = number("KeyLength", length)?;
        if !matches!(bytes, None | Some(16 | 24 | 32)) {
            return Err(Fault::value("KeyLength", "16, 24 or 32", length));
        }
        self.derivation = Some(Derivation {
            salt,
            iterations: count as u32,
            length: bytes,
            function,
        });
        Ok(())
    }

    fn mac_method(&mut self, node: Node) -> Result<(), Fault> {
        let uri = node.attribute("Algorithm").unwrap_or(node.text());
        if uri.is_empty() || tail(uri) == "none" {
            return Ok(());
        }
        let algorithm = Algorithm::from_uri(uri)?;
        if self.mac_algorithm.replace(algorithm).is_some() {
            return Err(Fault::Twice("MACMethod"));
        }
        if let Some(reference) = node.child("MACKeyReference") {
            return Err(Fault::Unsupported {
                what: "reference to the MAC key",
                name: reference.text().into(),
            });
        }
        let Some(key) = node.child("MACKey") else {
            return Ok(());
        };
        self.mac_key = match key.find("CipherValue") {
            Some(_) => {
                let (uri, data) = cipher_data(key, None)?;
                MacKey::Encrypted(uri.into(), data)
            }
            None => MacKey::Plain(Secret::new(base64(
                "MACKey",
                key.child("PlainValue").unwrap_or(key).text(),
            )?)),
        };
        if !algorithm.importable || matches!(self.mac_key, MacKey::Plain(_)) {
            self.quirks.push(Quirk::Mac);
        }
        Ok(())
    }

    fn keyed_mac(
        &mut self,
        value_cipher: &str,
        options: &ReadOptions,
    ) -> Result<Box<dyn Verify>, Fault> {
        let keyed = self.mac_algorithm.ok_or(Fault::Missing("MACMethod"))?.keyed;
        let (field, credential) = ("MACKey", self.credential());
        match &self.mac_key {
            MacKey::Plain(key) => Ok(keyed(key.expose())),
            MacKey::Shared => Ok(keyed(
                self.key(Method::from_uri(value_cipher)?, options)?.expose(),
            )),
            MacKey::Encrypted(uri, data) => {
                let (uri, data) = (uri.clone(), data.clone());
                let cipher = self.cipher(&uri, options)?;
                if !cipher.fits(&data) {
                    return Err(Fault::CipherLength(field));
                }
                let key = cipher
                    .decrypt(&data)
                    .ok_or(Fault::WrongKey { field, credential })?;
                Ok(keyed(&key.bytes))
            }
        }
    }

    fn cipher(&mut self, uri: &str, options: &ReadOptions) -> Result<&Cipher, Fault> {
        let cipher = match self.cipher.take() {
            Some(cached) if cached.0 == uri => cached,
            _ => {
                let method = Method::from_uri(uri)?;
                let cipher = method.with_key(self.key(method, options)?.expose());
                (
                    uri.into(),
                    cipher.ok_or(Fault::KeyLength(method.key_length))?,
                )
            }
        };
        Ok(&self.cipher.insert(cipher).1)
    }

    fn key(&mut self, method: Method, options: &ReadOptions) -> Result<&Secret, Fault> {
        let key = match (self.key.take(), &self.derivation) {
            (Some(key), _) => key,
            (None, Some(derivation)) => {
                let passphrase = options.passphrase.as_ref().ok_or(Fault::NeedsPassphrase)?;
                let mut key = vec![0; derivation.length.unwrap_or(method.key_length)];
                (derivation.function.pbkdf2)(
                    passphrase.expose(),
                    &derivation.salt,
                    derivation.iterations,
                    &mut key,
                );
                Secret::new(key)
            }
            (None, None) => pre_shared(options.key.as_ref().ok_or(Fault::NeedsKey)?, method)?,
        };
        Ok(self.key.insert(key))
    }

    fn credential(&self) -> &'static str {
        if self.has_passphrase() {
            "passphrase"
        } else {
            "key"
        }
    }
}

/// The key in a key file. Raw bytes are never trimmed: a key may end in a newline.
fn pre_shared(file: &Secret, method: Method) -> Result<Secret, Fault> {
    [Some(file.clone()), hex_key(file)]
        .into_iter()
        .flatten()
        .find(|key| method.with_key(key.expose()).is_some())
        .ok_or(Fault::KeyLength(method.key_length))
}

/// The cipher's URI and the ciphertext.
fn cipher_data<'a>(
    sealed: Node<'a>,
    default: Option<&'a str>,
) -> Result<(&'a str, Vec<u8>), Fault> {
    // PBES2 names the cipher one level down.
    let method = sealed.find("EncryptionMethod");
    let method = method.map(|method| method.find("EncryptionScheme").unwrap_or(method));
    let uri = method
        .and_then(|method| method.attribute("Algorithm"))
        .or(default);
    let uri = uri.ok_or(Fault::Missing("the encryption algorithm"))?;
    Ok((
        uri,
        base64(
            "CipherValue",
            sealed.find("CipherValue").unwrap_or(sealed).text(),
        )?,
    ))
}
