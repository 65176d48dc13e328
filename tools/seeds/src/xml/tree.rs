//! The root element and one child of it at a time, in buffers that are used again.

use std::ops::Range;

use zeroize::Zeroizing;

use super::{MAX_ATTRIBUTES, MAX_DEPTH, MAX_FIELD, MAX_PACKAGE};
use crate::error::Fault;

/// Elements in document order. The first is the root.
pub(crate) struct Tree {
    elements: Vec<Element>,
    attributes: Vec<(Range<usize>, Range<usize>)>,
    /// Every name, value and text, end to end.
    text: Zeroizing<String>,
    open: Vec<usize>,
}

struct Element {
    name: Range<usize>,
    /// Where the name starts without its prefix.
    local: usize,
    attributes: Range<usize>,
    text: Range<usize>,
    parent: usize,
    /// The index after its last descendant.
    end: usize,
    line: u64,
    /// The [`sign`] of each child. Most look-ups are for what is not there, and end here.
    children: u64,
    padded: bool,
    interrupted: bool,
}

impl Tree {
    pub fn new() -> Self {
        Self {
            elements: Vec::new(),
            attributes: Vec::new(),
            text: Zeroizing::new(String::with_capacity(MAX_FIELD)),
            open: Vec::new(),
        }
    }

    pub fn depth(&self) -> usize {
        self.open.len()
    }

    #[inline]
    pub fn node(&self, at: usize) -> Node<'_> {
        Node { tree: self, at }
    }

    /// Forgets the element `at` and all that follow it.
    pub fn truncate(&mut self, at: usize) {
        if let Some(first) = self.elements.get(at) {
            self.text.truncate(first.name.start);
            self.attributes.truncate(first.attributes.start);
            self.elements.truncate(at);
            self.open.retain(|&open| open < at);
        }
    }

    pub fn start(&mut self, name: &str, line: u64) -> Result<(), Fault> {
        if self.open.len() == MAX_DEPTH {
            return Err(Fault::TooDeep);
        }
        if self.text.len() + self.elements.len() * 16 > MAX_PACKAGE {
            return Err(Fault::PackageTooLarge);
        }
        let prefix = name
            .bytes()
            .position(|byte| byte == b':')
            .map_or(0, |at| at + 1);
        if let Some(&parent) = self.open.last() {
            self.elements[parent].children |= sign(&name[prefix..]);
        }
        let name = self.store(name);
        let at = self.elements.len();
        self.elements.push(Element {
            local: name.start + prefix,
            text: name.end..name.end,
            name,
            attributes: self.attributes.len()..self.attributes.len(),
            parent: self.open.last().copied().unwrap_or(0),
            end: at + 1,
            line,
            children: 0,
            padded: false,
            interrupted: false,
        });
        self.open.push(at);
        Ok(())
    }

    /// Adds an attribute to the element that has just started.
    pub fn attribute(&mut self, name: &str, value: &str) -> Result<(), Fault> {
        let at = self.elements.len() - 1;
        if self.node(at).attributes().any(|(other, _)| other == name) {
            return Err(Fault::Xml("an attribute is given twice".into()));
        }
        let attribute = (self.store(name), self.store(value));
        self.attributes.push(attribute);
        let element = &mut self.elements[at];
        element.attributes.end += 1;
        element.text = self.text.len()..self.text.len();
        if element.attributes.len() > MAX_ATTRIBUTES {
            return Err(Fault::TooManyAttributes);
        }
        Ok(())
    }

    /// Adds text to the open element, unless it has children. Outer blanks are dropped where they
    /// are `literal`, and kept where they were written as references.
    pub fn text(&mut self, text: &str, literal: bool) -> Result<(), Fault> {
        let (true, Some(element)) = (self.wants_text(), self.elements.last_mut()) else {
            return Ok(());
        };
        let kept = match literal && element.text.is_empty() {
            true => text.trim_ascii_start(),
            false => text,
        };
        let solid = if literal { kept.trim_ascii_end() } else { kept };
        if !solid.is_empty() {
            element.text.end = self.text.len() + solid.len();
        }
        element.padded |= solid.len() < text.len();
        self.text.push_str(kept);
        if self.text.len() - element.text.start > MAX_FIELD {
            return Err(Fault::FieldTooLong);
        }
        Ok(())
    }

    /// Whether [`Tree::text`] would keep what comes next.
    pub fn wants_text(&self) -> bool {
        self.open
            .last()
            .is_some_and(|&at| at > 0 && at + 1 == self.elements.len())
    }

    /// Notes a comment within the open element's text.
    pub fn interrupt(&mut self) {
        if let (true, Some(element)) = (self.wants_text(), self.elements.last_mut()) {
            element.interrupted = true;
        }
    }

    /// Closes the open element, and returns its index.
    pub fn end(&mut self) -> Option<usize> {
        let at = self.open.pop()?;
        self.elements[at].end = self.elements.len();
        Some(at)
    }

    fn store(&mut self, text: &str) -> Range<usize> {
        self.text.push_str(text);
        self.text.len() - text.len()..self.text.len()
    }
}

/// An element. Names match without their namespace and in any case, as dialects differ in both.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    tree: &'a Tree,
    pub at: usize,
}

impl<'a> Node<'a> {
    pub fn name(self) -> &'a str {
        let element = self.element();
        &self.tree.text[element.local..element.name.end]
    }

    #[inline]
    pub fn is(self, name: &str) -> bool {
        let element = self.element();
        element.name.end - element.local == name.len() && {
            let own = &self.tree.text.as_bytes()[element.local..element.name.end];
            own == name.as_bytes() || own.eq_ignore_ascii_case(name.as_bytes())
        }
    }

    pub fn line(self) -> u64 {
        self.element().line
    }

    /// The text of an element that has no children.
    #[inline]
    pub fn text(self) -> &'a str {
        match self.element().end == self.at + 1 {
            true => &self.tree.text[self.element().text.clone()],
            false => "",
        }
    }

    /// Whether the text had blanks around it.
    pub fn padded(self) -> bool {
        self.element().padded
    }

    /// Whether the text had a comment in it.
    pub fn interrupted(self) -> bool {
        self.element().interrupted
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let (_, value) = self
            .attributes()
            .find(|(own, _)| own.eq_ignore_ascii_case(name))?;
        Some(value).filter(|value| !value.is_empty())
    }

    /// The name of an attribute that is none of `known`, and declares no namespace.
    pub fn other_attribute(self, known: &[&str]) -> Option<&'a str> {
        let mut names = self.attributes().map(|(name, _)| name);
        names.find(|name| {
            !known.iter().any(|own| own.eq_ignore_ascii_case(name))
                && !name.starts_with("xmlns")
                && !name.starts_with("xsi:")
        })
    }

    #[inline]
    pub fn children(self) -> impl Iterator<Item = Self> {
        let (tree, end) = (self.tree, self.element().end);
        let mut next = self.at + 1;
        std::iter::from_fn(move || {
            let child = (next < end).then(|| tree.node(next))?;
            next = child.element().end;
            Some(child)
        })
    }

    /// False if it is certain that no child is called `name`.
    #[inline]
    pub fn may_have(self, name: &str) -> bool {
        self.element().children & sign(name) != 0
    }

    #[inline]
    pub fn child(self, name: &str) -> Option<Self> {
        match self.may_have(name) {
            true => self.children().find(|child| child.is(name)),
            false => None,
        }
    }

    /// The first element called `name` at any depth below this one.
    pub fn find(self, name: &str) -> Option<Self> {
        (self.at + 1..self.element().end)
            .map(|at| self.tree.node(at))
            .find(|node| node.is(name))
    }

    /// The namespace; empty for none.
    pub fn namespace(self) -> &'a str {
        let element = self.element();
        let prefix = self.tree.text[element.name.start..element.local].trim_end_matches(':');
        let declares = |name: &str| {
            name.strip_prefix("xmlns")
                .is_some_and(|rest| rest.trim_start_matches(':') == prefix)
        };
        let mut scope = self;
        loop {
            match scope.attributes().find(|(name, _)| declares(name)) {
                Some((_, uri)) => return uri,
                None if scope.at == 0 => return "",
                None => scope = self.tree.node(scope.element().parent),
            }
        }
    }

    pub fn attributes(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        let text = self.tree.text.as_str();
        let attributes = &self.tree.attributes[self.element().attributes.clone()];
        attributes
            .iter()
            .map(|(name, value)| (&text[name.clone()], &text[value.clone()]))
    }

    #[inline]
    fn element(self) -> &'a Element {
        &self.tree.elements[self.at]
    }
}

/// One bit that depends on a name's length and its ends, in either case.
#[inline]
fn sign(name: &str) -> u64 {
    let end = |byte: Option<&u8>| usize::from(byte.unwrap_or(&0) | 0x20);
    let bytes = name.as_bytes();
    1 << ((bytes.len() * 7 + end(bytes.first()) + end(bytes.last()) * 3) % 64)
}
