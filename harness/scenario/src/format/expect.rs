//! What a step must show.

use std::collections::BTreeMap;
use std::fmt;

use keyrig_harness::Refusal;
use serde::{Deserialize, Serialize};

use super::{Attributes, Values};

/// Only what is given is checked.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Expect {
    pub result: Option<Verdict>,
    pub reason: Option<Refusal>,
    pub accepted: Option<Count>,
    pub binds: Option<Count>,
    pub bind_results: Option<Vec<u32>>,
    pub connections: Option<Count>,
    pub counter_moved: Option<i64>,
    pub client_retries: Option<Count>,
    pub otpd_requests: Option<Count>,
    pub otpd_processes: Option<Count>,
    pub radius_requests: Option<Count>,
    pub radius: Option<BTreeMap<String, String>>,
    pub ticket: Option<bool>,
    pub indicators: Option<Vec<String>>,
    pub prompts: Option<Vec<String>>,
    pub authtok: Option<Authtok>,
    pub says: Option<Values>,
    pub logged: Option<Values>,
    pub values: Option<Attributes>,
    pub shows: Option<Values>,
    pub hides: Option<Values>,
}

impl Expect {
    pub fn accepted() -> Self {
        Self {
            result: Some(Verdict::Accepted),
            ..Self::default()
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Accepted,
    #[serde(alias = "rejected")]
    Refused,
    /// Of several logins, some each way.
    Mixed,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Authtok {
    Nothing,
    Password,
    Other,
}

/// A number, or a bound such as `">1"`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Count(std::cmp::Ordering, usize);

impl Count {
    pub fn admits(self, seen: usize) -> bool {
        seen.cmp(&self.1) == self.0
    }
}

impl TryFrom<toml::Value> for Count {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        use std::cmp::Ordering::{Equal, Greater, Less};
        let count = match &value {
            toml::Value::Integer(number) => usize::try_from(*number)
                .ok()
                .map(|number| Self(Equal, number)),
            toml::Value::String(text) => {
                [('>', Greater), ('<', Less)]
                    .into_iter()
                    .find_map(|(sign, order)| {
                        Some(Self(order, text.strip_prefix(sign)?.trim().parse().ok()?))
                    })
            }
            _ => None,
        };
        count.ok_or("a count is a number, or a bound such as \">1\"")
    }
}

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            std::cmp::Ordering::Equal => write!(f, "{}", self.1),
            std::cmp::Ordering::Greater => write!(f, "more than {}", self.1),
            std::cmp::Ordering::Less => write!(f, "fewer than {}", self.1),
        }
    }
}
