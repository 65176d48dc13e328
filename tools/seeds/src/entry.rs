//! A token as it was read, and the warnings that reading it raised.

use std::fmt;

use jiff::Timestamp;
use keyrig_token::Token;

use crate::SecretEncoding;
use crate::error::Quoted;
use crate::hints::Hints;
use crate::pskc::Quirk;
use crate::xml::Node;

/// A start and an end.
pub type Dates = (Option<Timestamp>, Option<Timestamp>);

/// One token of a seed file.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The token. Its dates are the narrower of the policy's and the device's.
    pub token: Token,
    /// The line on which it starts, from 1.
    pub line: u64,
    /// Why its codes may not be what the record says.
    pub warnings: Vec<Warning>,
    /// The names of what the file says of it that [`Token`] has no place for.
    pub unread: Vec<&'static str>,
    /// When the secret may be used.
    pub policy_dates: Dates,
    /// When the device is expected to work.
    pub device_dates: Dates,
    pub(crate) quirks: Vec<Quirk>,
    /// False if the type is only the format's default.
    pub(crate) type_is_stated: bool,
    pub(crate) hints: Hints,
}

impl Entry {
    pub(crate) fn new(token: Token, line: u64) -> Self {
        Self {
            token,
            line,
            warnings: Vec::new(),
            unread: Vec::new(),
            policy_dates: (None, None),
            device_dates: (None, None),
            quirks: Vec::new(),
            type_is_stated: true,
            hints: Hints::default(),
        }
    }

    /// What messages call it, such as `token T1 (line 7)`.
    pub fn place(&self) -> String {
        match self.token.id.as_ref().or(self.token.serial.as_ref()) {
            Some(name) => format!("token {name} (line {})", self.line),
            None => format!("the token on line {}", self.line),
        }
    }

    /// The token as FreeIPA is to have it: with its policy's dates, and its device's if asked.
    pub fn into_token(self, device_dates: bool) -> Token {
        let mut token = self.token;
        if !device_dates {
            (token.not_before, token.not_after) = self.policy_dates;
        }
        // The year 9999 is how vendors say "never".
        token
            .not_after
            .take_if(|end| end.as_second() >= 253_370_764_800);
        token
    }

    /// Warns of each child of `holder` that is none of `known`, or that comes twice where one
    /// would be read.
    pub(crate) fn expect(&mut self, holder: Node, known: &[&str]) {
        let mut seen = 0u32;
        for child in holder.children() {
            let at = known.iter().position(|name| child.is(name));
            let repeated = at.is_some_and(|at| {
                let before = seen;
                seen |= 1 << at;
                before == seen
                    && !["Key", "Secret", "Data", "Extensions", "Applications"].contains(&known[at])
            });
            if at.is_none() || repeated {
                let second = if repeated {
                    "a second"
                } else {
                    "the unknown element"
                };
                self.unknown(format!(
                    "{} has {second} {}",
                    Quoted::name(holder.name()),
                    Quoted::name(child.name())
                ));
            }
        }
    }

    pub(crate) fn unknown(&mut self, what: String) {
        // One is enough to stop for, and a package may have thousands.
        if !self.unread.contains(&UNKNOWN) {
            self.unread.push(UNKNOWN);
            self.warnings.push(Warning::Unknown(what));
        }
    }
}

const UNKNOWN: &str = "unknown elements";

/// Why a token's record may be wrong.
#[derive(Clone, Debug, PartialEq, Eq)]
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
    /// It is read as HOTP, and has no counter that shows it to be.
    MaybeTotp,
    /// Its counter may be something else.
    MaybeNoCounter {
        /// The number.
        value: u64,
        /// What else it may be.
        other: &'static str,
        /// The flags that say that it is the counter, and that it is the other.
        flags: [String; 2],
    },
    /// Its secret looks as if it were in another encoding than its format has.
    MaybeEncoding {
        /// What it is read as.
        read: SecretEncoding,
        /// What it looks like.
        other: SecretEncoding,
    },
    /// Its format has tokens of several lengths, and does not say which.
    NoDigits,
    /// The place for its time step is there, and is empty.
    NoStep,
    /// Its time step is this many seconds, which may be milliseconds.
    LongStep(u32),
    /// It has been in use, and its format leaves out the counter.
    NoCounter,
    /// A title, a comment, a name or an extension suggests what the token does not state.
    Suggested {
        /// The flag that states it, without its dashes.
        flag: &'static str,
        /// What is suggested.
        what: &'static str,
    },
    /// Something that is not understood stands where what shapes its codes belongs.
    Unknown(String),
    /// Its policy does this, and FreeIPA cannot honour it.
    Policy(String),
    /// Its serial looks as if a spreadsheet has formatted it as a number.
    FormattedSerial,
}

impl Warning {
    /// The rule of the finding, if the token must not be used until a flag settles this.
    pub fn rule(&self) -> Option<&'static str> {
        Some(match self {
            Self::LongSecretWithoutHash(_) => "hash",
            Self::PlainInEncryptedFile => "plain-secret",
            Self::MaybeChallengeResponse | Self::MaybeTotp => "type",
            Self::MaybeNoCounter { .. } => "column",
            Self::MaybeEncoding { .. } => "encoding",
            Self::NoDigits => "digits",
            Self::NoStep => "step",
            Self::LongStep(_) => "long-step",
            Self::Suggested { flag, .. } => flag,
            Self::Unknown(_) => "unknown-element",
            Self::Policy(_) => "policy",
            Self::UnknownHash(_)
            | Self::AmbiguousNumber(_)
            | Self::NoMac(_)
            | Self::NoCounter
            | Self::TypesIdentifier
            | Self::PinInCode
            | Self::FormattedSerial => return None,
        })
    }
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
                "no hash is stated, which means SHA-1, but a {length}-byte secret suggests SHA-{bits}; \
                 say which with --hash sha{bits} or --hash sha1",
                bits = length * 8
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
                f.write_str("its secret is not encrypted, although the file has a key, so anyone may have put it there; \
                 if you trust it, pass --accept plain-secret")
            }
            Self::TypesIdentifier => f.write_str("the key types an identifier before each code"),
            Self::FormattedSerial => {
                f.write_str("a spreadsheet may have formatted its serial as a number")
            }
            Self::PinInCode => f.write_str("a PIN goes into the computation of its codes"),
            Self::MaybeChallengeResponse => f.write_str(
                "it is read as HOTP, but this log writes a challenge-response slot the same way; \
                 if it is HOTP, pass --type hotp",
            ),
            Self::MaybeTotp => f.write_str(
                "it is read as HOTP, but has no counter that shows it; say which with --type hotp or --type totp",
            ),
            Self::MaybeNoCounter { value, other, flags: [counter, not] } => write!(
                f,
                "{value} is read as its counter, but may be the {other}; pass {counter} if it is the counter, or else {not}"
            ),
            Self::MaybeEncoding { read, other } => write!(
                f,
                "its secret is read as {read}, but looks like {other}; say which with --secret-encoding {other} or --secret-encoding {read}"
            ),
            Self::NoDigits => f.write_str("the length of its codes is not stated; pass --digits 6 or --digits 8"),
            Self::NoStep => f.write_str("its TimeInterval is empty; ask the vendor, and pass --step"),
            Self::LongStep(period) => write!(
                f,
                "its time step is {period} s, which may be in another unit; correct the file or, if a code lasts that long, pass --accept long-step"
            ),
            Self::NoCounter => f.write_str(
                "this format leaves out the counter; export PSKC, or give `ipa import` a roster with the column `counter`",
            ),
            Self::Suggested { flag, what } => write!(
                f,
                "a title, a comment, a name or an extension suggests {what}, which its record does not state; settle it with --{flag}"
            ),
            Self::Unknown(what) => write!(
                f,
                "{what}, so the file may be damaged or say more than is read; to go on without it, pass --accept unknown-element"
            ),
            Self::Policy(does) => write!(
                f,
                "its policy {does}, which FreeIPA cannot honour; to go on without it, pass --accept policy"
            ),
        }
    }
}

/// Something to know about a file as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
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
