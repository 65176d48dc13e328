//! authenticatorMakeCredential.

use sha2::{Digest, Sha256};

use super::cbor::{Fields, Value, array, encode, map, some};
use super::credential::{self, Algorithm, Credential, Resident};
use super::pin::permission;
use super::{MAX_LIST, PUBLIC_KEY, Request, Status};
use crate::Model;

impl Request<'_> {
    pub(super) fn make_credential(&mut self, fields: Fields) -> Result<Value, Status> {
        let client_hash = client_hash(fields.need(1)?)?;
        let rp_id: &str = fields.need::<Fields>(2)?.need("id")?;
        let rp_id_hash = Sha256::digest(rp_id);
        let user: Fields = fields.need(3)?;
        let user_id: &[u8] = user.need("id")?;
        if user_id.len() > 64 {
            return Err(Status::INVALID_LENGTH);
        }
        let create = permission::CREATE;
        let verified = self.authorize(fields, (8, 9), client_hash, create, Some(&rp_id_hash))?;
        let algorithm = self.choose_algorithm(&fields.need::<Vec<_>>(4)?)?;

        let options: Fields = fields.get(7)?.unwrap_or_default();
        let discoverable = options.get("rk")?.unwrap_or(false);
        if options.get("up")? == Some(false) || options.get("uv")? == Some(true) && !verified {
            return Err(Status::INVALID_OPTION);
        }
        let pin_guards = self.state.fido.has_pin() && (discoverable || !self.is_2_1());
        if !verified && (pin_guards || self.always_uv()) {
            return Err(Status::PIN_REQUIRED);
        }
        let extensions: Fields = fields.get(6)?.unwrap_or_default();
        let protection = match extensions.get::<i64>("credProtect")? {
            _ if self.state.model == Model::Generic => None,
            Some(level @ 1..=3) => Some(level as u8),
            Some(_) => return Err(Status::INVALID_PARAMETER),
            None => None,
        };
        let excluded =
            self.first_known(fields.get(5)?.unwrap_or_default(), &rp_id_hash, verified)?;
        self.touch_and_spend()?;
        if excluded.is_some() {
            return Err(Status::EXCLUDED);
        }

        let level = protection.unwrap_or(1);
        let new = Credential::new(
            &self.state.fido,
            &rp_id_hash,
            algorithm,
            level,
            discoverable,
        );
        if discoverable {
            self.keep(Resident {
                id: new.id[..].into(),
                rp_id: rp_id.into(),
                user_id: user_id.into(),
                user_name: user.get::<&str>("name")?.map(Into::into),
                display_name: user.get::<&str>("displayName")?.map(Into::into),
            })?;
        }
        let (aaguid, certificate) = credential::attestation(self.state.model);
        let extended = if protection.is_some() { EXTENSIONS } else { 0 };
        let mut data = self.auth_data(&rp_id_hash, PRESENT | ATTESTED | extended, verified);
        data.extend(aaguid);
        data.extend((new.id.len() as u16).to_be_bytes());
        data.extend(&new.id);
        data.extend(encode(&new.public_key()));
        if let Some(level) = protection {
            data.extend(encode(&map([("credProtect", some(level))])));
        }
        let signature = credential::attest(&[&data, client_hash].concat());
        let statement = map([
            ("alg", some(Algorithm::Es256.cose())),
            ("sig", some(signature)),
            ("x5c", some(array([certificate]))),
        ]);
        Ok(map([
            (1, some("packed")),
            (2, some(data)),
            (3, some(statement)),
        ]))
    }

    /// The first credential of an allow or exclude list that is this key's.
    pub(super) fn first_known(
        &self,
        list: Vec<Fields>,
        rp_id_hash: &[u8],
        verified: bool,
    ) -> Result<Option<Credential>, Status> {
        if list.len() > MAX_LIST {
            return Err(Status::LIMIT_EXCEEDED);
        }
        for descriptor in list {
            let ours = Credential::open(&self.state.fido, rp_id_hash, descriptor.need("id")?);
            let usable = ours.filter(|credential| credential.is_visible(verified, true));
            if descriptor.need::<&str>("type")? == PUBLIC_KEY && usable.is_some() {
                return Ok(usable);
            }
        }
        Ok(None)
    }

    /// The head of authenticator data. Each one moves the signature counter.
    pub(super) fn auth_data(&mut self, rp_id_hash: &[u8], flags: u8, verified: bool) -> Vec<u8> {
        let flags = flags | if verified { VERIFIED } else { 0 };
        let counter = self.state.fido.next_signature().to_be_bytes();
        [rp_id_hash, &[flags], &counter].concat()
    }

    fn choose_algorithm(&self, wanted: &[Fields]) -> Result<Algorithm, Status> {
        for parameters in wanted {
            let cose: i64 = parameters.need("alg")?;
            let offered = Algorithm::offered(self.state.model).iter();
            let found = offered.copied().find(|algorithm| algorithm.cose() == cose);
            if let (PUBLIC_KEY, Some(algorithm)) = (parameters.need("type")?, found) {
                return Ok(algorithm);
            }
        }
        Err(Status::UNSUPPORTED_ALGORITHM)
    }

    /// Stores a discoverable credential in the place of any for the same account.
    fn keep(&mut self, new: Resident) -> Result<(), Status> {
        let same = |old: &Resident| old.rp_id == new.rp_id && old.user_id == new.user_id;
        if self.room() == 0 && !self.state.fido.residents.iter().any(same) {
            return Err(Status::FULL);
        }
        self.state.fido.residents.retain(|old| !same(old));
        self.state.fido.residents.push(new);
        Ok(())
    }
}

pub(super) fn client_hash(bytes: &[u8]) -> Result<&[u8], Status> {
    (bytes.len() == 32)
        .then_some(bytes)
        .ok_or(Status::INVALID_LENGTH)
}

pub(super) const PRESENT: u8 = 0x01;
const VERIFIED: u8 = 0x04;
const ATTESTED: u8 = 0x40;
const EXTENSIONS: u8 = 0x80;
