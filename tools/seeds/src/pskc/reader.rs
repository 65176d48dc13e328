//! Walks a container: its header, then its key packages.

use super::keyring::Keyring;
use super::package::Key;
use super::{PSKC, Quirk};
use crate::entry::Notices;
use crate::error::{Fault, Placed, Quoted};
use crate::hints::Hints;
use crate::xml::Node;
use crate::xml::{Step, Stream};
use crate::{Entry, Notice, ReadOptions};
use keyrig_files::Peeked;

pub(crate) struct PskcReader {
    stream: Stream,
    keyring: Keyring,
    started: bool,
    /// Whether the document is in RFC 6030's namespace, with nothing before its declaration.
    rfc: bool,
    /// The shared `KeyProperties` elements, which stay in the tree.
    shared: Vec<usize>,
    /// The package in hand, and its keys that are still to be read, last first.
    package: Option<usize>,
    keys: Vec<usize>,
    padded: bool,
}

impl PskcReader {
    /// Reads as far as the first key, so that the header is known.
    pub fn new(text: Peeked, options: &ReadOptions, notices: &mut Notices) -> Result<Self, Placed> {
        let head = text.head();
        let padded = !head.starts_with(b"<") && head.trim_ascii_start().starts_with(b"<?xml");
        let mut reader = Self {
            stream: Stream::new(text),
            keyring: Keyring::default(),
            started: false,
            rfc: false,
            shared: Vec::new(),
            package: None,
            keys: Vec::new(),
            padded,
        };
        reader.find_keys(options, notices)?;
        Ok(reader)
    }

    pub fn has_passphrase(&self) -> bool {
        self.keyring.has_passphrase()
    }

    pub fn hints(&self) -> Hints {
        self.stream.hints
    }

    pub fn next(
        &mut self,
        options: &ReadOptions,
        notices: &mut Notices,
    ) -> Result<Option<Entry>, Placed> {
        self.find_keys(options, notices)?;
        let (Some(package), Some(key)) = (self.package, self.keys.pop()) else {
            return Ok(None);
        };
        let tree = &self.stream.tree;
        let (package, node) = (tree.node(package), tree.node(key));
        let shared = self.shared.iter().map(|&at| tree.node(at));
        let mut entry = Key::read(package, node, shared, &mut self.keyring, options)?;
        let first = package.children().find(|&child| is_key(child));
        let quirks = [
            (Quirk::NotRfc, !self.rfc || !package.is("KeyPackage")),
            (Quirk::SecondKey, first.is_some_and(|first| first.at != key)),
            (Quirk::BlanksFirst, self.padded),
        ];
        entry.quirks.extend(
            quirks
                .into_iter()
                .filter_map(|(quirk, holds)| holds.then_some(quirk)),
        );
        entry.quirks.extend(&self.keyring.quirks);
        Ok(Some(entry))
    }

    /// Reads on until there is a key in hand, or the file ends.
    fn find_keys(&mut self, options: &ReadOptions, notices: &mut Notices) -> Result<(), Placed> {
        while self.keys.is_empty() {
            if let Some(package) = self.package.take() {
                self.stream.tree.truncate(package);
            }
            match self.stream.advance()? {
                Step::Root => self.root(notices)?,
                Step::Child(at) => self.child(at, notices)?,
                Step::Cut if options.recover => notices.push(Notice::CutShort(self.stream.line())),
                Step::Cut => return Err(Fault::Truncated.at(self.stream.line())),
                Step::End if self.started => break,
                Step::End => return Err(Fault::NotPskc("it has no root element".into()).into()),
            }
        }
        Ok(())
    }

    fn root(&mut self, notices: &mut Notices) -> Result<(), Placed> {
        let root = self.stream.tree.node(0);
        if !root.is("KeyContainer") && !root.is("SecretContainer") {
            let what = format!("the root element is {}", Quoted::new(root.name()));
            return Err(Fault::NotPskc(what).at(root.line()));
        }
        // The drafts with a SecretContainer numbered their versions differently.
        if let Some(version) = root.attribute("Version").map(str::trim)
            && root.is("KeyContainer")
            && !matches!(version, "1" | "1.0")
        {
            return Err(Fault::Version(Quoted::new(version)).at(root.line()));
        }
        // Yubico's tool appends a whole document to its log on each run.
        if std::mem::replace(&mut self.started, true) {
            notices.push(Notice::Appended(root.line()));
        }
        self.rfc = root.namespace() == PSKC;
        self.shared.clear();
        self.keyring.reset();
        Ok(())
    }

    fn child(&mut self, at: usize, notices: &mut Notices) -> Result<(), Placed> {
        let node = self.stream.tree.node(at);
        if node.is("KeyProperties") {
            self.shared.push(at);
            return Ok(());
        }
        if node.is("Extensions") {
            self.stream.hints.take_element(node);
        }
        self.package = Some(at);
        let is_package = node.is("KeyPackage") || node.is("Device");
        if is_package {
            self.keys.extend(
                node.children()
                    .filter(|&child| is_key(child))
                    .map(|key| key.at),
            );
            self.keys.reverse();
        } else if node.is("Signature") {
            notices.push(Notice::Signed);
        } else {
            self.keyring
                .header(node)
                .map_err(|fault| fault.at(node.line()))?;
        }
        let hides_key = |node: Node| node.find("Key").or(node.find("Secret")).is_some();
        let misplaced = match is_package {
            true => node
                .children()
                .find(|&child| !is_key(child) && hides_key(child)),
            false => Some(node).filter(|&node| is_key(node) || hides_key(node)),
        };
        match misplaced {
            Some(node) => Err(Fault::Misplaced(Quoted::new(node.name())).at(node.line())),
            None => Ok(()),
        }
    }
}

fn is_key(node: Node) -> bool {
    node.is("Key") || node.is("Secret")
}
