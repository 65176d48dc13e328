//! What the KDC, `ipa-otpd`, RADIUS servers and the web server write.

use super::{between, entry, phrase, said};
use crate::{Entry, Fact, Log, Phrase, Stamp};

/// `None` if a verdict is cut short.
pub fn kdc(text: &str) -> Option<Fact> {
    if text.starts_with("DISPATCH: repeated") {
        return Some(Fact::KdcRepeat);
    }
    if let Some(failure) = text.strip_prefix("preauth (") {
        let (module, reason) = failure.split_once(") verify failure: ")?;
        return Some(Fact::PreauthFailure {
            module: module.into(),
            reason: reason.into(),
        });
    }
    let initial = text.starts_with("AS_REQ (");
    if !initial && !text.starts_with("TGS_REQ (") {
        return Some(Fact::Other);
    }
    let (address, rest) = text.split_once("}) ")?.1.split_once(": ")?;
    let (status, rest) = rest.split_once(": ")?;
    let (before, after) = rest.split_once(" for ")?;
    let (service, message) = after.split_once(", ").unwrap_or((after, ""));
    let client = before.rsplit(['}', ',']).next()?.trim_start();
    let authtime = between(before, "authtime ", ',').and_then(|time| time.parse().ok());
    Some(Fact::KdcVerdict {
        status: status.into(),
        client: client.into(),
        service: service.into(),
        address: address.into(),
        initial,
        authtime,
        message: message.into(),
    })
}

pub fn otpd(text: &str) -> Option<Fact> {
    if text.contains("IO error received on ") {
        return said(Phrase::DirectoryLost, None);
    }
    let (principal, rest) = text.trim_start().split_once(": ")?;
    let (step, detail) = rest.split_once(": ").unwrap_or((rest, ""));
    let named = principal.contains('@') || matches!(step, "request received" | "response sent");
    named.then(|| Fact::Otpd {
        principal: principal.into(),
        step: step.into(),
        detail: detail.into(),
    })
}

pub fn radius(text: &str) -> Option<Fact> {
    let Some(received) = text.strip_prefix("received: ") else {
        return said(phrase(text, &RADIUS)?, None);
    };
    let pairs = received.split(' ').filter_map(|pair| pair.split_once('='));
    Some(Fact::RadiusReceived {
        attributes: pairs
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
    })
}

/// What follows `[Fri Jan 02 03:04:05.123456 2026] `.
pub fn httpd(stamp: Stamp, text: &str) -> Option<Entry> {
    text.strip_prefix('[')?;
    let pid = text
        .split_once("[pid ")
        .and_then(|(_, rest)| rest.split([':', ']']).next()?.parse().ok());
    let user = between(text, "cannot change password of '", '\'');
    let fact = phrase(text, &HTTPD).and_then(|phrase| said(phrase, user));
    Some(entry(stamp, Log::Httpd, pid, fact))
}

const RADIUS: [(&str, Phrase); 2] = [
    ("required Message-Authenticator", Phrase::NoAuthenticator),
    (
        "BlastRADIUS check: Received packet without Message-Authenticator",
        Phrase::NoAuthenticator,
    ),
];
const HTTPD: [(&str, Phrase); 3] = [
    ("Failed to obtain armor cache", Phrase::NoArmor),
    (", in kinit_armor", Phrase::NoArmor),
    ("cannot change password of", Phrase::ChangeFailed),
];
