//! Whether a key has been used since it left the factory.

use std::fmt;

use super::Key;
use crate::{Application, Error, Firmware, Slot, Slots};

/// Something on a key that the factory does not put there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sign {
    /// Slot 1 holds something that does not type.
    SlotOneChanged,
    /// Slot 2 is programmed.
    SlotTwo,
    /// The OATH application has a password.
    OathPassword,
    /// It has entries.
    OathEntries,
    /// The FIDO2 application has a PIN.
    Pin,
    /// It holds discoverable credentials.
    Passkeys,
    /// Another program, such as GnuPG, holds the key's card.
    CardHeld,
}

impl fmt::Display for Sign {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SlotOneChanged => "slot 1 has been reprogrammed",
            Self::SlotTwo => "slot 2 is programmed",
            Self::OathPassword => "it has an OATH password",
            Self::OathEntries => "it has OATH entries",
            Self::Pin => "it has a PIN",
            Self::Passkeys => "it holds passkeys",
            Self::CardHeld => "another program holds its card",
        })
    }
}

impl Key {
    /// What shows that the key is in use, on the interfaces that this user can reach. Nothing is
    /// changed, and the slots are read last.
    ///
    /// A key shows neither what a slot types, nor server-side passkeys. PIV and OpenPGP are not read.
    pub fn signs_of_use(&self) -> Result<Vec<Sign>, Error> {
        let mut signs = Vec::new();
        for application in [Application::Fido2, Application::Oath, Application::Otp] {
            signs.extend(self.signs_in(application)?);
        }
        signs.sort();
        signs.dedup();
        Ok(signs)
    }

    /// As [`Key::signs_of_use`], for one application.
    pub fn signs_in(&self, application: Application) -> Result<Vec<Sign>, Error> {
        let read = match application {
            Application::Fido2 => self.fido_signs(),
            Application::Oath => self.oath_signs(),
            Application::Otp => self.slots().map(|slots| slots.signs()),
        };
        match read {
            Ok(signs) => Ok(signs),
            Err(Error::CardHeld { .. }) => Ok(vec![Sign::CardHeld]),
            Err(
                Error::Unsupported { .. }
                | Error::SwitchedOff { .. }
                | Error::NoInterface { .. }
                | Error::Denied { .. }
                | Error::NoCardService
                | Error::CardServiceDenied
                | Error::NoReader { .. },
            ) => Ok(Vec::new()),
            Err(error) => Err(error),
        }
    }

    fn fido_signs(&self) -> Result<Vec<Sign>, Error> {
        let fido = self.fido()?.info()?;
        // Listing takes a PIN, but a key that had none can still tell how much room is left.
        let known_size = self.info.yubico && self.info.firmware >= Firmware(5, 7, 0);
        let used = known_size && fido.discoverable_room.is_some_and(|room| room < 100);
        Ok(shown([(fido.pin.set, Sign::Pin), (used, Sign::Passkeys)]))
    }

    fn oath_signs(&self) -> Result<Vec<Sign>, Error> {
        let mut oath = self.oath()?;
        let locked = oath.is_locked();
        let entries = !locked && !oath.list()?.is_empty();
        Ok(shown([
            (locked, Sign::OathPassword),
            (entries, Sign::OathEntries),
        ]))
    }
}

impl Slots {
    /// As [`Key::signs_in`] for the slots, from what this connection has read already.
    pub fn signs(&self) -> Vec<Sign> {
        let silent = self.is_programmed(Slot::One) && !self.types(Slot::One);
        shown([
            (silent, Sign::SlotOneChanged),
            (self.is_programmed(Slot::Two), Sign::SlotTwo),
        ])
    }
}

fn shown(signs: [(bool, Sign); 2]) -> Vec<Sign> {
    Vec::from_iter(
        signs
            .into_iter()
            .filter_map(|(is, sign)| is.then_some(sign)),
    )
}
