//! Judges each user's attempts in order, and counts what it finds.

mod rules;

use std::collections::BTreeSet;

use keyrig_events::Phrase;

use self::rules::Outcome;
use crate::Cause;
use crate::attempt::{self, Attempt, LONGEST};
use crate::read::Logs;
use crate::record::{ANONYMOUS, Mark, NOBODY, Record, SECOND, Status, Step};
use crate::settings::Site;

/// The attempts of one user that have the same causes. With none, nothing fits them.
#[derive(Debug)]
pub struct Tally {
    pub user: u32,
    pub causes: Vec<Cause>,
    pub count: u64,
    pub first: Attempt,
    pub last: i64,
    /// For a lock-out, the failures that came before it.
    pub led_up: Vec<(Vec<Cause>, Attempt)>,
}

#[derive(Debug, Default)]
pub struct Judged {
    pub tallies: Vec<Tally>,
    pub accepted: u64,
    pub refused: u64,
    /// The causes that accepted logins could hide.
    pub unseen: BTreeSet<Cause>,
}

pub fn judge(logs: &Logs, site: &Site) -> Judged {
    let mut judged = Judged::default();
    let mut spans = vec![(i64::MAX, i64::MIN); logs.sources.len()];
    let mut otpd_until = i64::MIN;
    for record in logs.records.iter().flatten() {
        let (first, last) = &mut spans[logs.source_of(record)];
        (*first, *last) = (record.time.min(*first), record.time.max(*last));
        if matches!(record.mark, Mark::Otpd(_)) {
            otpd_until = otpd_until.max(record.time);
        }
    }
    for (user, records) in logs.records.iter().enumerate() {
        let mut history = History {
            user: user as u32,
            logs,
            site,
            spans: &spans,
            otpd_until,
            past: Past::default(),
            tallies: Vec::new(),
        };
        for attempt in stretches(records).flat_map(attempt::join) {
            history.take(attempt, &mut judged);
        }
        judged.tallies.extend(history.finish());
    }
    judged
}

/// What the rules know beside the attempt itself.
struct History<'a> {
    user: u32,
    logs: &'a Logs,
    site: &'a Site,
    /// The first and last time of each source.
    spans: &'a [(i64, i64)],
    otpd_until: i64,
    past: Past,
    tallies: Vec<Tally>,
}

#[derive(Default)]
struct Past {
    uses_otp: bool,
    uses_passkey: bool,
    /// The KDC log whose tickets for this user were seen to come from `ipa-otpd`.
    otp_kdc: Option<usize>,
    /// The last accepted login, while no failure has followed.
    accepted: Option<Attempt>,
    /// The failures since then.
    failures: Vec<(Vec<Cause>, Attempt)>,
    expired: Option<i64>,
    cached: Option<i64>,
    /// The peer and the delay of a failed bind that followed a good one, and how often in a row.
    rebinds: (u32, i64, u32),
}

impl History<'_> {
    fn take(&mut self, mut attempt: Attempt, judged: &mut Judged) {
        self.learn(&attempt);
        let outcome = self.outcome(&attempt);
        let is_person = !matches!(self.user, ANONYMOUS | NOBODY)
            && attempt
                .find(|mark| {
                    matches!(
                        mark,
                        Mark::Bind {
                            system_account: true,
                            ..
                        }
                    )
                })
                .is_none();
        match outcome {
            Outcome::Nothing => {}
            Outcome::Accepted => {
                judged.accepted += u64::from(is_person);
                if is_person && attempt.otpd().is_none() {
                    judged.unseen.extend(hidden_by(&attempt));
                }
                if attempt.otpd().is_some() {
                    // A token that has expired does not come back.
                    let fallback = Cause::ExpiredTokenPasswordFallback;
                    self.tallies
                        .retain(|tally| !tally.causes.contains(&fallback));
                }
                self.past.failures.clear();
                self.past.accepted = Some(attempt);
            }
            Outcome::Odd(causes) => {
                judged.accepted += u64::from(rules::is_accepted(&attempt));
                self.count(causes, &attempt);
            }
            Outcome::Refused(causes) => {
                judged.refused += 1;
                let earlier = self.past.accepted.take();
                if causes.contains(&Cause::CodeReusedByApplication) {
                    attempt
                        .records
                        .extend(earlier.into_iter().flat_map(|good| good.records));
                }
                self.count(causes.clone(), &attempt);
                if !causes.contains(&Cause::LockoutAfterOtpFailures) {
                    let failures = &mut self.past.failures;
                    failures.drain(..failures.len().saturating_sub(MAX_FAILURES - 1));
                    failures.push((causes, attempt));
                }
            }
        }
    }

    fn learn(&mut self, attempt: &Attempt) {
        let past = &mut self.past;
        for record in &attempt.records {
            match record.mark {
                Mark::Otpd(Step::BindStart)
                | Mark::Said(Phrase::AskedOtp | Phrase::Offered { otp: true, .. })
                | Mark::Bind {
                    second_factor: true,
                    ..
                } => past.uses_otp = true,
                Mark::Otpd(Step::Passkey) => past.uses_passkey = true,
                Mark::Said(Phrase::CachedLogin) => past.cached = Some(record.time),
                Mark::Pam { accepted: true, .. }
                    if attempt.verdict().is_none() && !attempt.says(Phrase::GotTicket) =>
                {
                    past.cached = Some(record.time)
                }
                Mark::Kdc {
                    status: Status::Expired,
                    ..
                } => past.expired = Some(record.time),
                Mark::Kdc {
                    status: Status::Issued,
                    ..
                } => {
                    past.cached = None;
                    if attempt.took(Step::BindStart) {
                        past.otp_kdc = Some(self.logs.source_of(record));
                    }
                }
                _ => {}
            }
        }
    }

    fn count(&mut self, causes: Vec<Cause>, attempt: &Attempt) {
        if let Some(tally) = self.tallies.iter_mut().find(|tally| tally.causes == causes) {
            (tally.count, tally.last) = (tally.count + 1, attempt.start);
            return;
        }
        let locked = causes.contains(&Cause::LockoutAfterOtpFailures);
        self.tallies.push(Tally {
            user: self.user,
            causes,
            count: 1,
            first: attempt.clone(),
            last: attempt.start,
            led_up: if locked {
                self.past.failures.clone()
            } else {
                Vec::new()
            },
        });
    }

    /// Where a cause that is a habit of the user's client is certain, it explains the doubtful too.
    fn finish(mut self) -> Vec<Tally> {
        for habit in [
            Cause::NoFastArmor,
            Cause::CodeReusedByApplication,
            Cause::AnonymousPkinitArmorBroken,
        ] {
            let Some(at) = self
                .tallies
                .iter()
                .position(|tally| tally.causes == [habit])
            else {
                continue;
            };
            let mut certain = self.tallies.remove(at);
            for doubtful in self
                .tallies
                .extract_if(.., |tally| tally.causes.first() == Some(&habit))
            {
                certain.count += doubtful.count;
                certain.last = certain.last.max(doubtful.last);
            }
            self.tallies.push(certain);
        }
        self.tallies
    }
}

fn hidden_by(accepted: &Attempt) -> Option<Cause> {
    match accepted.records[0].mark {
        Mark::Bind {
            second_factor: false,
            ..
        } => Some(Cause::LdapOtpNotEnforced),
        Mark::Kdc { .. } => Some(Cause::ExpiredTokenPasswordFallback),
        _ => None,
    }
}

/// Cuts a user's records into pieces of bounded size, each time at the longest pause.
fn stretches(mut records: &[Record]) -> impl Iterator<Item = &[Record]> {
    std::iter::from_fn(move || {
        let mut length = records.len();
        if length > STRETCH {
            let pause =
                |at: &usize| (records[*at].time - records[at - 1].time).min(2 * LONGEST * SECOND);
            length = (STRETCH / 2..STRETCH).max_by_key(pause)?;
        }
        let stretch;
        (stretch, records) = records.split_at(length);
        (length > 0).then_some(stretch)
    })
}

const STRETCH: usize = 4096;
const MAX_FAILURES: usize = 6;
