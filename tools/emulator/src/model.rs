//! The models, and how they differ.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A kind of key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Model {
    /// YubiKey 5 NFC, firmware 5.7.1: CTAP 2.1.
    #[default]
    Yk5,
    /// YubiKey 5 NFC, firmware 5.8.0: FIDO over USB CCID too, and attestation through intermediates.
    #[serde(rename = "yk5.8")]
    Yk58,
    /// YubiKey 5 NFC, firmware 5.4.3: CTAP 2.0 with the preview of credential management.
    #[serde(rename = "yk5.4")]
    Yk54,
    /// YubiKey 4, firmware 4.3.7: U2F only, and slots over HID only.
    Yk4,
    /// YubiKey NEO, firmware 3.4.9: U2F only, no device info, short APDUs.
    Neo,
    /// YubiKey 5 NFC FIPS, firmware 5.7.4: a PIN and an OATH password come before any credential.
    Fips,
    /// Security Key NFC, Enterprise Edition, firmware 5.7.1: FIDO only.
    SecurityKey,
    /// YubiKey Bio, Multi-protocol Edition, firmware 5.7.2: FIDO with a PIN of at most 8, no NFC.
    Bio,
    /// Another maker's CTAP 2.0 key: no serial, PIN protocol 1 only, and RS256.
    Generic,
}

impl Model {
    /// Every model.
    pub const ALL: &[Self] = &[
        Self::Yk5,
        Self::Yk58,
        Self::Yk54,
        Self::Yk4,
        Self::Neo,
        Self::Fips,
        Self::SecurityKey,
        Self::Bio,
        Self::Generic,
    ];

    /// The name on the command line, such as `yk5.4`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Yk5 => "yk5",
            Self::Yk58 => "yk5.8",
            Self::Yk54 => "yk5.4",
            Self::Yk4 => "yk4",
            Self::Neo => "neo",
            Self::Fips => "fips",
            Self::SecurityKey => "security-key",
            Self::Bio => "bio",
            Self::Generic => "generic",
        }
    }

    /// The model that [`Model::name`] calls `name`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|model| model.name() == name)
    }

    pub(crate) fn firmware(self) -> [u8; 3] {
        match self {
            Self::Yk5 | Self::SecurityKey => [5, 7, 1],
            Self::Yk58 => [5, 8, 0],
            Self::Bio => [5, 7, 2],
            Self::Yk54 => [5, 4, 3],
            Self::Yk4 => [4, 3, 7],
            Self::Neo => [3, 4, 9],
            Self::Fips => [5, 7, 4],
            Self::Generic => [1, 0, 0],
        }
    }

    /// The applications, as the bits of device info.
    pub(crate) fn applications(self) -> u16 {
        match self {
            Self::Yk5 | Self::Yk54 => OTP | U2F | OATH | FIDO2,
            Self::Yk58 => OTP | U2F | OATH | FIDO2 | FIDO_CCID,
            Self::Bio => U2F | FIDO2 | PIV,
            Self::Yk4 | Self::Neo => OTP | U2F | OATH,
            Self::Fips => OTP | OATH | FIDO2,
            Self::SecurityKey => U2F | FIDO2,
            Self::Generic => FIDO2,
        }
    }

    pub(crate) fn has_nfc(self) -> bool {
        !matches!(self, Self::Yk4 | Self::Bio | Self::Generic)
    }

    pub(crate) fn can_restrict_nfc(self) -> bool {
        self.has_nfc() && self.firmware() >= [5, 7, 0]
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// One of a key's three ways in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Interface {
    /// The keyboard, which takes feature reports.
    Otp,
    /// CTAPHID.
    Fido,
    /// The smart card, which takes APDUs.
    Ccid,
}

impl Interface {
    /// The applications that make a key show this interface over USB.
    pub(crate) fn applications(self) -> u16 {
        match self {
            Self::Otp => OTP,
            Self::Fido => U2F | FIDO2,
            Self::Ccid => OATH | PIV | FIDO_CCID,
        }
    }
}

impl fmt::Display for Interface {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Otp => "OTP",
            Self::Fido => "FIDO",
            Self::Ccid => "CCID",
        })
    }
}

pub(crate) const OTP: u16 = 0x001;
pub(crate) const U2F: u16 = 0x002;
pub(crate) const PIV: u16 = 0x010;
pub(crate) const OATH: u16 = 0x020;
pub(crate) const FIDO2: u16 = 0x200;
pub(crate) const FIDO_CCID: u16 = 0x1000;
