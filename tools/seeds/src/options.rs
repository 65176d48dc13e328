//! What the user can say about a seed file that the file does not say itself.

use std::fmt;

use keyrig_files::table;
use keyrig_token::{Hash, Secret};

/// How to read a seed file. The default reads any unencrypted file whose format is certain.
#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// The format, where it is not to be detected.
    pub format: Option<Format>,
    /// The passphrase of an encrypted PSKC file.
    pub passphrase: Option<Secret>,
    /// The content of a key file: raw bytes or hex, told apart by the cipher's key length.
    pub key: Option<Secret>,
    /// The hash of every HOTP or TOTP token for which the file names no known one.
    pub hash: Option<Hash>,
    /// Whether such a token has the hash that is as long as its secret, and else SHA-1.
    pub hash_by_length: bool,
    /// The code length of every HOTP or TOTP token for which the file states none.
    pub digits: Option<u32>,
    /// The time step of every TOTP token for which the file states none, in seconds.
    pub step: Option<u32>,
    /// The type of every token for which the file states none.
    pub kind: Option<TokenType>,
    /// How unencrypted secrets are written, where that is not as the format has it.
    pub secret_encoding: Option<SecretEncoding>,
    /// Whether to read the whole tokens of a PSKC file that is cut short, and the good rows of a
    /// list with bad ones. What is left out is reported by [`Reader::notices`](crate::Reader::notices).
    pub recover: bool,
    /// Whether to read CBC-encrypted secrets from a file that has no MACs at all, in which damage
    /// or a wrong key may go unnoticed.
    pub allow_no_mac: bool,
    /// What the user has seen, and takes as it is.
    pub accept: Vec<Accept>,
    /// The encoding, the sheet and the columns.
    pub table: table::Options,
}

/// The algorithms that a user can state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenType {
    /// Codes follow a counter.
    Hotp,
    /// Codes follow the time.
    Totp,
}

/// A finding that a user can overrule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accept {
    /// Elements that are not understood are left out.
    UnknownElement,
    /// A secret is unencrypted in an encrypted file.
    PlainSecret,
    /// A policy that FreeIPA cannot honour is left out.
    Policy,
    /// End dates that have passed are left out.
    Expired,
    /// A time step is longer than ten minutes.
    LongStep,
}

/// How a secret is written as text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SecretEncoding {
    /// Hexadecimal.
    Hex,
    /// RFC 4648 base32, padded or not.
    Base32,
    /// Base64, as in PSKC.
    Base64,
}

impl fmt::Display for SecretEncoding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Hex => "hex",
            Self::Base32 => "base32",
            Self::Base64 => "base64",
        })
    }
}

/// A kind of seed file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    /// Duo's CSV: a serial, a secret, and perhaps a counter or a step.
    Duo,
    /// PingID's CSV, which is Duo's with HOTP as the default.
    PingId,
    /// The CSV that privacyIDEA exports, which starts with the owner.
    PrivacyIdea,
    /// The XML of SafeNet and Aladdin.
    SafeNet,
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
        Self::Duo,
        Self::PingId,
        Self::PrivacyIdea,
        Self::SafeNet,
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
            Self::Duo => "duo",
            Self::PingId => "pingid",
            Self::PrivacyIdea => "privacyidea",
            Self::SafeNet => "safenet",
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
