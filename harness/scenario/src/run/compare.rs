//! Holds what a step showed against what it was to show.

use std::collections::{BTreeMap, BTreeSet};

use keyrig_events::{Fact, Timeline};
use keyrig_harness::{Entry, Refusal};
use serde::Serialize;

use crate::format::{Authtok, Count, Expect, Values, Verdict};

/// All that is known of one step.
#[derive(Default)]
pub struct Seen {
    /// One for each login; `None` where it was accepted.
    pub refusals: Vec<Option<Refusal>>,
    /// The users whose binds count.
    pub users: BTreeSet<String>,
    pub timeline: Timeline,
    pub said: String,
    pub logs: BTreeMap<String, String>,
    pub prompts: Vec<String>,
    pub ticket: bool,
    pub indicators: Option<Vec<String>>,
    pub authtok: Option<Authtok>,
    pub counter_moved: Option<i64>,
    pub entry: Option<Entry>,
}

/// One thing that was checked.
pub struct Check {
    pub name: String,
    pub expected: String,
    pub seen: String,
    pub holds: bool,
}

impl Check {
    /// Marks a check as one of the known symptom, to stand beside those of the right behaviour.
    pub fn of_symptom(self) -> Self {
        Self {
            name: format!("known.{}", self.name),
            ..self
        }
    }
}

impl Seen {
    pub fn against(&self, expect: &Expect) -> Vec<Check> {
        let mut checks = Checks(Vec::new());
        let accepted = self
            .refusals
            .iter()
            .filter(|refusal| refusal.is_none())
            .count();
        let verdict = match accepted {
            0 => Verdict::Refused,
            all if all == self.refusals.len() => Verdict::Accepted,
            _ => Verdict::Mixed,
        };
        checks.equal("result", &expect.result, Some(verdict));
        let reasons = || self.refusals.iter().flatten().copied();
        checks.equal(
            "reason",
            &expect.reason,
            reasons()
                .find(|&reason| Some(reason) != expect.reason)
                .or(reasons().next()),
        );
        checks.count("accepted", expect.accepted, accepted);

        let binds: Vec<_> = self
            .users
            .iter()
            .flat_map(|user| self.timeline.binds(user))
            .collect();
        checks.count("binds", expect.binds, binds.len());
        checks.equal(
            "bind_results",
            &expect.bind_results,
            binds.iter().map(|bind| bind.result).collect(),
        );
        checks.count(
            "connections",
            expect.connections,
            binds
                .iter()
                .map(|bind| bind.connection)
                .collect::<BTreeSet<_>>()
                .len(),
        );
        checks.equal("counter_moved", &expect.counter_moved, self.counter_moved);
        self.messages(expect, &mut checks);

        checks.equal("ticket", &expect.ticket, Some(self.ticket));
        checks.equal(
            "indicators",
            &expect.indicators.as_deref().map(sorted),
            self.indicators.clone(),
        );
        checks.equal("prompts", &expect.prompts, Some(self.prompts.clone()));
        checks.equal("authtok", &expect.authtok, self.authtok);
        for words in each(&expect.says) {
            checks.add(
                "says",
                json(words),
                json(&self.said),
                self.said.contains(words),
            );
        }
        for words in each(&expect.logged) {
            let holds = self.logs.values().any(|log| log.contains(words));
            checks.add(
                "logged",
                json(words),
                if holds {
                    json(words)
                } else {
                    "no such line".into()
                },
                holds,
            );
        }
        self.attributes(expect, &mut checks);
        checks.0
    }

    fn messages(&self, expect: &Expect, checks: &mut Checks) {
        let events = || self.timeline.events().iter();
        let retries =
            events().filter(|event| matches!(event.fact, Fact::ClientSent { retry: true, .. }));
        checks.count("client_retries", expect.client_retries, retries.count());
        let requests = || {
            events().filter(|event| matches!(&event.fact, Fact::Otpd { step, .. } if step == "request received"))
        };
        checks.count("otpd_requests", expect.otpd_requests, requests().count());
        checks.count(
            "otpd_processes",
            expect.otpd_processes,
            requests()
                .map(|event| event.pid)
                .collect::<BTreeSet<_>>()
                .len(),
        );

        let received: Vec<_> = events()
            .filter_map(|event| {
                if let Fact::RadiusReceived { attributes, .. } = &event.fact {
                    Some(attributes)
                } else {
                    None
                }
            })
            .collect();
        checks.count("radius_requests", expect.radius_requests, received.len());
        for (name, value) in expect.radius.iter().flatten() {
            let seen = received
                .last()
                .and_then(|attributes| attributes.iter().find(|(have, _)| have == name));
            checks.equal(name, &Some(value), seen.map(|(_, value)| value));
        }
    }

    fn attributes(&self, expect: &Expect, checks: &mut Checks) {
        let values = |name: &str| {
            self.entry
                .as_ref()
                .map_or(&[][..], |entry| entry.values(name))
        };
        for (name, expected) in expect.values.iter().flatten() {
            let seen: Vec<String> = values(name)
                .iter()
                .map(|value| String::from_utf8_lossy(value).into_owned())
                .collect();
            let holds = sorted(&seen) == sorted(expected.as_slice());
            let is_secret = ["key", "secret", "password"]
                .iter()
                .any(|word| name.to_lowercase().ends_with(word));
            checks.add(
                name,
                json(expected.as_slice()),
                if is_secret {
                    "a secret".into()
                } else {
                    json(&seen)
                },
                holds,
            );
        }
        for (names, wanted) in [(&expect.shows, true), (&expect.hides, false)] {
            for name in each(names) {
                let word = |shown| if shown { "shown" } else { "hidden" };
                checks.equal(
                    name,
                    &Some(word(wanted)),
                    Some(word(!values(name).is_empty())),
                );
            }
        }
    }
}

struct Checks(Vec<Check>);

impl Checks {
    fn add(&mut self, name: &str, expected: String, seen: String, holds: bool) {
        self.0.push(Check {
            name: name.into(),
            expected,
            seen,
            holds,
        });
    }

    fn equal<T: PartialEq + Serialize>(
        &mut self,
        name: &str,
        expected: &Option<T>,
        seen: Option<T>,
    ) {
        if let Some(value) = expected {
            self.add(
                name,
                json(value),
                seen.as_ref().map_or("none".into(), json),
                *expected == seen,
            );
        }
    }

    fn count(&mut self, name: &str, expected: Option<Count>, seen: usize) {
        if let Some(count) = expected {
            self.add(
                name,
                count.to_string(),
                seen.to_string(),
                count.admits(seen),
            );
        }
    }
}

fn each(values: &Option<Values>) -> impl Iterator<Item = &str> {
    values.iter().flat_map(Values::as_slice).map(String::as_str)
}

fn sorted(words: &[String]) -> Vec<String> {
    let mut words = words.to_vec();
    words.sort();
    words
}

fn json<T: Serialize + ?Sized>(value: &T) -> String {
    serde_json::to_string(value).unwrap_or_default()
}
