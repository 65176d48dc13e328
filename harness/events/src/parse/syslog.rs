//! Lines in the form of syslog, which `journalctl` and `krb5kdc.log` share.

use jiff::Timestamp;
use serde_json::Value;

use super::{client, directory, entry, servers};
use crate::{Entry, Fact, Log, Party, Stamp};

/// A line of `journalctl -o json` as `-o short-iso-precise` would show it.
pub fn unfold(json: &str) -> Option<String> {
    let record: Value = serde_json::from_str(json).ok()?;
    let field = |name| record.get(name).and_then(Value::as_str);
    let time = Timestamp::from_microsecond(field("__REALTIME_TIMESTAMP")?.parse().ok()?).ok()?;
    let host = field("_HOSTNAME").unwrap_or("-");
    let program = field("SYSLOG_IDENTIFIER").or_else(|| field("_COMM"))?;
    let pid = field("_PID").or_else(|| field("SYSLOG_PID"));
    let pid = pid.map(|pid| format!("[{pid}]")).unwrap_or_default();
    // The journal writes a message with unusual characters as an array of bytes.
    let message = match record.get("MESSAGE")? {
        Value::String(text) => text.clone(),
        bytes => String::from_utf8(serde_json::from_value(bytes.clone()).ok()?).ok()?,
    };
    let message = message.lines().next().unwrap_or_default();
    Some(format!("{time:.6} {host} {program}{pid}: {message}"))
}

/// `TIME host program[123]: text`
pub fn line(line: &str) -> Option<Entry> {
    let (stamp, rest) = Stamp::leading(line)?;
    if let Some(text) = rest.strip_prefix(" : ") {
        return Some(entry(stamp, Log::Radius, None, servers::radius(text)));
    }
    let (origin, text) = rest.strip_prefix(' ')?.split_once(": ")?;
    let (program, pid) = tag(origin.rsplit(' ').next()?);
    let known = |log, fact| Some(entry(stamp, log, pid, fact));
    let other = |party, fact| {
        Some(Entry {
            stamp,
            log: None,
            party,
            pid,
            fact,
        })
    };
    match program {
        "krb5kdc" => known(Log::Kdc, Some(servers::kdc(text)?)),
        "ipa-otpd" => known(Log::Otpd, servers::otpd(text)),
        "freeradius" | "radiusd" => known(Log::Radius, servers::radius(text)),
        "ns-slapd" | "directory" => known(Log::Errors, directory::error(text)),
        "krb5_child" | "passkey_child" => known(Log::SssdChild, client::sssd_says(text)),
        "keyrig-agent" => match relayed(text) {
            Some(sent) => other(Party::Client, sent),
            None => other(Party::Lab, agent(text).unwrap_or(Fact::Other)),
        },
        _ if text.starts_with("pam_") => known(Log::Pam, client::pam(text)),
        _ => match client::sssd_says(text).filter(|_| text.contains("Kerberos TGT")) {
            Some(fact) => known(Log::Pam, Some(fact)),
            None => other(Party::Client, Fact::Other),
        },
    }
}

/// The program and process of `sshd[1]`, `krb5kdc[1](info)` or `[sssd[krb5_child[1]]]`.
pub fn tag(tag: &str) -> (&str, Option<u32>) {
    let parts = || tag.rsplit('[').filter_map(|part| part.split(']').next());
    let pid = parts().next().and_then(|last| last.parse().ok());
    let program = parts()
        .find(|part| part.parse::<u32>().is_err())
        .unwrap_or_default();
    (program.rsplit('/').next().unwrap_or_default(), pid)
}

/// `client request over UDP`: what the lab's relay saw a client send.
fn relayed(text: &str) -> Option<Fact> {
    let (tcp, retry) = match text {
        "client request over UDP" => (false, false),
        "client request over TCP" => (true, false),
        "client retry over UDP" => (false, true),
        "client retry over TCP" => (true, true),
        _ => return None,
    };
    Some(Fact::ClientSent { tcp, retry })
}

fn agent(text: &str) -> Option<Fact> {
    match text
        .strip_prefix("ipa-otpd ")
        .and_then(|rest| rest.split_once(" serves KDC worker "))
    {
        Some((otpd, worker)) => Some(Fact::OtpdServes {
            otpd: otpd.parse().ok()?,
            worker: worker.parse().ok()?,
        }),
        None => Some(Fact::Interference(text.into())),
    }
}
