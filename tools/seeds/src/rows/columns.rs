//! The formats that differ only in where their columns are: OATH, multiOTP and Entra.

use keyrig_token::{Kind, Suite, Token};

use super::{serial, text};
use crate::encoding::{number, suite};
use crate::error::Fault;
use crate::{Entry, Format, ReadOptions, SecretEncoding, Warning};
use keyrig_files::table::{Row, heading};

/// What each column holds.
pub(super) struct Columns {
    fields: Vec<Field>,
    /// Whether they come from a header that only Entra's layout has.
    entra: bool,
    headed: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Serial,
    Secret,
    Type,
    Digits,
    Counter,
    Period,
    /// The counter for HOTP, the step for anything else.
    Factor,
    Hash,
    User,
    Manufacturer,
    Model,
    Unread,
}

use Field::*;

impl Columns {
    /// The columns of a file with no header.
    pub fn of(format: Format) -> Self {
        Self::fixed(match format {
            Format::MultiOtp => &[Serial, Manufacturer, Type, Secret, Digits, Factor],
            Format::Entra => &[User, Serial, Secret, Period, Manufacturer, Model],
            _ => &[Serial, Secret, Type, Digits, Factor, Hash],
        })
    }

    /// Version 2 of privacyIDEA's file.
    pub fn with_owner() -> Self {
        Self::fixed(&[
            User, Unread, Unread, Serial, Secret, Type, Digits, Factor, Hash,
        ])
    }

    /// `None` unless `row` has titles for a serial and a secret.
    pub fn from_header(row: &Row) -> Option<Result<Self, Fault>> {
        // Every title of a secret is short and has an e, which spares most rows the rest.
        row.cells.iter().find(|cell| {
            cell.len() < 24 && cell.contains(['e', 'E']) && field(&heading(cell)) == Secret
        })?;
        let titles: Vec<_> = row.cells.iter().map(|cell| heading(cell)).collect();
        let mut fields: Vec<_> = titles.iter().map(|title| field(title)).collect();
        // multiOTP calls the type the algorithm.
        if titles
            .iter()
            .map(String::as_str)
            .skip(1)
            .take(2)
            .eq(["manufacturer", "algorithm"])
            && !fields.contains(&Type)
        {
            fields[2] = Type;
        }
        if !fields.contains(&Serial) {
            return None;
        }
        let repeated = |field| fields.iter().filter(|&&other| other == field).count() > 1;
        if fields
            .iter()
            .any(|&field| field != Unread && repeated(field))
        {
            return Some(Err(Fault::Twice("a column of the header")));
        }
        let has = |title| titles.iter().any(|own| own == title);
        // Thales has the same titles and a start date, but its secrets are not base32.
        let entra = has("secretkey") && (has("upn") || has("timeinterval")) && !has("startdate");
        Some(Ok(Self {
            fields,
            entra,
            headed: true,
        }))
    }

    /// The format that a header shows, if it leaves no doubt.
    pub fn format(&self) -> Option<Format> {
        match (self.entra, self.fields.contains(&Type)) {
            (true, _) => Some(Format::Entra),
            (false, typed) => typed.then_some(Format::Oath),
        }
    }

    pub fn read(&self, row: &Row, format: Format, options: &ReadOptions) -> Result<Entry, Fault> {
        let entra = format == Format::Entra;
        let fields: &[_] = match row.cells.len() {
            2 if entra && !self.headed => &[Serial, Secret],
            _ => &self.fields,
        };
        let cell = |field| {
            fields
                .iter()
                .position(|&own| own == field)
                .map_or("", |at| row.cell(at))
        };
        let either = |field| {
            if cell(field).is_empty() {
                cell(Factor)
            } else {
                cell(field)
            }
        };

        let serial = serial(cell(Serial))?;
        let encoding = if entra {
            SecretEncoding::Base32
        } else {
            SecretEncoding::Hex
        };
        let secret = options
            .secret_encoding
            .unwrap_or(encoding)
            .secret(cell(Secret))?;
        let name = match cell(Type).to_ascii_lowercase() {
            name if !name.is_empty() => name,
            _ if entra || options.totp => "totp".into(),
            _ => "hotp".into(),
        };
        let mut token = Token::new(match name.as_str() {
            "hotp" => Kind::Hotp {
                counter: number("the counter", either(Counter))?,
            },
            "totp" => Kind::Totp {
                period: number("the time step", either(Period))?,
                clock_offset: None,
            },
            _ if name.len() < 16 && name.starts_with(|c: char| c.is_ascii_alphabetic()) => {
                Kind::Other {
                    algorithm: text(cell(Type)),
                }
            }
            _ => {
                return Err(Fault::value(
                    "the type",
                    "a name such as hotp or totp",
                    cell(Type),
                ));
            }
        });
        token.suite = suite(cell(Hash));
        if name.starts_with("ocra") && cell(Digits).contains(':') {
            token.suite = Suite::Unknown(cell(Digits).into());
        } else {
            token.digits = number("the number of digits", cell(Digits))?;
        }
        match name.as_str() {
            "hotp" | "totp" => {}
            "motp" => token.other_period = number("the time step", either(Period))?,
            _ => token.other_counter = number("the counter", either(Counter))?,
        }
        // Warnings quote an unknown hash, so it must not be a secret in the wrong column.
        if cell(Hash).len() >= 16 && matches!(token.suite, Suite::Unknown(_)) {
            return Err(Fault::value(
                "the hash",
                "a name such as sha256",
                cell(Hash),
            ));
        }
        token.serial = serial;
        token.secret = Some(secret);
        token.user = text(cell(User));
        token.manufacturer = text(cell(Manufacturer));
        token.model = text(cell(Model));

        let mut entry = Entry::new(token, row.line);
        if let Kind::Hotp {
            counter: Some(value @ (30 | 60)),
        } = entry.token.kind
            && format == Format::Oath
            && !self.headed
        {
            entry.warnings.push(Warning::MaybeStep(value));
        }
        let unread = |(at, cell): (usize, &String)| {
            !cell.is_empty() && fields.get(at).is_none_or(|&field| field == Unread)
        };
        if row.cells.iter().enumerate().any(unread) {
            entry.unread.push("other columns");
        }
        Ok(entry)
    }

    fn fixed(fields: &[Field]) -> Self {
        Self {
            fields: fields.into(),
            entra: false,
            headed: false,
        }
    }
}

fn field(title: &str) -> Field {
    match title {
        "serial" | "serialnumber" | "serialno" | "tokenserial" | "sn" => Serial,
        "secret" | "secretkey" | "seed" | "key" | "otpkey" => Secret,
        "type" | "tokentype" => Type,
        "digits" | "otplen" | "otplength" | "length" => Digits,
        "counter" => Counter,
        "timeinterval" | "timestep" | "interval" | "period" | "step" => Period,
        "counterstep" | "counterorstep" | "intervalorevent" | "movingfactor" => Factor,
        "hash" | "hashlib" | "hashfunction" | "algorithm" => Hash,
        "upn" | "user" | "username" => User,
        "manufacturer" | "vendor" => Manufacturer,
        "model" => Model,
        _ => Unread,
    }
}
