//! Makes a token of a row whose columns are known, from a header or from a layout.

use std::str::FromStr;

use keyrig_files::table::Field::{self, *};
use keyrig_files::table::{self, Columns, Purpose, Row};
use keyrig_token::{Kind, Suite, Token};

use super::layout::Layout;
use super::shape::may_be_secret;
use super::{serial, text};
use crate::encoding::{date, number, suite};
use crate::error::{Fault, Placed};
use crate::{Entry, Format, ReadOptions, SecretEncoding, TokenType, Warning};

/// How the rows of one list are read.
pub(super) struct List {
    pub columns: Columns,
    pub format: Format,
    header: Option<Row>,
    encoding: SecretEncoding,
    /// Whether a secret near the top is in that encoding, so that one which is not is damaged.
    encoding_holds: bool,
    /// The type of a row that states none.
    kind: Option<TokenType>,
    /// What else the counters could be, for all that their values show.
    counters_may_be: Option<Field>,
}

impl List {
    /// A list with a header. Its format is the stated one, or is what the titles show.
    pub fn titled(header: &Row, sample: &[&Row], options: &ReadOptions) -> Result<Self, Fault> {
        let columns = Columns::titled(Purpose::Seeds, header, sample, &options.table.choices)?;
        let has = |title| header.cells().any(|(_, own)| table::heading(own) == title);
        // Thales has the same titles and a start date, but its secrets are not base32.
        let entra = has("secretkey") && has("upn") && !has("startdate");
        let layout = options
            .format
            .or(entra.then_some(Format::Entra))
            .and_then(|format| Layout::of(format, None));
        let title = table::heading(columns.cell(header, Secret));
        let encodings = [
            ("base32", SecretEncoding::Base32),
            ("base64", SecretEncoding::Base64),
            ("hex", SecretEncoding::Hex),
        ];
        let named = encodings
            .into_iter()
            .find(|(name, _)| title.contains(name))
            .map(|(_, own)| own);
        let usual = match has("secretkey") && has("timeinterval") && !has("startdate") {
            true => SecretEncoding::Base32,
            false => SecretEncoding::Hex,
        };
        let encoding = (options
            .secret_encoding
            .or(named)
            .or(layout.map(|layout| layout.encoding)))
        .or_else(|| only_encoding(&columns, sample))
        .unwrap_or(usual);
        let (format, kind) =
            layout.map_or((Format::Oath, None), |layout| (layout.format, layout.kind));
        Ok(Self::new(
            columns,
            format,
            Some(header.clone()),
            encoding,
            kind,
            sample,
        ))
    }

    /// A list with no header. Unless its layout is `certain`, only its columns are taken from that.
    pub fn fixed(
        layout: &Layout,
        certain: bool,
        sample: &[&Row],
        options: &ReadOptions,
    ) -> Result<Self, Fault> {
        let columns = Columns::fixed(Purpose::Seeds, layout.fields, &options.table.choices)?;
        if hides_serials(&columns, sample) {
            return Err(Fault::RowNumbers);
        }
        let encoding = (options
            .secret_encoding
            .or(certain.then_some(layout.encoding)))
        .or_else(|| only_encoding(&columns, sample));
        let kind = layout.kind.filter(|_| certain);
        let mut list = Self::new(
            columns,
            layout.format,
            None,
            encoding.unwrap_or(layout.encoding),
            kind,
            sample,
        );
        if layout.format == Format::MultiOtp {
            list.counters_may_be = None;
        }
        let damaged = || {
            sample.iter().all(|row| {
                layout
                    .encoding
                    .decode(list.columns.cell(row, Secret))
                    .is_none()
            })
        };
        match encoding.is_some() || damaged() {
            true => Ok(list),
            false => Err(Fault::OpenEncoding),
        }
    }

    pub fn has_header(&self, row: &Row) -> bool {
        self.header
            .as_ref()
            .is_some_and(|own| own.cells().eq(row.cells()))
    }

    /// Whether `row` has a serial and more of a token in their columns, whatever its secret is like.
    pub fn fits(&self, row: &Row) -> bool {
        let coded = |field| {
            let cell = self.columns.cell(row, field);
            cell.contains(|c: char| c.is_ascii_digit()) && !cell.contains(' ')
        };
        let named = |field| coded(field) && self.columns.is_plausible(row, field);
        (named(Serial) || named(Id))
            && (coded(Secret) || table::type_name(self.columns.cell(row, Type)).is_some())
    }

    pub fn read(&self, row: &Row, options: &ReadOptions) -> Result<Entry, Placed> {
        self.columns.check(row).map_err(Fault::from)?;
        let cell = |field| self.cell(row, field);
        let within = |field| {
            move |fault| Placed {
                column: self.columns.name(field).filter(|_| self.header.is_some()),
                ..Placed::from(fault)
            }
        };
        let names = (
            serial(cell(Serial)).map_err(within(Serial))?,
            serial(cell(Id)).map_err(within(Id))?,
        );
        let secret = self
            .encoding
            .secret(cell(Secret))
            .map_err(|fault| match fault {
                Fault::Secret { expected, .. } if self.encoding_holds => Fault::Secret {
                    expected,
                    other: None,
                },
                fault => fault,
            });
        let secret = secret.map_err(within(Secret))?;

        let mut entry = Entry::new(Token::new(Kind::Other { algorithm: None }), row.line);
        self.kind(row, options, &mut entry)?;
        self.parameters(row, options, &mut entry.token)?;
        if cell(User).bytes().all(|byte| byte.is_ascii_digit())
            && !self.columns.is_plausible(row, User)
            && !cell(User).is_empty()
        {
            return Err(self.misfit(row, User, "a login").into());
        }
        let token = &mut entry.token;
        (token.serial, token.id) = names;
        token.secret = Some(secret);
        token.user = text(cell(User));
        token.manufacturer = text(cell(Manufacturer));
        token.model = text(cell(Model));
        if !cell(Expires).is_empty() && !cell(Expires).eq_ignore_ascii_case("never") {
            let end = date("the end", cell(Expires))
                .map_err(|_| self.misfit(row, Expires, "a date such as 2030-01-31"))?;
            entry.device_dates.1 = Some(end.0);
        }

        let all_hex =
            cell(Secret).len() >= 32 && cell(Secret).bytes().all(|byte| byte.is_ascii_hexdigit());
        if self.encoding == SecretEncoding::Base32 && all_hex {
            entry.warnings.push(Warning::MaybeEncoding {
                read: self.encoding,
                other: SecretEncoding::Hex,
            });
        }
        if self.format == Format::PrivacyIdea && entry.token.kind == (Kind::Hotp { counter: None })
        {
            entry.warnings.push(Warning::NoCounter);
        }
        if row.cells().any(|(at, _)| !self.columns.reads(at)) {
            entry.unread.push("other columns");
        }
        Ok(entry)
    }

    fn new(
        columns: Columns,
        format: Format,
        header: Option<Row>,
        encoding: SecretEncoding,
        kind: Option<TokenType>,
        sample: &[&Row],
    ) -> Self {
        let counters = || {
            let rows = sample.iter().filter(|row| {
                matches!(
                    table::type_name(columns.cell(row, Type)),
                    None | Some("hotp")
                )
            });
            rows.map(|row| columns.cell(row, Factor))
        };
        let counters_may_be = match () {
            () if header.is_some() || columns.is_chosen(Factor) => None,
            () if counters().all(|cell| matches!(cell, "" | "0" | "30" | "60")) => Some(Step),
            () if counters().all(|cell| matches!(cell, "6" | "8"))
                && columns.position(Digits).is_none() =>
            {
                Some(Digits)
            }
            () => None,
        };
        let encoding_holds = sample.iter().any(|row| {
            let cell = columns.cell(row, Secret);
            may_be_secret(cell) && encoding.decode(cell).is_some()
        });
        Self {
            columns,
            format,
            header,
            encoding,
            encoding_holds,
            kind,
            counters_may_be,
        }
    }

    /// The algorithm and its moving factor.
    fn kind(&self, row: &Row, options: &ReadOptions, entry: &mut Entry) -> Result<(), Fault> {
        let counter: Option<u64> = self.number(row, Counter, "a counter")?;
        let step = self
            .number::<u32>(row, Step, "a time step")?
            .filter(|&step| step != 0);
        let stated = self.cell(row, Type);
        let kind = match (table::type_name(stated), options.kind, counter, step) {
            (Some("hotp"), ..) => Some(TokenType::Hotp),
            (Some("totp"), ..) => Some(TokenType::Totp),
            (Some(_), ..) => None,
            _ if self.header.is_none() && stated.parse::<u64>().is_ok() => {
                return Err(Fault::NumberAsType);
            }
            _ if !stated.is_empty() => {
                let name = self.header.is_none()
                    && stated.len() < 16
                    && stated.starts_with(char::is_alphabetic);
                name.then_some(None)
                    .ok_or_else(|| self.misfit(row, Type, "a type such as hotp or totp"))?
            }
            (_, Some(TokenType::Hotp), None, Some(_)) => {
                return Err(self.misfit(row, Step, "what an HOTP token has"));
            }
            (_, Some(kind), ..) => Some(kind),
            (_, _, Some(_), None) => Some(TokenType::Hotp),
            (_, _, None, Some(_)) => Some(TokenType::Totp),
            (_, _, None, None) if self.kind.is_some() => {
                entry.type_is_stated = false;
                self.kind
            }
            _ => {
                return Err(Fault::OpenType(self.number(
                    row,
                    Factor,
                    "a counter or a step",
                )?));
            }
        };
        let token = &mut entry.token;
        match kind {
            Some(TokenType::Hotp) => {
                // Vendors fill a column of steps for every token.
                if counter.is_none() && !matches!(step, None | Some(30 | 60)) {
                    return Err(self.misfit(row, Step, "what an HOTP token has"));
                }
                let counter = counter.or(self.number(row, Factor, "a counter")?);
                (token.kind, token.other_period) = (Kind::Hotp { counter }, step);
                if let (Some(value @ 1..), Some(other)) = (counter, self.counters_may_be)
                    && matches!((other, value), (Step, 30 | 60) | (Digits, 6 | 8))
                {
                    let flags = [Factor, other].map(|field| self.columns.flag(Factor, field));
                    entry.warnings.push(Warning::MaybeNoCounter {
                        value,
                        other: other.name(),
                        flags,
                    });
                }
            }
            Some(TokenType::Totp) => {
                let field = if self.cell(row, Step).is_empty() {
                    Factor
                } else {
                    Step
                };
                let period = self.number::<u32>(row, field, "a time step")?;
                if period.is_none() && counter.is_some_and(|counter| counter != 0) {
                    return Err(self.misfit(row, Counter, "what a TOTP token has"));
                }
                let vouched =
                    self.columns.is_chosen(field) || self.header.is_none() && !stated.is_empty();
                if !vouched && period.is_some_and(|period| !(10..=600).contains(&period)) {
                    return Err(self.misfit(row, field, "a usual time step"));
                }
                token.kind = Kind::Totp {
                    period,
                    clock_offset: None,
                };
                token.other_counter = counter.filter(|&counter| counter != 0);
            }
            None => {
                token.kind = Kind::Other {
                    algorithm: text(stated),
                };
                (token.other_counter, token.other_period) = (counter, step);
                match stated.eq_ignore_ascii_case("motp") {
                    true => {
                        token.other_period = step.or(self.number(row, Factor, "a time step")?)
                    }
                    false => {
                        token.other_counter = counter.or(self.number(row, Factor, "a counter")?)
                    }
                }
            }
        }
        Ok(())
    }

    /// The hash and the digits.
    fn parameters(&self, row: &Row, options: &ReadOptions, token: &mut Token) -> Result<(), Fault> {
        let (hash, digits) = (self.cell(row, Hash), self.cell(row, Digits));
        token.suite = suite(hash);
        let is_value =
            table::type_name(hash).is_some() || hash.starts_with(|c: char| c.is_ascii_digit());
        let is_oath = !matches!(token.kind, Kind::Other { .. });
        if matches!(token.suite, Suite::Unknown(_))
            && is_oath
            && self.header.is_some()
            && (is_value || options.hash.is_none())
        {
            return Err(self.misfit(row, Hash, "a hash such as sha256"));
        }
        if table::type_name(self.cell(row, Type)) == Some("ocra") && digits.contains(':') {
            token.suite = Suite::Unknown(digits.into());
            return Ok(());
        }
        token.digits = self.number(row, Digits, "a number of digits")?;
        match self.header.is_some()
            && token.digits.is_some()
            && !self.columns.is_plausible(row, Digits)
        {
            true => Err(self.misfit(row, Digits, "a number of digits")),
            false => Ok(()),
        }
    }

    fn cell<'a>(&self, row: &'a Row, field: Field) -> &'a str {
        let cell = self.columns.cell(row, field);
        if field != Serial && table::is_placeholder(cell) {
            ""
        } else {
            cell
        }
    }

    fn number<T: FromStr>(
        &self,
        row: &Row,
        field: Field,
        expected: &str,
    ) -> Result<Option<T>, Fault> {
        let cell = self.cell(row, field);
        let cell = if matches!(field, Step | Factor) {
            table::seconds(cell)
        } else {
            cell
        };
        let grouped = || table::plain_digits(cell)?.parse().ok().map(Some);
        number("", cell)
            .ok()
            .or_else(grouped)
            .ok_or_else(|| self.misfit(row, field, expected))
    }

    fn misfit(&self, row: &Row, field: Field, expected: &str) -> Fault {
        self.columns.misfit(row, field, expected).into()
    }
}

/// Whether rows that are read as serial, secret and counter look like number, secret and serial.
fn hides_serials(columns: &Columns, sample: &[&Row]) -> bool {
    let unchosen = |field, at| columns.position(field) == Some(at) && !columns.is_chosen(field);
    let number = |cell: &str| {
        table::plain_digits(cell.trim_matches(['#', '.']))?
            .parse::<u64>()
            .ok()
    };
    unchosen(Serial, 0)
        && unchosen(Factor, 2)
        && sample
            .iter()
            .all(|row| matches!(number(row.cell(0)), Some(..1000)))
        && sample
            .iter()
            .any(|row| matches!(number(row.cell(2)), Some(10_000..)))
}

/// Hex or base32, if some secrets can only be the one and none can only be the other.
fn only_encoding(columns: &Columns, sample: &[&Row]) -> Option<SecretEncoding> {
    let secrets = || sample.iter().map(|row| columns.cell(row, Secret));
    let only = |own: SecretEncoding, other: SecretEncoding| {
        secrets().any(|cell| own.is_likely(cell) && other.decode(cell).is_none())
    };
    let (hex, base32) = (SecretEncoding::Hex, SecretEncoding::Base32);
    match (only(hex, base32), only(base32, hex)) {
        (true, _) => Some(hex),
        (false, true) => Some(base32),
        (false, false) => None,
    }
}
