//! The answer: a verdict, findings with their lines, and what could not be seen.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use jiff::Timestamp;
use keyrig_events::{Log, Parser, Timeline};
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use crate::judge::{self, Tally};
use crate::read::Logs;
use crate::record::{ANONYMOUS, Mark, NOBODY, Record, Step};
use crate::settings::Site;
use crate::{Cause, Error, Options, Setting, clock, tidy};

/// What a site's logs show. `Display` gives it as text.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Diagnosis {
    /// The strongest thing that can be said.
    pub verdict: Verdict,
    /// Certain ones first, then the most frequent.
    pub findings: Vec<Finding>,
    /// Refusals that no cause fits. Their `causes` are empty.
    pub unexplained: Vec<Finding>,
    /// Settings that invite a failure. They do not change the verdict.
    pub settings: Vec<Setting>,
    /// How many logins were seen.
    pub logins: Logins,
    /// The logs that were not given, and could settle what is left open.
    pub missing: Vec<Log>,
    /// Failures that the accepted logins could hide, as they leave no trace.
    pub unchecked: Vec<Cause>,
    /// The logs that were read.
    pub files: Vec<LogFile>,
    /// The configuration files that were read.
    pub configuration: Vec<String>,
    /// What could not be read.
    pub notices: Vec<String>,
    #[serde(skip)]
    pub(crate) logs: Logs,
    #[serde(skip)]
    pub(crate) site: Site,
}

/// How sure a diagnosis is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    /// At least one finding has a single cause.
    Cause,
    /// Every finding has several causes that leave the same lines.
    Candidates,
    /// Nothing fits, or no login was seen.
    Unknown,
    /// Logins were seen to succeed, and none to fail.
    Healthy,
}

/// The attempts of one user that went wrong in one way.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The cause, or the candidates.
    pub causes: Vec<Cause>,
    /// The login name; empty if the lines name nobody.
    pub user: String,
    /// How many attempts.
    pub count: u64,
    /// When the attempt in `evidence` began.
    pub first: Timestamp,
    /// When the last began.
    pub last: Timestamp,
    /// For a lock-out, the causes of the failures before it.
    pub led_to_by: Vec<Cause>,
    /// The lines of one attempt, after those that led to it.
    pub evidence: Vec<Evidence>,
    /// That attempt across all logs.
    #[serde(skip)]
    pub timeline: Timeline,
    advice: Vec<Remedy>,
    #[serde(skip)]
    pub(crate) tally: Tally,
}

/// One line of a file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Evidence {
    /// The path, which goes on inside an archive.
    pub file: String,
    /// From 1.
    pub line: u32,
    /// The line itself.
    pub text: String,
}

/// Counts of login attempts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Logins {
    /// Those that let the user in.
    pub accepted: u64,
    /// Those in which some server refused.
    pub refused: u64,
}

/// A file that held a log.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LogFile {
    /// As in [`Evidence::file`].
    pub file: String,
    /// The logs that it holds.
    pub logs: Vec<Log>,
    /// All of its lines.
    pub lines: u64,
    /// Those that were cut short, too long, not text, or in no known form.
    pub skipped: u64,
}

impl Diagnosis {
    /// Reads files, folders and archives. Finding no log in them is no error: see [`Self::check`].
    pub fn of(paths: &[impl AsRef<Path>], options: &Options) -> Result<Self, Error> {
        let mut logs = Logs::read(paths, options.max_size)?;
        let offset = clock::settle(&mut logs);
        tidy::tidy(&mut logs);
        let since = options.since.map(|since| since.micros(offset));
        tidy::narrow(&mut logs, &options.users, since);

        let given: BTreeSet<Log> = logs
            .sources
            .iter()
            .flat_map(|source| source.logs.clone())
            .collect();
        let mut records = logs.records.iter().flatten();
        let proxies = !given.contains(&Log::Otpd)
            || records.any(|record| record.mark == Mark::Otpd(Step::ForwardStart));
        let mut site = Site::of(&logs.configs, proxies);
        let mut judged = judge::judge(&logs, &site);
        judged.tallies.sort_by_key(|tally| {
            (
                tally.causes.len() > 1,
                Reverse(tally.count),
                tally.first.start,
            )
        });
        let (unexplained, findings): (Vec<_>, Vec<_>) = findings(judged.tallies, &logs)?
            .into_iter()
            .partition(|finding| finding.causes.is_empty());

        let verdict = match findings.first() {
            Some(finding) if finding.causes.len() == 1 => Verdict::Cause,
            Some(_) => Verdict::Candidates,
            None if judged.accepted > 0 && judged.refused == 0 => Verdict::Healthy,
            None => Verdict::Unknown,
        };
        let open = verdict == Verdict::Unknown
            || !unexplained.is_empty()
            || findings.iter().any(|finding| finding.causes.len() > 1);
        let client = given.contains(&Log::Trace) || given.contains(&Log::SssdChild);
        let wanted = [Log::Kdc, Log::Otpd, Log::Access].into_iter();
        let wanted = wanted.chain([Log::Trace, Log::SssdChild].into_iter().filter(|_| !client));
        let files = logs.sources.iter().map(|source| LogFile {
            file: source.name.clone(),
            logs: source.logs.iter().copied().collect(),
            lines: source.lines,
            skipped: source.skipped,
        });
        Ok(Self {
            verdict,
            findings,
            unexplained,
            settings: std::mem::take(&mut site.settings),
            logins: Logins {
                accepted: judged.accepted,
                refused: judged.refused,
            },
            missing: wanted.filter(|log| open && !given.contains(log)).collect(),
            unchecked: judged.unseen.into_iter().collect(),
            files: files.collect(),
            configuration: logs
                .configs
                .iter()
                .map(|config| config.name().into())
                .collect(),
            notices: std::mem::take(&mut logs.notices),
            logs,
            site,
        })
    }

    /// Fails if `paths`, which this was read from, held no log.
    pub fn check(&self, paths: &[impl AsRef<Path>]) -> Result<(), Error> {
        if !self.files.is_empty() {
            return Ok(());
        }
        let names: Vec<_> = paths
            .iter()
            .map(|path| path.as_ref().to_string_lossy())
            .collect();
        Err(Error::NoLog {
            paths: names.join(", "),
        })
    }
}

#[derive(Debug)]
struct Remedy(Cause);

impl Serialize for Remedy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Remedy", 5)?;
        fields.serialize_field("cause", &self.0)?;
        fields.serialize_field("summary", self.0.summary())?;
        fields.serialize_field("check", self.0.check())?;
        fields.serialize_field("fix", self.0.fix())?;
        fields.serialize_field("versions", self.0.versions())?;
        fields.end()
    }
}

fn findings(tallies: Vec<Tally>, logs: &Logs) -> Result<Vec<Finding>, Error> {
    let mut texts = HashMap::new();
    logs.revisit(tallies.iter().flat_map(shown), |source, line, text| {
        texts.insert((source, line), text.to_owned());
    })?;
    let time = |micros| Timestamp::from_microsecond(micros).unwrap_or_default();
    let findings = tallies.into_iter().map(|tally| {
        let mut lines = BTreeMap::new();
        for record in shown(&tally) {
            let source = logs.source_of(record);
            for (line, at) in [
                (record.lines[0], record.time),
                (record.lines[1], record.end()),
            ] {
                lines.extend(
                    texts
                        .get(&(source, line))
                        .map(|text| ((at, source, line), text)),
                );
            }
        }
        let mut parser = Parser::default();
        let events = lines
            .iter()
            .filter_map(|(&(at, ..), text)| Some(parser.line(text)?.at(time(at), text)));
        let evidence = lines.iter().map(|(&(_, source, line), text)| Evidence {
            file: logs.sources[source].name.clone(),
            line,
            text: (*text).clone(),
        });
        let mut led_to_by = Vec::new();
        for cause in tally.led_up.iter().flat_map(|(causes, _)| causes) {
            if !led_to_by.contains(cause) {
                led_to_by.push(*cause);
            }
        }
        Finding {
            causes: tally.causes.clone(),
            user: logs
                .names
                .name(if tally.user == ANONYMOUS {
                    NOBODY
                } else {
                    tally.user
                })
                .into(),
            count: tally.count,
            first: time(tally.first.start),
            last: time(tally.last),
            led_to_by,
            evidence: evidence.collect(),
            timeline: events.collect(),
            advice: tally.causes.iter().copied().map(Remedy).collect(),
            tally,
        }
    });
    Ok(findings.collect())
}

fn shown(tally: &Tally) -> impl Iterator<Item = &Record> {
    let before = tally
        .led_up
        .iter()
        .flat_map(|(_, attempt)| attempt.records.iter().take(MAX_RECORDS / 4));
    before.chain(tally.first.records.iter().take(MAX_RECORDS))
}

const MAX_RECORDS: usize = 48;
