//! Turns XML into one small tree after another, within the limits.

use std::io::{self, BufRead, Read};

use quick_xml::errors::{IllFormedError, SyntaxError};
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Error, XmlVersion};
use zeroize::Zeroizing;

use super::MAX_FIELD;
use super::tree::Tree;
use crate::error::{Fault, Placed};
use crate::hints::Hints;
use keyrig_files::{Encoding, Peeked};

pub(crate) struct Stream {
    xml: quick_xml::Reader<Source>,
    event: Zeroizing<Vec<u8>>,
    pub tree: Tree,
    /// What the comments so far say of the tokens.
    pub hints: Hints,
}

/// How far [`Stream::advance`] got.
pub(crate) enum Step {
    /// A root element has started.
    Root,
    /// The child of the root at this index is complete.
    Child(usize),
    /// The document stops, or another starts, before the root is closed.
    Cut,
    End,
}

impl Stream {
    pub fn new(text: Peeked) -> Self {
        let mut xml = quick_xml::Reader::from_reader(Source {
            text,
            buffer: Zeroizing::new(vec![0; 32 * 1024]),
            at: 0,
            filled: 0,
            counted: 0,
            line: 1,
            refilled: 0,
        });
        xml.config_mut().expand_empty_elements = true;
        Self {
            xml,
            event: Zeroizing::new(Vec::with_capacity(MAX_FIELD)),
            tree: Tree::new(),
            hints: Hints::default(),
        }
    }

    pub fn line(&mut self) -> u64 {
        self.xml.get_mut().line()
    }

    pub fn advance(&mut self) -> Result<Step, Placed> {
        match self.step() {
            Ok(step) => Ok(step),
            Err(Fault::Truncated) if self.tree.depth() > 0 => {
                self.tree.truncate(0);
                Ok(Step::Cut)
            }
            Err(fault) => Err(fault.at(self.line())),
        }
    }

    fn step(&mut self) -> Result<Step, Fault> {
        let tree = &mut self.tree;
        loop {
            self.event.clear();
            let source = self.xml.get_mut();
            source.refilled = 0;
            if !tree.wants_text() {
                source.skip_blanks();
            }
            let event = match self.xml.read_event_into(&mut self.event) {
                Ok(event) => event,
                Err(error) => return Err(fault(error, self.xml.get_mut())),
            };
            match event {
                Event::Start(tag) => {
                    let root = tree.depth() == 0;
                    if root {
                        tree.truncate(0);
                    }
                    // Only packages and keys are ever named by their line.
                    let line = if tree.depth() < 3 {
                        self.xml.get_mut().line() - tag.matches('\n').count() as u64
                    } else {
                        0
                    };
                    start(tree, &tag, line)?;
                    if root {
                        return Ok(Step::Root);
                    }
                }
                Event::End(_) => {
                    if let (Some(at), 1) = (tree.end(), tree.depth()) {
                        return Ok(Step::Child(at));
                    }
                }
                // A byte order mark may lead each of several documents in one file.
                Event::Text(text)
                    if tree.depth() == 0 && !text.chars().all(keyrig_files::table::is_blank) =>
                {
                    return Err(Fault::Xml("there is text outside the root element".into()));
                }
                Event::Text(text) => tree.text(&text, true)?,
                Event::CData(text) => tree.text(&text, true)?,
                Event::GeneralRef(name) => reference(tree, &name)?,
                Event::Comment(text) => {
                    self.hints.take(&text);
                    tree.interrupt();
                }
                Event::PI(_) => tree.interrupt(),
                Event::DocType(_) => return Err(Fault::Doctype),
                Event::Decl(_) | Event::Eof if tree.depth() > 0 => return Err(Fault::Truncated),
                Event::Eof => return Ok(Step::End),
                Event::Decl(_) | Event::Empty(_) => {}
            }
        }
    }
}

fn start(tree: &mut Tree, tag: &BytesStart, line: u64) -> Result<(), Fault> {
    if tag.len() > MAX_FIELD + 1024 {
        return Err(Fault::FieldTooLong);
    }
    tree.start(tag.name().0, line)?;
    if tag.attributes_raw().is_empty() {
        return Ok(());
    }
    let malformed = || Fault::Xml("an attribute is malformed".into());
    for attribute in tag.attributes().with_checks(false) {
        let attribute = attribute.map_err(|_| malformed())?;
        let value = attribute.normalized_value(XmlVersion::Implicit1_0);
        tree.attribute(attribute.key.0, &value.map_err(|_| malformed())?)?;
    }
    Ok(())
}

fn reference(tree: &mut Tree, name: &BytesRef) -> Result<(), Fault> {
    match (name.resolve_char_ref(), resolve_predefined_entity(name)) {
        (Ok(Some(c)), _) => tree.text(c.encode_utf8(&mut [0; 4]), false),
        (_, Some(text)) => tree.text(text, false),
        _ => Err(Fault::Xml("an & starts no known reference".into())),
    }
}

/// The parser's own messages may quote the file, and so a secret.
fn fault(error: Error, source: &mut Source) -> Fault {
    if source.refilled > MAX_EVENT {
        return Fault::FieldTooLong;
    }
    let at_end = source.fill_buf().is_ok_and(<[u8]>::is_empty);
    let what = match error {
        Error::Io(error) => return Fault::Io(io::Error::new(error.kind(), error)),
        Error::Syntax(SyntaxError::UnclosedDoctype) => return Fault::Doctype,
        Error::Syntax(_)
        | Error::Encoding(_)
        | Error::IllFormed(IllFormedError::UnclosedReference)
            if at_end =>
        {
            return Fault::Truncated;
        }
        Error::Syntax(error) => error.to_string(),
        Error::Encoding(_) => "the text is not UTF-8, and no other encoding is declared".into(),
        Error::IllFormed(IllFormedError::UnclosedReference) => {
            "an & starts no known reference".into()
        }
        Error::IllFormed(
            IllFormedError::MismatchedEndTag { .. } | IllFormedError::UnmatchedEndTag(_),
        ) => "an end tag does not match its start tag".into(),
        _ => "the markup is malformed".into(),
    };
    Fault::Xml(what)
}

/// The legacy encoding that the XML declaration names.
pub(crate) fn declared_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let mut xml = quick_xml::Reader::from_reader(head.trim_ascii_start());
    let Event::Decl(declaration) = xml.read_event().ok()? else {
        return None;
    };
    let encoding = Encoding::for_label(declaration.encoding()?.ok()?.as_bytes())?;
    // A declaration that can be read byte by byte is not in UTF-16, whatever it says.
    encoding.is_ascii_compatible().then_some(encoding)
}

/// Whether the first element in `head` is called `name`.
pub(crate) fn has_root(head: &[u8], name: &str) -> bool {
    let mut xml = quick_xml::Reader::from_reader(head);
    loop {
        match xml.read_event() {
            Ok(Event::Start(tag) | Event::Empty(tag)) => {
                return tag.local_name().as_ref().eq_ignore_ascii_case(name);
            }
            Ok(Event::Eof) | Err(_) => return false,
            Ok(_) => {}
        }
    }
}

/// A buffer that counts lines, and stops the parser from gathering an endless event.
struct Source {
    text: Peeked,
    buffer: Zeroizing<Vec<u8>>,
    at: usize,
    filled: usize,
    /// How much of the buffer `line` accounts for.
    counted: usize,
    line: u64,
    /// Bytes fetched since the current event began.
    refilled: usize,
}

impl Source {
    fn line(&mut self) -> u64 {
        self.line += memchr::memchr_iter(b'\n', &self.buffer[self.counted..self.at]).count() as u64;
        self.counted = self.at;
        self.line
    }

    /// Spares the parser an event for the indentation between tags.
    fn skip_blanks(&mut self) {
        self.at = self.filled - self.buffer[self.at..self.filled].trim_ascii_start().len();
    }

    #[cold]
    fn refill(&mut self) -> io::Result<()> {
        if self.refilled > MAX_EVENT {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.line();
        self.filled = self.text.read(&mut self.buffer)?;
        self.refilled += self.filled;
        (self.at, self.counted) = (0, 0);
        Ok(())
    }
}

impl Read for Source {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Source {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.at == self.filled {
            self.refill()?;
        }
        Ok(&self.buffer[self.at..self.filled])
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        self.at += count;
    }
}

/// A field, and the part of a buffer that may follow it.
const MAX_EVENT: usize = 2 * MAX_FIELD;
