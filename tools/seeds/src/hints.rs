//! What free text says of tokens: a title, a comment, a name, or a vendor's extension.

use keyrig_files::table::{Row, hash_name, heading, seconds, terms};
use keyrig_token::{Hash, Kind, Suite};

use crate::error::Fault;
use crate::xml::Node;
use crate::{Entry, Warning};

/// The ways in which some text departs from the standards' defaults.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Hints {
    hash: Option<&'static str>,
    digits: Option<&'static str>,
    step: Option<&'static str>,
    totp: bool,
}

/// For each of [`FLAGS`], whether a token has got the default with no warning.
#[derive(Default)]
pub(crate) struct Defaulted([bool; 4]);

const FLAGS: [&str; 4] = ["hash", "digits", "step", "type"];

impl Hints {
    pub fn take_from(&mut self, row: &Row) {
        self.take(&Vec::from_iter(row.cells().map(|(_, cell)| cell)).join(" "));
    }

    pub fn take(&mut self, text: &str) {
        let bare = heading(text);
        let has = |signs: &[&str]| signs.iter().any(|sign| bare.contains(sign));
        // `Sasha 2` names no hash, and `1060 spare` no step.
        let pair = |holds: fn(&str, &str) -> bool| {
            terms(text).windows(2).any(|two| holds(&two[0], &two[1]))
        };
        if has(&["sha224", "sha256", "sha384", "sha512"])
            || has(&["sha2"]) && pair(|one, two| matches!(one, "sha" | "hmacsha") && two == "2")
        {
            self.hash = Some("a SHA-2 hash");
        }
        if has(&["8digit", "digits8", "length8"]) {
            self.digits = Some("8 digits");
        }
        if has(&["step60", "interval60", "period60"])
            || has(&["60s"])
                && pair(|one, two| one == "60" && (two == "s" || two.starts_with("sec")))
        {
            self.step = Some("a step of 60 s");
        }
        self.totp |= has(&["totp", "timebased"]);
    }

    /// Takes what an element and all within it say, by their names and their values.
    pub fn take_element(&mut self, node: Node) {
        let mut text = node.name().to_owned();
        for (name, value) in node.attributes() {
            if !name.starts_with("xmlns") && !name.starts_with("xsi:") {
                self.take_setting(name, value);
                text.extend([" ", value]);
            }
        }
        let value = node.child("PlainValue").unwrap_or(node).text();
        self.take_setting(node.name(), value);
        text.extend([" ", value]);
        self.take(&text);
        node.children().for_each(|child| self.take_element(child));
    }

    /// Adds what `other` says.
    pub fn join(&mut self, other: Self) {
        self.hash = self.hash.or(other.hash);
        self.digits = self.digits.or(other.digits);
        self.step = self.step.or(other.step);
        self.totp |= other.totp;
    }

    /// Warns of what the hints and the token's names suggest, and the token does not state.
    pub fn review(entry: &mut Entry, defaulted: &mut Defaulted) {
        let (mut hints, token) = (entry.hints, &entry.token);
        for name in [&token.model, &token.description].into_iter().flatten() {
            hints.take(name);
        }
        let open = [
            token.suite == Suite::Unstated,
            token.digits.is_none(),
            matches!(token.kind, Kind::Totp { period: None, .. }),
            matches!(token.kind, Kind::Hotp { .. }) && !entry.type_is_stated,
        ];
        for (at, said) in hints.said().into_iter().enumerate() {
            match said {
                Some(what) if open[at] => entry.warnings.push(Warning::Suggested {
                    flag: FLAGS[at],
                    what,
                }),
                _ => defaulted.0[at] |= open[at],
            }
        }
    }

    /// Refuses a file whose hints came too late for a token that they may speak of.
    pub fn review_end(self, defaulted: &Defaulted) -> Result<(), Fault> {
        let mut all = self.said().into_iter().zip(FLAGS).zip(defaulted.0);
        let late = all.find_map(|((what, flag), open)| Some((flag, what.filter(|_| open)?)));
        late.map_or(Ok(()), |(flag, what)| Err(Fault::LateHint { flag, what }))
    }

    fn said(self) -> [Option<&'static str>; 4] {
        let totp = (self.totp || self.step.is_some()).then_some("TOTP");
        [self.hash, self.digits, self.step, totp]
    }

    fn take_setting(&mut self, name: &str, value: &str) {
        let name = heading(name);
        let has = |signs: &[&str]| signs.iter().any(|sign| name.contains(sign));
        let other_than = |usual| seconds(value).parse::<u64>().is_ok_and(|own| own != usual);
        let period = matches!(&*name, "period" | "timeperiod" | "totpperiod");
        if (period || has(&["step", "interval"])) && other_than(30) {
            self.step = Some("a step other than 30 s");
        }
        if (has(&["digit", "otplen", "codelen", "responselen"]) || name == "length")
            && !has(&["check", "pin"])
            && other_than(6)
        {
            self.digits = Some("other than 6 digits");
        }
        if has(&["hash", "hmac", "algo", "suite"])
            && hash_name(value).is_some_and(|hash| hash != Hash::Sha1)
        {
            self.hash = Some("a SHA-2 hash");
        }
    }
}
