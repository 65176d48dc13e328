//! What is particular to NFC: restarting a key on its reader, and the restriction for the post.

use yubikit::core::Connection;
use yubikit::device::DeviceError;
use yubikit::management::{DeviceConfig, ManagementError, ManagementSession};

use super::Key;
use crate::bus::CardLink;
use crate::{Action, Error, Firmware, Interface};

impl Key {
    /// Fails if [`Key::restrict_nfc`] is sure to. The key is not spoken to.
    pub fn check_restrict_nfc(&self) -> Result<(), Error> {
        let info = &self.info;
        if !info.yubico || info.has_nfc && info.firmware < Firmware(5, 7, 0) {
            return Err(self.unsupported("restricting NFC, which needs a YubiKey of firmware 5.7"));
        }
        match info.has_nfc && info.config_locked {
            true => Err(Error::refused(&self.reach.name, Action::RestrictNfc)),
            false => Ok(()),
        }
    }

    /// Makes the key deaf to NFC until it next gets power over USB, so that nobody reads it through
    /// its envelope. Do it last. A YubiKey with no NFC is left as it is.
    pub fn restrict_nfc(&self) -> Result<(), Error> {
        self.check_restrict_nfc()?;
        if !self.info.has_nfc {
            return Ok(());
        }
        let mut used = Interface::Fido;
        let mut written = self.restrict_over(used);
        for next in [Interface::Otp, Interface::Ccid] {
            if let Err(Error::NoInterface { .. } | Error::Denied { .. }) = written {
                (used, written) = (next, self.restrict_over(next));
            }
        }
        written?;
        match self.reach.bus.open_by(self.port(), used) {
            Ok(key) if key.info.nfc_restricted => Ok(()),
            Err(Error::NfcRestricted { .. }) => Ok(()),
            Ok(_) => Err(Error::WriteLost {
                key: self.to_string(),
                what: "the NFC restriction".into(),
            }),
            Err(error) => Err(error.after_write(&self.reach.name)),
        }
    }

    /// Powers the key's card down and up, which over NFC restarts the key. No connection may be
    /// open. Not every reader really drops its field, and nothing tells.
    pub(crate) fn power_cycle(&self) -> Result<(), Error> {
        let reader = self.own_reader()?;
        super::patiently(|_| self.reach.bus.0.power_cycle(&reader))
    }

    fn restrict_over(&self, interface: Interface) -> Result<(), Error> {
        match interface {
            Interface::Otp => self.restrict(ManagementSession::new_otp(self.otp_link()?)),
            Interface::Fido => self.restrict(ManagementSession::new_fido(self.fido_link()?)),
            Interface::Ccid => self.restrict(ManagementSession::new(self.card_link()?)),
        }
    }

    fn restrict<C: Connection + 'static>(
        &self,
        session: Result<ManagementSession<C>, (ManagementError<C::Error>, C)>,
    ) -> Result<(), Error> {
        let config = DeviceConfig {
            nfc_restricted: Some(true),
            ..DeviceConfig::default()
        };
        (session.map_err(|(error, _)| error))
            .and_then(|mut session| session.write_device_config(&config, false, None, None))
            .map_err(|error| self.reach.explain(DeviceError::Management(error.erase())))
    }
}

/// A restricted key has no application but an NFC tag, which points to Yubico's first steps.
pub(super) fn is_restricted(mut card: CardLink) -> bool {
    const SELECT_TAG: &[u8] = b"\x00\xa4\x04\x00\x07\xd2\x76\x00\x00\x85\x01\x01";
    const SELECT_FILE: &[u8] = b"\x00\xa4\x00\x0c\x02\xe1\x04";
    const READ: &[u8] = b"\x00\xb0\x00\x00\x00";
    let mut send = |apdu| match card.send_and_receive(apdu) {
        Ok((data, 0x9000)) => Some(data),
        _ => None,
    };
    (send(SELECT_TAG).and_then(|_| send(SELECT_FILE)))
        .and_then(|_| send(READ))
        .is_some_and(|record| record.ends_with(b"yubico.com/getting-started"))
}
