//! What FreeIPA would refuse or misread.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry::{Occupied, Vacant};
use std::fmt;
use std::hash::{BuildHasher, RandomState};

use jiff::Timestamp;
use keyrig_token::{Hash, Kind, Suite, Token};

use crate::{Entry, Notice, Warning};

/// Checks the tokens of one file in turn. To find duplicates it keeps a 64-bit keyed hash of
/// each id and secret, and nothing else.
pub struct Checker {
    now: Timestamp,
    hasher: RandomState,
    ids: BTreeMap<u64, u64>,
    secrets: BTreeMap<u64, u64>,
}

impl Checker {
    /// A checker for which tokens expire as of `now`.
    pub fn new(now: Timestamp) -> Self {
        Self {
            now,
            hasher: RandomState::new(),
            ids: BTreeMap::new(),
            secrets: BTreeMap::new(),
        }
    }

    /// What is wrong with the token, however it gets into FreeIPA. A token with no id goes by its
    /// serial.
    pub fn check(&mut self, entry: &Entry) -> Vec<Finding> {
        let token = &entry.token;
        let mut findings = Finding::of_entry(entry);
        if let Some(id) = token.id.as_ref().or(token.serial.as_ref())
            && let Some(line) =
                first_line(&mut self.ids, self.hasher.hash_one(fold_id(id)), entry.line)
        {
            let message = format!(
                "its id is also that of the token on line {line}, and FreeIPA keeps the first"
            );
            findings.push(Finding {
                fixed_by_convert: true,
                ..refused("duplicate-id", message)
            });
        }
        if matches!(token.kind, Kind::Other { .. }) {
            return findings;
        }
        if let Some(secret) = &token.secret
            && let Some(line) = first_line(
                &mut self.secrets,
                self.hasher.hash_one(secret.expose()),
                entry.line,
            )
        {
            let message = format!(
                "its secret is also that of the token on line {line}, so a code works twice"
            );
            findings.push(Finding::new(Severity::Risk, "duplicate-secret", message));
        }
        if let Some(end) = token.not_after.filter(|&end| end < self.now) {
            let message = format!(
                "it expired at {end}, so FreeIPA takes none of its codes; to go on without that date, pass --accept expired"
            );
            findings.push(Finding::new(Severity::Risk, "expired", message));
        }
        findings
    }
}

/// One thing that is wrong with a token, or with how its file is written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What comes of it.
    pub severity: Severity,
    /// A stable name for the rule, such as `digits`.
    pub rule: &'static str,
    /// What is wrong, for people.
    pub message: String,
    /// Whether converting the file to PSKC fixes it.
    pub fixed_by_convert: bool,
    /// Whether the token must not be imported as it is.
    pub stops: bool,
}

/// What comes of a [`Finding`], from the least to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// FreeIPA stores the token as it is, but it is weak or has expired.
    Risk,
    /// FreeIPA takes the token and gets it wrong, or would get it from a guess.
    Misread,
    /// FreeIPA does not take the token.
    Refused,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Risk => "risk",
            Self::Misread => "misread",
            Self::Refused => "refused",
        })
    }
}

impl Finding {
    /// What FreeIPA's rules say of one token alone, whatever the date.
    pub fn of_token(token: &Token) -> Vec<Self> {
        let mut findings = match &token.kind {
            Kind::Other { algorithm } => {
                let name = algorithm.as_deref().unwrap_or("not stated");
                return vec![refused(
                    "type",
                    format!("FreeIPA takes only HOTP and TOTP; its algorithm is {name}"),
                )];
            }
            Kind::Hotp { counter } => counter
                .filter(|&counter| i32::try_from(counter).is_err())
                .map(|counter| {
                    refused(
                        "counter",
                        format!("its counter, {counter}, is above FreeIPA's {}", i32::MAX),
                    )
                })
                .into_iter()
                .collect(),
            Kind::Totp {
                period,
                clock_offset,
            } => clock(token, *period, *clock_offset),
        };
        findings.extend(secret(token));
        findings.extend(hash(&token.suite));
        findings.extend(response(token));
        if let (Some(start), Some(end)) = (token.not_before, token.not_after)
            && start > end
        {
            findings.push(refused(
                "dates",
                format!("it starts at {start}, after it ends at {end}"),
            ));
        }
        findings
    }

    /// What `ipa-otptoken-import` would trip over in the way that this token is written. None of
    /// it matters to a token that is written anew, or straight to the directory.
    pub fn of_importer(entry: &Entry) -> Vec<Self> {
        let mut findings: Vec<Self> = Vec::new();
        if matches!(entry.token.kind, Kind::Other { .. }) {
            return findings;
        }
        for quirk in &entry.quirks {
            let (rule, does) = quirk.describe();
            let severity = if quirk.is_misread() {
                Severity::Misread
            } else {
                Severity::Refused
            };
            let finding = importer(severity, rule, does);
            if !findings.contains(&finding) {
                findings.push(finding);
            }
        }
        findings
    }

    /// Why `ipa-otptoken-import` would refuse the whole of a file with this notice.
    pub fn of_notice(notice: &Notice) -> Option<Self> {
        let refuses = |does| importer(Severity::Refused, "layout", does);
        match notice {
            Notice::CutShort(_) => Some(refuses("refuses a file that is cut short")),
            Notice::Appended(_) => Some(refuses("refuses a file of several documents")),
            Notice::Empty => Some(refused("empty", "the file holds no token")),
            _ => None,
        }
    }

    /// As [`Finding::of_token`], with what only the token's source could tell.
    pub fn of_entry(entry: &Entry) -> Vec<Self> {
        let mut findings = Self::of_token(&entry.token);
        let unusable = |warning: &&Warning| {
            matches!(warning, Warning::TypesIdentifier | Warning::PinInCode)
                && !matches!(entry.token.kind, Kind::Other { .. })
        };
        for warning in entry.warnings.iter().filter(unusable) {
            findings.push(misread(
                "response",
                format!("{warning}, which FreeIPA does not allow for"),
            ));
        }
        for warning in &entry.warnings {
            findings.extend(
                warning
                    .rule()
                    .map(|rule| misread(rule, warning.to_string())),
            );
            if let Warning::AmbiguousNumber(_) = warning {
                findings.push(Self {
                    stops: false,
                    ..Self::new(Severity::Risk, "number", warning.to_string())
                });
            }
        }
        findings
    }

    fn new(severity: Severity, rule: &'static str, message: impl Into<String>) -> Self {
        Self {
            severity,
            rule,
            message: message.into(),
            fixed_by_convert: false,
            stops: true,
        }
    }
}

/// An id as the directory compares it: in any case, and with runs of blanks as one.
pub(crate) fn fold_id(id: &str) -> String {
    id.split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

fn secret(token: &Token) -> Option<Finding> {
    match token
        .secret
        .as_ref()
        .map_or(0, |secret| secret.expose().len())
    {
        0 => Some(refused("secret", "it has no secret")),
        // Many authenticator apps have been given secrets of 10 bytes.
        length @ 1..16 => Some(Finding {
            stops: length < 10,
            ..Finding::new(
                Severity::Risk,
                "short-secret",
                format!("its secret has {length} bytes; RFC 4226 requires at least 16"),
            )
        }),
        length @ 1025.. => Some(refused(
            "secret",
            format!("its secret has {length} bytes; FreeIPA takes at most 1024"),
        )),
        _ => None,
    }
}

fn hash(suite: &Suite) -> Option<Finding> {
    match suite {
        Suite::Unknown(text) => Some(misread(
            "hash",
            format!(
                "its Suite, {text:?}, names no known hash, and FreeIPA would store SHA-1; state one with --hash"
            ),
        )),
        Suite::Unstated | Suite::Known(Hash::Sha1 | Hash::Sha256 | Hash::Sha384 | Hash::Sha512) => {
            None
        }
        Suite::Known(hash) => Some(refused("hash", format!("FreeIPA does not take {hash}"))),
    }
}

fn response(token: &Token) -> impl Iterator<Item = Finding> {
    let digits = token.digits.filter(|digits| !matches!(digits, 6 | 8));
    let encoding = token.response_encoding.as_ref();
    [
        digits.map(|digits| {
            refused(
                "digits",
                format!("it has {digits} digits; FreeIPA takes 6 or 8"),
            )
        }),
        encoding.map(|name| {
            refused(
                "response",
                format!("its codes are {name}; FreeIPA takes only decimal"),
            )
        }),
        token.check_digit.then(|| {
            misread(
                "response",
                "its codes end in a check digit, which FreeIPA does not allow for",
            )
        }),
    ]
    .into_iter()
    .flatten()
}

fn clock(token: &Token, period: Option<u32>, offset: Option<i64>) -> Vec<Finding> {
    let period = period.filter(|&period| period < 5 || i32::try_from(period).is_err());
    let offset = offset.filter(|&offset| i32::try_from(offset).is_err());
    [
        period.map(|period| {
            refused(
                "period",
                format!(
                    "its time step is {period} s; FreeIPA takes 5 to {}",
                    i32::MAX
                ),
            )
        }),
        offset.map(|offset| {
            refused(
                "time",
                format!("its drift of {offset} s is more than FreeIPA can store"),
            )
        }),
        token
            .time_origin
            .map(|time| refused("time", format!("its Time is {time}; FreeIPA takes only 0"))),
    ]
    .into_iter()
    .flatten()
    .collect()
}

/// The line on which `key` was first seen, unless this is the first time.
fn first_line(seen: &mut BTreeMap<u64, u64>, key: u64, line: u64) -> Option<u64> {
    match seen.entry(key) {
        Occupied(first) => Some(*first.get()),
        Vacant(place) => {
            place.insert(line);
            None
        }
    }
}

fn importer(severity: Severity, rule: &'static str, does: &str) -> Finding {
    Finding {
        fixed_by_convert: true,
        ..Finding::new(severity, rule, format!("ipa-otptoken-import {does}"))
    }
}

fn refused(rule: &'static str, message: impl Into<String>) -> Finding {
    Finding::new(Severity::Refused, rule, message)
}

fn misread(rule: &'static str, message: impl Into<String>) -> Finding {
    Finding::new(Severity::Misread, rule, message)
}
