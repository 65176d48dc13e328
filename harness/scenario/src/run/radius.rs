//! FreeRADIUS's replies, which MIT krb5 before 1.22 drops unless a scenario has them edited.

use std::fmt::Write;

use keyrig_events::Timeline;
use keyrig_harness::{Hop, Lab, Service};

use super::Trouble;
use crate::Outcome;
use crate::format::{Action, Document};

/// Stops FreeRADIUS, and starts it with the scenario's accounts if it has a use for it.
pub fn set_up(document: &Document, lab: &Lab) -> Result<(), Trouble> {
    let mut users = String::new();
    for (name, account) in &document.radius {
        let check = match account.challenge {
            true => "Response-Packet-Type := Access-Challenge".into(),
            false => format!("Cleartext-Password := \"{PASSWORD}\""),
        };
        let _ = writeln!(users, "\"{name}\" {check}");
    }
    let required = if document.lab.require_message_authenticator {
        "yes"
    } else {
        "no"
    };
    lab.stop_service(Service::Radius)?;
    lab.strip_radius_replies(document.lab.reply_message_authenticator == Some(false))?;
    lab.write_file("/etc/keyrig/radius/users", &users)?;
    let client = format!("require_message_authenticator = {required}\n");
    lab.write_file("/etc/keyrig/radius/client.conf", &client)?;
    if document.has_radius() {
        lab.start_service(Service::Radius)?;
    }
    Ok(())
}

/// A login that timed out is no proof that an Access-Reject refuses it.
pub fn check_reply_was_read(document: &Document, timeline: &Timeline) -> Result<(), Trouble> {
    let logged = |words| {
        timeline
            .events()
            .iter()
            .any(|event| event.line.contains(words))
    };
    let spoils_replies = || {
        let mut faults = document.steps.iter().filter_map(|step| match &step.action {
            Action::Fault(spec) => spec.fault(),
            _ => None,
        });
        faults.any(|fault| fault.hop == Hop::OtpdRadius)
            || document
                .proxies
                .values()
                .any(|proxy| proxy.secret.is_some())
    };
    let is_unset = document.lab.reply_message_authenticator.is_none();
    match is_unset && logged("Login incorrect") && logged(TIMED_OUT) && !spoils_replies() {
        true => Err(Trouble::ReplyUnread),
        false => Ok(()),
    }
}

/// Names the setting to a scenario that went wrong after a reply was dropped.
pub fn explain(document: &Document, outcome: &mut Outcome) {
    let logged = |words| outcome.logs.values().any(|log| log.contains(words));
    let is_unset = document.lab.reply_message_authenticator.is_none();
    if is_unset && outcome.status.is_bad() && logged("received: Server=") && logged(TIMED_OUT) {
        let before = outcome.message.take().map(|message| message + "; ");
        outcome.message = Some(before.unwrap_or_default() + HINT);
    }
}

pub const PASSWORD: &str = "lab-radius-password";

const TIMED_OUT: &str = "Connection timed out";
const HINT: &str = "FreeRADIUS's replies have a Message-Authenticator, and MIT krb5 before 1.22 drops \
    those. To have the lab take it out, set reply_message_authenticator = false under [lab]";
