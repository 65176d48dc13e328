//! Events as messages between the parts of the stack.

use std::collections::HashMap;
use std::fmt;

use crate::{Event, Fact, Party, Phrase};

/// One message, or a remark that stands across all lanes.
pub struct Arrow<'a> {
    /// Since the first arrow.
    pub seconds: f64,
    pub route: Option<[Lane; 2]>,
    pub label: String,
    pub tone: Tone,
    /// Its own line, and those of the same party that led up to it.
    pub lines: Vec<&'a str>,
}

/// A column of the diagram.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(Party, Option<u32>);

impl fmt::Display for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Party::Client => "client",
            Party::Kdc => "KDC",
            Party::Otpd => "otpd",
            Party::Directory => "directory",
            Party::Radius => "RADIUS",
            Party::Lab => "lab",
        })?;
        self.1.map_or(Ok(()), |pid| write!(f, "[{pid}]"))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Good,
    Bad,
    Notable,
}

pub fn arrows(events: &[Event]) -> Vec<Arrow<'_>> {
    let mut reader = Reader {
        events,
        workers: HashMap::new(),
        claimed: HashMap::new(),
        binders: HashMap::new(),
    };
    for event in events {
        if let Fact::OtpdServes { otpd, worker } = event.fact {
            reader.workers.insert(otpd, worker);
        }
    }
    let mut arrows = Vec::new();
    let mut leading: HashMap<_, Vec<&str>> = HashMap::new();
    let mut start = None;
    for (at, event) in events.iter().enumerate() {
        let lines = leading.entry((event.party as u8, event.pid)).or_default();
        if !matches!(
            event.fact,
            Fact::BindResult { .. } | Fact::OtpdServes { .. } | Fact::Connected { .. }
        ) {
            lines.push(&event.line);
        }
        let Some((route, label, tone)) = reader.message(at) else {
            continue;
        };
        let mut lines = std::mem::take(lines);
        if lines.is_empty() {
            lines.push(&event.line);
        }
        let seconds = event
            .time
            .duration_since(*start.get_or_insert(event.time))
            .as_secs_f64();
        arrows.push(Arrow {
            seconds,
            route,
            label,
            tone,
            lines,
        });
    }
    arrows
}

struct Reader<'a> {
    events: &'a [Event],
    /// The KDC worker of each `ipa-otpd`.
    workers: HashMap<u32, u32>,
    /// How many of the binds that `ipa-otpd` announced for each DN have been found.
    claimed: HashMap<&'a str, usize>,
    binders: HashMap<(u64, u64), Lane>,
}

impl<'a> Reader<'a> {
    fn message(&mut self, at: usize) -> Option<(Option<[Lane; 2]>, String, Tone)> {
        let event = &self.events[at];
        let here = Lane(event.party, event.pid);
        let judge = |good| if good { Tone::Good } else { Tone::Bad };
        let (from, to, label, tone) = match &event.fact {
            Fact::ClientSent { tcp, retry } => {
                let transport = if *tcp { "TCP" } else { "UDP" };
                let (label, tone) = match retry {
                    true => (
                        format!("no answer yet: the same request over {transport}"),
                        Tone::Notable,
                    ),
                    false => (format!("request over {transport}"), Tone::Plain),
                };
                (CLIENT, self.taker(at), label, tone)
            }
            Fact::KdcVerdict { status, .. } if status == "NEEDED_PREAUTH" => {
                (here, CLIENT, status.clone(), Tone::Plain)
            }
            Fact::KdcVerdict { status, .. } => {
                (here, CLIENT, status.clone(), judge(status == "ISSUE"))
            }
            Fact::KdcRepeat => {
                return Some((
                    None,
                    format!("{here} already has this request"),
                    Tone::Notable,
                ));
            }
            Fact::PreauthFailure { reason, .. }
                if !reason.to_lowercase().contains("preauthentication fail") =>
            {
                return Some((None, format!("{here}: {reason}"), Tone::Bad));
            }
            Fact::Otpd {
                step,
                detail,
                principal,
            } => match step.as_str() {
                "request received" => (
                    self.worker_of(event),
                    here,
                    format!("Access-Request for {principal}"),
                    Tone::Plain,
                ),
                "response sent" => (
                    here,
                    self.worker_of(event),
                    detail.clone(),
                    judge(detail != "Access-Reject"),
                ),
                "forward start" => (here, RADIUS, "Access-Request".into(), Tone::Plain),
                "forward end" => (
                    RADIUS,
                    here,
                    detail.clone(),
                    judge(detail == "Access-Accept"),
                ),
                _ => return None,
            },
            Fact::RadiusReceived { .. }
                if self.events.iter().all(|event| event.party != Party::Otpd) =>
            {
                (self.taker(at), RADIUS, "Access-Request".into(), Tone::Plain)
            }
            Fact::Bind {
                connection,
                operation,
                dn,
            } => {
                let binder = self.binder(at, dn);
                self.binders.insert((*connection, *operation), binder);
                let rdn = dn.split(',').next().unwrap_or_default();
                (
                    binder,
                    DIRECTORY,
                    format!("bind {rdn} on conn={connection}"),
                    Tone::Plain,
                )
            }
            Fact::BindResult {
                connection,
                operation,
                code,
                ..
            } => {
                let binder = self.binders.remove(&(*connection, *operation))?;
                (
                    DIRECTORY,
                    binder,
                    format!("err={code} on conn={connection}"),
                    judge(*code == 0),
                )
            }
            Fact::Pam {
                module,
                service,
                accepted,
                ..
            } => {
                let verdict = if *accepted { "accepts" } else { "refuses" };
                let label = format!("{module} {verdict} for {service}");
                return Some((None, label, judge(*accepted)));
            }
            Fact::Said { phrase, .. } => return Some((None, remark(*phrase)?.into(), Tone::Bad)),
            Fact::ChangeRefused { .. } => {
                (DIRECTORY, CLIENT, "err=53 for a change".into(), Tone::Bad)
            }
            Fact::Interference(text) => return Some((None, text.clone(), Tone::Notable)),
            _ => return None,
        };
        Some((Some([from, to]), label, tone))
    }

    /// Who made the bind at `at`: the `ipa-otpd` that has announced one for this DN, or a client.
    /// The announcement may be logged a moment after the directory's line.
    fn binder(&mut self, at: usize, dn: &'a str) -> Lane {
        let soon = self.events[at].time + jiff::SignedDuration::from_millis(100);
        let mut announced = self
            .events
            .iter()
            .take_while(|event| event.time <= soon)
            .filter_map(|event| match &event.fact {
                Fact::Otpd { step, detail, .. }
                    if step == "bind start" && detail.eq_ignore_ascii_case(dn) =>
                {
                    Some(Lane(event.party, event.pid))
                }
                _ => None,
            });
        let claimed = self.claimed.entry(dn).or_default();
        announced
            .nth(*claimed)
            .inspect(|_| *claimed += 1)
            .unwrap_or(CLIENT)
    }

    fn worker_of(&self, otpd: &Event) -> Lane {
        match otpd.pid.and_then(|pid| self.workers.get(&pid)) {
            Some(&worker) => Lane(Party::Kdc, Some(worker)),
            None if self.events.iter().any(|event| event.party == Party::Kdc) => {
                Lane(Party::Kdc, None)
            }
            None => CLIENT,
        }
    }

    /// The worker that is the next to act after `at`, or else the last that did.
    fn taker(&self, at: usize) -> Lane {
        let worker = |event: &Event| match &event.fact {
            Fact::KdcVerdict { .. } | Fact::KdcRepeat => Some(Lane(Party::Kdc, event.pid)),
            Fact::Otpd { step, .. } if step == "request received" => Some(self.worker_of(event)),
            _ => None,
        };
        let (before, after) = self.events.split_at(at);
        after
            .iter()
            .chain(before.iter().rev())
            .find_map(worker)
            .unwrap_or(Lane(Party::Kdc, None))
    }
}

/// The phrases that are worth a row.
fn remark(phrase: Phrase) -> Option<&'static str> {
    Some(match phrase {
        Phrase::Offered {
            password: false,
            otp: false,
            passkey: false,
        } => "the KDC offers no password, OTP or passkey method",
        Phrase::NoArmor => "anonymous PKINIT gave no armor",
        Phrase::PasswordForOtp => "SSSD has one string, and needs two factors",
        Phrase::PasswordForPasskey => "SSSD has a password, and is asked for a passkey",
        Phrase::ChildTimedOut(_) => "SSSD stops waiting for krb5_child",
        Phrase::BadChildReply => "SSSD cannot read the reply of krb5_child",
        Phrase::NoTicket => "the passkey gives no ticket",
        Phrase::PinRequired => "the key and the policy disagree on a PIN",
        Phrase::PinRefused => "the key wants another PIN",
        Phrase::ChangeFailed => "the password change fails",
        Phrase::DirectoryLost => "otpd loses the directory",
        Phrase::BadToken => "the directory cannot read the user's tokens",
        Phrase::InactiveToken => "the user has no active token",
        Phrase::LastToken => "the directory keeps the last active token",
        Phrase::NoAuthenticator => "RADIUS misses Message-Authenticator",
        _ => return None,
    })
}

const CLIENT: Lane = Lane(Party::Client, None);
const DIRECTORY: Lane = Lane(Party::Directory, None);
const RADIUS: Lane = Lane(Party::Radius, None);
