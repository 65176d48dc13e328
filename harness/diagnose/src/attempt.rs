//! Joins one user's records from all logs into login attempts.
//!
//! No log carries an id that another shares, so records are joined by time, by process and by
//! whether their outcomes agree. Each log also stands alone when the others are missing.

use keyrig_events::Phrase;

use crate::record::{Answer, LOCAL, Mark, NOBODY, Record, SECOND, Status, Step};

/// One try to log in, as every log saw it.
#[derive(Clone, Debug)]
pub struct Attempt {
    pub start: i64,
    pub end: i64,
    pub records: Vec<Record>,
    /// The time after which the same request came again, if it did.
    pub repeated_after: Option<i64>,
}

impl Attempt {
    pub fn find(&self, wanted: impl Fn(Mark) -> bool) -> Option<&Record> {
        self.records.iter().find(|record| wanted(record.mark))
    }

    pub fn has(&self, mark: Mark) -> bool {
        self.find(|other| other == mark).is_some()
    }

    pub fn says(&self, phrase: Phrase) -> bool {
        self.has(Mark::Said(phrase))
    }

    pub fn took(&self, step: Step) -> bool {
        self.has(Mark::Otpd(step))
    }

    /// The first line of `ipa-otpd`.
    pub fn otpd(&self) -> Option<&Record> {
        self.find(|mark| matches!(mark, Mark::Otpd(_)))
    }

    /// The KDC's first decision.
    pub fn verdict(&self) -> Option<&Record> {
        self.find(|mark| matches!(mark, Mark::Kdc { .. }))
    }

    pub fn bind(&self) -> Option<&Record> {
        self.find(|mark| matches!(mark, Mark::Bind { .. }))
    }

    pub fn decided(&self, wanted: Status) -> bool {
        self.find(|mark| matches!(mark, Mark::Kdc { status, .. } if status == wanted))
            .is_some()
    }

    pub fn bind_codes(&self) -> impl Iterator<Item = u8> {
        self.records.iter().filter_map(|record| match record.mark {
            Mark::Bind { code, .. } => Some(code),
            _ => None,
        })
    }

    /// Whether it is a bind that no KDC is known to have asked for.
    pub fn is_direct(&self) -> bool {
        matches!(self.records[0].mark, Mark::Bind { .. })
    }

    /// From the first request at `ipa-otpd` to its last step.
    pub fn otpd_time(&self) -> Option<i64> {
        let first = self.otpd()?;
        let own = self.records.iter().filter(|record| record.who == first.who);
        let last = own.filter(|record| matches!(record.mark, Mark::Otpd(_)));
        Some(last.map(|record| record.time).max()? - first.time)
    }

    fn of(record: Record) -> Self {
        Self {
            start: record.time,
            end: record.end(),
            records: vec![record],
            repeated_after: None,
        }
    }

    fn add(&mut self, record: Record) {
        self.end = self.end.max(record.end());
        self.records.push(record);
    }

    fn absorb(&mut self, other: Self) {
        other
            .records
            .into_iter()
            .for_each(|record| self.add(record));
    }

    fn is_near(&self, time: i64, before: i64, after: i64) -> bool {
        (self.start - before * SECOND..=self.end + after * SECOND).contains(&time)
    }

    fn response(&self) -> Option<Answer> {
        self.records.iter().find_map(|record| match record.mark {
            Mark::Otpd(Step::Responded(answer)) => Some(answer),
            _ => None,
        })
    }
}

/// The attempts in `records`, which are in the order of time.
pub fn join(records: &[Record]) -> Vec<Attempt> {
    let of = |wanted: fn(Mark) -> bool| records.iter().copied().filter(move |r| wanted(r.mark));
    let mut all = Attempts(exchanges(of(|mark| matches!(mark, Mark::Otpd(_)))));
    all.attach(of(|mark| matches!(mark, Mark::Kdc { .. })), verdict_fits);
    all.attach(of(|mark| matches!(mark, Mark::Bind { .. })), bind_fits);
    all.merge_repeats(records);
    all.attach_runs(runs(of(|mark| {
        matches!(mark, Mark::Sent { .. })
            || matches!(mark, Mark::Said(phrase) if !stands_alone(phrase))
    })));
    all.attach(of(|mark| matches!(mark, Mark::Pam { .. })), pam_fits);
    all.attach(
        of(|mark| matches!(mark, Mark::Said(phrase) if stands_alone(phrase))),
        |attempt, record| {
            attempt
                .is_near(record.time, 2, 2)
                .then(|| distance(attempt, record))
        },
    );
    all.attach(of(|mark| matches!(mark, Mark::TokenKept { .. })), |_, _| {
        None
    });
    all.attach(of(|mark| mark == Mark::PamUnixFailed), |attempt, record| {
        let pam = attempt.find(|mark| matches!(mark, Mark::Pam { .. }))?;
        let open = pam.who == record.who && !attempt.has(Mark::PamUnixFailed);
        (open && (0..=30 * SECOND).contains(&(pam.time - record.time))).then_some(pam.time)
    });
    all.attach(of(|mark| mark == Mark::Prompt), prompt_fits);
    all.0
}

/// In the order of their starts.
struct Attempts(Vec<Attempt>);

impl Attempts {
    /// Adds each record to the attempt with the lowest `cost`, or makes it one of its own.
    fn attach(
        &mut self,
        records: impl Iterator<Item = Record>,
        cost: impl Fn(&Attempt, &Record) -> Option<i64>,
    ) {
        let mut own = Vec::new();
        for record in records {
            match self.best(record.time, |attempt| cost(attempt, &record)) {
                Some(attempt) => attempt.add(record),
                None => own.push(Attempt::of(record)),
            }
        }
        self.extend(own);
    }

    fn attach_runs(&mut self, runs: Vec<Attempt>) {
        let mut own = Vec::new();
        for run in runs {
            let sent = run.says(Phrase::Begins) || !run.says(Phrase::Probes);
            let cost = |attempt: &Attempt| {
                let taken = attempt.says(Phrase::Begins) && run.says(Phrase::Begins);
                let waited = if run.says(Phrase::Answered) { 1 } else { 3 };
                let meets = run.is_near(attempt.start, 1, waited) || attempt.is_near(run.end, 0, 1);
                let agrees = !(run.says(Phrase::GotTicket) && attempt.decided(Status::Refused))
                    || attempt.repeated_after.is_some();
                (sent && meets && agrees && !taken && !never_answered(&run) && !attempt.is_direct())
                    .then(|| (attempt.start - run.end).abs())
            };
            match self.best(run.end, cost) {
                Some(attempt) => attempt.absorb(run),
                None => own.push(run),
            }
        }
        self.extend(own);
    }

    /// Makes one attempt of a request and its repeat, and of binds that overlap.
    fn merge_repeats(&mut self, records: &[Record]) {
        let mut merged: Vec<Attempt> = Vec::with_capacity(self.0.len());
        for attempt in self.0.drain(..) {
            match merged.last_mut() {
                Some(last) if is_repeat(last, &attempt, records) => {
                    last.repeated_after
                        .get_or_insert(attempt.start - last.start);
                    last.absorb(attempt);
                }
                Some(last)
                    if last.is_direct() && attempt.is_direct() && overlap(last, &attempt) =>
                {
                    last.absorb(attempt);
                }
                _ => merged.push(attempt),
            }
        }
        self.0 = merged;
    }

    fn best(&mut self, time: i64, cost: impl Fn(&Attempt) -> Option<i64>) -> Option<&mut Attempt> {
        let next = self.0.partition_point(|attempt| attempt.start <= time);
        let near = next.saturating_sub(NEIGHBOURS)..self.0.len().min(next + NEIGHBOURS);
        let (_, at) = near.filter_map(|at| Some((cost(&self.0[at])?, at))).min()?;
        Some(&mut self.0[at])
    }

    fn extend(&mut self, more: Vec<Attempt>) {
        if self.0.is_empty() {
            self.0 = more;
        } else if !more.is_empty() {
            self.0.extend(more);
            self.0.sort_by_key(|attempt| attempt.start);
        }
    }
}

/// Each request that an `ipa-otpd` received, with the steps that it took.
fn exchanges(records: impl Iterator<Item = Record>) -> Vec<Attempt> {
    let mut all: Vec<Attempt> = Vec::new();
    for record in records {
        let recent = all.len().saturating_sub(NEIGHBOURS);
        let open = all[recent..].iter_mut().find(|exchange| {
            !matches!(record.mark, Mark::Otpd(Step::Received { .. }))
                && exchange.records[0].who == record.who
                && exchange.is_near(record.time, 0, LONGEST)
                && exchange.response().is_none()
                && !exchange.has(record.mark)
        });
        match open {
            Some(exchange) => exchange.add(record),
            None => all.push(Attempt::of(record)),
        }
    }
    // A challenge for a passkey or an identity provider is not yet a login.
    all.retain(|one| one.response() != Some(Answer::Challenge) || one.took(Step::ForwardStart));
    all
}

/// What each client process did for one login.
fn runs(records: impl Iterator<Item = Record>) -> Vec<Attempt> {
    let mut all: Vec<Attempt> = Vec::new();
    for record in records {
        let pause = if record.says(Phrase::Begins) {
            2
        } else {
            LONGEST
        };
        let mut recent = all.iter_mut().rev().take(NEIGHBOURS);
        match recent.find(|run| run.records[0].who == record.who) {
            Some(run) if run.is_near(record.time, 0, pause) => run.add(record),
            _ => all.push(Attempt::of(record)),
        }
    }
    all
}

fn verdict_fits(attempt: &Attempt, verdict: &Record) -> Option<i64> {
    let Mark::Kdc { status, .. } = verdict.mark else {
        return None;
    };
    let fits = match (status, attempt.response()) {
        (Status::Issued, Some(Answer::Accept))
        | (Status::Refused, Some(Answer::Reject | Answer::Challenge)) => {
            attempt.is_near(verdict.time, 1, 10)
        }
        (Status::Other | Status::Expired, Some(Answer::Accept)) => {
            attempt.is_near(verdict.time, 1, 0)
        }
        (Status::TimedOut | Status::ConnectionLost, _) => attempt.is_near(verdict.time, 0, LONGEST),
        _ => false,
    };
    (fits && attempt.verdict().is_none()).then(|| distance(attempt, verdict))
}

fn bind_fits(attempt: &Attempt, bind: &Record) -> Option<i64> {
    let accepted = matches!(bind.mark, Mark::Bind { code: 0, .. });
    if !matches!(bind.who, LOCAL | NOBODY) || attempt.bind().is_some() {
        return None;
    }
    if attempt.otpd().is_some() {
        let asked = attempt.find(|mark| mark == Mark::Otpd(Step::BindStart))?;
        let agrees = attempt
            .response()
            .is_none_or(|answer| (answer == Answer::Accept) == accepted);
        let within = attempt.is_near(bind.time, 1, 2) && agrees;
        let middle = asked.time + i64::from(asked.is_coarse()) * SECOND / 2;
        return within.then(|| (middle - bind.time).abs());
    }
    let fits = match attempt.verdict()?.mark {
        Mark::Kdc {
            status: Status::Issued,
            ..
        } => accepted && attempt.is_near(bind.end(), 4, 1),
        Mark::Kdc {
            status: Status::Refused,
            ..
        } => !accepted && attempt.is_near(bind.end(), 2, 1),
        Mark::Kdc {
            status: Status::TimedOut,
            ..
        } => attempt.is_near(bind.time, 6, 0),
        _ => false,
    };
    fits.then(|| (attempt.start - bind.end()).abs())
}

fn pam_fits(attempt: &Attempt, pam: &Record) -> Option<i64> {
    let open = attempt
        .find(|mark| matches!(mark, Mark::Pam { .. }))
        .is_none();
    let probe = attempt.says(Phrase::Probes) && !attempt.says(Phrase::Begins);
    let near = attempt.is_near(pam.time, 1, 7);
    (open && near && !probe && !attempt.is_direct()).then(|| distance(attempt, pam))
}

/// A prompt belongs to the next thing that the user's client or the KDC does.
fn prompt_fits(attempt: &Attempt, prompt: &Record) -> Option<i64> {
    let ends = |mark| matches!(mark, Mark::Kdc { .. } | Mark::Otpd(_) | Mark::Pam { .. });
    let answers = attempt.find(ends).is_some();
    let fits = match answers {
        true => {
            attempt.is_near(prompt.time, LONGEST, 0)
                || prompt.time - attempt.end < SECOND && prompt.time > attempt.end
        }
        false => attempt.is_near(prompt.time, 1, 1) && !attempt.is_direct(),
    };
    fits.then(|| {
        (attempt.start - prompt.time).abs()
            + i64::from(attempt.start < prompt.time - SECOND) * SECOND
    })
}

/// Whether `second` is the request of `first` again, at another worker.
fn is_repeat(first: &Attempt, second: &Attempt, records: &[Record]) -> bool {
    let (one, other) = (&first.records[0], &second.records[0]);
    let gap = second.start - first.start;
    let both = |wanted: fn(Mark) -> bool| wanted(one.mark) && wanted(other.mark);
    let at_otpd = both(|mark| matches!(mark, Mark::Otpd(_)));
    if !at_otpd && !both(|mark| matches!(mark, Mark::Kdc { .. })) {
        return false;
    }
    if one.who == other.who || gap > 15 * SECOND || first.says(Phrase::DirectoryLost) {
        return false;
    }
    if let (Some(a), Some(b)) = (first.verdict(), second.verdict()) {
        let mixed = first.decided(Status::Issued) != second.decided(Status::Issued)
            && (first.decided(Status::Refused) || second.decided(Status::Refused));
        let timely = if at_otpd {
            is_retry_gap(gap, one) || mixed && gap > SECOND / 2
        } else {
            mixed && gap <= 5 * SECOND
        };
        return timely && have_one_prompt(a, b, records);
    }
    at_otpd && is_retry_gap(gap, one) && first.response().is_some() && second.start <= first.end
}

/// Whether one client got both verdicts with no prompt between, as two logins would have.
fn have_one_prompt(a: &Record, b: &Record, records: &[Record]) -> bool {
    let address = |record: &Record| match record.mark {
        Mark::Kdc { address, .. } => Some(address),
        _ => None,
    };
    let place = |record: &Record| (record.time, record.day, record.lines[0]);
    let (from, to) = (place(a).min(place(b)), place(a).max(place(b)));
    let after = &records[records.partition_point(|record| place(record) <= from)..];
    let mut between = after.iter().take_while(|record| place(record) < to);
    address(a) == address(b) && between.all(|record| record.mark != Mark::Prompt)
}

/// MIT's library sends again after 1 s over UDP, and after 10 s over TCP.
pub fn is_retry_gap(gap: i64, seen_in: &Record) -> bool {
    let slack = if seen_in.is_coarse() { 1000 } else { 500 };
    (500..=1000 + slack).contains(&(gap / 1000))
        || (10_000 - slack..=11_000 + slack).contains(&(gap / 1000))
}

fn overlap(first: &Attempt, second: &Attempt) -> bool {
    second.start < first.end && !second.records[0].is_coarse()
}

/// Whether the client was offered nothing that it could answer.
pub fn never_answered(run: &Attempt) -> bool {
    let nothing = Phrase::Offered {
        password: false,
        otp: false,
        passkey: false,
    };
    run.says(nothing) && !run.says(Phrase::Armored) && !run.says(Phrase::GotTicket)
}

fn distance(attempt: &Attempt, record: &Record) -> i64 {
    (attempt.end - record.time).abs()
}

/// Whether another program than the Kerberos client says it.
fn stands_alone(phrase: Phrase) -> bool {
    use Phrase::*;
    matches!(
        phrase,
        ChildTimedOut(_)
            | BadChildReply
            | NoTicket
            | PinRequired
            | PinRefused
            | VerificationOff
            | CachedLogin
            | ChangeFailed
            | DirectoryLost
            | BadToken
            | InactiveToken
            | LastToken
            | NoAuthenticator
    )
}

/// The seconds that a user may take at a prompt, or a server over a request.
pub const LONGEST: i64 = 120;
/// How many attempts on each side of a record are tried.
const NEIGHBOURS: usize = 12;
