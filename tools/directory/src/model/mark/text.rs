//! A mark as values of `description`.
//!
//! The server indexes each three letters of a description, and in a large realm that is most of
//! what a write costs. So format 2 says the usual things in a few words, under `is`, and spells
//! out the rest as format 1 does. An unfinished handover is the finished mark and a flag beside it,
//! so that the last write has only the flag to remove.

use data_encoding::HEXLOWER;
use serde::de::{IntoDeserializer, value};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Holder, Mark, State, Undo};
use crate::model::access::Release;
use crate::model::history::{KeyState, Reason, Stamp};

#[derive(Serialize, Deserialize)]
struct Stored {
    format: u64,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    is: String,
    #[serde(flatten)]
    rest: Mark,
}

impl Mark {
    /// What the text of every revoked mark contains, in any format.
    pub const SIGN_OF_REVOCATION: &str = "\"revoked";

    /// The text of a mark that has this print contains one of these.
    pub fn signs_of_print(print: &str) -> [String; 2] {
        [format!("#{print}"), format!("\"print\":\"{print}\"")]
    }

    pub fn is_mark(description: &str) -> bool {
        let rest = description.strip_prefix(PREFIX);
        rest.is_some_and(|rest| rest.starts_with('{'))
    }

    /// The mark in `text`, if it is a whole one, where the entry has the values `all`. The error
    /// is a later format's number.
    pub fn parse(text: &str, all: &[String]) -> Result<Option<Self>, u64> {
        let json = text.strip_prefix(PREFIX).unwrap_or_default();
        let value: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
        let stored = match value["format"].as_u64() {
            Some(1..=FORMAT) => serde_json::from_value::<Stored>(value).ok(),
            Some(later) if later > FORMAT => return Err(later),
            _ => None,
        };
        let mut mark = stored.and_then(|stored| stored.rest.with_words(&stored.is));
        if let Some(mark) = &mut mark
            && let Some(State::Activated(undo)) = &mark.state
            && all.len() > 1
            && all.contains(&flag_of(text))
        {
            mark.state = Some(State::Activating(undo.clone()));
        }
        Ok(mark)
    }

    /// The values to store; none if there is nothing to remember.
    pub fn texts(&self) -> Vec<String> {
        if *self == Self::default() {
            return Vec::new();
        }
        let mut rest = self.clone();
        if let Some(State::Activating(undo)) = &self.state {
            rest.state = Some(State::Activated(undo.clone()));
        }
        let begun = rest.state != self.state;
        let stored = Stored {
            format: FORMAT,
            is: rest.take_words(),
            rest,
        };
        let json = serde_json::to_string(&stored).expect("a mark has only texts as keys");
        let text = format!("{PREFIX}{json}");
        let flag = begun.then(|| flag_of(&text));
        [text].into_iter().chain(flag).collect()
    }

    /// The flag of an unfinished handover, if the values `new` are `old` without just that.
    pub fn flag_between(old: &[String], new: &[String]) -> Option<String> {
        let ([_, _], [text]) = (old, new) else {
            return None;
        };
        Some(flag_of(text)).filter(|flag| old.contains(text) && old.contains(flag))
    }

    /// Moves into words all that they can say.
    fn take_words(&mut self) -> String {
        let is_plain = |text: &str| !text.contains([' ', '/']);
        let mut states = named_states().into_iter();
        let state = states.find(|(_, state)| self.state.as_ref() == Some(state));
        let standing = self.usual_standing();
        self.state.take_if(|_| state.is_some());
        let holder = (self.holder).take_if(|holder| is_plain(&holder.name) && is_plain(&holder.id));
        let print = self.print.take_if(|print| is_plain(print));
        let last = (self.last).take_if(|stamp| is_plain(&stamp.1) && stamp.2 == standing);
        let words = [
            state.map(|(name, _)| name.into()),
            holder.map(|Holder { name, id }| format!("={name}/{id}")),
            print.map(|print| format!("#{print}")),
            last.map(|Stamp(second, operator, _, why)| format!("@{second}/{operator}/{why}")),
        ];
        Vec::from_iter(words.into_iter().flatten()).join(" ")
    }

    fn with_words(mut self, words: &str) -> Option<Self> {
        for word in words.split_terminator(' ') {
            let (sign, rest) = word.split_at_checked(1)?;
            match (sign, &Vec::from_iter(rest.split('/'))[..]) {
                ("=", &[name, id]) => {
                    let (name, id) = (name.into(), id.into());
                    self.holder = Some(Holder { name, id });
                }
                ("#", &[print]) => self.print = Some(print.into()),
                ("@", &[second, operator, why]) => {
                    let why: Result<_, value::Error> = Reason::deserialize(why.into_deserializer());
                    let (second, standing) = (second.parse().ok()?, self.usual_standing());
                    self.last = Some(Stamp(second, operator.into(), standing, why.ok()?));
                }
                _ => {
                    let mut states = named_states().into_iter();
                    self.state = Some(states.find(|(name, _)| *name == word)?.1);
                }
            }
        }
        Some(self)
    }

    /// The key's state that a stamp in words leaves unsaid.
    fn usual_standing(&self) -> KeyState {
        match self.state {
            Some(State::Inactive) => KeyState::AwaitingHandover,
            Some(State::Revoked) => KeyState::Revoked,
            _ => KeyState::Active,
        }
    }
}

/// `activated` is the first handover to a user who had the password alone, and no auth types.
fn named_states() -> [(&'static str, State); 4] {
    let first = Undo {
        number: 1,
        types: Vec::new(),
        password: true,
        disabled: Vec::new(),
        radius: None,
        binds: Some(vec![Release::V4_12, Release::V4_13]),
        active: false,
        declined: false,
    };
    [
        ("inactive", State::Inactive),
        ("activated", State::Activated(first)),
        ("revoked", State::Revoked),
        ("guard", State::Guard),
    ]
}

/// It names its mark, as a merge may leave another replica's beside it.
fn flag_of(text: &str) -> String {
    let hash = HEXLOWER.encode(&Sha256::digest(text)[..4]);
    format!("{PREFIX}{{\"begun\":\"{hash}\"}}")
}

const PREFIX: &str = "keyrig:";
const FORMAT: u64 = 2;

#[cfg(test)]
mod tests {
    use proptest::option;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    const FORMAT_1: &str = include_str!("../../../samples/marks-format-1.txt");
    const FORMAT_2: &str = include_str!("../../../samples/marks-format-2.txt");

    fn read(texts: &[String]) -> Mark {
        let mut marks = texts.iter().filter_map(|t| Mark::parse(t, texts).unwrap());
        let mark = marks.next().unwrap();
        assert_eq!(marks.next(), None);
        mark
    }

    fn values(line: &str) -> Vec<String> {
        line.split('\t').map(String::from).collect()
    }

    #[test]
    fn format_1_is_read_whole() {
        assert_eq!(FORMAT_1.lines().count(), 11);
        for line in FORMAT_1.lines() {
            let fields = serde_json::to_string(&read(&values(line))).unwrap();
            assert_eq!(fields.replacen('{', r#"keyrig:{"format":1,"#, 1), line);
        }
    }

    #[test]
    fn format_2_says_what_format_1_did() {
        assert_eq!(FORMAT_1.lines().count(), FORMAT_2.lines().count());
        for (old, new) in FORMAT_1.lines().zip(FORMAT_2.lines()) {
            let (mark, new) = (read(&values(old)), values(new));
            assert_eq!(mark.texts(), new);
            assert_eq!(read(&new), mark);
            for text in [old, &new[0]] {
                let is_revoked = mark.state == Some(State::Revoked);
                assert_eq!(text.contains(Mark::SIGN_OF_REVOCATION), is_revoked);
                let signs = Mark::signs_of_print("fa9ce65f");
                assert_eq!(signs.iter().any(|s| text.contains(s)), mark.print.is_some());
            }
        }
    }

    #[test]
    fn a_flag_counts_for_its_own_mark_alone() {
        let (_, State::Activated(undo)) = &named_states()[1] else {
            panic!("the second state is a handover");
        };
        let begun = Mark::of(State::Activating(undo.clone())).texts();
        let done = Mark::of(State::Activated(undo.clone()));
        let other = Mark {
            ldap: true,
            ..done.clone()
        };
        assert_eq!(read(&[begun[1].clone(), other.texts().remove(0)]), other);
        assert_eq!(Mark::flag_between(&begun, &other.texts()), None);
        let flag = Mark::flag_between(&begun, &done.texts());
        assert_eq!(flag.as_ref(), Some(&begun[1]));
    }

    #[test]
    fn a_later_format_is_named_and_a_damaged_mark_is_none() {
        let parse = |text| Mark::parse(text, &[]);
        assert_eq!(parse(r#"keyrig:{"format":3,"state":7}"#), Err(3));
        assert_eq!(parse("keyrig:{"), Ok(None));
        for words in ["active", "=ann", "@x/desk/lost", "@1/desk/why", "é", " "] {
            let text = format!(r#"keyrig:{{"format":2,"is":"{words}"}}"#);
            assert_eq!(Mark::parse(&text, &[]), Ok(None), "{words}");
        }
    }

    fn any_mark() -> impl Strategy<Value = Mark> {
        let text = || "[a/ =#@\"é\\\\]{0,3}";
        let samples = Vec::from_iter(FORMAT_1.lines().map(|line| read(&values(line))));
        let standings = vec![KeyState::Active, KeyState::Disabled, KeyState::Revoked];
        let holder = (text(), text()).prop_map(|(name, id)| Holder { name, id });
        let stamp = (any::<i64>(), text(), select(standings))
            .prop_map(|(second, by, state)| Stamp(second, by, state, Reason::NotRecorded));
        let parts = (option::of(holder), option::of(text()), option::of(stamp));
        (select(samples), parts).prop_map(|(sample, (holder, print, last))| Mark {
            holder,
            print,
            last,
            ..sample
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn any_mark_is_read_as_it_was_written(mark in any_mark()) {
            let texts = mark.texts();
            prop_assert!(texts.iter().all(|text| Mark::is_mark(text)));
            prop_assert_eq!(read(&texts), mark);
        }
    }
}
