//! Whether a new credential comes from the key that it claims to.

use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use serde::{Serialize, Serializer};
use x509_cert::Certificate;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::BasicConstraints;
use yubikit::cbor::Value;

use super::mapping::Mapping;
use super::public_key::{Hash, PublicKey};
use crate::Error;

/// The identifier of a model of key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aaguid(pub [u8; 16]);

impl FromStr for Aaguid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.trim().replace('-', "").as_bytes());
        let bytes = bytes.ok().and_then(|bytes| bytes.try_into().ok());
        bytes
            .map(Self)
            .ok_or_else(|| Error::invalid("an AAGUID", "is 32 hex digits, with or without dashes"))
    }
}

impl fmt::Display for Aaguid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(at, byte)| {
            let dash = if matches!(at, 4 | 6 | 8 | 10) {
                "-"
            } else {
                ""
            };
            write!(f, "{dash}{byte:02x}")
        })
    }
}

impl Serialize for Aaguid {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// How much an attestation proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Attestation {
    /// Its certificate leads to one of the given roots.
    Trusted,
    /// Its certificate's key signed the credential. No roots were given.
    Certificate,
    /// The credential signed itself.
    SelfSigned,
    /// There was none, or none in a format that we check.
    None,
}

/// Which keys may be enrolled. The default takes any, and still checks what signature there is.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    roots: Vec<Certificate>,
    aaguids: Vec<Aaguid>,
}

impl Trust {
    /// Demands a chain to one of these certificates, or to any added before. `file` is one
    /// certificate in DER, or any number in PEM. Each is an anchor, an intermediate too.
    pub fn with_roots(mut self, file: &[u8]) -> Result<Self, Error> {
        let roots = match Certificate::from_der(file) {
            Ok(root) => Some(vec![root]),
            Err(_) => read_pem(file).filter(|roots| !roots.is_empty()),
        };
        let rule = "holds X.509 certificates: one in DER, or any number in PEM";
        self.roots
            .extend(roots.ok_or_else(|| Error::invalid("a file of roots", rule))?);
        Ok(self)
    }

    /// Demands this model, or any added before. Without roots, a key can claim to be any model.
    pub fn with_aaguid(mut self, aaguid: Aaguid) -> Self {
        self.aaguids.push(aaguid);
        self
    }

    pub(super) fn admit(&self, aaguid: Aaguid) -> Result<(), String> {
        match self.aaguids.is_empty() || self.aaguids.contains(&aaguid) {
            true => Ok(()),
            false => Err(format!("its AAGUID {aaguid} is not among those allowed")),
        }
    }

    pub(super) fn judge(&self, claim: &Claim) -> Result<Attestation, String> {
        self.admit(claim.aaguid)?;
        let demanding = !self.roots.is_empty();
        let Some((message, hash)) = claim.signed()? else {
            return match demanding || !self.aaguids.is_empty() {
                true => Err(format!("its format, {}, proves nothing", claim.format)),
                false => Ok(Attestation::None),
            };
        };
        let chain = claim.chain().ok_or("a certificate is malformed")?;
        let signer = match chain.first() {
            Some(leaf) => subject_key(leaf).ok_or("its certificate has an unknown kind of key")?,
            None => claim.mapping.key.clone(),
        };
        let signature = claim
            .statement
            .map_get_text("sig")
            .and_then(Value::as_bytes);
        if !signature.is_some_and(|signature| signer.verifies(hash, &message, signature)) {
            return Err("its signature is wrong".into());
        }
        match chain.first() {
            None if demanding => Err("it has no certificate".into()),
            None => Ok(Attestation::SelfSigned),
            Some(leaf) => {
                check_leaf(leaf, claim.aaguid)?;
                match demanding {
                    true => self.anchor(&chain).map(|()| Attestation::Trusted),
                    false => Ok(Attestation::Certificate),
                }
            }
        }
    }

    fn anchor(&self, chain: &[Certificate]) -> Result<(), String> {
        for (depth, certificate) in chain.iter().enumerate() {
            let about = &certificate.tbs_certificate;
            if !is_current(certificate) {
                return Err(format!(
                    "the certificate of {} is out of date",
                    about.subject
                ));
            }
            let vouches = |root: &Certificate| {
                root == certificate || is_current(root) && issued(root, certificate)
            };
            if self.roots.iter().any(vouches) {
                return Ok(());
            }
            let may_issue = |issuer| {
                constraints(issuer).is_some_and(|limits| {
                    limits.ca
                        && limits
                            .path_len_constraint
                            .is_none_or(|n| usize::from(n) >= depth)
                })
            };
            let next = chain.get(depth + 1);
            if !next.is_some_and(|issuer| may_issue(issuer) && issued(issuer, certificate)) {
                return Err(format!(
                    "its issuer, {}, is not among the roots",
                    about.issuer
                ));
            }
        }
        Err("it has no certificate".into())
    }
}

/// A new credential, with the key's statement about it.
pub(super) struct Claim<'a> {
    pub format: &'a str,
    pub statement: &'a Value,
    pub auth_data: &'a [u8],
    pub client_hash: &'a [u8],
    pub aaguid: Aaguid,
    pub mapping: &'a Mapping,
}

impl Claim<'_> {
    /// What the statement signs, for the formats that security keys use.
    fn signed(&self) -> Result<Option<(Vec<u8>, Hash)>, &'static str> {
        match self.format {
            "packed" => {
                let hash = match self.statement.map_get_text("alg").and_then(Value::as_int) {
                    Some(-7 | -8 | -257) => Hash::Sha256,
                    Some(-35 | -258) => Hash::Sha384,
                    _ => return Err("its algorithm is unknown"),
                };
                Ok(Some(([self.auth_data, self.client_hash].concat(), hash)))
            }
            // This format leaves the AAGUID unsigned, so it must claim none.
            "fido-u2f" if self.aaguid != Aaguid([0; 16]) => Err("U2F cannot prove an AAGUID"),
            "fido-u2f" => {
                let point = self.mapping.key.point().ok_or("U2F has only ES256")?;
                let party = &self.auth_data[..32];
                let message = [&[0], party, self.client_hash, &self.mapping.id, &point].concat();
                Ok(Some((message, Hash::Sha256)))
            }
            _ => Ok(None),
        }
    }

    fn chain(&self) -> Option<Vec<Certificate>> {
        let Some(chain) = self.statement.map_get_text("x5c") else {
            return Some(Vec::new());
        };
        let parse = |der: &Value| Certificate::from_der(der.as_bytes()?).ok();
        chain.as_array()?.iter().map(parse).collect()
    }
}

fn check_leaf(leaf: &Certificate, aaguid: Aaguid) -> Result<(), &'static str> {
    const AAGUID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.45724.1.1.4");
    if constraints(leaf).is_some_and(|limits| limits.ca) {
        return Err("its certificate is an authority's");
    }
    let mut extensions = leaf.tbs_certificate.extensions.iter().flatten();
    let expected = [&[0x04, 0x10], &aaguid.0[..]].concat();
    match extensions.any(|ext| ext.extn_id == AAGUID && ext.extn_value.as_bytes() != expected) {
        true => Err("its certificate is for another AAGUID"),
        false => Ok(()),
    }
}

fn issued(issuer: &Certificate, certificate: &Certificate) -> bool {
    let check = || {
        let hash = match certificate.signature_algorithm.oid.to_string().as_str() {
            "1.2.840.10045.4.3.2" | "1.2.840.113549.1.1.11" | "1.3.101.112" => Hash::Sha256,
            "1.2.840.10045.4.3.3" | "1.2.840.113549.1.1.12" => Hash::Sha384,
            "1.2.840.10045.4.3.4" | "1.2.840.113549.1.1.13" => Hash::Sha512,
            _ => return None,
        };
        let body = certificate.tbs_certificate.to_der().ok()?;
        Some(subject_key(issuer)?.verifies(hash, &body, certificate.signature.as_bytes()?))
    };
    issuer.tbs_certificate.subject == certificate.tbs_certificate.issuer && check() == Some(true)
}

fn is_current(certificate: &Certificate) -> bool {
    let period = certificate.tbs_certificate.validity;
    (period.not_before.to_system_time()..=period.not_after.to_system_time())
        .contains(&SystemTime::now())
}

fn constraints(certificate: &Certificate) -> Option<BasicConstraints> {
    Some(certificate.tbs_certificate.get().ok()??.1)
}

fn subject_key(certificate: &Certificate) -> Option<PublicKey> {
    let info = &certificate.tbs_certificate.subject_public_key_info;
    PublicKey::from_der(&info.to_der().ok()?)
}

/// Takes PEM as it gets saved: with comments, any line ends or width, or in UTF-16.
fn read_pem(file: &[u8]) -> Option<Vec<Certificate>> {
    let text: String = keyrig_files::text(file).ok()?.split_whitespace().collect();
    let parse = |block: &str| {
        let (body, _) = block.split_once("-----ENDCERTIFICATE-----")?;
        Certificate::from_der(&BASE64.decode(body.as_bytes()).ok()?).ok()
    };
    let blocks = text.split("-----BEGINCERTIFICATE-----").skip(1);
    blocks.map(parse).collect()
}

#[cfg(test)]
mod tests;
