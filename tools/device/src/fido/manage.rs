//! The discoverable credentials that a key holds.

use data_encoding::BASE64;
use serde::{Serialize, Serializer};
use yubikit::ctap2::{CredentialManagement, Ctap2Error, CtapStatus, Permissions};

use super::enroll::descriptor;
use super::link::Link;
use super::public_key::PublicKey;
use super::{Failure, Fido, Mapping, Pin};
use crate::Error;

/// A credential that a key keeps. Server-side ones leave no trace on it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Discoverable {
    /// The credential's id. In JSON it is base64, as in a mapping.
    #[serde(serialize_with = "base64")]
    pub id: Vec<u8>,
    /// The relying party.
    pub domain: String,
    /// The account's name.
    pub user: Option<String>,
    /// What FreeIPA would hold for it, if FreeIPA takes its algorithm.
    pub mapping: Option<Mapping>,
}

impl Fido {
    /// Every discoverable credential, by domain and user.
    pub fn list(&mut self, pin: &Pin) -> Result<Vec<Discoverable>, Error> {
        let mut manager = self.manager(pin)?;
        let mut found = Vec::new();
        for party in self.or_none(manager.enumerate_rps())? {
            for held in self.or_none(manager.enumerate_creds(&party.rp_id_hash))? {
                let (id, user) = (held.credential_id.id, held.user);
                found.push(Discoverable {
                    mapping: PublicKey::from_cose(&held.public_key)
                        .and_then(|key| Mapping::new(id.clone(), key, Some(user.id))),
                    id,
                    domain: party.rp.id.clone(),
                    user: user.name,
                });
            }
        }
        found.sort_by(|a, b| (&a.domain, &a.user).cmp(&(&b.domain, &b.user)));
        Ok(found)
    }

    /// Destroys one discoverable credential.
    pub fn delete(&mut self, pin: &Pin, credential_id: &[u8]) -> Result<(), Error> {
        self.manager(pin)?
            .delete_cred(&descriptor(credential_id))
            .map_err(|error| self.explain(error))
    }

    fn manager(&self, pin: &Pin) -> Result<CredentialManagement<Link>, Error> {
        let info = self.info()?;
        if !info.management {
            return Err(self.key.unsupported("listing and deleting credentials"));
        }
        self.needed(&info, Some(pin))?;
        let session = self.session()?;
        let (protocol, token) = self.token(pin, Permissions::CREDENTIAL_MGMT, None)?;
        CredentialManagement::new(session, protocol, token).map_err(|(error, _)| self.plain(error))
    }

    fn or_none<T>(&self, listed: Result<Vec<T>, Failure>) -> Result<Vec<T>, Error> {
        match listed {
            Err(Ctap2Error::StatusError(CtapStatus::NoCredentials)) => Ok(Vec::new()),
            listed => listed.map_err(|error| self.explain(error)),
        }
    }
}

fn base64<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64.encode(bytes))
}
