//! Holds what a step showed against what it was to show.

use std::collections::{BTreeMap, BTreeSet};

use keyrig_events::{Fact, Timeline};
use keyrig_harness::{Entry, Refusal, Rights};
use serde::Serialize;

use crate::format::{Authtok, Count, Expect, May, Values, Verdict};

/// What one client showed. `None` is what this kind of client cannot show, and meets no expectation.
#[derive(Default)]
pub struct Part {
    /// One for each login; `None` where it was accepted.
    pub refusals: Vec<Option<Refusal>>,
    /// Whether SSSD refused by itself, which is `client` as well as its own reason.
    pub by_client: bool,
    /// The first part of each DN whose binds count.
    pub binders: Vec<String>,
    pub said: String,
    pub prompts: Option<Vec<String>>,
    pub ticket: Option<bool>,
    pub indicators: Option<Vec<String>>,
    pub authtok: Option<Authtok>,
    pub counter_moved: Option<i64>,
    pub entry: Option<Entry>,
    /// With the attributes that were tried.
    pub rights: Option<(Rights, Vec<String>)>,
}

/// All that is known of one step, or of one member of a `together`.
#[derive(Clone, Copy)]
pub struct Seen<'a> {
    pub parts: &'a [Part],
    /// One for each server that the step used.
    pub timelines: &'a [Timeline],
    pub logs: &'a BTreeMap<String, String>,
}

/// One thing that was checked.
pub struct Check {
    /// The key of the expectation.
    pub key: &'static str,
    pub name: String,
    pub expected: String,
    pub seen: String,
    pub holds: bool,
}

impl Seen<'_> {
    pub fn against(&self, expect: &Expect) -> Vec<Check> {
        // Each key is named here, so that a new one does not compile until it is checked.
        let Expect {
            result,
            reason,
            accepted,
            binds,
            bind_results,
            connections,
            counter_moved,
            client_retries,
            otpd_requests,
            otpd_processes,
            radius_requests,
            radius,
            ticket,
            indicators,
            prompts,
            authtok,
            says,
            logged,
            values,
            shows,
            hides,
            may,
        } = expect;
        let mut checks = Checks(Vec::new());
        let refusals = || self.parts.iter().flat_map(|part| &part.refusals);
        let let_in = refusals().filter(|refusal| refusal.is_none()).count();
        let verdict = match (let_in, refusals().count()) {
            (_, 0) => None,
            (0, _) => Some(Verdict::Refused),
            (some, all) if some == all => Some(Verdict::Accepted),
            _ => Some(Verdict::Mixed),
        };
        checks.each("result", result, verdict);
        let reasons = self.parts.iter().flat_map(|part| {
            let as_named = part.by_client && *reason == Some(Refusal::Client);
            let reasons = part.refusals.iter().flatten();
            reasons.map(move |&own| if as_named { Refusal::Client } else { own })
        });
        checks.each("reason", reason, reasons);
        checks.count("accepted", accepted, let_in);

        let binders = BTreeSet::from_iter(self.parts.iter().flat_map(|part| &part.binders));
        let mut made = Vec::new();
        for (server, timeline) in self.timelines.iter().enumerate() {
            let found = binders.iter().flat_map(|rdn| timeline.binds_as(rdn));
            made.extend(found.map(|bind| ((server, bind.connection), bind.result)));
        }
        checks.count("binds", binds, made.len());
        let results: Option<Vec<u32>> = made.iter().map(|(_, result)| *result).collect();
        checks.each("bind_results", bind_results, results);
        checks.count(
            "connections",
            connections,
            distinct(made.iter().map(|(on, _)| on)),
        );
        checks.each(
            "counter_moved",
            counter_moved,
            self.all(|part| part.counter_moved),
        );

        let events = || self.timelines.iter().flat_map(Timeline::events);
        let retries =
            events().filter(|event| matches!(event.fact, Fact::ClientSent { retry: true, .. }));
        checks.count("client_retries", client_retries, retries.count());
        let requests = || {
            events().filter(|event| matches!(&event.fact, Fact::Otpd { step, .. } if step == "request received"))
        };
        checks.count("otpd_requests", otpd_requests, requests().count());
        checks.count(
            "otpd_processes",
            otpd_processes,
            distinct(requests().map(|event| event.pid)),
        );
        let received = || {
            events().filter_map(|event| match &event.fact {
                Fact::RadiusReceived { attributes, .. } => Some(attributes),
                _ => None,
            })
        };
        checks.count("radius_requests", radius_requests, received().count());
        for (name, value) in radius.iter().flatten() {
            let seen = received()
                .next_back()
                .into_iter()
                .flatten()
                .find(|(have, _)| have == name);
            checks.named("radius", name, value, seen.map(|(_, value)| value));
        }

        checks.each("ticket", ticket, self.all(|part| part.ticket));
        // A login that could have left a ticket and did not has no indicators, not an empty list.
        let of_tickets = (self.parts.iter().filter(|part| part.ticket.is_some()))
            .map(|part| part.indicators.clone());
        checks.each(
            "indicators",
            &indicators.as_deref().map(|names| Some(sorted(names))),
            of_tickets,
        );
        checks.each("prompts", prompts, self.all(|part| part.prompts.clone()));
        checks.each("authtok", authtok, self.all(|part| part.authtok));
        let said = Vec::from_iter(self.parts.iter().map(|part| part.said.as_str())).join("\n");
        for words in listed(says) {
            checks.add(
                "says",
                "says",
                json(words),
                json(&said),
                said.contains(words),
            );
        }
        for words in listed(logged) {
            let holds = self.logs.values().any(|log| log.contains(words));
            let seen = if holds {
                json(words)
            } else {
                "no such line".into()
            };
            checks.add("logged", "logged", json(words), seen, holds);
        }

        let entry = self.parts.iter().find_map(|part| part.entry.as_ref());
        let stored = |name: &str| entry.map_or(&[][..], |entry| entry.values(name));
        for (name, expected) in values.iter().flatten() {
            let texts = stored(name)
                .iter()
                .map(|value| String::from_utf8_lossy(value).into_owned());
            let seen = Vec::from_iter(texts);
            let holds = sorted(&seen) == sorted(expected.as_slice());
            let is_secret = ["key", "secret", "password"]
                .iter()
                .any(|word| name.to_lowercase().ends_with(word));
            let seen = if is_secret {
                "a secret".into()
            } else {
                json(&seen)
            };
            checks.add("values", name, json(expected.as_slice()), seen, holds);
        }
        let word = |shown| if shown { "shown" } else { "hidden" };
        for (key, names, wanted) in [("shows", shows, true), ("hides", hides, false)] {
            for name in listed(names) {
                checks.named(
                    key,
                    name,
                    &word(wanted),
                    Some(&word(!stored(name).is_empty())),
                );
            }
        }
        if let Some(may) = may {
            checks.rights(may, self.parts.iter().find_map(|part| part.rights.as_ref()));
        }
        checks.0
    }

    fn all<T>(&self, of: fn(&Part) -> Option<T>) -> impl Iterator<Item = T> {
        self.parts.iter().filter_map(of)
    }
}

struct Checks(Vec<Check>);

impl Checks {
    fn add(&mut self, key: &'static str, name: &str, expected: String, seen: String, holds: bool) {
        self.0.push(Check {
            key,
            name: name.into(),
            expected,
            seen,
            holds,
        });
    }

    fn named<T: PartialEq + Serialize>(
        &mut self,
        key: &'static str,
        name: &str,
        expected: &T,
        seen: Option<&T>,
    ) {
        let shown = seen.map(json).filter(|shown| shown != "null");
        self.add(
            key,
            name,
            json(expected),
            shown.unwrap_or("none".into()),
            seen == Some(expected),
        );
    }

    /// Holds if there is a value, and every one is as expected.
    fn each<T: PartialEq + Serialize>(
        &mut self,
        key: &'static str,
        expected: &Option<T>,
        seen: impl IntoIterator<Item = T>,
    ) {
        if let Some(expected) = expected {
            let seen = Vec::from_iter(seen);
            let odd = seen.iter().find(|seen| *seen != expected);
            self.named(key, key, expected, odd.or(seen.first()));
        }
    }

    fn count(&mut self, key: &'static str, expected: &Option<Count>, seen: usize) {
        if let Some(count) = expected {
            self.add(
                key,
                key,
                count.to_string(),
                seen.to_string(),
                count.admits(seen),
            );
        }
    }

    fn rights(&mut self, may: &May, seen: Option<&(Rights, Vec<String>)>) {
        let (rights, tried) = (seen.map(|(rights, _)| rights), seen.map(|(_, tried)| tried));
        for (name, expected, seen) in [
            ("may.read", &may.read, rights.map(|rights| &rights.read)),
            (
                "may.search",
                &may.search,
                rights.map(|rights| &rights.search),
            ),
            ("may.write", &may.write, rights.map(|rights| &rights.write)),
        ] {
            let Some(expected) = expected else { continue };
            let expected = match (expected.as_slice(), tried) {
                ([all], Some(tried)) if all == "*" => tried.clone(),
                (names, _) => names.iter().map(|name| name.to_lowercase()).collect(),
            };
            let Some(seen) = seen else {
                return self.named("may", name, &expected, None);
            };
            let only = |these: &[String], those: &[String]| {
                Vec::from_iter(these.iter().filter(|name| !those.contains(name)).cloned())
            };
            let (more, fewer) = (only(seen, &expected), only(&expected, seen));
            let shown = match (more.is_empty(), fewer.is_empty()) {
                (true, true) => json(seen),
                (false, true) => format!("also {}", json(&more)),
                (true, false) => format!("not {}", json(&fewer)),
                (false, false) => format!("also {} and not {}", json(&more), json(&fewer)),
            };
            self.add(
                "may",
                name,
                json(&expected),
                shown,
                more.is_empty() && fewer.is_empty(),
            );
        }
        for (name, expected, seen) in [
            ("may.add", may.add, rights.and_then(|rights| rights.add)),
            (
                "may.delete",
                may.delete,
                rights.and_then(|rights| rights.delete),
            ),
        ] {
            if let Some(expected) = expected {
                self.named("may", name, &expected, seen.as_ref());
            }
        }
    }
}

pub fn listed(values: &Option<Values>) -> impl Iterator<Item = &str> {
    values.iter().flat_map(Values::as_slice).map(String::as_str)
}

fn distinct<T: Ord>(items: impl Iterator<Item = T>) -> usize {
    BTreeSet::from_iter(items).len()
}

fn sorted(words: &[String]) -> Vec<String> {
    let mut words = words.to_vec();
    words.sort();
    words
}

fn json<T: Serialize + ?Sized>(value: &T) -> String {
    serde_json::to_string(value).unwrap_or_default()
}
