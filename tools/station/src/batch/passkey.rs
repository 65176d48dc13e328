//! The passkey: its PIN, the credential, a test login and, last, a forced change of the PIN.

use keyrig_device::{self as device, Enrollment, Fido, Key, Pin, Policy};
use keyrig_token::Secret;

use super::Step;
use super::error::Trouble;
use super::worker::Bench;
use crate::job::Outcome;
use crate::profile::{Algorithm, Passkey};
use crate::{Place, Stored};

pub(super) const STEP: &str = "passkey";

pub(super) fn inspect(key: &Key, wanted: &Passkey) -> Result<(), Trouble> {
    let fido = key.fido()?;
    let info = fido.info()?;
    let policy = wanted.force_pin_change
        || wanted.always_uv && !info.always_uv
        || (wanted.min_pin_length).is_some_and(|least| usize::from(least) > info.pin.min_length);
    if info.pin.set {
        return Err(Trouble::ForeignPin);
    }
    if !info.pin.supported || policy && !info.policy {
        return Err(Trouble::NoPinPolicy);
    }
    fido.check_new_pin(&info, &Pin::random(wanted.pin_length)?)?;
    Ok(fido.check_enrollment(&info, &enrollment(wanted, "user")?)?)
}

pub(super) fn write(bench: &Bench, wanted: &Passkey) -> Result<(), Trouble> {
    let user = &bench.row.user;
    bench.tell(Step::Pin);
    let mut fido = bench.key.fido()?;
    if let Some(desk) = bench.run.batch.desk {
        fido = fido.cancelled_by(desk.stop_flag());
    }
    let info = fido.info()?;
    let (stored, pin) = match info.pin.set {
        true => known_pin(bench, &mut fido)?,
        false => new_pin(bench, &mut fido, wanted)?,
    };
    let mut policy = Policy::default();
    policy.min_length = wanted.min_pin_length;
    policy.always_uv = wanted.always_uv.then_some(true);
    fido.set_policy(Some(&pin), policy)?;

    // An attempt that was cut short may have left a credential whose mapping nobody has.
    if info.pin.set && wanted.discoverable && info.management {
        for left in fido.list(&pin)? {
            if left.domain == wanted.domain && left.user.as_ref() == Some(user) {
                fido.delete(&pin, &left.id)?;
            }
        }
    }
    let enrollment = enrollment(wanted, user)?;
    let ask = || bench.tell(Step::TouchToEnroll);
    let mapping = bench
        .until_touched(|| fido.enroll(&enrollment, Some(&pin), &ask))?
        .mapping;
    let ask = || bench.tell(Step::TouchToCheck);
    bench.until_touched(|| fido.verify(&wanted.domain, &mapping, Some(&pin), &ask))?;

    let passkey = crate::Passkey::new(bench.serial, user, &wanted.domain, &mapping.to_string());
    let outcome = Outcome {
        held: vec![&stored],
        counter: None,
        passkey: Some(&passkey),
    };
    Ok(bench.job.complete(bench.row, STEP, &outcome)?)
}

/// The key itself tells whether this was done before, so it needs no step in the job.
pub(super) fn force_pin_change(bench: &Bench) -> Result<(), Trouble> {
    let mut fido = bench.key.fido()?;
    let (_, pin) = known_pin(bench, &mut fido)?;
    let mut policy = Policy::default();
    policy.force_change = true;
    Ok(fido.set_policy(Some(&pin), policy)?)
}

fn new_pin(bench: &Bench, fido: &mut Fido, wanted: &Passkey) -> Result<(Stored, Pin), Trouble> {
    let Bench {
        job, row, serial, ..
    } = *bench;
    // The key has no PIN, so none that was stored before is its own. Only one is ever in doubt.
    for stale in job.candidates(serial, &Place::Pin)? {
        job.discard(&stale)?;
    }
    let pin = Pin::random(wanted.pin_length)?;
    let stored = job.stage_for(row, serial, &Place::Pin, &Secret::from(pin.text()), None)?;
    let written = fido.set_pin(&pin);
    if let Err(device::Error::Refused { .. }) = written {
        job.discard(&stored)?;
    }
    written?;
    Ok((stored, pin))
}

/// The PIN of an earlier attempt. If the key rejects it, it is never tried again.
fn known_pin(bench: &Bench, fido: &mut Fido) -> Result<(Stored, Pin), Trouble> {
    let staged = bench.job.staged_for(bench.row, &Place::Pin)?;
    let stored = staged.into_iter().next().ok_or(Trouble::ForeignPin)?;
    let pin = Pin::new(&stored.text().ok_or(Trouble::ForeignPin)?)?;
    let checked = fido.check_pin(&pin);
    if let Err(device::Error::WrongPin { .. }) = checked {
        bench.job.discard(&stored)?;
    }
    checked?;
    Ok((stored, pin))
}

fn enrollment(wanted: &Passkey, user: &str) -> Result<Enrollment, device::Error> {
    let algorithm = match wanted.algorithm {
        Algorithm::Es256 => device::Algorithm::Es256,
        Algorithm::Eddsa => device::Algorithm::EdDsa,
        Algorithm::Rs256 => device::Algorithm::Rs256,
    };
    let enrollment = Enrollment::new(&wanted.domain, user)?;
    Ok(enrollment
        .with_algorithm(algorithm)
        .with_discoverable(wanted.discoverable))
}
