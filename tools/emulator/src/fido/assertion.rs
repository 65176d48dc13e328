//! authenticatorGetAssertion and authenticatorGetNextAssertion.

use sha2::{Digest, Sha256};

use super::cbor::{Fields, Value, map, some};
use super::creation::{PRESENT, client_hash};
use super::credential::Credential;
use super::pin::permission;
use super::{More, Request, Status};

/// A request, and the credentials that have yet to answer it, the newest last.
pub(super) struct Pending {
    rp_id_hash: [u8; 32],
    client_hash: Vec<u8>,
    flags: u8,
    verified: bool,
    several: bool,
    credentials: Vec<Credential>,
}

impl Request<'_> {
    pub(super) fn get_assertion(&mut self, fields: Fields) -> Result<Value, Status> {
        let rp_id: &str = fields.need(1)?;
        let rp_id_hash: [u8; 32] = Sha256::digest(rp_id).into();
        let client_hash = client_hash(fields.need(2)?)?;
        let assert = permission::ASSERT;
        let verified = self.authorize(fields, (6, 7), client_hash, assert, Some(&rp_id_hash))?;
        let options: Fields = fields.get(5)?.unwrap_or_default();
        let presence = options.get("up")?.unwrap_or(true);
        if options.get::<bool>("rk")?.is_some() {
            return Err(Status::UNSUPPORTED_OPTION);
        }
        if options.get("uv")? == Some(true) && !verified {
            return Err(Status::INVALID_OPTION);
        }
        if presence && !verified && self.always_uv() {
            return Err(Status::PIN_REQUIRED);
        }

        let allowed: Vec<Fields> = fields.get(3)?.unwrap_or_default();
        let fido = &self.state.fido;
        let credentials: Vec<_> = match allowed.is_empty() {
            false => Vec::from_iter(self.first_known(allowed, &rp_id_hash, verified)?),
            true => (fido.residents.iter())
                .filter_map(|resident| Credential::open(fido, &rp_id_hash, &resident.id))
                .filter(|credential| credential.is_visible(verified, false))
                .collect(),
        };
        if credentials.is_empty() {
            return Err(Status::NO_CREDENTIALS);
        }
        if presence {
            self.touch_and_spend()?;
        }
        let count = credentials.len();
        let pending = Pending {
            rp_id_hash,
            client_hash: client_hash.into(),
            flags: if presence { PRESENT } else { 0 },
            verified,
            several: count > 1,
            credentials,
        };
        self.answer(pending, (count > 1).then_some(count as u64))
    }

    pub(super) fn next_assertion(&mut self, more: Option<More>) -> Result<Value, Status> {
        match more {
            Some(More::Assertions(pending)) => self.answer(pending, None),
            _ => Err(Status::NOT_ALLOWED),
        }
    }

    fn answer(&mut self, mut pending: Pending, count: Option<u64>) -> Result<Value, Status> {
        let credential = pending.credentials.pop().ok_or(Status::NOT_ALLOWED)?;
        let data = self.auth_data(&pending.rp_id_hash, pending.flags, pending.verified);
        let signature = credential.sign(&[&data[..], &pending.client_hash].concat());
        let resident = self.state.fido.resident(&credential.id);
        let user = resident.map(|resident| resident.user(pending.verified && pending.several));
        self.session.more = Some(More::Assertions(pending));
        Ok(map([
            (1, some(credential.descriptor())),
            (2, some(data)),
            (3, some(signature)),
            (4, user),
            (5, count.map(Value::from)),
        ]))
    }
}
