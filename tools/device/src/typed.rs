//! Checking a code that a key typed, whatever the keyboard layout made of it.

use keyrig_token::{Digits, Generator, Kind, Token};

/// A typed code that belongs to the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Match {
    /// The counter of the key's next code. Store it: the typed one is used up.
    pub next_counter: u64,
    /// The layout that turned the digits into other characters. A login would fail there.
    pub garbled_by: Option<&'static str>,
    /// Whether a token identifier came first.
    pub identifier: bool,
}

/// Looks for `typed` among the `window` codes from `counter` on.
pub fn match_typed(generator: &Generator, typed: &str, counter: u64, window: u64) -> Option<Match> {
    let typed: Vec<char> = typed.trim().chars().collect();
    let digits = generator.hotp(counter).len();
    let (prefix, code) = typed.split_at(typed.len().checked_sub(digits)?);
    if !matches!(prefix.len(), 0 | 12) {
        return None;
    }
    DIGIT_ROWS.iter().find_map(|&(layout, row)| {
        let digit = |c: &char| row.chars().zip('0'..='9').find(|(key, _)| key == c);
        let code: Option<String> = code.iter().map(|c| Some(digit(c)?.1)).collect();
        let found = generator.find(&code?, counter..counter.saturating_add(window))?;
        Some(Match {
            next_counter: found + 1,
            garbled_by: layout,
            identifier: !prefix.is_empty(),
        })
    })
}

/// As [`match_typed`], from the counter of an HOTP token. Any other token matches nothing.
pub fn match_token(token: &Token, typed: &str, window: u64) -> Option<Match> {
    let Kind::Hotp { counter } = token.kind else {
        return None;
    };
    let digits = Digits::new(token.digits.unwrap_or(6))?;
    let generator = Generator::new(token.secret.as_ref()?, token.suite.hash()?, digits);
    match_typed(&generator, typed, counter.unwrap_or(0), window)
}

/// What was typed in place of a code's digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotDigits {
    /// Nothing at all.
    Nothing,
    /// A run of letters as long as a Yubico OTP, which slot 1 types as it leaves the factory.
    YubicoOtp,
    /// Digits as an unknown keyboard layout reads them, or another slot's password.
    Other,
}

impl NotDigits {
    /// `None` if `typed` is digits, with or without a token identifier before them.
    pub fn of(typed: &str) -> Option<Self> {
        let typed: Vec<char> = typed.trim().chars().collect();
        let code = match typed.len() {
            0 => return Some(Self::Nothing),
            18..=20 => &typed[12..],
            _ => &typed,
        };
        match code.len() {
            _ if code.iter().all(char::is_ascii_digit) => None,
            32..=64 if code.iter().all(|c| c.is_alphabetic()) => Some(Self::YubicoOtp),
            _ => Some(Self::Other),
        }
    }
}

/// What the keys for 0 to 9 come out as.
const DIGIT_ROWS: [(Option<&str>, &str); 11] = [
    (None, "0123456789"),
    (Some("French AZERTY"), "à&é\"'(-è_ç"),
    (Some("Belgian AZERTY"), "à&é\"'(§è!ç"),
    (Some("BÉPO"), "*\"«»()@+-/"),
    (Some("Czech"), "é+ěščřžýáí"),
    (Some("Slovak"), "é+ľščťžýáí"),
    (Some("Hungarian"), "ö123456789"),
    (Some("Lithuanian"), "0ąčęėįšųū9"),
    (Some("US, with a key set up for AZERTY"), ")!@#$%^&*("),
    (Some("UK, with a key set up for AZERTY"), ")!\"£$%^&*("),
    (Some("German, with a key set up for AZERTY"), "=!\"§$%&/()"),
];

#[cfg(test)]
mod tests {
    use keyrig_token::{Hash, Secret};

    use super::*;

    fn check(typed: &str, counter: u64) -> Option<(u64, Option<&'static str>, bool)> {
        let secret = Secret::new(b"12345678901234567890".into());
        let generator = Generator::new(&secret, Hash::Sha1, Digits::SIX);
        match_typed(&generator, typed, counter, 3)
            .map(|found| (found.next_counter, found.garbled_by, found.identifier))
    }

    #[test]
    fn the_window_runs_forward_only() {
        assert_eq!(check("755224\n", 0), Some((1, None, false)));
        assert_eq!(check("359152", 0), Some((3, None, false)));
        assert_eq!(check("969429", 0), None);
        assert_eq!(check("755224", 1), None);
        assert_eq!(check("755224", u64::MAX), None);
    }

    #[test]
    fn layouts_and_identifiers_are_recognised() {
        assert_eq!(check("è((éé'", 0), Some((1, Some("French AZERTY"), false)));
        assert_eq!(check("+((««)", 0), None);
        assert_eq!(check("+))««(", 0), Some((1, Some("BÉPO"), false)));
        assert_eq!(check("ubhe12345678755224", 0), Some((1, None, true)));
        assert_eq!(check("1755224", 0), None);
        assert_eq!(check("", 0), None);
        assert_eq!(check("287ö82", 0), Some((2, Some("Hungarian"), false)));
    }

    #[test]
    fn whatever_is_not_digits_is_told_from_a_wrong_code() {
        for (typed, kind) in [
            ("755224\n", None),
            ("ubhe12345678755224", None),
            (" \n", Some(NotDigits::Nothing)),
            (
                &"cbdefghijklnrtuv".repeat(3)[..44],
                Some(NotDigits::YubicoOtp),
            ),
            ("ึถถ//ภ", Some(NotDigits::Other)),
            ("۷۵۵۲۲۴", Some(NotDigits::Other)),
            ("75522`", Some(NotDigits::Other)),
            ("ubhe1234567875522x", Some(NotDigits::Other)),
        ] {
            assert_eq!(NotDigits::of(typed), kind, "{typed}");
        }
    }
}
