//! Reads a seed file of any format.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use keyrig_token::{Kind, Secret, Suite};

use crate::entry::Notices;
use crate::error::{Fault, Placed};
use crate::pskc::{PskcReader, declared_encoding};
use crate::rows::RowReader;
use crate::{Entry, Format, Notice, ReadError, ReadOptions};
use keyrig_files::{Peeked, decoded};

/// The tokens of a seed file, one at a time and in constant memory. An error ends them.
///
/// A fault may lie at the very end, so act on no token until the last has been read.
pub struct Reader {
    path: PathBuf,
    options: ReadOptions,
    source: Source,
    notices: Notices,
    any: bool,
    done: bool,
}

enum Source {
    Pskc(Box<PskcReader>),
    Rows(Box<RowReader>),
}

impl Reader {
    /// Opens the file at `path` and finds its format.
    pub fn open(path: impl AsRef<Path>, options: ReadOptions) -> Result<Self, ReadError> {
        let path = path.as_ref();
        let file = File::open(path).map_err(|error| ReadError::new(path, Fault::Io(error)))?;
        Self::new(path, file, options)
    }

    /// Reads `source`, which messages call `name`.
    pub fn new(
        name: impl Into<PathBuf>,
        source: impl Read + Send + 'static,
        options: ReadOptions,
    ) -> Result<Self, ReadError> {
        let path = name.into();
        let mut notices = Notices::default();
        let source = Peeked::new(source)
            .and_then(|raw| {
                let encoding = declared_encoding(raw.head());
                Peeked::new(decoded(raw, encoding))
            })
            .map_err(|error| Fault::Io(error).into())
            .and_then(|text| Source::new(&path, text, &options, &mut notices))
            .map_err(|placed| ReadError::new(&path, placed))?;
        Ok(Self {
            path,
            options,
            source,
            notices,
            any: false,
            done: false,
        })
    }

    /// The format, as stated or detected.
    pub fn format(&self) -> Format {
        match &self.source {
            Source::Pskc(_) => Format::Pskc,
            Source::Rows(rows) => rows.format,
        }
    }

    /// Whether the file is encrypted with a passphrase, and none has been given.
    pub fn needs_passphrase(&self) -> bool {
        self.options.passphrase.is_none()
            && matches!(&self.source, Source::Pskc(pskc) if pskc.has_passphrase())
    }

    /// Gives the passphrase, before the first token is read.
    pub fn set_passphrase(&mut self, passphrase: Secret) {
        self.options.passphrase = Some(passphrase);
    }

    /// What to tell the user about the file as a whole. Complete once the last token is read.
    pub fn notices(&self) -> &[Notice] {
        &self.notices.0
    }

    /// Fills in what the user has stated and the file has not.
    fn complete(&self, mut entry: Entry) -> Entry {
        let token = &mut entry.token;
        if !matches!(token.kind, Kind::Other { .. }) {
            token.digits = token.digits.or(self.options.digits);
            if let (Some(hash), Suite::Unstated | Suite::Unknown(_)) =
                (self.options.hash, &token.suite)
            {
                token.suite = Suite::Known(hash);
                if hash != keyrig_token::Hash::Sha1 && self.format() == Format::Pskc {
                    entry.quirks.push(crate::pskc::Quirk::SuiteSpelling);
                }
            }
        }
        entry.review();
        entry
    }
}

impl Iterator for Reader {
    type Item = Result<Entry, ReadError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.done {
            return None;
        }
        let next = match &mut self.source {
            Source::Pskc(pskc) => pskc.next(&self.options, &mut self.notices),
            Source::Rows(rows) => rows.next(&self.options, &mut self.notices),
        };
        self.done = !matches!(next, Ok(Some(_)));
        match next {
            Ok(Some(entry)) => {
                self.any = true;
                Some(Ok(self.complete(entry)))
            }
            Ok(None) => {
                if !self.any {
                    self.notices.push(Notice::Empty);
                }
                None
            }
            Err(placed) => Some(Err(ReadError::new(&self.path, placed))),
        }
    }
}

impl Source {
    fn new(
        path: &Path,
        text: Peeked,
        options: &ReadOptions,
        notices: &mut Notices,
    ) -> Result<Self, Placed> {
        let xml = text.head().trim_ascii_start().starts_with(b"<");
        match options.format {
            _ if text.head().is_empty() => Err(Fault::Empty.into()),
            Some(Format::Pskc) if !xml => Err(Fault::NotPskc("the file is not XML".into()).at(1)),
            Some(Format::Pskc) | None if xml => Ok(Self::Pskc(Box::new(PskcReader::new(
                text, options, notices,
            )?))),
            _ => Ok(Self::Rows(Box::new(RowReader::new(path, text, options)?))),
        }
    }
}
