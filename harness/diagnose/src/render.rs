//! A diagnosis as text and as a web page. Log text stays text in both.

use std::fmt::{self, Write};

use keyrig_events::Log;
use keyrig_token::printable;
use quick_xml::escape::escape;

use crate::{Cause, Diagnosis, Evidence, Finding, Verdict};

impl Diagnosis {
    /// One self-contained page, with a sequence diagram of an attempt of each kind.
    pub fn html(&self) -> String {
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width\">\
             <title>keyrig-lab diagnose</title><style>{STYLE}</style>\n<h1>{}</h1>\n",
            self.headline()
        );
        for section in self.sections() {
            let lines: Vec<_> = section.lines.iter().map(|line| markup(line)).collect();
            let diagram = section.drawn.map(|finding| finding.timeline.html());
            let _ = writeln!(
                page,
                "<h2>{}</h2><pre>{}</pre>{}",
                markup(&section.title),
                lines.join("\n"),
                diagram.unwrap_or_default()
            );
        }
        page + "</html>\n"
    }

    fn headline(&self) -> String {
        let verdict = match self.verdict {
            Verdict::Cause => "cause",
            Verdict::Candidates => "candidates",
            Verdict::Unknown => "unknown",
            Verdict::Healthy => "healthy",
        };
        match (self.logins.accepted, self.logins.refused) {
            (0, 0) if self.findings.is_empty() => format!("verdict: {verdict} (no login was seen)"),
            (good, bad) => format!("verdict: {verdict} (logins: {good} accepted, {bad} refused)"),
        }
    }

    fn sections(&self) -> Vec<Section<'_>> {
        let mut groups: Vec<Vec<&Finding>> = Vec::new();
        for finding in self.findings.iter().chain(&self.unexplained) {
            match groups
                .iter_mut()
                .find(|group| group[0].causes == finding.causes)
            {
                Some(group) => group.push(finding),
                None => groups.push(vec![finding]),
            }
        }
        let settings = self.settings.iter().flat_map(|setting| {
            [
                place(&setting.evidence),
                format!("  {}: {}", setting.cause, setting.problem),
                format!("  fix: {}", setting.fix),
            ]
        });
        let unchecked = self.unchecked.iter().flat_map(|cause| {
            [
                format!("{cause}: {}", cause.summary()),
                format!("  check: {}", cause.check()),
            ]
        });
        let (lines, skipped) = self.files.iter().fold((0, 0), |sum, file| {
            (sum.0 + file.lines, sum.1 + file.skipped)
        });
        let read = format!(
            "log files: {}, lines: {lines}, skipped: {skipped}; configuration files: {}",
            self.files.len(),
            self.configuration.len()
        );
        let rest = [
            ("settings that invite a failure", settings.collect()),
            (
                "missing logs",
                self.missing
                    .iter()
                    .map(|log| whereabouts(*log).into())
                    .collect(),
            ),
            ("what these logs cannot rule out", unchecked.collect()),
            ("read", [vec![read], self.notices.clone()].concat()),
        ];
        let rest = rest
            .into_iter()
            .filter(|(_, lines): &(_, Vec<String>)| !lines.is_empty());
        let rest = rest.map(|(title, lines)| Section {
            title: title.into(),
            lines,
            drawn: None,
        });
        groups
            .iter()
            .map(|group| Section::of(group))
            .chain(rest)
            .collect()
    }
}

impl fmt::Display for Diagnosis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.headline())?;
        for section in self.sections() {
            writeln!(f, "\n{}", section.title)?;
            for line in &section.lines {
                writeln!(f, "  {}", printable(line))?;
            }
        }
        Ok(())
    }
}

struct Section<'a> {
    title: String,
    lines: Vec<String>,
    drawn: Option<&'a Finding>,
}

impl<'a> Section<'a> {
    /// The findings that have the same causes, with the lines of the first.
    fn of(group: &[&'a Finding]) -> Self {
        let example = group[0];
        let (title, mut lines) = match example.causes[..] {
            [] => (
                "unknown: refusals that no known cause fits".into(),
                Vec::new(),
            ),
            [cause] => (
                format!("cause: {cause}"),
                vec![
                    cause.summary().into(),
                    format!("fix: {}", cause.fix()),
                    format!("versions: {}", cause.versions()),
                ],
            ),
            _ => (
                "candidates: these leave the same lines".into(),
                example
                    .causes
                    .iter()
                    .flat_map(|cause| candidate(*cause))
                    .collect(),
            ),
        };
        for finding in group.iter().take(MAX_USERS) {
            let user = if finding.user.is_empty() {
                "(not named)"
            } else {
                &finding.user
            };
            lines.push(match finding.count {
                1 => format!("user {user}: once, at {:.0}", finding.last),
                count => format!("user {user}: {count} times, last at {:.0}", finding.last),
            });
            if !finding.led_to_by.is_empty() {
                let slugs: Vec<_> = finding.led_to_by.iter().map(|cause| cause.slug()).collect();
                lines.push(format!("  after failures by: {}", slugs.join(" or ")));
            }
        }
        if group.len() > MAX_USERS {
            lines.push(format!(
                "and {} more users, whom --json lists",
                group.len() - MAX_USERS
            ));
        }
        lines.push("lines:".into());
        lines.extend(
            example
                .evidence
                .iter()
                .map(|line| format!("  {}", place(line))),
        );
        Self {
            title,
            lines,
            drawn: Some(example),
        }
    }
}

fn candidate(cause: Cause) -> impl Iterator<Item = String> {
    let versions = (cause.versions() != "all").then(|| format!("  versions: {}", cause.versions()));
    let lines = [
        format!("{cause}: {}", cause.summary()),
        format!("  check: {}", cause.check()),
        format!("  fix: {}", cause.fix()),
    ];
    lines.into_iter().chain(versions)
}

fn place(Evidence { file, line, text }: &Evidence) -> String {
    format!("{file}:{line}: {text}")
}

fn whereabouts(log: Log) -> &'static str {
    match log {
        Log::Kdc => "the KDC's: /var/log/krb5kdc.log on each server",
        Log::Otpd => "ipa-otpd's: journalctl -o short-iso-precise -u 'ipa-otpd@*' on each server",
        Log::Access => "the directory's: /var/log/dirsrv/slapd-*/access on each server",
        Log::Trace => "a client's trace: KRB5_TRACE=FILE kinit ...",
        _ => "SSSD's: /var/log/sssd/krb5_child.log on a client, with debug_level = 9",
    }
}

fn markup(text: &str) -> String {
    escape(printable(text)).into_owned()
}

const MAX_USERS: usize = 20;
const STYLE: &str = "body{font:15px/1.5 sans-serif;margin:2em;color:#222;background:#fff}\
    h2{border-top:1px solid #ddd;padding-top:.5em}summary{cursor:pointer}\
    pre{white-space:pre-wrap;font-size:12px;margin:0 0 1em}";
