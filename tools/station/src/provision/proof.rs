//! Whose secret a key holds, told by the codes that it gives.

use keyrig_device::{Match, match_token};
use keyrig_token::{Kind, Token};

use super::ProvisionError;
use crate::Stored;

/// What a key has shown of one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Finding {
    Empty,
    /// It holds the job's secret. A slot's last code comes with this.
    Ours(Option<Match>),
    /// It holds something else.
    Foreign,
    /// It holds something, and nothing tells what.
    Unknown,
}

/// How far a token's counter may have moved since the job last saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    /// It has only just been written.
    Near,
    /// Its user may have had it for years.
    Far,
}

/// The codes that a slot may type next.
#[derive(Clone, Debug)]
pub struct Expected {
    /// Each with the index of its candidate.
    tokens: Vec<(usize, Token)>,
    window: u64,
}

impl Expected {
    /// Whether `typed` is one of them.
    pub fn admits(&self, typed: &str) -> bool {
        self.find(typed, self.window).is_some()
    }

    fn find(&self, typed: &str, window: u64) -> Option<(usize, Match)> {
        (self.tokens.iter()).find_map(|(at, token)| Some((*at, match_token(token, typed, window)?)))
    }

    /// What must come next, if `typed` was any of these codes.
    fn after(&self, typed: &str) -> Self {
        let mut tokens = Vec::new();
        for (at, token) in &self.tokens {
            let Kind::Hotp { counter } = token.kind else {
                continue;
            };
            let (mut token, mut next) = (token.clone(), counter.unwrap_or(0));
            let end = next.saturating_add(self.window);
            while let Some(found) = match_token(&token, typed, end - next) {
                next = found.next_counter;
                token.kind = Kind::Hotp {
                    counter: Some(next),
                };
                tokens.push((*at, token.clone()));
            }
        }
        let window = NEAR;
        Self { tokens, window }
    }
}

/// The HOTP seed among `candidates` that gives the codes of `next_code`; or else what is found.
///
/// One code in a hundred is somewhere among those of a seed that is far away, so that takes two.
pub(super) fn identify(
    candidates: &[Stored],
    reach: Reach,
    mut next_code: impl FnMut(&Expected) -> Result<Option<String>, ProvisionError>,
) -> Result<Result<(&Stored, Match), Finding>, ProvisionError> {
    let tokens = candidates.iter().enumerate();
    let expected = Expected {
        tokens: Vec::from_iter(tokens.filter_map(|(at, seed)| Some((at, seed.token.clone()?)))),
        window: if reach == Reach::Near { NEAR } else { FAR },
    };
    if expected.tokens.is_empty() {
        return Ok(Err(Finding::Unknown));
    }
    let Some(first) = next_code(&expected)? else {
        return Ok(Err(Finding::Unknown));
    };
    let mut found = expected.find(&first, NEAR);
    if found.is_none() {
        let expected = expected.after(&first);
        if !expected.tokens.is_empty() {
            let Some(second) = next_code(&expected)? else {
                return Ok(Err(Finding::Unknown));
            };
            found = expected.find(&second, NEAR);
        }
    }
    let found = found.map(|(at, found)| (&candidates[at], found));
    Ok(found.ok_or(Finding::Foreign))
}

/// Room for a key that starts one late, for touches into the wrong window, and for an OATH counter
/// that moves each time that nobody touches the key.
const NEAR: u64 = 25;
/// Five logins a day for five years.
const FAR: u64 = 10_000;
