//! The token record that seed files, jobs and the directory exchange.

use jiff::Timestamp;

use crate::{Digits, Hash, Secret};

/// One token. A field that its source left out is `None`: no default is filled in.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Token {
    /// The id of this secret; FreeIPA's `ipatokenUniqueID`.
    pub id: Option<String>,
    /// The algorithm and its moving factor.
    pub kind: Kind,
    /// The hash under the HMAC.
    pub suite: Suite,
    /// The length of a response, as stated.
    pub digits: Option<u32>,
    /// The seed.
    pub secret: Option<Secret>,
    /// The serial of the device.
    pub serial: Option<String>,
    /// Tells apart devices that share a serial; PSKC's `IssueNo`.
    pub issue_number: Option<String>,
    /// The maker of the device.
    pub manufacturer: Option<String>,
    /// The model of the device.
    pub model: Option<String>,
    /// Who issued the secret.
    pub issuer: Option<String>,
    /// The user whom the token is for.
    pub user: Option<String>,
    /// Free text for people.
    pub description: Option<String>,
    /// The start of validity.
    pub not_before: Option<Timestamp>,
    /// The end of validity.
    pub not_after: Option<Timestamp>,
    /// The alphabet of a response, where it is stated and is not decimal.
    pub response_encoding: Option<String>,
    /// Whether a response ends in a Luhn check digit.
    pub check_digit: bool,
    /// PSKC's `Time`, where it is not 0: the token does not count its steps from 1970.
    pub time_origin: Option<u64>,
    /// A counter that the source states for a token that is not HOTP.
    pub other_counter: Option<u64>,
    /// A time step that the source states for a token that is not TOTP.
    pub other_period: Option<u32>,
}

impl Token {
    /// A token of which nothing but its kind is known.
    pub fn new(kind: Kind) -> Self {
        Self {
            id: None,
            kind,
            suite: Suite::Unstated,
            digits: None,
            secret: None,
            serial: None,
            issue_number: None,
            manufacturer: None,
            model: None,
            issuer: None,
            user: None,
            description: None,
            not_before: None,
            not_after: None,
            response_encoding: None,
            check_digit: false,
            time_origin: None,
            other_counter: None,
            other_period: None,
        }
    }

    /// An HMAC-SHA-1 HOTP token whose next code is that of `counter`.
    pub fn hotp(secret: Secret, digits: Digits, counter: u64) -> Self {
        Self {
            suite: Suite::Known(Hash::Sha1),
            digits: Some(digits.count()),
            secret: Some(secret),
            ..Self::new(Kind::Hotp {
                counter: Some(counter),
            })
        }
    }

    /// Whether its secret was made for an emulated key, which nobody can hold.
    pub fn is_emulated(&self) -> bool {
        (self.model.as_deref()).is_some_and(|model| model.ends_with(EMULATED))
    }

    /// Records that its secret was made for an emulated key.
    pub fn mark_emulated(&mut self) {
        if !self.is_emulated() {
            let model = self.model.get_or_insert_with(|| "key".into());
            model.push_str(EMULATED);
        }
    }
}

/// What ends the model's name of a key that is emulated. Every format that has a model carries it.
pub const EMULATED: &str = " (emulated)";

/// A token's algorithm.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// RFC 4226.
    Hotp {
        /// The counter of the next code.
        counter: Option<u64>,
    },
    /// RFC 6238.
    Totp {
        /// The length of a step in seconds.
        period: Option<u32>,
        /// By how many seconds the token's clock is ahead.
        clock_offset: Option<i64>,
    },
    /// Anything else, such as OCRA or Yubico OTP.
    Other {
        /// The algorithm as its source names it.
        algorithm: Option<String>,
    },
}

/// What a token's source says of its hash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Suite {
    /// Nothing, which the RFCs take for SHA-1.
    Unstated,
    /// A hash that we know.
    Known(Hash),
    /// Text that names no known hash. It is never taken for SHA-1.
    Unknown(String),
}

impl Suite {
    /// The hash to compute with; `None` where that would be a guess.
    pub fn hash(&self) -> Option<Hash> {
        match self {
            Self::Unstated => Some(Hash::Sha1),
            Self::Known(hash) => Some(*hash),
            Self::Unknown(_) => None,
        }
    }
}
