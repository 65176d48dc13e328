//! The FIDO application: CTAP 2.0 and 2.1, and U2F.

mod assertion;
mod cbor;
mod creation;
mod credential;
mod hid;
mod manage;
mod pin;
mod protocol;
mod u2f;

use std::collections::VecDeque;
use std::time::Duration;

use keyrig_token::random_bytes;
use serde::{Deserialize, Serialize};

use self::cbor::{Fields, Value, array, map, some};
use self::credential::{Algorithm, Resident};
pub(crate) use self::hid::Hid;
pub(crate) use self::u2f::execute as u2f;
use crate::model::{self, Model};
use crate::state::{Bytes, State};

/// The roots, in PEM, under which emulated keys attest. Their attestation key is public, so trust
/// these in tests only.
pub const ATTESTATION_ROOT: &str = concat!(
    include_str!("../../attestation/root.pem"),
    include_str!("../../attestation/root-2.pem"),
);

/// The two certificates, in PEM, between the second root and [`Model::Yk58`], which sends neither.
pub const ATTESTATION_INTERMEDIATES: &str = include_str!("../../attestation/intermediates.pem");

/// What the application stores.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Memory {
    /// Every credential's private key derives from this.
    master: Bytes,
    pin: Option<pin::Stored>,
    tries_left: u8,
    /// Wrong PINs in a row since the key was plugged in.
    pub misses: u8,
    /// The minimum that was configured; the model's own may be higher.
    min_pin_length: u8,
    force_change: bool,
    always_uv: bool,
    signatures: u32,
    residents: Vec<Resident>,
}

impl Memory {
    pub fn new() -> Self {
        Self {
            master: Bytes(random_bytes::<32>().into()),
            pin: None,
            tries_left: pin::TRIES,
            misses: 0,
            min_pin_length: 4,
            force_change: false,
            always_uv: false,
            signatures: 0,
            residents: Vec::new(),
        }
    }

    pub fn has_pin(&self) -> bool {
        self.pin.is_some()
    }

    fn next_signature(&mut self) -> u32 {
        self.signatures = self.signatures.wrapping_add(1);
        self.signatures
    }
}

/// What the application keeps while it has power.
#[derive(Default)]
pub(crate) struct Session {
    agreement: Option<p256::SecretKey>,
    token: Option<pin::Token>,
    /// The rest of an enumeration.
    more: Option<More>,
}

enum More {
    Assertions(assertion::Pending),
    /// Replies, and the subcommand that fetches the next.
    Listing(i64, VecDeque<Value>),
}

/// One request in hand.
struct Request<'a> {
    state: &'a mut State,
    session: &'a mut Session,
    touched: bool,
}

impl Session {
    /// Runs a CTAP 2 request. `None` means that it needs a touch and has changed nothing.
    pub fn execute(&mut self, state: &mut State, request: &[u8], touched: bool) -> Option<Vec<u8>> {
        let mut context = Request {
            state,
            session: self,
            touched,
        };
        match context.dispatch(request) {
            Ok(None) => Some(vec![0]),
            Ok(Some(reply)) => Some([vec![0], cbor::encode(&reply)].concat()),
            Err(Status::AWAITING_TOUCH) => None,
            Err(Status(code)) => Some(vec![code]),
        }
    }

    /// Runs a request that came as an APDU. Over NFC, getting power stands for one touch.
    pub fn execute_as_card(&mut self, state: &mut State, request: &[u8]) -> Vec<u8> {
        let reply = self.execute(state, request, false).or_else(|| {
            let touched = match state.nfc {
                true => state.spend_presence(),
                false => !state.faults.no_touch,
            };
            touched.then(|| self.execute(state, request, true))?
        });
        reply.unwrap_or_else(|| vec![Status::NO_TOUCH.0])
    }
}

impl Request<'_> {
    fn dispatch(&mut self, request: &[u8]) -> Result<Option<Value>, Status> {
        let more = self.session.more.take();
        let (&command, parameters) = request.split_first().ok_or(Status::INVALID_LENGTH)?;
        if !self.state.runs(model::FIDO2) {
            return Err(Status::INVALID_COMMAND);
        }
        if request.len() > MAX_MESSAGE {
            return Err(Status::INVALID_LENGTH);
        }
        let parameters = cbor::decode(parameters)?;
        let fields: Fields = cbor::read(&parameters)?;
        let modern = self.is_2_1();
        match command {
            0x01 => self.make_credential(fields).map(Some),
            0x02 => self.get_assertion(fields).map(Some),
            0x04 => Ok(Some(self.info())),
            0x06 => self.client_pin(fields),
            0x07 => self.reset().map(|()| None),
            0x08 => self.next_assertion(more).map(Some),
            0x0a if modern => self.manage(fields, more),
            0x41 if self.state.model != Model::Generic => self.manage(fields, more),
            0x0b if modern => self.touch().map(|()| None),
            0x0d if modern => self.configure(fields).map(|()| None),
            _ => Err(Status::INVALID_COMMAND),
        }
    }

    fn info(&self) -> Value {
        let State {
            model,
            fido,
            faults,
            ..
        } = &*self.state;
        let modern = self.is_2_1();
        let yubico = *model != Model::Generic;
        let versions = [
            ("U2F_V2", self.state.runs(model::U2F) && !self.always_uv()),
            ("FIDO_2_0", true),
            ("FIDO_2_1_PRE", yubico),
            ("FIDO_2_1", modern),
            ("FIDO_2_3", model.firmware() >= [5, 8, 0]),
        ];
        let when = |offered: bool, value: Value| offered.then_some(value);
        let options = map([
            ("rk", some(true)),
            ("up", some(true)),
            ("plat", some(false)),
            ("clientPin", some(fido.has_pin())),
            ("credentialMgmtPreview", when(yubico, true.into())),
            ("credMgmt", when(modern, true.into())),
            ("authnrCfg", when(modern, true.into())),
            ("setMinPINLength", when(modern, true.into())),
            ("pinUvAuthToken", when(modern, true.into())),
            ("alwaysUv", when(modern, self.always_uv().into())),
            ("makeCredUvNotRqd", when(modern, (!self.always_uv()).into())),
        ]);
        let algorithms = Algorithm::offered(*model)
            .iter()
            .map(|algorithm| map([("alg", some(algorithm.cose())), ("type", some(PUBLIC_KEY))]));
        let [major, minor, patch] = model.firmware();
        let transports = [("nfc", model.has_nfc()), ("usb", true)].into_iter();
        let transports = transports.filter_map(|(name, has)| has.then_some(name));
        let offered = versions.into_iter().filter(|(_, offered)| *offered);
        map([
            (0x01, some(array(offered.map(|(name, _)| name)))),
            (0x02, when(yubico, array(["credProtect"]))),
            (0x03, some(&credential::attestation(*model).0[..])),
            (0x04, some(options)),
            (0x05, some(MAX_MESSAGE as u64)),
            (0x06, some(array(self.protocols().iter().copied()))),
            (0x07, some(MAX_LIST as u64)),
            (0x08, some(128)),
            (0x09, when(yubico, array(transports))),
            (0x0a, some(array(algorithms))),
            (0x0c, when(modern, fido.force_change.into())),
            (0x0d, when(yubico, self.min_pin_length().into())),
            (0x0e, some(u32::from_be_bytes([0, major, minor, patch]))),
            (0x14, when(modern, (self.room() as u64).into())),
            (0x18, when(faults.long_touch_reset, true.into())),
            (0x1a, when(faults.reset_over_usb_only, array(["usb"]))),
            (
                0x1d,
                when(model.firmware() >= [5, 8, 0], self.max_pin_length().into()),
            ),
        ])
    }

    fn reset(&mut self) -> Result<(), Status> {
        let window = match self.state.model {
            Model::Yk54 => Duration::from_secs(5),
            _ => Duration::from_secs(10),
        };
        // The window is for the request's arrival; the touch may come later.
        let late = !self.touched && self.state.uptime() > window;
        let faults = &self.state.faults;
        if late || faults.reset_blocked || faults.reset_over_usb_only && self.state.nfc {
            return Err(Status::NOT_ALLOWED);
        }
        self.touch()?;
        self.state.fido = Memory::new();
        *self.session = Session::default();
        Ok(())
    }

    fn touch(&self) -> Result<(), Status> {
        self.touched.then_some(()).ok_or(Status::AWAITING_TOUCH)
    }

    fn is_2_1(&self) -> bool {
        self.state.model.firmware() >= [5, 5, 0]
    }

    fn protocols(&self) -> &'static [i64] {
        match self.state.model {
            Model::Generic => &[1],
            Model::Fips => &[2],
            _ => &[2, 1],
        }
    }

    fn always_uv(&self) -> bool {
        self.state.fido.always_uv || self.state.model == Model::Fips
    }

    fn min_pin_length(&self) -> u8 {
        let floor = if self.state.model == Model::Fips {
            8
        } else {
            4
        };
        self.state.fido.min_pin_length.max(floor)
    }

    /// A Bio key shares its PIN with PIV, and does not say so in its info.
    fn max_pin_length(&self) -> u8 {
        match self.state.model {
            Model::Bio => 8,
            _ => 63,
        }
    }

    /// How many more discoverable credentials fit.
    fn room(&self) -> usize {
        let capacity: usize = match self.is_2_1() {
            _ if self.state.faults.full => 0,
            true => 100,
            false => 25,
        };
        capacity.saturating_sub(self.state.fido.residents.len())
    }
}

/// A CTAP status other than success.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Status(u8);

impl Status {
    const INVALID_COMMAND: Self = Self(0x01);
    const INVALID_PARAMETER: Self = Self(0x02);
    const INVALID_LENGTH: Self = Self(0x03);
    const UNEXPECTED_TYPE: Self = Self(0x11);
    const INVALID_CBOR: Self = Self(0x12);
    const MISSING_PARAMETER: Self = Self(0x14);
    const LIMIT_EXCEEDED: Self = Self(0x15);
    const EXCLUDED: Self = Self(0x19);
    /// Never sent: the transport waits, and runs the request again.
    const AWAITING_TOUCH: Self = Self(0x23);
    const UNSUPPORTED_ALGORITHM: Self = Self(0x26);
    const DENIED: Self = Self(0x27);
    const FULL: Self = Self(0x28);
    const UNSUPPORTED_OPTION: Self = Self(0x2b);
    const INVALID_OPTION: Self = Self(0x2c);
    const CANCELLED: Self = Self(0x2d);
    const NO_CREDENTIALS: Self = Self(0x2e);
    const NO_TOUCH: Self = Self(0x2f);
    const NOT_ALLOWED: Self = Self(0x30);
    const PIN_INVALID: Self = Self(0x31);
    const PIN_BLOCKED: Self = Self(0x32);
    const PIN_AUTH_INVALID: Self = Self(0x33);
    const PIN_AUTH_BLOCKED: Self = Self(0x34);
    const PIN_NOT_SET: Self = Self(0x35);
    const PIN_REQUIRED: Self = Self(0x36);
    const PIN_POLICY: Self = Self(0x37);
    const INVALID_SUBCOMMAND: Self = Self(0x3e);
    const UNAUTHORIZED_PERMISSION: Self = Self(0x40);
}

const PUBLIC_KEY: &str = "public-key";
const MAX_MESSAGE: usize = 1200;
const MAX_LIST: usize = 8;
