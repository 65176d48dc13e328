//! Making a passkey, and checking that a key can sign with one.

use keyrig_token::random_bytes;
use openssl::hash::MessageDigest;
use serde::Serialize;
use sha2::{Digest, Sha256};
use yubikit::cbor;
use yubikit::ctap2::{
    AttestationResponse, AuthenticatorOptions, Permissions, PublicKeyCredentialDescriptor,
    PublicKeyCredentialParameters, PublicKeyCredentialRpEntity, PublicKeyCredentialUserEntity,
};
use yubikit::webauthn::types::PublicKeyCredentialType;

use super::attestation::Claim;
use super::public_key::PublicKey;
use super::{Aaguid, Algorithm, Attestation, Fido, FidoInfo, Mapping, Pin, Trust};
use crate::Error;

/// A passkey to be made, as SSSD would make it.
#[derive(Clone, Debug)]
pub struct Enrollment {
    domain: String,
    user: String,
    algorithm: Option<Algorithm>,
    discoverable: bool,
    trust: Trust,
}

impl Enrollment {
    /// A server-side credential for the login `user`, in the first algorithm of ES256, EdDSA and
    /// RS256 that the key offers. `domain` is the IPA domain, and is put in lower case.
    pub fn new(domain: &str, user: &str) -> Result<Self, Error> {
        if user.trim().is_empty() || user.len() > 255 || user.contains(char::is_control) {
            return Err(Error::invalid("a user", "is a login of 1 to 255 bytes"));
        }
        Ok(Self {
            domain: relying_party(domain)?,
            user: user.into(),
            algorithm: None,
            discoverable: false,
            trust: Trust::default(),
        })
    }

    /// Insists on `algorithm`.
    pub fn with_algorithm(mut self, algorithm: Algorithm) -> Self {
        self.algorithm = Some(algorithm);
        self
    }

    /// Whether the key itself keeps the credential. Its user id is random, so it replaces none.
    pub fn with_discoverable(mut self, discoverable: bool) -> Self {
        self.discoverable = discoverable;
        self
    }

    /// Takes only the keys that `trust` allows.
    pub fn with_trust(mut self, trust: Trust) -> Self {
        self.trust = trust;
        self
    }

    /// The relying party.
    pub fn domain(&self) -> &str {
        &self.domain
    }
}

/// A new passkey.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Enrolled {
    /// What FreeIPA needs.
    pub mapping: Mapping,
    /// The model that the key attested.
    pub aaguid: Aaguid,
    /// How much the attestation proved.
    pub attestation: Attestation,
}

impl Fido {
    /// Fails if `info` shows that the key does not suit `enrollment`. The key is not spoken to.
    pub fn check_enrollment(&self, info: &FidoInfo, enrollment: &Enrollment) -> Result<(), Error> {
        enrollment.trust.check()?;
        let admitted = enrollment.trust.admit(info.aaguid);
        admitted.map_err(|reason| self.untrusted(reason))?;
        match enrollment.algorithm {
            Some(wanted) if info.lists_algorithms && !info.algorithms.contains(&wanted) => {
                Err(self.key.unsupported(format!("the algorithm {wanted}")))
            }
            _ if enrollment.discoverable && !info.discoverable => {
                Err(self.key.unsupported("discoverable credentials"))
            }
            _ if enrollment.discoverable && info.discoverable_room == Some(0) => Err(Error::Full {
                key: self.name(),
                what: "discoverable credential",
            }),
            _ => Ok(()),
        }
    }

    /// Makes a credential and verifies its attestation. It takes one touch, and the PIN if the key
    /// has one. Follow it with [`Fido::verify`].
    pub fn enroll(
        &mut self,
        enrollment: &Enrollment,
        pin: Option<&Pin>,
        on_touch: &dyn Fn(),
    ) -> Result<Enrolled, Error> {
        let info = self.info()?;
        self.check_enrollment(&info, enrollment)?;
        let pin = self.needed(&info, pin)?;
        let domain = &enrollment.domain;
        let client_hash = random_bytes::<32>();
        let user = PublicKeyCredentialUserEntity {
            id: random_bytes::<32>().into(),
            name: Some(enrollment.user.clone()),
            display_name: None,
        };
        let party = PublicKeyCredentialRpEntity {
            id: domain.clone(),
            name: Some(domain.clone()),
        };
        let wanted = |algorithm: &Algorithm| enrollment.algorithm.is_none_or(|a| a == *algorithm);
        let algorithms: Vec<_> = (Algorithm::ALL.into_iter().filter(wanted))
            .map(|algorithm| PublicKeyCredentialParameters {
                type_: PublicKeyCredentialType::PublicKey,
                alg: algorithm.cose(),
            })
            .collect();
        let options = AuthenticatorOptions {
            rk: enrollment.discoverable.then_some(true),
            ..Default::default()
        };

        self.renew_presence()?;
        let mut session = self.session()?;
        let (tag, protocol) =
            self.prove(pin, Permissions::MAKE_CREDENTIAL, domain, &client_hash)?;
        let made = self.with_touch(on_touch, |notify, cancel| {
            session.make_credential(
                &client_hash,
                &party,
                &user,
                &algorithms,
                None,
                None,
                Some(&options),
                tag.as_deref(),
                protocol,
                None,
                notify,
                cancel,
            )
        });
        let made = made.map_err(|error| self.explain(error))?;
        self.check_head(&made.auth_data, domain, true, pin.is_some())?;
        let (aaguid, mapping) = attested(&made, enrollment.discoverable.then_some(user.id))
            .filter(|(_, mapping)| wanted(&mapping.algorithm))
            .ok_or_else(|| Error::protocol(&self.name(), "the new credential is malformed"))?;

        let verdict = enrollment.trust.verify(&Claim {
            format: &made.fmt,
            statement: &made.att_stmt,
            auth_data: &made.auth_data,
            client_hash: &client_hash,
            aaguid,
            mapping: &mapping,
        });
        if let (Err(_), true, Some(pin)) = (&verdict, enrollment.discoverable, pin) {
            // The verdict matters more than whether the key could be tidied.
            let _ = self.delete(pin, &mapping.id);
        }
        Ok(Enrolled {
            attestation: verdict.map_err(|reason| self.untrusted(reason))?,
            mapping,
            aaguid,
        })
    }

    /// A test login: the key signs a fresh challenge, and `mapping` must verify it. It takes one
    /// touch, and the PIN if the key has one.
    pub fn verify(
        &mut self,
        domain: &str,
        mapping: &Mapping,
        pin: Option<&Pin>,
        on_touch: &dyn Fn(),
    ) -> Result<(), Error> {
        let domain = relying_party(domain)?;
        let pin = self.needed(&self.info()?, pin)?;
        self.renew_presence()?;
        match self.assert(&domain, mapping, pin, Some(on_touch)) {
            // The reader has kept its field on. The key still signs if no touch is asked of it.
            Err(Error::NoTouch { .. }) if self.key.info().nfc => {
                self.assert(&domain, mapping, pin, None)
            }
            result => result,
        }
    }

    /// Whether the key still signs for `mapping`. It takes neither a touch nor the PIN.
    pub fn holds(&self, domain: &str, mapping: &Mapping) -> Result<bool, Error> {
        match self.assert(&relying_party(domain)?, mapping, None, None) {
            Ok(()) => Ok(true),
            Err(Error::NoCredential { .. } | Error::WrongSignature { .. }) => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// With no `on_touch`, the key is not asked for a touch.
    fn assert(
        &self,
        domain: &str,
        mapping: &Mapping,
        pin: Option<&Pin>,
        on_touch: Option<&dyn Fn()>,
    ) -> Result<(), Error> {
        let untouched = on_touch.is_none().then(|| AuthenticatorOptions {
            up: Some(false),
            ..Default::default()
        });
        let client_hash = random_bytes::<32>();
        let allowed = [descriptor(&mapping.id)];
        let mut session = self.session()?;
        let (tag, protocol) = self.prove(pin, Permissions::GET_ASSERTION, domain, &client_hash)?;
        let answer = self.with_touch(on_touch.unwrap_or(&|| {}), |notify, cancel| {
            let (allowed, tag) = (Some(&allowed[..]), tag.as_deref());
            session.get_assertion(
                domain,
                &client_hash,
                allowed,
                None,
                untouched.as_ref(),
                tag,
                protocol,
                notify,
                cancel,
            )
        });
        let answer = answer.map_err(|error| self.explain(error))?;
        self.check_head(&answer.auth_data, domain, on_touch.is_some(), pin.is_some())?;
        let message = [&answer.auth_data[..], &client_hash].concat();
        match (mapping.key).verifies(MessageDigest::sha256(), &message, &answer.signature) {
            true => Ok(()),
            false => Err(Error::WrongSignature { key: self.name() }),
        }
    }

    /// The MAC and protocol number by which a request shows that the PIN was given.
    fn prove(
        &self,
        pin: Option<&Pin>,
        permission: Permissions,
        domain: &str,
        client_hash: &[u8],
    ) -> Result<(Option<Vec<u8>>, Option<u32>), Error> {
        let token = pin.map(|pin| self.token(pin, permission, Some(domain)));
        let proof = token.transpose()?.map(|(protocol, token)| {
            let token = keyrig_token::Secret::new(token);
            let tag = protocol.authenticate(token.expose(), client_hash);
            (tag, protocol.version())
        });
        Ok(proof.unzip())
    }

    /// Authenticator data must name the domain, and the touch and the PIN that were asked for.
    fn check_head(
        &self,
        auth_data: &[u8],
        domain: &str,
        touched: bool,
        verified: bool,
    ) -> Result<(), Error> {
        let flags = u8::from(touched) | u8::from(verified) << 2;
        match auth_data.strip_prefix(&Sha256::digest(domain)[..]) {
            Some([found, _, _, _, _, ..]) if found & flags == flags => Ok(()),
            _ => Err(Error::protocol(
                &self.name(),
                "it signed for another domain, or without the touch or PIN",
            )),
        }
    }

    fn untrusted(&self, reason: String) -> Error {
        Error::Untrusted {
            key: self.name(),
            reason,
        }
    }
}

fn attested(made: &AttestationResponse, user_id: Option<Vec<u8>>) -> Option<(Aaguid, Mapping)> {
    let (aaguid, rest) = made.auth_data.get(37..)?.split_first_chunk()?;
    let (len, rest) = rest.split_first_chunk()?;
    let (id, rest) = rest.split_at_checked(u16::from_be_bytes(*len).into())?;
    let key = PublicKey::from_cose(&cbor::decode_from(rest).ok()?.0)?;
    Some((Aaguid(*aaguid), Mapping::new(id.into(), key, user_id)?))
}

pub(super) fn descriptor(id: &[u8]) -> PublicKeyCredentialDescriptor {
    PublicKeyCredentialDescriptor {
        type_: PublicKeyCredentialType::PublicKey,
        id: id.into(),
        transports: None,
    }
}

/// A credential made for `LAB.TEST` or `lab.test.` would never answer SSSD's `lab.test`.
fn relying_party(domain: &str) -> Result<String, Error> {
    let name = domain.strip_suffix('.').unwrap_or(domain);
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    let label = |label: &str| !label.is_empty() && label.bytes().all(allowed);
    if name.len() > 253 || !name.split('.').all(label) {
        let rule = "is a DNS name in ASCII, such as ipa.example.com";
        return Err(Error::invalid("the domain", rule));
    }
    Ok(name.to_ascii_lowercase())
}
