//! The tables of a profile, and the rules for each setting.

use keyrig_device::{self as device, OathEntry, Trust};
use keyrig_token::{Digits, Hash, Kind, Secret, Suite, Token};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Hotp {
    pub slot: u8,
    #[serde(serialize_with = "write_digits", deserialize_with = "read_digits")]
    pub digits: Digits,
    pub counter: u32,
    pub enter: bool,
    #[serde(deserialize_with = "any_case")]
    pub keyboard: Option<Keyboard>,
    pub access_code: bool,
    pub verify: bool,
    pub overwrite: bool,
}

impl Hotp {
    pub(super) fn check(&self) -> Result<(), (&'static str, &'static str)> {
        if !(1..=2).contains(&self.slot) {
            Err(("hotp.slot", "must be 1 or 2"))
        } else if !self.counter.is_multiple_of(16) || self.counter > 1_048_560 {
            Err(("hotp.counter", "must be a multiple of 16, at most 1048560"))
        } else {
            Ok(())
        }
    }
}

impl Default for Hotp {
    fn default() -> Self {
        Self {
            slot: 2,
            digits: Digits::SIX,
            counter: 0,
            enter: true,
            keyboard: None,
            access_code: false,
            verify: false,
            overwrite: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Keyboard {
    Us,
    Azerty,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Oath {
    #[serde(deserialize_with = "any_case")]
    pub kind: OathKind,
    pub issuer: String,
    #[serde(serialize_with = "write_digits", deserialize_with = "read_digits")]
    pub digits: Digits,
    #[serde(serialize_with = "write_hash", deserialize_with = "read_hash")]
    pub hash: Hash,
    pub period: u32,
    pub touch: bool,
}

impl Oath {
    /// A token with a new seed.
    pub fn token(&self) -> Token {
        let seed = Secret::random(match self.hash {
            Hash::Sha1 => 20,
            Hash::Sha256 => 32,
            _ => 64,
        });
        let mut token = Token::hotp(seed, self.digits, 0);
        token.suite = Suite::Known(self.hash);
        token.issuer = Some(self.issuer.clone());
        if self.kind == OathKind::Totp {
            token.kind = Kind::Totp {
                period: Some(self.period),
                clock_offset: None,
            };
        }
        token
    }

    /// As much of the login as fits beside the period and the issuer. The name is only a label.
    pub fn account<'a>(&self, user: &'a str) -> &'a str {
        let room = 64 - "3600/:".len() - self.issuer.len();
        let end = (0..=room).rev().find(|&end| user.is_char_boundary(end));
        &user[..end.unwrap_or_default()]
    }

    /// The whole name of the user's entry.
    pub fn name(&self, user: &str) -> String {
        let entry = OathEntry::new(self.account(user), &self.token());
        entry.map(|entry| entry.name()).unwrap_or_default()
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let special = |c: char| c.is_control() || matches!(c, ':' | '/');
        if !(1..=40).contains(&self.issuer.len()) || self.issuer.contains(special) {
            Err(("oath.issuer", "must have 1 to 40 bytes, and no : or /"))
        } else if !(5..=3600).contains(&self.period) {
            Err(("oath.period", "must be from 5 to 3600 seconds"))
        } else {
            Ok(())
        }
    }
}

impl Default for Oath {
    fn default() -> Self {
        Self {
            kind: OathKind::Totp,
            issuer: "FreeIPA".into(),
            digits: Digits::SIX,
            hash: Hash::Sha1,
            period: 30,
            touch: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum OathKind {
    Hotp,
    Totp,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Passkey {
    pub domain: String,
    #[serde(deserialize_with = "any_case")]
    pub algorithm: Algorithm,
    pub discoverable: bool,
    pub pin_length: u8,
    pub min_pin_length: Option<u8>,
    pub force_pin_change: bool,
    pub always_uv: bool,
    /// Paths in a file as written; in a [`Profile`](super::Profile), the certificates in PEM.
    pub roots: Vec<String>,
    pub intermediates: Vec<String>,
    pub aaguids: Vec<String>,
}

impl Passkey {
    pub fn trust(&self) -> Result<Trust, device::Error> {
        let mut trust = Trust::default();
        for pem in &self.roots {
            trust = trust.with_roots(pem.as_bytes())?;
        }
        for pem in &self.intermediates {
            trust = trust.with_intermediates(pem.as_bytes())?;
        }
        for aaguid in &self.aaguids {
            trust = trust.with_aaguid(aaguid.parse()?);
        }
        trust.check().map(|()| trust)
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, &'static str)> {
        let label = |label: &str| {
            let fits = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_');
            !label.is_empty() && label.chars().all(fits)
        };
        if self.domain.len() > 253 || !self.domain.split('.').all(label) {
            Err((
                "passkey.domain",
                "must be the realm's DNS domain, such as \"example.com\"",
            ))
        } else if !(4..=63).contains(&self.pin_length) {
            Err(("passkey.pin_length", "must be from 4 to 63"))
        } else if self
            .min_pin_length
            .is_some_and(|least| !(4..=self.pin_length).contains(&least))
        {
            Err(("passkey.min_pin_length", "must be from 4 to pin_length"))
        } else {
            Ok(())
        }
    }
}

impl Default for Passkey {
    fn default() -> Self {
        Self {
            domain: String::new(),
            algorithm: Algorithm::Es256,
            discoverable: false,
            pin_length: 8,
            min_pin_length: None,
            force_pin_change: false,
            always_uv: false,
            roots: Vec::new(),
            intermediates: Vec::new(),
            aaguids: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Algorithm {
    Es256,
    Eddsa,
    Rs256,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Sheet {
    pub organization: Option<String>,
    pub contact: Option<String>,
}

/// One of a setting's fixed words, in capitals or not.
pub(super) fn any_case<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    from: D,
) -> Result<T, D::Error> {
    let word = toml::Value::from(String::deserialize(from)?.to_lowercase());
    T::deserialize(word).map_err(|error| de::Error::custom(error.message()))
}

/// FreeIPA takes no other length.
fn read_digits<'de, D: Deserializer<'de>>(from: D) -> Result<Digits, D::Error> {
    match i64::deserialize(from)? {
        6 => Ok(Digits::SIX),
        8 => Ok(Digits::EIGHT),
        _ => Err(de::Error::custom("digits must be 6 or 8")),
    }
}

fn write_digits<S: Serializer>(digits: &Digits, to: S) -> Result<S::Ok, S::Error> {
    digits.count().serialize(to)
}

fn read_hash<'de, D: Deserializer<'de>>(from: D) -> Result<Hash, D::Error> {
    Hash::from_name(&String::deserialize(from)?)
        .filter(|hash| matches!(hash, Hash::Sha1 | Hash::Sha256 | Hash::Sha512))
        .ok_or_else(|| de::Error::custom("hash must be \"sha1\", \"sha256\" or \"sha512\""))
}

fn write_hash<S: Serializer>(hash: &Hash, to: S) -> Result<S::Ok, S::Error> {
    hash.name().serialize(to)
}
