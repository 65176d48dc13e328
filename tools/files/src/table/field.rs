//! What a column can hold, and what each kind of table makes of it.

use std::str::FromStr;

/// The meaning of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`Field::name` is what users call each")]
pub enum Field {
    User,
    Serial,
    Id,
    Secret,
    Type,
    Digits,
    Counter,
    Step,
    /// The counter of an HOTP token, and the step of any other.
    Factor,
    Hash,
    Manufacturer,
    Model,
    Expires,
    Software,
    Name,
    FirstName,
    LastName,
    Email,
}

use Field::*;

impl Field {
    /// The name that `--column` takes.
    pub fn name(self) -> &'static str {
        match self {
            User => "user",
            Serial => "serial",
            Id => "id",
            Secret => "secret",
            Type => "type",
            Digits => "digits",
            Counter => "counter",
            Step => "step",
            Factor => "counter-or-step",
            Hash => "hash",
            Manufacturer => "manufacturer",
            Model => "model",
            Expires => "expires",
            Software => "software",
            Name => "name",
            FirstName => "first-name",
            LastName => "last-name",
            Email => "email",
        }
    }

    /// Whether it only describes a person or a device, and decides nothing.
    pub(super) fn is_label(self) -> bool {
        matches!(
            self,
            Manufacturer | Model | Name | FirstName | LastName | Email
        )
    }
}

impl FromStr for Field {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let all = [Purpose::Seeds, Purpose::Batch, Purpose::Owners];
        let mut fields = all.iter().flat_map(|purpose| purpose.fields());
        let found = fields.find(|field| field.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| {
            let [seeds, batch, owners] = all.map(Purpose::field_names);
            format!(
                "a seed list has {seeds}; a batch's roster has {batch}; an import's has {owners}"
            )
        })
    }
}

/// What a table is read for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// A list of tokens with their secrets.
    Seeds,
    /// Who is to get a key. A serial is a number.
    Batch,
    /// Who has which of a seed file's tokens. A serial is text.
    Owners,
}

impl Purpose {
    /// The fields that it uses.
    pub(super) fn fields(self) -> &'static [Field] {
        match self {
            Self::Seeds => &[
                Serial,
                Id,
                Secret,
                Type,
                Digits,
                Counter,
                Step,
                Factor,
                Hash,
                User,
                Manufacturer,
                Model,
                Expires,
            ],
            Self::Batch => &[User, Serial, Name, FirstName, LastName, Email],
            Self::Owners => &[User, Serial, Id, Counter, Software],
        }
    }

    pub(super) fn field_names(self) -> String {
        Vec::from_iter(self.fields().iter().map(|field| field.name())).join(", ")
    }
}

/// What the user says of one column.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// Its title or, if it has none of its own, its number from 1.
    pub title: String,
    /// What it holds; `None` to leave it out.
    pub field: Option<Field>,
}

impl FromStr for Choice {
    type Err = String;

    /// Reads `TITLE=FIELD`.
    fn from_str(text: &str) -> Result<Self, String> {
        let (title, field) = text
            .rsplit_once('=')
            .ok_or("write TITLE=FIELD, as in 'Tag=serial'")?;
        Ok(Self {
            title: title.into(),
            field: Some(field.parse()?),
        })
    }
}
