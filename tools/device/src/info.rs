//! What a key says about itself.

use std::fmt;

use data_encoding::HEXLOWER;
use keyrig_token::{Token, random_bytes};
use serde::{Serialize, Serializer};
use yubikit::core::{Transport, Version};
use yubikit::management::{Capability, DeviceInfo};

/// A key's identity and applications.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// The serial, which only YubiKeys tell, and not all of them.
    pub serial: Option<u32>,
    /// The product's name, such as `YubiKey 5 NFC`.
    pub model: String,
    /// The firmware's version.
    pub firmware: Firmware,
    /// Whether Yubico made it.
    pub yubico: bool,
    /// Whether it is a FIPS model.
    pub fips: bool,
    /// Whether it is reached over NFC.
    pub nfc: bool,
    /// The OTP application, which has the two slots.
    pub otp: Support,
    /// The OATH application.
    pub oath: Support,
    /// CTAP 2.
    pub fido2: Support,
    /// Whether it is deaf to NFC until it next gets power over USB.
    pub nfc_restricted: bool,
    #[serde(skip)]
    pub(crate) has_nfc: bool,
    /// Whether its settings need a lock code.
    #[serde(skip)]
    pub(crate) config_locked: bool,
    /// Whether FIDO2 answers on its card over USB too, as it can from firmware 5.8.
    #[serde(skip)]
    pub(crate) fido_on_card: bool,
    #[serde(skip)]
    pub(crate) fido_reset_blocked: bool,
    /// Whether FIDO2 shares its PIN with PIV, as on a Bio Multi-protocol Edition.
    #[serde(skip)]
    pub(crate) shares_pin: bool,
}

impl Info {
    /// Whether `application` can be used.
    pub fn support(&self, application: Application) -> Support {
        match application {
            Application::Otp => self.otp,
            Application::Oath => self.oath,
            Application::Fido2 => self.fido2,
        }
    }

    /// `token` as a new secret of this key: with its serial, maker and model, and a new id.
    pub fn stamp(&self, mut token: Token) -> Token {
        token.id = Some(new_token_id(self.serial));
        token.serial = self.serial.map(|serial| serial.to_string());
        token.manufacturer = self.yubico.then(|| "Yubico".into());
        token.model = Some(self.model.clone());
        token
    }

    /// Whether its card may show the slots as they were at power-up. Yubico's library says so of
    /// 5.0 to 5.4.2, and its tests of 4.0 to 5.4.
    pub(crate) fn has_stale_card(&self) -> bool {
        (Firmware(4, 0, 0)..Firmware(5, 5, 0)).contains(&self.firmware)
    }

    pub(crate) fn of_yubikey(device: &DeviceInfo, transport: Transport) -> Self {
        let support = |capability: Capability| {
            let has = |set: Option<&Capability>| set.is_some_and(|set| set.contains(capability));
            if !has(device.supported_capabilities.get(&transport)) {
                Support::Absent
            } else if has(device.config.enabled_capabilities.get(&transport)) {
                Support::On
            } else {
                Support::Off
            }
        };
        Self {
            serial: device.serial,
            model: yubikit::device::get_name(device),
            firmware: Firmware::of(device.version),
            yubico: true,
            fips: device.is_fips,
            nfc: transport == Transport::Nfc,
            otp: support(Capability::OTP),
            oath: support(Capability::OATH),
            fido2: support(Capability::FIDO2),
            nfc_restricted: device.config.nfc_restricted == Some(true),
            has_nfc: device.has_transport(Transport::Nfc),
            config_locked: device.is_locked,
            fido_on_card: support(Capability::FIDOCCID) == Support::On,
            fido_reset_blocked: device.reset_blocked.contains(Capability::FIDO2),
            shares_pin: device.form_factor.is_bio() && support(Capability::PIV) == Support::On,
        }
    }

    /// Another maker's key, of which only FIDO is used.
    pub(crate) fn of_other(model: String, firmware: Firmware, fido2: bool, nfc: bool) -> Self {
        Self {
            serial: None,
            model,
            firmware,
            yubico: false,
            fips: false,
            nfc,
            otp: Support::Absent,
            oath: Support::Absent,
            fido2: if fido2 { Support::On } else { Support::Absent },
            nfc_restricted: false,
            has_nfc: nfc,
            config_locked: false,
            fido_on_card: false,
            fido_reset_blocked: false,
            shares_pin: false,
        }
    }
}

/// An id for a new secret: the serial, then 48 random bits. A key that is programmed again is
/// thus never taken for its old entry in a directory.
pub fn new_token_id(serial: Option<u32>) -> String {
    let random = HEXLOWER.encode(&random_bytes::<6>());
    match serial {
        Some(serial) => format!("{serial}-{random}"),
        None => format!("key-{random}"),
    }
}

/// A part of a key that keyrig uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Application {
    /// The two slots.
    Otp,
    /// Named HOTP and TOTP entries.
    Oath,
    /// Passkeys.
    Fido2,
}

impl fmt::Display for Application {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Otp => "OTP",
            Self::Oath => "OATH",
            Self::Fido2 => "FIDO2",
        })
    }
}

/// Whether a key has an application, on the transport in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Support {
    /// It is ready.
    On,
    /// It is switched off.
    Off,
    /// The model lacks it.
    Absent,
}

/// Major, minor and patch version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Firmware(pub u8, pub u8, pub u8);

impl Firmware {
    pub(crate) fn of(Version(major, minor, patch): Version) -> Self {
        Self(major, minor, patch)
    }
}

impl fmt::Display for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.0, self.1, self.2)
    }
}

impl Serialize for Firmware {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
