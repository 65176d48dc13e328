//! A token's description as a job stores it, beside the sealed seed.

use jiff::Timestamp;
use keyrig_device::{Pacing, Settings, new_token_id};
use keyrig_token::{Hash, Kind, Secret, Suite, Token};
use serde::{Deserialize, Serialize};

use crate::profile;

/// How a slot types, which a key does not tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Typing {
    /// Whether Enter follows the code.
    pub enter: bool,
    /// The pause between keystrokes: 0, 20, 40 or 60.
    pub pacing_ms: u8,
}

impl Typing {
    pub(crate) fn of_profile(hotp: &profile::Hotp) -> Self {
        Self {
            enter: hotp.enter,
            pacing_ms: 0,
        }
    }

    pub(crate) fn settings(self) -> Settings {
        let mut settings = Settings::default();
        settings.enter = self.enter;
        settings.pacing = match self.pacing_ms {
            0 => Pacing::None,
            1..=20 => Pacing::Ms20,
            21..=40 => Pacing::Ms40,
            _ => Pacing::Ms60,
        };
        settings
    }

    pub(super) fn to_json(self) -> String {
        serde_json::to_string(&self).expect("a boolean and a number are valid JSON")
    }
}

/// The columns of `secrets` that describe a value.
#[derive(Default)]
pub(super) struct Columns {
    pub user: Option<String>,
    pub token_id: Option<String>,
    pub token: Option<String>,
    pub counter: Option<i64>,
    pub typing: Option<String>,
    pub unseen: bool,
}

impl Columns {
    /// Describes `token`, under a new id if it has none. An error says why it cannot be stored.
    pub fn describe(
        serial: u32,
        token: &Token,
        typing: Option<Typing>,
    ) -> Result<Self, &'static str> {
        let (algorithm, counter) = match token.kind {
            Kind::Hotp { counter } => (Algorithm::Hotp, Some(counter.unwrap_or(0))),
            Kind::Totp { period, .. } => (Algorithm::Totp { period }, None),
            Kind::Other { .. } => return Err("it is neither HOTP nor TOTP"),
        };
        let hash = token.suite.hash().ok_or("its hash is unknown")?;
        let description = Description {
            algorithm,
            hash: hash.name().into(),
            digits: token.digits,
            manufacturer: token.manufacturer.clone(),
            model: token.model.clone(),
            issuer: token.issuer.clone(),
            description: token.description.clone(),
            not_before: token.not_before,
            not_after: token.not_after,
        };
        let new_id = || new_token_id(Some(serial));
        Ok(Self {
            user: token.user.clone(),
            token_id: Some(token.id.clone().unwrap_or_else(new_id)),
            token: Some(serde_json::to_string(&description).map_err(|_| "it has no JSON form")?),
            counter: counter.map(storable_counter).transpose()?,
            typing: typing.map(Typing::to_json),
            unseen: false,
        })
    }

    pub fn typing(&self) -> Option<Typing> {
        serde_json::from_str(self.typing.as_ref()?).ok()
    }

    pub fn digits(&self) -> Option<u32> {
        let stored: Description = serde_json::from_str(self.token.as_ref()?).ok()?;
        stored.digits
    }

    /// The token that these columns describe, if they describe one.
    pub fn token(&self, serial: u32, secret: &Secret) -> Option<Token> {
        let stored: Description = serde_json::from_str(self.token.as_ref()?).ok()?;
        let mut token = Token::new(match stored.algorithm {
            Algorithm::Hotp => Kind::Hotp {
                counter: Some(self.counter?.try_into().ok()?),
            },
            Algorithm::Totp { period } => Kind::Totp {
                period,
                clock_offset: None,
            },
        });
        token.id = self.token_id.clone();
        token.suite = Suite::Known(Hash::from_name(&stored.hash)?);
        token.digits = stored.digits;
        token.secret = Some(secret.clone());
        token.serial = Some(serial.to_string());
        token.manufacturer = stored.manufacturer;
        token.model = stored.model;
        token.issuer = stored.issuer;
        token.user = self.user.clone();
        token.description = stored.description;
        token.not_before = stored.not_before;
        token.not_after = stored.not_after;
        Some(token)
    }
}

pub(super) fn storable_counter(counter: u64) -> Result<i64, &'static str> {
    counter.try_into().map_err(|_| "its counter is too large")
}

#[derive(Serialize, Deserialize)]
struct Description {
    #[serde(flatten)]
    algorithm: Algorithm,
    hash: String,
    digits: Option<u32>,
    manufacturer: Option<String>,
    model: Option<String>,
    issuer: Option<String>,
    description: Option<String>,
    not_before: Option<Timestamp>,
    not_after: Option<Timestamp>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "algorithm", rename_all = "lowercase")]
enum Algorithm {
    Hotp,
    Totp { period: Option<u32> },
}
