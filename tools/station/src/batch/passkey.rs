//! The passkey: its PIN, the credential, a test login and, last, a forced change of the PIN.

use keyrig_device::{self as device, Enrollment, Key, Pin, Policy};

use super::Step;
use super::bench::Bench;
use super::error::Trouble;
use crate::profile::{Algorithm, Passkey};
use crate::provision::Finding;
use crate::{NewPasskey, Place};

/// `takes_pin` says that a PIN on the key is no obstacle. `lax_realm` says that users are to log in
/// with the passkey, and that the realm asks for no PIN.
pub(super) fn inspect(
    key: &Key,
    wanted: &Passkey,
    (takes_pin, lax_realm): (bool, bool),
) -> Result<(), Trouble> {
    let fido = key.fido()?;
    let info = fido.info()?;
    let policy = wanted.force_pin_change
        || wanted.always_uv && !info.always_uv
        || (wanted.min_pin_length).is_some_and(|least| usize::from(least) > info.pin.min_length);
    if info.pin.set && !takes_pin {
        return Err(Trouble::HasPin);
    }
    if !info.pin.supported || policy && !info.policy {
        return Err(Trouble::NoPinPolicy);
    }
    // A reset ends the policy that a user has set, but not that of a FIPS key.
    let lasting = !(takes_pin && info.pin.set) || key.info().fips;
    if lasting && info.always_uv && lax_realm {
        return Err(Trouble::AlwaysUv);
    }
    if lasting {
        fido.check_new_pin(&info, &Pin::random(wanted.pin_length)?)?;
    }
    Ok(fido.check_enrollment(&info, &enrollment(wanted, "user")?)?)
}

impl Bench<'_> {
    pub(super) fn write_passkey(&mut self, wanted: &Passkey) -> Result<(), Trouble> {
        self.tell(Step::Pin);
        let user = &self.row.user;
        let had_pin = self.key.pin_state()?.pin.set;
        let held = self.key.held_passkeys()?;
        let enrolled = (held.iter()).any(|held| held.domain == wanted.domain && held.user == *user);
        if had_pin && self.earlier.is_empty() {
            self.job.take_spare_pin(self.row)?;
        }
        if !had_pin {
            self.key.generate_pin(wanted.pin_length)?;
        } else if !enrolled && self.key.check_fido()? != Finding::Ours(None) {
            return Err(Trouble::Foreign { place: Place::Pin });
        }
        // Its user has changed the PIN, and so has had the key as the profile left it.
        if enrolled && self.key.stored_pin()?.is_none() {
            return Ok(());
        }

        let mut policy = Policy::default();
        policy.min_length = wanted.min_pin_length;
        policy.always_uv = wanted.always_uv.then_some(true);
        if policy != Policy::default() {
            self.key.set_policy(policy)?;
        }
        if !enrolled {
            // An attempt that was cut short may have left a credential whose mapping nobody has.
            if had_pin && wanted.discoverable && self.key.pin_state()?.management {
                for left in self.key.passkeys()? {
                    if left.domain == wanted.domain && left.user.as_ref() == Some(user) {
                        self.key.delete_passkey(&left)?;
                    }
                }
            }
            self.key.enroll(&NewPasskey {
                user,
                enrollment: &enrollment(wanted, user)?,
                test: true,
                without_pin: false,
            })?;
        }
        if wanted.force_pin_change && !(enrolled && self.was_handed_on) {
            let mut policy = Policy::default();
            policy.force_change = true;
            self.key.set_policy(policy)?;
        }
        Ok(())
    }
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
        .with_discoverable(wanted.discoverable)
        .with_trust(wanted.trust()?))
}
