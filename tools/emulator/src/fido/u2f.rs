//! U2F, the only FIDO of the YubiKey 4 and NEO. Its credentials are those of CTAP 2.

use super::credential::{self, Algorithm, Credential};
use crate::card::{Apdu, Sw};
use crate::model;
use crate::state::State;

/// Runs one command. U2F has no waiting: without `touched` the host is told to ask again.
pub(crate) fn execute(state: &mut State, apdu: &Apdu, touched: bool) -> Result<Vec<u8>, Sw> {
    if !state.runs(model::U2F) || state.fido.always_uv {
        return Err(Sw::BAD_INSTRUCTION);
    }
    match (apdu.ins, apdu.data.split_at_checked(32)) {
        (0x03, None) => Ok(b"U2F_V2".into()),
        (0x01, Some((challenge, party))) if party.len() == 32 => {
            touched.then_some(()).ok_or(Sw::NOT_SATISFIED)?;
            let new = Credential::new(&state.fido, party, Algorithm::Es256, 1, false);
            let point = credential::point(&new.p256_public());
            let signature = credential::attest(&[&[0], party, challenge, &new.id, &point].concat());
            let (_, certificate) = credential::attestation(state.model);
            let len = [new.id.len() as u8];
            Ok([&[5], &point[..], &len, &new.id, certificate, &signature].concat())
        }
        (0x02, Some((challenge, rest))) if rest.len() > 32 => {
            let (party, handle) = (&rest[..32], &rest[33..]);
            let known = Credential::open(&state.fido, party, handle)
                .filter(|known| {
                    known.algorithm == Algorithm::Es256 && known.is_visible(false, true)
                })
                .ok_or(Sw::BAD_DATA)?;
            let presence = match apdu.p1 {
                0x03 if touched => 1,
                0x08 => 0,
                _ => return Err(Sw::NOT_SATISFIED),
            };
            let head = [&[presence][..], &state.fido.next_signature().to_be_bytes()].concat();
            let signature = known.sign(&[party, &head, challenge].concat());
            Ok([head, signature].concat())
        }
        (0x01..=0x03, _) => Err(Sw::WRONG_LENGTH),
        _ => Err(Sw::BAD_INSTRUCTION),
    }
}
