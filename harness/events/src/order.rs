//! Puts causes before their effects.
//!
//! The directory and `ipa-otpd` log an answer after they have sent it, so on a busy machine its
//! receiver can log first. Such a line is moved up to just before the first sign of its answer.

use std::collections::HashSet;

use crate::{Event, Fact, Party};

/// `events`, which are in the order of time, in an order in which they can have happened.
pub fn causal(events: &[Event]) -> Vec<Event> {
    let mut ordered: Vec<Event> = Vec::with_capacity(events.len());
    for event in events {
        let start = ordered.len().saturating_sub(REACH);
        let mut event = event.clone();
        match first_sign(&event, &ordered[start..]) {
            Some(at) => {
                event.time = ordered[start + at].time;
                ordered.insert(start + at, event);
            }
            None => ordered.push(event),
        }
    }
    ordered
}

/// The first of the `earlier` events that follows from the answer that `event` tells of.
fn first_sign(event: &Event, earlier: &[Event]) -> Option<usize> {
    let after = |begun: usize, is_sign: &dyn Fn(&Event) -> bool| {
        Some(begun + 1 + earlier[begun + 1..].iter().position(is_sign)?)
    };
    match &event.fact {
        Fact::BindResult {
            connection,
            operation,
            ..
        } => {
            let (begun, dn) =
                earlier
                    .iter()
                    .enumerate()
                    .rev()
                    .find_map(|(at, event)| match &event.fact {
                        Fact::Bind {
                            connection: c,
                            operation: o,
                            dn,
                        } if (c, o) == (connection, operation) => Some((at, dn)),
                        _ => None,
                    })?;
            let user = dn.split(['=', ',']).nth(1)?;
            // Each end follows a result. One that has no result before it is a sign of this one.
            let (mut binds, mut results) = (HashSet::new(), 0);
            earlier.iter().enumerate().position(|(at, event)| {
                let is_sign = at > begun && results == 0;
                match &event.fact {
                    Fact::Bind {
                        connection,
                        operation,
                        dn: other,
                    } if other == dn => {
                        binds.insert((connection, operation));
                    }
                    Fact::BindResult {
                        connection,
                        operation,
                        ..
                    } => {
                        results += usize::from(binds.contains(&(connection, operation)));
                    }
                    Fact::Interference(text) => {
                        return is_sign && text.starts_with("fault: otpd-directory reply");
                    }
                    Fact::Otpd {
                        step, principal, ..
                    } if step == "bind end" && principal.split('@').next() == Some(user) => {
                        results = results.saturating_sub(1);
                        return is_sign;
                    }
                    _ => {}
                }
                false
            })
        }
        Fact::Otpd {
            step, principal, ..
        } if step == "response sent" => {
            // It logs what it is about to send, and more lines between sending and this one.
            let is_own = |other: &Event| other.party == Party::Otpd && other.pid == event.pid;
            let begun = earlier
                .iter()
                .rposition(|other| is_own(other) && !other.line.contains("..sent: "))?;
            after(begun, &|other| match &other.fact {
                Fact::KdcVerdict { client, .. } => client == principal,
                Fact::PreauthFailure { reason, .. } => !reason.contains("timed out"),
                Fact::ClientSent { retry, .. } => !retry,
                Fact::Interference(text) => text.starts_with("fault: kdc-otpd reply"),
                _ => false,
            })
        }
        _ => None,
    }
}

/// How far back a line is moved at most, in lines.
const REACH: usize = 256;
