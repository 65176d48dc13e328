//! Real keys: hidraw nodes and PC/SC readers as one bus.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::hid::{self, Hid};
use super::packets::Pipe;
use super::{CardLink, FidoLink, OtpLink, Place, Product, Wire, no_interface, readers};
use crate::{Error, Interface, Port};

#[derive(Default)]
pub(super) struct Usb {
    hid: Mutex<Hid>,
    last_seen: Mutex<HashMap<Port, Option<u32>>>,
}

impl Usb {
    /// The HID side of `port`, which a reader does not have.
    fn hid(&self, port: &Port, interface: Interface) -> Result<MutexGuard<'_, Hid>, Error> {
        match port.0 {
            Place::Usb { .. } => Ok(lock(&self.hid)),
            _ => Err(no_interface(port, interface)),
        }
    }
}

impl Wire for Usb {
    fn ports(&self) -> Result<Vec<Port>, Error> {
        let mut ports = lock(&self.hid).scan()?;
        // Slots and FIDO work without pcscd; what needs it says so when it is asked for.
        let readers = readers::scan().unwrap_or_default().into_iter();
        ports.extend(readers.filter(|r| !r.with_hid).map(|reader| reader.port));
        Ok(ports)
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
            _ => Ok(Product::default()),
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

    fn readers(&self, port: &Port) -> Result<Vec<Port>, Error> {
        if let Place::Reader { .. } = port.0 {
            return Ok(vec![port.clone()]);
        }
        let id = self.product(port)?.yubico_id;
        let interfaces = id.map(yubikit::device::usb_interfaces_from_pid);
        if !interfaces.is_some_and(|all| all.contains(yubikit::management::UsbInterface::CCID)) {
            return Err(no_interface(port, Interface::Ccid));
        }
        let readers = readers::scan()?.into_iter();
        Ok(readers.filter(|r| r.usb).map(|r| r.port).collect())
    }

    fn last_seen(&self) -> Option<&Mutex<HashMap<Port, Option<u32>>>> {
        Some(&self.last_seen)
    }

    fn card(&self, reader: &Port) -> Result<CardLink, Error> {
        readers::open(reader)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
