//! What the host puts on the wire: the bytes of Yubico's Python library, and only to the right key.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use data_encoding::HEXLOWER;
use keyrig_emulator::{Model, Tray};
use keyrig_token::{Digits, Hash, Kind, Secret, Suite, Token};
use serde_json::Value;
use yubikit::core::{Connection, Transport};
use yubikit::otp::{OtpConnection, OtpError};
use yubikit::smartcard::{SmartCardConnection, SmartCardError};

use super::*;
use crate::bus::{FidoLink, Pipe, Product, Readers, Wire};
use crate::{Bus, OathEntry, Port};

#[test]
fn the_host_sends_the_bytes_of_every_vector() {
    let file = include_str!("../../../../fixtures/slot-vectors.json");
    let file: Value = serde_json::from_str(file).unwrap();
    let cases = file["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 42);
    for case in cases {
        let (id, input, expected) = (&case["id"], &case["input"], &case["expected"]);
        if case["refused"].is_string() {
            assert!(matches!(hotp(input), Err(Error::Invalid { .. })), "{id}");
            continue;
        }
        if let Some(reports) = expected["hid_reports"].as_array() {
            let sent = send(case, Interface::Otp).unwrap();
            assert_eq!(sent, reports.iter().map(bytes).collect::<Vec<_>>(), "{id}");
        }
        let sent = send(case, Interface::Ccid);
        if input["firmware"][0] == 4 {
            assert!(matches!(sent, Err(Error::Unsupported { .. })), "{id}");
            continue;
        }
        // The Rust library ends an APDU with a zero Le, which the Python one leaves out.
        let apdu = bytes(&expected["ccid_apdu"]);
        let same = |sent: &&Vec<u8>| matches!(sent.strip_prefix(&apdu[..]), Some([0] | [0, 0]));
        assert_eq!(sent.unwrap().iter().filter(same).count(), 1, "{id}");
    }
}

/// Does what `case` describes on a new key, and returns what was sent for it.
fn send(case: &Value, interface: Interface) -> Result<Vec<Vec<u8>>, Error> {
    let input = &case["input"];
    let model = match input["firmware"][0].as_u64() {
        Some(5) => Model::Yk5,
        Some(4) => Model::Yk4,
        _ => Model::Neo,
    };
    let dir = tempfile::tempdir().unwrap();
    let sent = Log::default();
    let tap = Tap(Tray::create(dir.path(), model, 1, 1)?, sent.clone());
    let key = Bus(Arc::new(tap)).find(1)?;
    let take = || std::mem::take(&mut *sent.lock().unwrap());
    if case["kind"] == "oath_put" {
        key.oath()?.add(&entry(input))?;
        return Ok(take());
    }

    let mut slots = key.slots_over(interface)?;
    let filler = Hotp::new(&Secret::random(20), Digits::SIX, 0)?;
    slots.program(Slot::Two, &filler, &Access::default())?;
    take();
    let slot = if input["slot"] == 2 {
        Slot::Two
    } else {
        Slot::One
    };
    let code = |name: &str| AccessCode::new(Secret::new(bytes(&input[name]))).ok();
    let access = Access {
        current: code("current_access_code"),
        new: code("new_access_code"),
    };
    match case["kind"].as_str().unwrap() {
        "slot_hotp" => slots.overwrite(slot, &hotp(input)?, &access)?,
        "slot_update" => slots.update(slot, settings(input), &access)?,
        "slot_delete" => slots.delete(slot, access.current.as_ref())?,
        _ => slots.swap()?,
    }
    Ok(take())
}

fn hotp(input: &Value) -> Result<Hotp, Error> {
    let digits = Digits::new(number(&input["digits"])).unwrap();
    let secret = Secret::new(bytes(&input["secret"]));
    let hotp =
        Hotp::new(&secret, digits, number(&input["imf"]).into())?.with_settings(settings(input));
    let flag = |name: &str| input[name] == true;
    let mut hotp = match input["token_id"].as_str().unwrap() {
        "e16312345678" => hotp.with_identifier("ubhe12345678")?,
        "123456789012" => hotp.with_identifier("123456789012")?,
        "e10112345678" => hotp.with_identifier("ub0112345678")?,
        "e16300bc614e" => hotp.with_identifier("ubheccnrhbfu")?,
        _ => hotp.with_fixed(&[], flag("fixed_modhex1"), flag("fixed_modhex2"))?,
    };
    // keyrig offers no way to clear these two: it needs the serial, and updates.
    hotp.0 =
        (hotp.0.serial_api_visible(flag("serial_api_visible"))).allow_update(flag("allow_update"));
    Ok(hotp)
}

fn settings(input: &Value) -> Settings {
    let flag = |name: &str| input[name] == true;
    Settings {
        enter: flag("append_cr"),
        pacing: if flag("pacing_10ms") {
            Pacing::Ms60
        } else {
            Pacing::None
        },
        fast_trigger: flag("fast_trigger"),
        numeric_keypad: flag("numeric_keypad"),
        serial_in_usb: flag("serial_usb_visible"),
    }
}

fn entry(input: &Value) -> OathEntry {
    let mut token = Token::new(match input["type"] == "HOTP" {
        true => Kind::Hotp {
            counter: input["counter"].as_u64(),
        },
        false => Kind::Totp {
            period: Some(number(&input["period"])),
            clock_offset: None,
        },
    });
    token.suite = Suite::Known(Hash::from_name(input["hash"].as_str().unwrap()).unwrap());
    token.digits = Some(number(&input["digits"]));
    token.secret = Some(Secret::new(bytes(&input["secret"])));
    token.issuer = input["issuer"].as_str().map(Into::into);
    let entry = OathEntry::new(input["name"].as_str().unwrap(), &token).unwrap();
    entry.with_touch(input["touch"] == true)
}

fn bytes(hex: &Value) -> Vec<u8> {
    HEXLOWER
        .decode(hex.as_str().unwrap_or("").as_bytes())
        .unwrap()
}

fn number(value: &Value) -> u32 {
    value.as_u64().unwrap().try_into().unwrap()
}

type Log = Arc<Mutex<Vec<Vec<u8>>>>;

/// A tray, or one of its connections, that notes what the host sends.
struct Tap<T>(T, Log);

impl Wire for Tap<Tray> {
    fn sockets(&self) -> Result<Vec<Port>, Error> {
        self.0.sockets()
    }

    fn product(&self, port: &Port) -> Result<Product, Error> {
        self.0.product(port)
    }

    fn otp(&self, port: &Port) -> Result<OtpLink, Error> {
        Ok(Box::new(Tap(self.0.otp(port)?, self.1.clone())))
    }

    fn fido(&self, port: &Port) -> Result<FidoLink, Error> {
        self.0.fido(port)
    }

    fn packets(&self, port: &Port) -> Result<Box<dyn Pipe>, Error> {
        self.0.packets(port)
    }

    fn readers(&self, port: &Port) -> Result<Readers, Error> {
        self.0.readers(port)
    }

    fn power_cycle(&self, reader: &Port) -> Result<(), Error> {
        self.0.power_cycle(reader)
    }

    fn tray(&self) -> Option<PathBuf> {
        self.0.tray()
    }

    fn card(&self, reader: &Port) -> Result<CardLink, Error> {
        Ok(Box::new(Tap(self.0.card(reader)?, self.1.clone())))
    }
}

impl<T: Connection> Connection for Tap<T> {
    type Error = T::Error;

    fn close(&mut self) {}
}

impl OtpConnection for Tap<OtpLink> {
    fn otp_receive(&mut self) -> Result<Vec<u8>, OtpError> {
        self.0.otp_receive()
    }

    fn otp_send(&mut self, data: &[u8]) -> Result<(), OtpError> {
        self.1.lock().unwrap().push(data.into());
        self.0.otp_send(data)
    }
}

impl SmartCardConnection for Tap<CardLink> {
    fn send_and_receive(&mut self, apdu: &[u8]) -> Result<(Vec<u8>, u16), SmartCardError> {
        self.1.lock().unwrap().push(apdu.into());
        self.0.send_and_receive(apdu)
    }

    fn transport(&self) -> Transport {
        self.0.transport()
    }
}

/// Two keys. Every connection but the first leads to the second key.
struct Crossed(Tray, Mutex<bool>);

impl Wire for Crossed {
    fn sockets(&self) -> Result<Vec<Port>, Error> {
        self.0.sockets()
    }

    fn product(&self, port: &Port) -> Result<Product, Error> {
        self.0.product(port)
    }

    fn otp(&self, port: &Port) -> Result<OtpLink, Error> {
        let crossed = std::mem::replace(&mut *self.1.lock().unwrap(), true);
        let ports = self.sockets()?;
        self.0.otp(if crossed { &ports[1] } else { port })
    }

    fn fido(&self, _: &Port) -> Result<FidoLink, Error> {
        self.0.fido(&self.sockets()?[1])
    }

    fn packets(&self, port: &Port) -> Result<Box<dyn Pipe>, Error> {
        self.0.packets(port)
    }

    fn readers(&self, port: &Port) -> Result<Readers, Error> {
        self.0.readers(port)
    }

    fn power_cycle(&self, reader: &Port) -> Result<(), Error> {
        self.0.power_cycle(reader)
    }

    fn tray(&self) -> Option<PathBuf> {
        self.0.tray()
    }

    fn card(&self, _: &Port) -> Result<CardLink, Error> {
        self.0.card(&self.sockets()?[1])
    }
}

#[test]
fn no_session_opens_on_a_connection_that_leads_to_another_key() {
    let dir = tempfile::tempdir().unwrap();
    let tray = Tray::create(dir.path(), Model::Yk5, 1, 2).unwrap();
    let key = Bus(Arc::new(Crossed(tray, Mutex::new(false))))
        .find(1)
        .unwrap();
    for opened in [
        key.slots().map(drop),
        key.oath().map(drop),
        key.fido().map(drop),
    ] {
        assert!(matches!(&opened, Err(Error::WrongKey { found, .. }) if found == "serial 2"));
    }
}
