//! The FIDO2 application: its PIN and its passkeys.

use keyrig_device::{
    self as device, Discoverable, Enrolled, Enrollment, Fido, FidoInfo, Mapping, Pin, Policy,
};
use keyrig_token::Secret;

use super::{Failure, Finding, Provision, ProvisionError, Request};
use crate::job::Change;
use crate::{Keys, Passkey, Place, Stored};

/// A passkey that is to be made.
#[derive(Debug)]
pub struct NewPasskey<'a> {
    /// Its user, as in `enrollment`.
    pub user: &'a str,
    /// What the key is asked for.
    pub enrollment: &'a Enrollment,
    /// Whether to test it with a login, which takes a second touch.
    pub test: bool,
    /// Whether the key may be one with no PIN. FreeIPA gives such a key a ticket for any PIN.
    pub without_pin: bool,
}

impl Provision<'_> {
    /// What the key says of its FIDO2 application. The job forgets what the key shows to be gone.
    pub fn pin_state(&self) -> Result<FidoInfo, ProvisionError> {
        Ok(self.open_fido()?.1)
    }

    fn open_fido(&self) -> Result<(Fido, FidoInfo), ProvisionError> {
        let fido = self.fido()?;
        let info = fido.info()?;
        for passkey in self.with_job(|job, serial| job.doubted_passkeys(serial))? {
            let held = holds(&fido, &passkey)?;
            self.with_job(|job, _| job.seen_passkey(&passkey, held))?;
        }
        if !info.pin.set {
            for unsent in (self.candidates(&Place::Pin)?.iter()).filter(|pin| !pin.confirmed) {
                self.with_job(|job, _| job.refuted(unsent))?;
            }
            // Only a reset removes a PIN.
            self.with_job(|job, serial| {
                match job.journal().places(serial)?.contains(&Place::Pin) {
                    true => job.seen_empty(serial, &[Place::Pin]),
                    false => Ok(()),
                }
            })?;
        }
        Ok((fido, info))
    }

    /// The key's PIN as the job has it. After a change that was cut short the key is asked, which
    /// may cost a try; the right PIN gives that back.
    pub fn stored_pin(&self) -> Result<Option<Stored>, ProvisionError> {
        let (mut fido, info) = self.open_fido()?;
        self.find_pin(&mut fido, &info)
    }

    fn find_pin(&self, fido: &mut Fido, info: &FidoInfo) -> Result<Option<Stored>, ProvisionError> {
        let certain = self.with_job(|job, serial| job.certain_pin(serial))?;
        if certain.is_some() {
            return Ok(certain);
        }
        let mut tries_left = info.pin.tries_left.unwrap_or(0);
        for stored in self.candidates(&Place::Pin)? {
            let pin = pin_of(&stored);
            if self.pin.is_some() && self.pin != pin {
                continue;
            }
            if self.pin.is_none() && tries_left < 2 {
                let key = self.key.to_string();
                return Err(ProvisionError::FewTries { key });
            }
            match pin.map(|pin| fido.check_pin(&pin)) {
                Some(Ok(())) => {
                    self.with_job(|job, _| job.seen(&stored, None))?;
                    return Ok(Some(stored));
                }
                Some(Err(error @ device::Error::WrongPin { .. })) => {
                    self.with_job(|job, _| job.refuted(&stored))?;
                    tries_left = tries_left.saturating_sub(1);
                    self.pin.as_ref().map_or(Ok(()), |_| Err(error))?;
                }
                Some(Err(error)) => return Err(error.into()),
                None => {}
            }
        }
        Ok(None)
    }

    /// Notes that a person has been told this PIN.
    pub fn pin_shown(&self, pin: &Stored) -> Result<(), ProvisionError> {
        Ok(self.with_job(|job, _| job.pin_shown(pin))?)
    }

    /// Makes `new` the key's PIN.
    pub fn set_pin(&mut self, new: Pin) -> Result<(), ProvisionError> {
        self.write_pin(&new, Change::Value(Place::Pin, &Secret::from(new.text())))?;
        self.pin = Some(new);
        Ok(())
    }

    /// Gives the key a random PIN of `digits`, which only the job then knows.
    pub fn generate_pin(&mut self, digits: u8) -> Result<(), ProvisionError> {
        self.job.ok_or(ProvisionError::NoJob { what: "PIN" })?;
        let new = Pin::random(digits)?;
        self.write_pin(&new, Change::GeneratedPin(&Secret::from(new.text())))?;
        self.pin = Some(new);
        Ok(())
    }

    /// Brings the key in line with `policy`.
    pub fn set_policy(&self, policy: Policy) -> Result<(), ProvisionError> {
        self.with_pin(|fido, pin| fido.set_policy(pin, policy))?;
        let detail = format!("{policy:?}");
        Ok(self.with_job(|job, serial| job.record("policy", Some(serial), &detail))?)
    }

    /// Fails if [`Provision::enroll`] is sure to, other than for want of a PIN.
    pub fn check_enrollment(&self, new: &NewPasskey) -> Result<FidoInfo, ProvisionError> {
        self.user(Some(new.user))?;
        self.with_job(|job, _| job.require_open())?;
        let (fido, info) = self.open_fido()?;
        fido.check_enrollment(&info, new.enrollment)?;
        Ok(info)
    }

    /// Makes a passkey.
    pub fn enroll(&self, new: &NewPasskey) -> Result<Enrolled, ProvisionError> {
        if !self.check_enrollment(new)?.pin.set && !new.without_pin {
            let key = self.key.to_string();
            return Err(ProvisionError::NoPin { key });
        }
        let ask = || self.operator.ask(&self.key, Request::TouchToEnroll);
        let made = self
            .with_pin(|fido, pin| self.until_touched(|| fido.enroll(new.enrollment, pin, &ask)))?;
        let domain = new.enrollment.domain();
        if new.test {
            self.test_passkey(domain, &made.mapping)?;
        }
        let user = self.user(Some(new.user))?.unwrap_or_default();
        self.with_job(|job, serial| {
            job.adopt(Keys::of(&self.key))?;
            job.add_passkey(&Passkey::new(
                serial,
                &user,
                domain,
                &made.mapping.to_string(),
            ))
        })?;
        Ok(made)
    }

    /// A test login with `mapping`.
    pub fn test_passkey(&self, domain: &str, mapping: &Mapping) -> Result<(), ProvisionError> {
        let ask = || self.operator.ask(&self.key, Request::TouchToCheck);
        self.with_pin(|fido, pin| self.until_touched(|| fido.verify(domain, mapping, pin, &ask)))
    }

    /// The discoverable credentials.
    pub fn passkeys(&self) -> Result<Vec<Discoverable>, ProvisionError> {
        self.with_pin(|fido, pin| fido.list(pin.ok_or_else(|| self.no_pin())?))
    }

    /// Destroys one of [`Provision::passkeys`].
    pub fn delete_passkey(&self, passkey: &Discoverable) -> Result<(), ProvisionError> {
        let pin = self.with_pin(|_, pin| pin.cloned().ok_or_else(|| self.no_pin()))?;
        let mapping = passkey.mapping.as_ref().map(Mapping::to_string);
        let change = Change::DeletePasskey(mapping.as_deref().unwrap_or_default());
        Ok(self.attempt(change, |_| {
            let mut fido = self.fido()?;
            fido.delete(&pin, &passkey.id)?;
            let left = fido.list(&pin).map_err(Failure::after)?;
            match left.iter().any(|left| left.id == passkey.id) {
                true => Err(self.lost("the deletion of the passkey"))?,
                false => Ok(()),
            }
        })?)
    }

    /// Destroys the PIN and every credential. Unless the key has only just been plugged in, that
    /// takes a re-plug.
    pub fn reset_fido(&mut self) -> Result<(), ProvisionError> {
        self.key.check_reset()?;
        let long = self.pin_state()?.long_touch_for_reset;
        let mut key = self.key.clone();
        let touch = |key: &_| match long {
            true => self.operator.ask(key, Request::HoldToReset),
            false => self.operator.ask(key, Request::TouchToReset),
        };
        let change = Change::Wipe {
            places: &[Place::Pin],
            but: None,
        };
        let reset = self.attempt(change, |_| match self.fido()?.reset(&|| touch(&key)) {
            Err(device::Error::ResetTooLate { .. }) => {
                self.operator.ask(&key, Request::Replug);
                let again = key.await_replug(self.operator.replug_timeout());
                key = again.map_err(Failure::before)?;
                Ok(self.fido_of(&key)?.reset(&|| touch(&key))?)
            }
            first => Ok(first?),
        });
        self.key = key;
        reset?;
        self.pin = None;
        Ok(())
    }

    /// Asks the key, with no touch, whether it still holds the job's passkeys or else its PIN.
    pub(crate) fn check_fido(&self) -> Result<Finding, ProvisionError> {
        let has_pin = self.pin_state()?.pin.set;
        let passkeys = self.with_job(|job, serial| job.passkeys_on(serial))?;
        for passkey in &passkeys {
            if holds(&self.fido()?, passkey)? {
                return Ok(Finding::Ours(None));
            }
        }
        let unknown = self.candidates(&Place::Pin)?.is_empty();
        match (has_pin, passkeys.is_empty(), unknown) {
            (false, ..) => Ok(Finding::Empty),
            (true, false, _) => Ok(Finding::Foreign),
            (true, true, true) => Ok(Finding::Unknown),
            (true, true, false) => {
                let checked =
                    self.with_pin(|fido, pin| pin.map_or(Ok(()), |pin| fido.check_pin(pin)));
                match checked.as_ref().map_err(ProvisionError::device) {
                    Err(Some(
                        device::Error::WrongPin { .. } | device::Error::PinRequired { .. },
                    )) => Ok(Finding::Foreign),
                    _ => checked.map(|()| Finding::Ours(None)),
                }
            }
        }
    }

    /// The job's passkeys that the key shows that it holds. The job forgets the others.
    pub(crate) fn held_passkeys(&self) -> Result<Vec<Passkey>, ProvisionError> {
        let mut held = Vec::new();
        for passkey in self.with_job(|job, serial| job.passkeys_on(serial))? {
            match holds(&self.fido()?, &passkey)? {
                true => held.push(passkey),
                false => self.with_job(|job, _| job.seen_passkey(&passkey, false))?,
            }
        }
        Ok(held)
    }

    fn write_pin(&self, new: &Pin, change: Change) -> Result<(), ProvisionError> {
        let current = self.with_pin(|fido, pin| {
            fido.check_new_pin(&fido.info()?, new)?;
            Ok(pin.cloned())
        })?;
        let written = self.attempt(change, |_| {
            let mut fido = self.fido()?;
            Ok(match &current {
                Some(current) => fido.change_pin(current, new),
                None => fido.set_pin(new),
            }?)
        });
        self.never_again(current.as_ref(), written.map_err(Into::into))
    }

    /// Runs `work` once, with the PIN if the key has one.
    fn with_pin<T>(
        &self,
        work: impl FnOnce(&mut Fido, Option<&Pin>) -> Result<T, device::Error>,
    ) -> Result<T, ProvisionError> {
        let (mut fido, info) = self.open_fido()?;
        let (stored, state) = (self.find_pin(&mut fido, &info)?, info.pin);
        let key = self.key.to_string();
        let pin = match self.pin.clone().or(stored.as_ref().and_then(pin_of)) {
            _ if !state.set => None,
            _ if state.tries_left == Some(0) => Err(device::Error::PinBlocked { key })?,
            pin => Some(pin.ok_or(device::Error::PinRequired { key })?),
        };
        let result = work(&mut fido, pin.as_ref());
        self.never_again(pin.as_ref(), result.map_err(Into::into))
    }

    /// Has the job forget `pin` if the key has rejected it, so that it costs no second try.
    fn never_again<T>(
        &self,
        pin: Option<&Pin>,
        result: Result<T, ProvisionError>,
    ) -> Result<T, ProvisionError> {
        if let Err(ProvisionError::Device(device::Error::WrongPin { .. })) = &result {
            for stored in self.candidates(&Place::Pin)? {
                if pin_of(&stored).as_ref() == pin {
                    self.with_job(|job, _| job.refuted(&stored))?;
                }
            }
        }
        result
    }

    fn fido(&self) -> Result<Fido, Failure> {
        self.fido_of(&self.key)
    }

    fn fido_of(&self, key: &device::Key) -> Result<Fido, Failure> {
        let fido = key.fido().map_err(Failure::before)?;
        Ok(match self.operator.stop_flag() {
            Some(flag) => fido.cancelled_by(flag),
            None => fido,
        })
    }

    fn no_pin(&self) -> device::Error {
        let key = self.key.to_string();
        device::Error::PinNotSet { key }
    }
}

fn holds(fido: &Fido, passkey: &Passkey) -> Result<bool, device::Error> {
    fido.holds(&passkey.domain, &passkey.mapping.parse()?)
}

fn pin_of(stored: &Stored) -> Option<Pin> {
    Pin::new(&stored.text()?).ok()
}
