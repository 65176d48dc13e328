//! A connection to one key: its byte-level entries.

use std::fmt;
use std::num::NonZeroU32;
use std::thread;

use crate::state::State;
use crate::store::Store;
use crate::{Error, Insertion, Interface, Model, card, fido, otp};

/// A connection to a plugged key. Once the key is pulled, every call gives [`Error::Unplugged`].
///
/// Half-sent messages, the selected application and PIN tokens belong to the connection.
/// Everything else is in the tray by the time that a call returns.
pub struct Key {
    link: Link,
    frames: otp::Frames,
    card: card::Card,
    hid: fido::Hid,
}

impl Key {
    pub(crate) fn connect(mut store: Store) -> Result<Self, Error> {
        let insertion = store.update(|held| match held.plugged {
            true => Ok(held.state.insertion()),
            false => Err(Error::Unplugged {
                serial: held.state.serial,
            }),
        })?;
        Ok(Self {
            link: Link { store, insertion },
            frames: otp::Frames::default(),
            card: card::Card::default(),
            hid: fido::Hid::default(),
        })
    }

    /// The stay in a port that this connection belongs to.
    pub fn insertion(&self) -> Insertion {
        self.link.insertion
    }

    /// The key's model.
    pub fn model(&self) -> Model {
        self.link.store.state().model
    }

    /// Whether a host sees `interface`.
    pub fn shows(&self, interface: Interface) -> bool {
        self.link.store.state().shows(interface)
    }

    /// The USB vendor and product ids, which tell the interfaces shown.
    pub fn usb_ids(&self) -> (u16, u16) {
        let bit = |interface, bit| if self.shows(interface) { bit } else { 0 };
        let bits = bit(Interface::Otp, 1) | bit(Interface::Fido, 2) | bit(Interface::Ccid, 4);
        match self.model() {
            // The id that pid.codes sets aside for tests.
            Model::Generic => (0x1209, 0x0001),
            Model::Neo => (0x1050, 0x0110 + [0, 0, 3, 4, 2, 1, 5, 6][usize::from(bits)]),
            _ => (0x1050, 0x0400 | bits),
        }
    }

    /// The USB product string, such as `YubiKey OTP+FIDO+CCID`.
    pub fn usb_name(&self) -> String {
        if self.model() == Model::Generic {
            return "Emulated FIDO2 key".into();
        }
        let all = [Interface::Otp, Interface::Fido, Interface::Ccid];
        let shown = all.into_iter().filter(|&interface| self.shows(interface));
        let names: Vec<_> = shown.map(|interface| interface.to_string()).collect();
        let neo = if self.model() == Model::Neo {
            "NEO "
        } else {
            ""
        };
        format!("YubiKey {neo}{}", names.join("+"))
    }

    /// Reads a feature report of the OTP interface.
    pub fn get_feature(&mut self) -> Result<[u8; 8], Error> {
        self.link
            .exchange(Interface::Otp, |state| self.frames.read(state))
    }

    /// Writes a feature report to the OTP interface.
    pub fn set_feature(&mut self, report: &[u8; 8]) -> Result<(), Error> {
        self.link
            .exchange(Interface::Otp, |state| self.frames.write(state, report))
    }

    /// Writes a CTAPHID packet, without the report id that hidraw puts in front.
    pub fn write_packet(&mut self, packet: &[u8; 64]) -> Result<(), Error> {
        self.link
            .exchange(Interface::Fido, |state| self.hid.write(state, packet))
    }

    /// The next CTAPHID packet, or `None` at once if there is none yet. After each write, call this
    /// for as long as [`Key::has_packets`] holds, with a short pause after a `None`.
    pub fn read_packet(&mut self) -> Result<Option<[u8; 64]>, Error> {
        if !self.hid.has_output() {
            return Ok(None);
        }
        self.link
            .exchange(Interface::Fido, |state| self.hid.read(state))
    }

    /// Whether a packet is ready, or one will be when the wait for a touch ends.
    pub fn has_packets(&self) -> bool {
        self.hid.has_output()
    }

    /// Has the reader power the card down and up. Over NFC that restarts the whole key.
    pub fn power_cycle(&mut self) -> Result<(), Error> {
        self.card = card::Card::default();
        let insertion = self.link.insertion;
        self.link.store.update(|held| {
            match &mut held.state {
                state if !held.plugged || state.insertion() != insertion => {
                    let serial = insertion.serial;
                    return Err(Error::Unplugged { serial });
                }
                state if !state.nfc => state.volatile.stale_slots = None,
                state if !state.faults.steady_field => state.restart(),
                _ => {}
            }
            Ok(())
        })
    }

    /// Sends an APDU, short or extended. The reply ends in its status word.
    pub fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Error> {
        loop {
            let reply = self.link.exchange(Interface::Ccid, |state| {
                state.claim(Interface::Ccid)?;
                Ok(self.card.transmit(state, apdu))
            })?;
            match reply {
                Ok(reply) => return Ok(reply),
                Err(wait) => thread::sleep(wait),
            }
        }
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Key").field(&self.link.insertion).finish()
    }
}

/// The cable: it carries an exchange only while the key stays in its port.
struct Link {
    store: Store,
    insertion: Insertion,
}

impl Link {
    fn exchange<T>(
        &mut self,
        interface: Interface,
        run: impl FnOnce(&mut State) -> T,
    ) -> Result<T, Error> {
        let serial = self.insertion.serial;
        self.store.update(|held| {
            if held.state.insertion() != self.insertion {
                return Err(Error::Unplugged { serial });
            }
            held.require(interface)?;
            if let Some(left) = held.state.faults.unplug_in {
                held.state.faults.unplug_in = NonZeroU32::new(left.get() - 1);
                if left.get() == 1 {
                    held.plugged = false;
                    return Err(Error::Unplugged { serial });
                }
            }
            Ok(run(&mut held.state))
        })
    }
}
