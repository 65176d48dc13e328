//! Log lines to events. A line is known by its content.

use jiff::Timestamp;
use jiff::fmt::strtime;

use crate::{Event, Fact, Party};

/// Reads the lines of one log in order.
#[derive(Default)]
pub struct Parser {
    unanswered: bool,
}

impl Parser {
    pub fn line(&mut self, line: &str) -> Option<Event> {
        let (time, party, pid, fact) = access(line)
            .or_else(|| self.trace(line))
            .or_else(|| journal(line))?;
        Some(Event {
            time,
            party,
            pid,
            fact,
            line: line.to_owned(),
        })
    }

    /// `[123] 1767323045.123456: Sending initial UDP request to dgram 127.0.0.1:88`
    fn trace(&mut self, line: &str) -> Option<Parts> {
        let (pid, rest) = line.strip_prefix('[')?.split_once("] ")?;
        let (time, text) = rest.split_once(": ")?;
        let (seconds, micros) = time.split_once('.')?;
        let time = Timestamp::new(
            seconds.parse().ok()?,
            micros.parse::<i32>().ok()?.checked_mul(1000)?,
        )
        .ok()?;
        let tcp = text.starts_with("Sending TCP request");
        let fact = if tcp || text.starts_with("Sending") && text.contains(" UDP request") {
            Fact::ClientSent {
                tcp,
                retry: std::mem::replace(&mut self.unanswered, true),
            }
        } else {
            self.unanswered &= !text.starts_with("Received answer");
            Fact::Other
        };
        Some((time, Party::Client, Some(pid.parse().ok()?), fact))
    }
}

type Parts = (Timestamp, Party, Option<u32>, Fact);

/// `[02/Jan/2026:03:04:05.123456789 +0000] conn=7 op=1 RESULT err=0 tag=97 ...`
fn access(line: &str) -> Option<Parts> {
    let (time, rest) = line.strip_prefix('[')?.split_once("] conn=")?;
    let (connection, rest) = rest.split_once(" op=")?;
    let (operation, rest) = rest.split_once(' ')?;
    let (connection, operation) = (connection.parse().ok()?, operation.parse().ok()?);
    let fact = if let Some(bind) = rest.strip_prefix("BIND dn=\"") {
        Fact::Bind {
            connection,
            operation,
            dn: bind.rsplit_once("\" method=128")?.0.to_owned(),
        }
    } else {
        let code = rest
            .strip_prefix("RESULT err=")?
            .split_once(" tag=97 ")?
            .0
            .parse()
            .ok()?;
        Fact::BindResult {
            connection,
            operation,
            code,
        }
    };
    let time = strtime::parse("%d/%b/%Y:%H:%M:%S%.f %z", time)
        .ok()?
        .to_timestamp()
        .ok()?;
    Some((time, Party::Directory, None, fact))
}

/// `2026-01-02T03:04:05.123456+00:00 host program[123]: text`
fn journal(line: &str) -> Option<Parts> {
    let (time, rest) = line.split_once(' ')?;
    let (tag, text) = rest.split_once(' ')?.1.split_once(": ")?;
    let (program, pid) = match tag.strip_suffix(']').and_then(|tag| tag.split_once('[')) {
        Some((program, pid)) => (program, pid.parse().ok()),
        None => (tag, None),
    };
    let (party, fact) = match program {
        "krb5kdc" => (Party::Kdc, kdc(text)),
        "ipa-otpd" => (Party::Otpd, otpd(text)),
        "freeradius" | "radiusd" => (Party::Radius, radius(text)),
        "keyrig-agent" => match relayed(text) {
            Some(sent) => (Party::Client, Some(sent)),
            None => (Party::Lab, agent(text)),
        },
        "ns-slapd" | "directory" => (Party::Directory, None),
        _ => (Party::Client, None),
    };
    Some((time.parse().ok()?, party, pid, fact.unwrap_or(Fact::Other)))
}

fn kdc(text: &str) -> Option<Fact> {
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
    if !text.starts_with("AS_REQ") && !text.starts_with("TGS_REQ") {
        return None;
    }
    let (status, rest) = text
        .split_once("}) ")?
        .1
        .split_once(": ")?
        .1
        .split_once(": ")?;
    let client = rest.split_once(" for ")?.0.rsplit(' ').next()?;
    Some(Fact::KdcVerdict {
        status: status.into(),
        client: client.into(),
    })
}

fn otpd(text: &str) -> Option<Fact> {
    let (principal, rest) = text.trim_start().split_once(": ")?;
    let (step, detail) = rest.split_once(": ").unwrap_or((rest, ""));
    let named = principal.contains('@') || matches!(step, "request received" | "response sent");
    named.then(|| Fact::Otpd {
        principal: principal.into(),
        step: step.into(),
        detail: detail.into(),
    })
}

fn radius(text: &str) -> Option<Fact> {
    let pairs = text
        .strip_prefix("received: ")?
        .split(' ')
        .filter_map(|pair| pair.split_once('='));
    Some(Fact::RadiusReceived {
        attributes: pairs
            .map(|(name, value)| (name.into(), value.into()))
            .collect(),
    })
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
