//! A token as it was read, and the doubts that reading it raised.

use std::fmt;

use keyrig_token::{Kind, Suite, Token};

use crate::pskc::Quirk;

/// One token of a seed file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Entry {
    /// The token.
    pub token: Token,
    /// The line on which it starts, from 1.
    pub line: u64,
    /// Why its codes may not be what the record says.
    pub warnings: Vec<Warning>,
    /// The names of what the file says of it that [`Token`] has no place for.
    pub unread: Vec<&'static str>,
    pub(crate) quirks: Vec<Quirk>,
}

impl Entry {
    pub(crate) fn new(token: Token, line: u64) -> Self {
        Self {
            token,
            line,
            warnings: Vec::new(),
            unread: Vec::new(),
            quirks: Vec::new(),
        }
    }

    /// What messages call it, such as `token T1 (line 7)`.
    pub fn place(&self) -> String {
        match self.token.id.as_ref().or(self.token.serial.as_ref()) {
            Some(name) => format!("token {name} (line {})", self.line),
            None => format!("the token on line {}", self.line),
        }
    }

    /// Adds the warnings that hold whatever the format.
    pub(crate) fn review(&mut self) {
        let token = &self.token;
        let length = token.secret.as_ref().map(|secret| secret.expose().len());
        match (&token.kind, &token.suite, length) {
            (Kind::Other { .. }, ..) => {}
            (_, Suite::Unknown(suite), _) => {
                self.warnings.push(Warning::UnknownHash(suite.clone()))
            }
            (_, Suite::Unstated, Some(length @ (28 | 32 | 48 | 64))) => {
                self.warnings.push(Warning::LongSecretWithoutHash(length));
            }
            _ => {}
        }
    }
}

/// A doubt about one token.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Warning {
    /// Its `Suite` is this text, which names no known hash.
    UnknownHash(String),
    /// It has no hash, and a secret of this many bytes, as a SHA-2 token would.
    LongSecretWithoutHash(usize),
    /// This encrypted number could be text or binary.
    AmbiguousNumber(&'static str),
    /// This encrypted value has no MAC.
    NoMac(&'static str),
    /// Its secret is in the clear although the file has an encryption key.
    PlainInEncryptedFile,
    /// The key types an identifier before each code.
    TypesIdentifier,
    /// The user's PIN goes into the computation of each code.
    PinInCode,
    /// Its row does not say whether it is HOTP or challenge-response.
    MaybeChallengeResponse,
    /// Its counter, 30 or 60, may be a time step.
    MaybeStep(u64),
    /// Its serial looks as if a spreadsheet has formatted it as a number.
    FormattedSerial,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::UnknownHash(suite) => {
                write!(
                    f,
                    "its Suite, {suite:?}, names no known hash; state one with --hash"
                )
            }
            Self::LongSecretWithoutHash(length) => write!(
                f,
                "no hash is stated, so it is SHA-1, but a {length}-byte secret suggests SHA-{}; \
                 --hash settles it",
                length * 8
            ),
            Self::AmbiguousNumber(field) => {
                write!(
                    f,
                    "its encoded {field} could be digits or binary, and is read as digits"
                )
            }
            Self::NoMac(field) => {
                write!(
                    f,
                    "its encrypted {field} has no MAC, so damage or a wrong key may go unnoticed"
                )
            }
            Self::PlainInEncryptedFile => {
                f.write_str("its secret is not encrypted, although the file has a key")
            }
            Self::TypesIdentifier => f.write_str("the key types an identifier before each code"),
            Self::FormattedSerial => {
                f.write_str("a spreadsheet may have formatted its serial as a number")
            }
            Self::PinInCode => f.write_str("a PIN goes into the computation of its codes"),
            Self::MaybeChallengeResponse => f.write_str(
                "it is read as HOTP, but this log writes a challenge-response slot the same way",
            ),
            Self::MaybeStep(value) => {
                write!(
                    f,
                    "{value} is read as its counter; in a file for LinOTP that column means nothing for HOTP"
                )
            }
        }
    }
}

/// Something to know about a file as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Notice {
    /// It has an XML signature, which is not checked.
    Signed,
    /// It is cut short on this line, and was read as far as it goes.
    CutShort(u64),
    /// Another XML document starts on this line, and was read too.
    Appended(u64),
    /// This line was taken for a title.
    Title(u64),
    /// A row was left out; the text says which and why.
    Skipped(String),
    /// This many more notices are not listed.
    More(u64),
    /// It holds no token.
    Empty,
}

impl fmt::Display for Notice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Signed => f.write_str("its signature is not checked"),
            Self::CutShort(line) => write!(
                f,
                "it is cut short on line {line}; only whole tokens were read"
            ),
            Self::Appended(line) => write!(
                f,
                "another document starts on line {line}, and was read too"
            ),
            Self::Title(line) => write!(f, "line {line} is taken for a title"),
            Self::Skipped(why) => write!(f, "left out {why}"),
            Self::More(count) => write!(f, "and {count} more such warnings"),
            Self::Empty => f.write_str("it holds no token"),
        }
    }
}

/// The notices of one file, in bounded memory.
#[derive(Default)]
pub(crate) struct Notices(pub Vec<Notice>);

impl Notices {
    pub fn push(&mut self, notice: Notice) {
        if self.0.contains(&notice) {
            return;
        }
        // That a file is cut short must be said however much else there is to say.
        let is_cut = |notice: &Notice| matches!(notice, Notice::CutShort(_));
        if self.0.len() < 100 || is_cut(&notice) && !self.0.iter().any(is_cut) {
            return self.0.push(notice);
        }
        match self.0.last_mut() {
            Some(Notice::More(count)) => *count += 1,
            _ => self.0.push(Notice::More(1)),
        }
    }
}
