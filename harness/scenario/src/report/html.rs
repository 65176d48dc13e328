use std::cmp::Reverse;
use std::fmt::Write;

use super::{Outcome, Status, markup};

/// One self-contained page, worst first, with a sequence diagram of each step.
pub fn html(outcomes: &[Outcome]) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>keyrig-lab</title><style>{STYLE}</style>\n<h1>keyrig-lab: {}</h1>\n",
        Status::totals(outcomes)
    );
    let mut sorted: Vec<&Outcome> = outcomes.iter().collect();
    sorted.sort_by_key(|outcome| Reverse(outcome.status));
    for outcome in sorted {
        let status = outcome.status;
        let open = if status.is_bad() || outcomes.len() <= 3 {
            " open"
        } else {
            ""
        };
        let _ = write!(
            page,
            "<details class=\"scenario\"{open}><summary><b class=\"{status}\">{status}</b> {} <small>{:.1} s</small></summary>\
             <p>{} <small>{}</small></p>",
            markup(&outcome.name),
            outcome.seconds,
            markup(&outcome.about),
            markup(&outcome.file),
        );
        if let Some(message) = &outcome.message {
            let _ = write!(page, "<p class=\"{status}\">{}</p>", markup(message));
        }
        page.push_str("<ol>");
        for step in &outcome.steps {
            let _ = write!(
                page,
                "<li><span class=\"{}\">{}</span> <small>line {}</small>",
                step.status,
                markup(&step.summary),
                step.line
            );
            let expected = step
                .expected
                .as_ref()
                .filter(|_| step.status == Status::Failed);
            for (label, text) in [
                ("expected", expected),
                ("seen", step.seen.as_ref()),
                ("note", step.note.as_ref()),
            ] {
                if let Some(text) = text {
                    let _ = write!(page, "<div>{label}: <code>{}</code></div>", markup(text));
                }
            }
            let _ = writeln!(page, "{}</li>", step.timeline.html());
        }
        page.push_str("</ol></details>\n");
    }
    page + "</html>\n"
}

const STYLE: &str = "body{font:15px/1.5 sans-serif;margin:2em;color:#222;background:#fff}\
    .scenario{border-top:1px solid #ddd;padding:.3em 0}summary{cursor:pointer}summary b{display:inline-block;width:4em}\
    small{color:#666}li{margin-bottom:.8em}pre{white-space:pre-wrap;font-size:12px;margin:0}\
    .passed,.fixed{color:#1a7f37}.known{color:#9a6700}.failed,.error{color:#cf222e}";
