//! Whether a new credential comes from the key that it claims to.

use std::fmt;
use std::str::FromStr;

use openssl::error::ErrorStack;
use openssl::hash::MessageDigest;
use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::{X509, X509NameRef, X509StoreContext, X509VerifyResult};
use serde::{Serialize, Serializer};
use uuid::Uuid;
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::ext::pkix::BasicConstraints;
use yubikit::cbor::Value;

use super::mapping::Mapping;
use super::public_key::PublicKey;
use crate::Error;

/// The identifier of a model of key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Aaguid(pub [u8; 16]);

impl FromStr for Aaguid {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        (Uuid::try_parse(text.trim()).ok())
            .map(|uuid| Self(uuid.into_bytes()))
            .ok_or_else(|| Error::invalid("an AAGUID", "is 32 hex digits, with or without dashes"))
    }
}

impl fmt::Display for Aaguid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Uuid::from_bytes(self.0).fmt(f)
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

impl fmt::Display for Attestation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Which keys may be enrolled. The default takes any, and still checks what signature there is.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    roots: Vec<X509>,
    intermediates: Vec<X509>,
    aaguids: Vec<Aaguid>,
}

impl Trust {
    /// Demands a chain to a root in `file`, or to any added before. `file` is one certificate in
    /// DER, or any number in PEM. A root signs itself; the others count as intermediates.
    pub fn with_roots(mut self, file: &[u8]) -> Result<Self, Error> {
        let what = "a file of roots";
        let (roots, others): (Vec<_>, _) = read(what, file)?.into_iter().partition(is_root);
        if roots.is_empty() {
            let rule = "holds a self-signed certificate, and this one has only intermediates";
            return Err(Error::invalid(what, rule));
        }
        self.roots.extend(roots);
        self.intermediates.extend(others);
        Ok(self)
    }

    /// Adds certificates that a key does not send, but that its chain may pass through on the way
    /// to a root. None is trusted for being here.
    pub fn with_intermediates(mut self, file: &[u8]) -> Result<Self, Error> {
        (self.intermediates).extend(read("a file of intermediates", file)?);
        Ok(self)
    }

    /// Fails if there are intermediates and no root, with which no chain would be checked.
    pub fn check(&self) -> Result<(), Error> {
        match self.roots.is_empty() && !self.intermediates.is_empty() {
            true => Err(Error::invalid(
                "a file of intermediates",
                "needs a file of roots",
            )),
            false => Ok(()),
        }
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

    pub(super) fn verify(&self, claim: &Claim) -> Result<Attestation, String> {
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
            Some(leaf) => (leaf.public_key().ok().and_then(PublicKey::new))
                .ok_or("its certificate has an unknown kind of key")?,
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
                    true => self
                        .anchor(leaf, &chain[1..])
                        .map(|()| Attestation::Trusted),
                    false => Ok(Attestation::Certificate),
                }
            }
        }
    }

    fn anchor(&self, leaf: &X509, sent: &[X509]) -> Result<(), String> {
        let verify = || -> Result<Result<(), String>, ErrorStack> {
            let (mut roots, mut untrusted) = (X509StoreBuilder::new()?, Stack::new()?);
            (self.roots.iter()).try_for_each(|root| roots.add_cert(root.clone()))?;
            (sent.iter().chain(&self.intermediates)).try_for_each(|c| untrusted.push(c.clone()))?;
            X509StoreContext::new()?.init(&roots.build(), leaf, &untrusted, |context| {
                if context.verify_cert()? {
                    return Ok(Ok(()));
                }
                let at = context.current_cert().unwrap_or(leaf);
                let (subject, issuer) = (name(at.subject_name()), name(at.issuer_name()));
                Ok(Err(match context.error().as_raw() {
                    NO_ISSUER => format!(
                        "the issuer {issuer} is not among the roots and intermediates given"
                    ),
                    _ => format!("at {subject}: {}", context.error().error_string()),
                }))
            })
        };
        verify().map_err(|error| error.to_string())?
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
    fn signed(&self) -> Result<Option<(Vec<u8>, MessageDigest)>, &'static str> {
        match self.format {
            "packed" => {
                let hash = match self.statement.map_get_text("alg").and_then(Value::as_int) {
                    Some(-7 | -8 | -257) => MessageDigest::sha256(),
                    Some(-35 | -258) => MessageDigest::sha384(),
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
                Ok(Some((message, MessageDigest::sha256())))
            }
            _ => Ok(None),
        }
    }

    fn chain(&self) -> Option<Vec<X509>> {
        let Some(chain) = self.statement.map_get_text("x5c") else {
            return Some(Vec::new());
        };
        let parse = |der: &Value| X509::from_der(der.as_bytes()?).ok();
        chain.as_array()?.iter().map(parse).collect()
    }
}

/// OpenSSL's bindings read no extension by its number.
fn check_leaf(leaf: &X509, aaguid: Aaguid) -> Result<(), &'static str> {
    const AAGUID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.45724.1.1.4");
    let leaf = (leaf.to_der().ok()).and_then(|der| Certificate::from_der(&der).ok());
    let leaf = leaf.ok_or("a certificate is malformed")?;
    if let Ok(Some((_, BasicConstraints { ca: true, .. }))) = leaf.tbs_certificate.get() {
        return Err("its certificate is an authority's");
    }
    let mut extensions = leaf.tbs_certificate.extensions.iter().flatten();
    let expected = [&[0x04, 0x10], &aaguid.0[..]].concat();
    match extensions.any(|ext| ext.extn_id == AAGUID && ext.extn_value.as_bytes() != expected) {
        true => Err("its certificate is for another AAGUID"),
        false => Ok(()),
    }
}

fn is_root(certificate: &X509) -> bool {
    certificate.issued(certificate) == X509VerifyResult::OK
}

fn name(name: &X509NameRef) -> String {
    let parts = name.entries().map(|entry| {
        let kind = entry.object().nid().short_name().unwrap_or("?");
        let value = String::from_utf8_lossy(entry.data().as_slice());
        format!("{kind}={}", value.escape_debug())
    });
    Vec::from_iter(parts).join(",")
}

fn read(what: &'static str, file: &[u8]) -> Result<Vec<X509>, Error> {
    let certificates = match keyrig_files::text(file) {
        // OpenSSL takes neither an indented line nor a lone CR.
        Ok(pem) => {
            let lines = Vec::from_iter(
                pem.split(['\r', '\n'])
                    .map(str::trim)
                    .filter(|l| !l.is_empty()),
            );
            X509::stack_from_pem(lines.join("\n").as_bytes())
        }
        Err(_) => X509::from_der(file).map(|only| vec![only]),
    };
    let rule = "holds X.509 certificates: one in DER, or any number in PEM";
    (certificates.ok().filter(|all| !all.is_empty())).ok_or_else(|| Error::invalid(what, rule))
}

/// X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT_LOCALLY.
const NO_ISSUER: i32 = 20;

#[cfg(test)]
mod tests;
