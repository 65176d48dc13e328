//! authenticatorCredentialManagement and authenticatorConfig.

use std::collections::{BTreeSet, VecDeque};

use sha2::{Digest, Sha256};

use super::cbor::{Fields, Value, map, some};
use super::credential::{Credential, Resident};
use super::pin::permission;
use super::{More, Request, Status};
use crate::Model;

impl Request<'_> {
    pub(super) fn manage(
        &mut self,
        fields: Fields,
        more: Option<More>,
    ) -> Result<Option<Value>, Status> {
        let subcommand: i64 = fields.need(1)?;
        if let NEXT_PARTY | NEXT_CREDENTIAL = subcommand {
            return match more {
                Some(More::Listing(next, rest)) if next == subcommand => {
                    self.enumerate(next, rest).map_err(|_| Status::NOT_ALLOWED)
                }
                _ => Err(Status::NOT_ALLOWED),
            };
        }
        let parameters: Fields = fields.get(2)?.unwrap_or_default();
        let target = match parameters.get::<Fields>(2)? {
            Some(descriptor) => self.state.fido.resident(descriptor.need("id")?).cloned(),
            None => None,
        };
        let target_party = target.as_ref().map(Resident::rp_id_hash);
        let party = parameters
            .get(1)?
            .or(target_party.as_ref().map(|hash| &hash[..]));
        let message = [vec![subcommand as u8], fields.raw(2)?].concat();
        if !self.authorize(fields, (4, 3), &message, permission::MANAGE, party)? {
            return Err(Status::PIN_REQUIRED);
        }

        match subcommand {
            1 => {
                let held = self.state.fido.residents.len() as u64;
                Ok(Some(map([(1, some(held)), (2, some(self.room() as u64))])))
            }
            2 => self.enumerate(NEXT_PARTY, self.parties()),
            4 => self.enumerate(NEXT_CREDENTIAL, self.credentials(parameters.need(1)?)),
            6 => {
                let target = target.ok_or(Status::NO_CREDENTIALS)?;
                self.state.fido.residents.retain(|other| *other != target);
                Ok(None)
            }
            7 if self.is_2_1() => {
                let mut residents = self.state.fido.residents.iter_mut();
                let found = residents.find(|resident| Some(&**resident) == target.as_ref());
                rename(found.ok_or(Status::NO_CREDENTIALS)?, parameters.need(3)?).map(|()| None)
            }
            _ => Err(Status::INVALID_SUBCOMMAND),
        }
    }

    pub(super) fn configure(&mut self, fields: Fields) -> Result<(), Status> {
        let subcommand: i64 = fields.need(1)?;
        let has_pin = self.state.fido.has_pin();
        let message = [&[0xff; 32][..], &[0x0d, subcommand as u8], &fields.raw(2)?].concat();
        if has_pin && !self.authorize(fields, (4, 3), &message, permission::CONFIGURE, None)? {
            return Err(Status::PIN_REQUIRED);
        }
        match subcommand {
            2 if self.state.model == Model::Fips => Err(Status::DENIED),
            2 => {
                self.state.fido.always_uv ^= true;
                Ok(())
            }
            3 => self.set_min_pin_length(fields.get(2)?.unwrap_or_default()),
            _ => Err(Status::INVALID_SUBCOMMAND),
        }
    }

    fn set_min_pin_length(&mut self, parameters: Fields) -> Result<(), Status> {
        let current = i64::from(self.min_pin_length());
        let length = parameters.get(1)?.unwrap_or(current);
        let force = parameters.get(3)?.unwrap_or(false);
        let fido = &mut self.state.fido;
        if !(current..=63).contains(&length) {
            return Err(Status::PIN_POLICY);
        }
        if force && !fido.has_pin() {
            return Err(Status::PIN_NOT_SET);
        }
        fido.min_pin_length = length as u8;
        let too_short = fido
            .pin
            .as_ref()
            .is_some_and(|pin| pin.length < length as u8);
        if force || too_short {
            fido.force_change = true;
            self.session.token = None;
        }
        Ok(())
    }

    fn parties(&self) -> VecDeque<Value> {
        let residents = self.state.fido.residents.iter();
        let ids: BTreeSet<_> = residents.map(|resident| resident.rp_id.as_str()).collect();
        let total = ids.len() as u64;
        let reply = |(index, id): (usize, &str)| {
            map([
                (3, some(map([("id", some(id))]))),
                (4, some(&Sha256::digest(id)[..])),
                (5, (index == 0).then(|| total.into())),
            ])
        };
        ids.into_iter().enumerate().map(reply).collect()
    }

    fn credentials(&self, rp_id_hash: &[u8]) -> VecDeque<Value> {
        let fido = &self.state.fido;
        let found: Vec<_> = (fido.residents.iter())
            .filter_map(|held| Some((held, Credential::open(fido, rp_id_hash, &held.id)?)))
            .collect();
        let total = found.len() as u64;
        let reply = |(index, (resident, credential)): (usize, (&Resident, Credential))| {
            map([
                (6, some(resident.user(true))),
                (7, some(credential.descriptor())),
                (8, some(credential.public_key())),
                (9, (index == 0).then(|| total.into())),
                (10, some(credential.protection)),
            ])
        };
        found.into_iter().enumerate().map(reply).collect()
    }

    fn enumerate(&mut self, next: i64, mut rest: VecDeque<Value>) -> Result<Option<Value>, Status> {
        let first = rest.pop_front().ok_or(Status::NO_CREDENTIALS)?;
        self.session.more = Some(More::Listing(next, rest));
        Ok(Some(first))
    }
}

fn rename(resident: &mut Resident, user: Fields) -> Result<(), Status> {
    if *resident.user_id != *user.need::<&[u8]>("id")? {
        return Err(Status::INVALID_PARAMETER);
    }
    resident.user_name = user.get::<&str>("name")?.map(Into::into);
    resident.display_name = user.get::<&str>("displayName")?.map(Into::into);
    Ok(())
}

const NEXT_PARTY: i64 = 3;
const NEXT_CREDENTIAL: i64 = 5;
