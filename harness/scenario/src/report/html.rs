use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::Value;

use super::{Outcome, Status, markup};

/// One self-contained page, worst first, with a sequence diagram of each step.
pub fn html(outcomes: &[Outcome]) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>keyrig-lab</title><style>{STYLE}</style>\n<h1>keyrig-lab: {}</h1>\n",
        Status::totals(outcomes)
    );
    let labs = outcomes
        .iter()
        .filter(|outcome| !outcome.versions.is_empty());
    for (image, versions) in
        BTreeSet::from_iter(labs.map(|outcome| (&outcome.image, &outcome.versions)))
    {
        let versions = Vec::from_iter(
            versions
                .iter()
                .map(|(part, version)| format!("{part} {version}")),
        );
        let _ = writeln!(
            page,
            "<p>{} <small>in {}</small></p>",
            markup(&versions.join(", ")),
            markup(image)
        );
    }
    let mut sorted: Vec<_> = outcomes.iter().enumerate().collect();
    sorted.sort_by_key(|(_, outcome)| Reverse(outcome.status));
    for (number, outcome) in sorted {
        let status = outcome.status;
        let open = if status.is_bad() || outcomes.len() <= 5 {
            " open"
        } else {
            ""
        };
        let conclusion = outcome.conclusion.as_deref().unwrap_or_default();
        let _ = write!(
            page,
            "<details class=\"scenario\" id=\"s{number}\"{open}><summary><b class=\"{status}\">{status}</b> {} \
             <i>{}</i> <small>{:.1} s</small></summary><p>{} <small>{}</small></p>",
            markup(&outcome.title()),
            markup(conclusion.split(": ").next().unwrap_or_default()),
            outcome.seconds,
            markup(&outcome.about),
            markup(&outcome.file),
        );
        if let Some(message) = &outcome.message {
            let _ = write!(page, "<p class=\"{status}\">{}</p>", markup(message));
        }
        page += &counterparts(outcome, outcomes);
        page += &settings(outcome, outcomes);
        page.push_str("<ol>");
        for step in &outcome.steps {
            let (status, summary) = (step.status, markup(&step.summary));
            let _ = write!(
                page,
                "<li><b class=\"{status}\">{summary}</b> <small>line {}</small><dl class=\"facts\">",
                step.line
            );
            for (label, text) in step.facts() {
                let _ = write!(
                    page,
                    "<dt>{label}</dt><dd><code>{}</code></dd>",
                    markup(&text)
                );
            }
            let _ = writeln!(page, "</dl>{}</li>", step.timeline.html());
        }
        page.push_str("</ol></details>\n");
    }
    page + "</html>\n"
}

/// Links a reproduction to its controls, and a control to its reproductions.
fn counterparts(outcome: &Outcome, all: &[Outcome]) -> String {
    let links = |label: &str, is_related: &dyn Fn(&Outcome) -> bool| {
        let related = (all.iter().enumerate())
            .filter(|(_, other)| other.round <= Some(1) && is_related(other));
        let links = related
            .map(|(number, other)| format!("<a href=\"#s{number}\">{}</a>", markup(&other.name)));
        match Vec::from_iter(links).join(", ") {
            links if links.is_empty() => links,
            links => format!("<p>{label}: {links}</p>"),
        }
    };
    links("With the fix", &|other| {
        outcome.cause.is_some() && other.control_for == outcome.cause
    }) + &links("Without the fix", &|other| {
        outcome.control_for.is_some() && other.cause == outcome.control_for
    })
}

/// In a control, what differs from its reproduction is marked.
fn settings(outcome: &Outcome, all: &[Outcome]) -> String {
    let failing = all
        .iter()
        .find(|other| outcome.control_for.is_some() && other.cause == outcome.control_for);
    let shown = outcome.settings.iter().map(|(key, value)| {
        let text = match value {
            Value::String(text) => markup(&format!("{key} = {}", text.trim())),
            other => markup(&format!("{key} = {other}")),
        };
        match failing.is_some_and(|failing| failing.settings.get(key) != Some(value)) {
            true => format!("<code><mark>{text}</mark></code> "),
            false => format!("<code>{text}</code> "),
        }
    });
    format!("<p class=\"settings\">{}</p>", String::from_iter(shown))
}

const STYLE: &str = "body{font:15px/1.5 sans-serif;max-width:75em;margin:1.5em auto;padding:0 1em;color:#222;background:#fff;overflow-wrap:anywhere}\
    .scenario{border-top:1px solid #ddd;padding:.3em 0}summary{cursor:pointer}summary b{display:inline-block;width:4em}\
    small{color:#666}p{margin:.4em 0}ol{padding-left:1.5em}li{margin-bottom:.8em}pre,code{white-space:pre-wrap;font-size:12px;margin:0}\
    .settings code{display:inline-block;vertical-align:top;background:#f3f4f6;padding:0 .4em;margin:1px 0}\
    .facts{display:grid;grid-template-columns:5em minmax(0,1fr);margin:.2em 0}.facts dt{color:#666}.facts dd{margin:0}\
    .passed,.fixed{color:#1a7f37}.known{color:#9a6700}.failed,.error{color:#cf222e}";
