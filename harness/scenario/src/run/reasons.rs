//! Why a login was refused, in the words of the programs that refused it.

use std::collections::BTreeMap;

use keyrig_events::{Event, Fact, Party};
use keyrig_harness::Login;

use crate::{LoginOutcome, Reason};

/// From the program that decided to the one that the user saw.
pub fn reasons(
    report: &LoginOutcome,
    login: &Login,
    logs: &BTreeMap<String, String>,
) -> Vec<Reason> {
    let mut reasons = Vec::new();
    let mut add = |program: &str, words: &str| {
        let reason = Reason {
            program: program.into(),
            words: words.trim().into(),
        };
        if !reason.words.is_empty() && !reasons.contains(&reason) {
            reasons.push(reason);
        }
    };
    let lines = |name: &str| logs.get(name).into_iter().flat_map(|log| log.lines());
    for (_, words) in lines("errors").filter_map(|line| line.split_once(" - ERR - ")) {
        add("ns-slapd", words);
    }
    let (pam, servers): (Vec<_>, Vec<_>) = (login.timeline.events().iter())
        .filter_map(|event| said(event, report.user.as_deref()))
        .partition(|(program, _)| *program == "pam_sss");
    servers
        .iter()
        .for_each(|(program, words)| add(program, words));
    for program in ["passkey_child", "krb5_child"] {
        let marker = format!("[{program}[");
        let mut failures = (logs.values().flat_map(|log| log.lines()))
            .filter(|line| line.starts_with('(') && line.contains(&marker))
            .filter_map(|line| {
                line.split_once(" (0x0020): ")
                    .or(line.split_once(" (0x0040): "))
            });
        let words = failures
            .next()
            .map(|(_, words)| match words.starts_with("[RID#") {
                true => words.split_once("] ").map_or(words, |(_, rest)| rest),
                false => words,
            });
        add(program, words.unwrap_or_default());
    }
    pam.iter().for_each(|(program, words)| add(program, words));
    let said = Vec::from_iter(login.said.lines().map(str::trim)).join("; ");
    add(
        report.program,
        said.trim_start_matches(&format!("{}: ", report.program)),
    );
    reasons
}

fn said(event: &Event, user: Option<&str>) -> Option<(&'static str, String)> {
    let is_ours =
        |principal: &str| user.is_none_or(|user| principal.split('@').next() == Some(user));
    let from = |start: &str| Some(event.line[event.line.find(start)?..].to_owned());
    match &event.fact {
        Fact::Otpd {
            principal,
            step,
            detail,
            ..
        } if is_ours(principal) && (step == "bind end" || step == "forward end") => {
            let is_good = detail == "success" || detail == "Access-Accept";
            (!is_good).then(|| ("ipa-otpd", format!("{step}: {detail}")))
        }
        Fact::PreauthFailure { module, reason, .. } => {
            Some(("krb5kdc", format!("preauth ({module}): {reason}")))
        }
        Fact::KdcVerdict {
            status,
            client,
            message,
            ..
        } if is_ours(client) => {
            let goes_on = ["ISSUE", "NEEDED_PREAUTH", "MORE_PREAUTH_DATA_REQUIRED"]
                .contains(&status.as_str());
            (!goes_on).then(|| ("krb5kdc", format!("{status}: {message}")))
        }
        _ if event.party == Party::Radius => {
            from("Login incorrect").map(|words| ("freeradius", words))
        }
        _ if event.line.contains("pam_sss") => {
            let words = from("received for user").or_else(|| from("Access denied for user"));
            words.map(|words| ("pam_sss", words))
        }
        _ => None,
    }
}
