//! Scenario files: what they can say, and reading them.

mod cases;
mod check;
mod expect;
mod stage;
mod steps;

use std::collections::BTreeMap;
use std::path::Path;

use keyrig_token::{Advice, Class};
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

pub(crate) use self::expect::*;
pub(crate) use self::stage::*;
pub(crate) use self::steps::*;

/// One scenario: a realm, some steps, and what each must show.
#[derive(Clone, Debug)]
pub struct Scenario {
    name: String,
    origin: String,
    text: String,
    pub(crate) document: Document,
}

impl Scenario {
    /// Reads a file: one scenario, or one for each row of its table.
    pub fn read(path: &Path) -> Result<Vec<Self>, FormatError> {
        let text = keyrig_files::read_text(path, MAX_SIZE)?;
        Self::parse(&text, &path.display().to_string())
    }

    /// As [`Scenario::read`], from text that messages call `origin`.
    pub fn parse(text: &str, origin: &str) -> Result<Vec<Self>, FormatError> {
        let text = &text.replace("\r\n", "\n").replace('\r', "\n");
        let parse = || -> Result<Vec<Self>, Flaw> {
            let root = DeTable::parse(text)?;
            check::version(root.get_ref())?;
            let scenarios = cases::expand(root)?.into_iter().map(|(case, mut root)| {
                check::names(root.get_ref())?;
                check::tag_steps(root.get_mut())?;
                let document = Document::deserialize(toml::Deserializer::from(root))?;
                check::sense(&document)?;
                let name = case.map_or(document.name.clone(), |case| {
                    format!("{}-{case}", document.name)
                });
                Ok(Self {
                    name,
                    origin: origin.into(),
                    text: text.clone(),
                    document,
                })
            });
            scenarios.collect()
        };
        parse().map_err(|Flaw { at, cause, help }| FormatError::Invalid {
            origin: origin.into(),
            line: line(text, at),
            cause,
            help,
        })
    }

    /// The name, with that of its row if it comes from a table.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What it shows, in a sentence.
    pub fn about(&self) -> &str {
        &self.document.about
    }

    /// Its tags.
    pub fn tags(&self) -> &[String] {
        &self.document.tags
    }

    /// The behaviours and failures that it covers.
    pub fn covers(&self) -> &[String] {
        &self.document.covers
    }

    /// The failure that it reproduces, if it is a reproduction.
    pub fn cause(&self) -> Option<&str> {
        self.document.cause.as_deref()
    }

    /// The failure whose fix it applies, if it is a control.
    pub fn control_for(&self) -> Option<&str> {
        self.document.control_for.as_deref()
    }

    /// The file that it comes from.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The name that all rows of its table share.
    pub fn table(&self) -> &str {
        &self.document.name
    }

    pub(crate) fn line_of<T>(&self, part: &Spanned<T>) -> usize {
        line(&self.text, part.span().start)
    }
}

/// Why a scenario file was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(
    missing_docs,
    reason = "the messages say what each variant and field is"
)]
pub enum FormatError {
    #[error(transparent)]
    Read(#[from] keyrig_files::ReadError),
    #[error("{origin}, line {line}: {cause}")]
    Invalid {
        origin: String,
        line: usize,
        cause: String,
        help: String,
    },
}

impl Advice for FormatError {
    fn class(&self) -> Class {
        Class::Input
    }

    fn help(&self) -> Option<String> {
        match self {
            Self::Read(error) => error.help(),
            Self::Invalid { help, .. } => Some(help.clone()),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Document {
    #[serde(rename = "format")]
    _format: u32,
    name: String,
    #[serde(default)]
    about: String,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    covers: Vec<String>,
    cause: Option<String>,
    control_for: Option<String>,
    pub known: Option<Known>,
    #[serde(default)]
    pub lab: LabSpec,
    #[serde(default)]
    pub users: BTreeMap<String, UserSpec>,
    #[serde(default)]
    pub tokens: BTreeMap<String, TokenSpec>,
    #[serde(default)]
    pub proxies: BTreeMap<String, ProxySpec>,
    #[serde(default)]
    pub radius: BTreeMap<String, RadiusAccount>,
    #[serde(default)]
    pub services: BTreeMap<String, ServiceSpec>,
    pub steps: Vec<Spanned<Step>>,
}

/// Where upstream is known to fall short of what the scenario expects.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Known {
    pub versions: String,
    pub source: String,
}

/// A mistake at a byte of the text.
struct Flaw {
    at: usize,
    cause: String,
    help: String,
}

impl Flaw {
    fn new(at: usize, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self {
            at,
            cause: cause.into(),
            help: help.into(),
        }
    }

    fn unknown<'a>(
        at: usize,
        what: &str,
        word: &str,
        valid: impl IntoIterator<Item = &'a str> + Clone,
    ) -> Self {
        let all = valid.clone().into_iter().collect::<Vec<_>>().join(", ");
        let help = match nearest(word, valid) {
            Some(near) => format!("did you mean `{near}`?"),
            None if all.is_empty() => "the file defines none".into(),
            None => format!("use one of: {all}"),
        };
        Self::new(at, format!("unknown {what} `{word}`"), help)
    }
}

impl From<toml::de::Error> for Flaw {
    fn from(error: toml::de::Error) -> Self {
        let at = error.span().map_or(0, |span| span.start);
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        match (error.message().split(" `").next(), quoted.next()) {
            (Some("unknown field"), Some(word)) => Self::unknown(at, "key", word, quoted),
            (Some("unknown variant"), Some(word)) => Self::unknown(at, "word", word, quoted),
            _ => Self::new(
                at,
                error.message(),
                "docs/scenarios.md describes the format",
            ),
        }
    }
}

/// The most similar of `valid`, if any is similar.
pub(crate) fn nearest<'a>(word: &str, valid: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let scored = valid.into_iter().map(|valid| {
        (
            strsim::normalized_damerau_levenshtein(&word.to_lowercase(), &valid.to_lowercase()),
            valid,
        )
    });
    scored
        .filter(|(score, _)| *score >= 0.5)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, valid)| valid.into())
}

fn table_of<'a, 'i>(value: Option<&'a Spanned<DeValue<'i>>>) -> Option<&'a DeTable<'i>> {
    value?.get_ref().as_table()
}

fn line(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|&byte| byte == b'\n').count() + 1
}

const MAX_SIZE: u64 = 1 << 20;
