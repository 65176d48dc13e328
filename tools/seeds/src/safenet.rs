//! The XML of SafeNet and Aladdin: `Tokens`, each `Token` with a hex seed and a counter.

use keyrig_files::Peeked;
use keyrig_token::{Kind, Token};

use crate::encoding::number;
use crate::entry::Notices;
use crate::error::{Fault, Placed, Quoted};
use crate::hints::Hints;
use crate::xml::{Node, Step, Stream};
use crate::{Entry, Notice, ReadOptions, SecretEncoding, TokenType, Warning};

pub(crate) struct SafeNetReader {
    stream: Stream,
    /// The tokens of the device in hand, last first.
    entries: Vec<Entry>,
}

impl SafeNetReader {
    pub fn new(text: Peeked) -> Self {
        Self {
            stream: Stream::new(text),
            entries: Vec::new(),
        }
    }

    pub fn hints(&self) -> Hints {
        self.stream.hints
    }

    pub fn next(
        &mut self,
        options: &ReadOptions,
        notices: &mut Notices,
    ) -> Result<Option<Entry>, Placed> {
        while self.entries.is_empty() {
            match self.stream.advance()? {
                Step::Root if self.stream.tree.node(0).is("Tokens") => {}
                Step::Root => return Err(Fault::Unrecognised.at(self.stream.line())),
                Step::Child(at) => {
                    let node = self.stream.tree.node(at);
                    self.entries = device(node, options)
                        .map_err(|fault| fault.at(node.line()).of(node.attribute("serial")))?;
                    self.entries.reverse();
                    self.stream.tree.truncate(at);
                }
                Step::Cut if options.recover => notices.push(Notice::CutShort(self.stream.line())),
                Step::Cut => return Err(Fault::Truncated.at(self.stream.line())),
                Step::End => break,
            }
        }
        Ok(self.entries.pop())
    }
}

/// A token for each of the device's applications.
fn device(node: Node, options: &ReadOptions) -> Result<Vec<Entry>, Fault> {
    if !node.is("Token") {
        return match node.find("Seed") {
            Some(_) => Err(Fault::Misplaced(Quoted::new(node.name()))),
            None => Ok(Vec::new()),
        };
    }
    let lists = node.children().filter(|child| child.is("Applications"));
    let applications = lists.flat_map(Node::children);
    let entries: Vec<_> = applications
        .map(|own| application(node, own, options))
        .collect::<Result<_, _>>()?;
    match entries.is_empty() {
        true => Err(Fault::Missing("the Application with the Seed")),
        false => Ok(entries),
    }
}

fn application(device: Node, node: Node, options: &ReadOptions) -> Result<Entry, Fault> {
    let text = |holder: Node<'_>, name| {
        holder
            .child(name)
            .map(|node| node.text().to_owned())
            .filter(|text| !text.is_empty())
    };
    let factor = number(
        "MovingFactor",
        node.child("MovingFactor").map_or("", Node::text),
    )?;
    let mut token = Token::new(match options.kind {
        Some(TokenType::Totp) => Kind::Totp {
            period: None,
            clock_offset: None,
        },
        _ => Kind::Hotp { counter: factor },
    });
    token.other_counter = factor.filter(|_| options.kind == Some(TokenType::Totp));
    let encoding = options.secret_encoding.unwrap_or(SecretEncoding::Hex);
    token.secret = Some(encoding.secret(node.child("Seed").map_or("", Node::text))?);
    let serial = device
        .attribute("serial")
        .ok_or(Fault::Missing("the serial"))?;
    token.serial = Some(serial.trim().into());
    token.model = text(device, "ProductName").or_else(|| text(device, "Model"));

    let mut entry = Entry::new(token, device.line());
    entry.type_is_stated = false;
    // A count of 30-second steps since 1970 is about this high, and no button is pressed so often.
    if factor.is_none_or(|factor| factor > 10_000_000) {
        entry.warnings.push(Warning::MaybeTotp);
    }
    entry.expect(
        device,
        &[
            "CaseModel",
            "Model",
            "ProductionDate",
            "ProductName",
            "Applications",
        ],
    );
    entry.expect(node, &["Seed", "MovingFactor"]);
    Ok(entry)
}
