//! What the user can say about a seed file that the file does not say itself.

use std::fmt;

use keyrig_token::{Hash, Secret};

/// How to read a seed file. The default reads any unencrypted file whose format is certain.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The format, where it is not to be detected.
    pub format: Option<Format>,
    /// The passphrase of an encrypted PSKC file.
    pub passphrase: Option<Secret>,
    /// The content of a key file: raw bytes or hex, told apart by the cipher's key length.
    pub key: Option<Secret>,
    /// The hash of every HOTP or TOTP token for which the file names no known one.
    pub hash: Option<Hash>,
    /// The code length of every HOTP or TOTP token for which the file states none.
    pub digits: Option<u32>,
    /// Whether a row of OATH CSV that has no type is TOTP rather than HOTP.
    pub totp: bool,
    /// How the secrets of a CSV file are written, where that is not as its format has it.
    pub secret_encoding: Option<SecretEncoding>,
    /// Whether to read the whole tokens of a PSKC file that is cut short, and the good rows of a
    /// list with bad ones. What is left out is reported by [`Reader::notices`](crate::Reader::notices).
    pub recover: bool,
    /// Whether to read CBC-encrypted secrets from a file that has no MACs at all, in which damage
    /// or a wrong key may go unnoticed.
    pub allow_no_mac: bool,
}

/// How a secret is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SecretEncoding {
    /// Hexadecimal.
    Hex,
    /// RFC 4648 base32, padded or not.
    Base32,
}

/// A kind of seed file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// RFC 6030 and its drafts.
    Pskc,
    /// The CSV of privacyIDEA and LinOTP.
    Oath,
    /// The "Yubico format" log of Yubico's tools, which starts with the serial.
    Yubico,
    /// The "traditional" log of the YubiKey Personalization Tool.
    YubicoTraditional,
    /// The CSV of multiOTP.
    MultiOtp,
    /// The CSV of Microsoft Entra.
    Entra,
    /// `otpauth://` URIs, one to a line.
    Otpauth,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Pskc,
        Self::Oath,
        Self::Yubico,
        Self::YubicoTraditional,
        Self::MultiOtp,
        Self::Entra,
        Self::Otpauth,
    ];

    /// The name that `--format` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Pskc => "pskc",
            Self::Oath => "oath",
            Self::Yubico => "yubico",
            Self::YubicoTraditional => "yubico-traditional",
            Self::MultiOtp => "multiotp",
            Self::Entra => "entra",
            Self::Otpauth => "otpauth",
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
