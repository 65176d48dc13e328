//! The PIN: setting it, counting wrong tries, and the tokens that it earns.

use keyrig_token::random_bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::cbor::{Fields, Value, map, some};
use super::credential::{cose_p256, p256_key};
use super::protocol::{Protocol, Shared};
use super::{Request, Status};
use crate::Model;
use crate::state::Bytes;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Stored {
    /// The first half of the PIN's SHA-256.
    hash: Bytes,
    /// In code points.
    pub length: u8,
}

/// A pinUvAuthToken, and what it allows.
pub(super) struct Token {
    key: [u8; 32],
    protocol: Protocol,
    permissions: i64,
    rp_id_hash: Option<[u8; 32]>,
    /// The PIN that earned it, since another connection may change the PIN.
    pin: Option<Stored>,
}

pub(super) mod permission {
    pub const CREATE: i64 = 0x01;
    pub const ASSERT: i64 = 0x02;
    pub const MANAGE: i64 = 0x04;
    pub const CONFIGURE: i64 = 0x20;
}

impl Request<'_> {
    pub(super) fn client_pin(&mut self, fields: Fields) -> Result<Option<Value>, Status> {
        let reply = match fields.need::<i64>(2)? {
            1 => {
                let fido = &self.state.fido;
                let replug = (fido.misses >= MISSES).then_some(true.into());
                map([(3, some(fido.tries_left)), (4, replug)])
            }
            2 => {
                self.protocol(fields.need(1)?)?;
                let ours = self.agreement().public_key();
                map([(1, some(cose_p256(&ours, ECDH_ES_HKDF_256)))])
            }
            3 => return self.set_pin(fields).map(|()| None),
            4 => return self.change_pin(fields).map(|()| None),
            5 => self.issue_token(fields, None)?,
            9 if self.is_2_1() => self.issue_token(fields, Some(fields.need(9)?))?,
            _ => return Err(Status::INVALID_SUBCOMMAND),
        };
        Ok(Some(reply))
    }

    /// Checks the MAC in `fields`, whose keys for tag and protocol are `at`, against the token.
    /// `false` if the request has none.
    pub(super) fn authorize(
        &mut self,
        fields: Fields,
        at: (i64, i64),
        message: &[u8],
        permission: i64,
        rp_id_hash: Option<&[u8]>,
    ) -> Result<bool, Status> {
        let Some(tag) = fields.get::<&[u8]>(at.0)? else {
            return Ok(false);
        };
        let has_pin = self.state.fido.has_pin();
        // An empty tag is how a CTAP 2.0 host lets the user pick a key.
        if tag.is_empty() {
            self.touch()?;
        }
        if !has_pin {
            return Err(Status::PIN_NOT_SET);
        }
        if tag.is_empty() {
            return Err(Status::PIN_INVALID);
        }
        let protocol = self.protocol(fields.need(at.1)?)?;
        let token = self.session.token.as_ref().filter(|token| {
            token.protocol == protocol
                && token.pin == self.state.fido.pin
                && token.permissions & permission != 0
                && token
                    .rp_id_hash
                    .is_none_or(|own| Some(&own[..]) == rp_id_hash)
        });
        protocol.verify(&token.ok_or(Status::PIN_AUTH_INVALID)?.key, message, tag)?;
        Ok(true)
    }

    /// Takes a touch. Under CTAP 2.1 that uses up the token.
    pub(super) fn touch_and_spend(&mut self) -> Result<(), Status> {
        self.touch()?;
        if self.is_2_1() {
            self.session.token = None;
        }
        Ok(())
    }

    fn set_pin(&mut self, fields: Fields) -> Result<(), Status> {
        let (shared, new) = (self.shared(fields)?, fields.need(5)?);
        if self.state.fido.has_pin() {
            return Err(Status::PIN_AUTH_INVALID);
        }
        shared.verify(new, fields.need(4)?)?;
        self.store_pin(&shared.decrypt(new)?)
    }

    fn change_pin(&mut self, fields: Fields) -> Result<(), Status> {
        let shared = self.shared(fields)?;
        let (new, old): (&[u8], &[u8]) = (fields.need(5)?, fields.need(6)?);
        shared.verify(&[new, old].concat(), fields.need(4)?)?;
        self.try_pin(&shared, old)?;
        self.store_pin(&shared.decrypt(new)?)
    }

    fn issue_token(&mut self, fields: Fields, asked: Option<i64>) -> Result<Value, Status> {
        use permission::*;
        let (shared, protocol) = (self.shared(fields)?, self.protocol(fields.need(1)?)?);
        let permissions = match asked {
            Some(0) => return Err(Status::INVALID_PARAMETER),
            Some(bits) if bits & !(CREATE | ASSERT | MANAGE | CONFIGURE) != 0 => {
                return Err(Status::UNAUTHORIZED_PERMISSION);
            }
            Some(bits) => bits,
            None if self.is_2_1() => CREATE | ASSERT,
            None => CREATE | ASSERT | MANAGE,
        };
        self.try_pin(&shared, fields.need(6)?)?;
        match (self.state.fido.force_change, asked) {
            (true, Some(_)) => return Err(Status::PIN_POLICY),
            (true, None) => return Err(Status::PIN_INVALID),
            (false, _) => {}
        }
        let key = random_bytes();
        self.session.token = Some(Token {
            key,
            protocol,
            permissions,
            rp_id_hash: fields.get::<&str>(10)?.map(|id| Sha256::digest(id).into()),
            pin: self.state.fido.pin.clone(),
        });
        Ok(map([(2, some(shared.encrypt(key)))]))
    }

    fn try_pin(&mut self, shared: &Shared, encrypted_hash: &[u8]) -> Result<(), Status> {
        let fido = &mut self.state.fido;
        let stored = fido.pin.as_ref().ok_or(Status::PIN_NOT_SET)?;
        let lockout = |tries_left, misses| match (tries_left, misses) {
            (0, _) => Err(Status::PIN_BLOCKED),
            (_, MISSES..) => Err(Status::PIN_AUTH_BLOCKED),
            _ => Ok(()),
        };
        lockout(fido.tries_left, fido.misses)?;
        if shared
            .decrypt(encrypted_hash)
            .is_ok_and(|hash| hash == *stored.hash)
        {
            (fido.tries_left, fido.misses) = (TRIES, 0);
            return Ok(());
        }
        self.session.agreement = None;
        fido.tries_left -= 1;
        fido.misses += 1;
        lockout(fido.tries_left, fido.misses).and(Err(Status::PIN_INVALID))
    }

    fn store_pin(&mut self, padded: &[u8]) -> Result<(), Status> {
        if padded.len() != 64 {
            return Err(Status::INVALID_PARAMETER);
        }
        let end = padded
            .iter()
            .rposition(|&byte| byte != 0)
            .map_or(0, |at| at + 1);
        let text = str::from_utf8(&padded[..end]).map_err(|_| Status::PIN_POLICY)?;
        let pin = Some(Stored {
            hash: Sha256::digest(text)[..16].into(),
            length: text.chars().count() as u8,
        });
        let refused = end > self.max_pin_length().into()
            || text.chars().count() < self.min_pin_length().into()
            || self.state.fido.force_change && pin == self.state.fido.pin
            || self.state.model == Model::Fips && is_trivial(text.as_bytes());
        if refused {
            return Err(Status::PIN_POLICY);
        }
        if self.state.faults.keeps_write() {
            (self.state.fido.pin, self.state.fido.force_change) = (pin, false);
        }
        self.session.token = None;
        Ok(())
    }

    fn protocol(&self, number: i64) -> Result<Protocol, Status> {
        match number {
            _ if !self.protocols().contains(&number) => Err(Status::INVALID_PARAMETER),
            1 => Ok(Protocol::One),
            _ => Ok(Protocol::Two),
        }
    }

    fn agreement(&mut self) -> &p256::SecretKey {
        let fresh = || p256_key(&random_bytes::<32>());
        self.session.agreement.get_or_insert_with(fresh)
    }

    fn shared(&mut self, fields: Fields) -> Result<Shared, Status> {
        let protocol = self.protocol(fields.need(1)?)?;
        Shared::agree(protocol, self.agreement(), fields.need(3)?)
    }
}

/// One character repeated, or a run up or down.
fn is_trivial(pin: &[u8]) -> bool {
    let steps = || pin.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
    [0, 1, 0xff].iter().any(|step| steps().all(|s| s == *step))
}

pub(super) const TRIES: u8 = 8;
/// Wrong PINs in a row after which the key must be plugged in again.
const MISSES: u8 = 3;
const ECDH_ES_HKDF_256: i64 = -25;
