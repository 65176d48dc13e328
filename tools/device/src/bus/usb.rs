//! Real keys: hidraw nodes and PC/SC readers as one bus.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};

use keyrig_emulator::Tray;

use super::hid::{self, Hid};
use super::packets::Pipe;
use super::readers::{self, Reader};
use super::{CardLink, FidoLink, Guess, OtpLink, Place, Product, Readers, Wire, no_interface};
use crate::{Error, Interface, Port};

#[derive(Default)]
pub(super) struct Usb {
    hid: Mutex<Hid>,
    last_seen: Mutex<HashMap<Port, Option<u32>>>,
}

impl Usb {
    /// Also forgets the readers that have gone: pcscd gives the next key the same name.
    fn scan_readers(&self) -> Result<Vec<Reader>, Error> {
        let readers = readers::scan()?;
        lock(&self.last_seen).retain(|old, _| readers.iter().any(|reader| reader.port == *old));
        Ok(readers)
    }

    /// The HID side of `port`, which a reader does not have.
    fn hid(&self, port: &Port, interface: Interface) -> Result<MutexGuard<'_, Hid>, Error> {
        match port.0 {
            Place::Usb { .. } => Ok(lock(&self.hid)),
            _ => Err(no_interface(port, interface)),
        }
    }
}

impl Wire for Usb {
    fn sockets(&self) -> Result<Vec<Port>, Error> {
        lock(&self.hid).scan()
    }

    fn reader_ports(&self) -> Vec<Port> {
        // Slots and FIDO work without pcscd; what needs it says so when it is asked for.
        let readers = self.scan_readers().unwrap_or_default().into_iter();
        readers.filter(|r| !r.with_hid).map(|r| r.port).collect()
    }

    fn tray(&self) -> Option<PathBuf> {
        Tray::shown()
    }

    fn spare_ports(&self) -> Vec<Port> {
        let readers = readers::scan().unwrap_or_default().into_iter();
        readers.filter(|r| r.with_hid).map(|r| r.port).collect()
    }

    fn check_card_service(&self) -> Result<(), Error> {
        readers::scan().map(drop)
    }

    fn product(&self, port: &Port) -> Result<Product, Error> {
        match port.0 {
            Place::Usb { .. } => lock(&self.hid).product(port),
            _ => Ok(Product {
                yubico_id: None,
                name: port.to_string(),
            }),
        }
    }

    fn otp(&self, port: &Port) -> Result<OtpLink, Error> {
        self.hid(port, Interface::Otp)?.otp(port)
    }

    fn fido(&self, port: &Port) -> Result<FidoLink, Error> {
        let node = self
            .hid(port, Interface::Fido)?
            .node(port, Interface::Fido)?;
        hid::open_fido(port, node)
    }

    fn packets(&self, port: &Port) -> Result<Box<dyn Pipe>, Error> {
        let mut hid = self.hid(port, Interface::Fido)?;
        Ok(Box::new(hid.open(port, Interface::Fido)?))
    }

    fn readers(&self, port: &Port) -> Result<Readers, Error> {
        if let Place::Reader { .. } = port.0 {
            return Ok(Readers::Own);
        }
        if !has_card(&self.product(port)?) {
            return Err(no_interface(port, Interface::Ccid));
        }
        let listed = self.scan_readers()?.into_iter();
        let readers = Vec::from_iter(listed.filter(|r| r.with_hid).map(|r| (r.port, r.in_use)));
        let keys = lock(&self.hid).products().filter(|p| has_card(p)).count();
        let complete = readers.len() >= keys;
        Ok(Readers::Among { readers, complete })
    }

    fn note(&self, reader: &Port, serial: Option<u32>) {
        lock(&self.last_seen).insert(reader.clone(), serial);
    }

    fn guess(&self, reader: &Port, serial: Option<u32>) -> Guess {
        match lock(&self.last_seen).get(reader) {
            Some(seen) if *seen == serial => Guess::Same,
            Some(_) => Guess::Other,
            None => Guess::Unknown,
        }
    }

    fn power_cycle(&self, reader: &Port) -> Result<(), Error> {
        readers::power_cycle(reader)
    }

    fn card(&self, reader: &Port) -> Result<CardLink, Error> {
        readers::open(reader)
    }
}

fn has_card(product: &Product) -> bool {
    product.yubico_id.is_some() && product.shows(Interface::Ccid)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
