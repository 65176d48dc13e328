//! Takes a step that has something to show, and gathers that.

use std::collections::{BTreeMap, BTreeSet};
use std::thread;

use keyrig_harness::{Lab, Login, PamStack, Refusal};
use keyrig_token::Kind;

use super::Trouble;
use super::compare::{Part, listed};
use super::login::Ready;
use super::play::{Observed, Play, Recorder};
use super::realm::service_principal;
use super::reasons::reasons;
use crate::format::{Action, Attempt, Authtok, Code, Expect, LoginPath, Password, Step};
use crate::{LoginOutcome, StepOutcome};

/// One client's part in a step.
#[derive(Default)]
pub struct Taken {
    pub part: Part,
    pub logins: Vec<Login>,
    /// The reasons that prove nothing here, besides those that never do.
    pub vague: &'static [Refusal],
    pub report: Option<LoginOutcome>,
}

impl<'a> Play<'a> {
    pub(super) fn observe(
        &mut self,
        step: &Step,
        recorder: &mut Recorder<'_>,
        outcome: &mut StepOutcome,
    ) -> Result<Observed, Trouble> {
        let clients = match step.members() {
            [] => std::slice::from_ref(step),
            members => members,
        };
        let asks = |has: fn(&Expect) -> bool| step.all_expected().any(has);
        let counts = asks(|expect| expect.counter_moved.is_some());
        let counters = |play: &mut Self| -> Result<Vec<_>, Trouble> {
            (clients.iter())
                .map(|client| {
                    if counts {
                        play.counter(client)
                    } else {
                        Ok(None)
                    }
                })
                .collect()
        };
        let before = counters(self)?;
        recorder.take()?;

        let mut taken = match &step.action {
            Action::Login(..) | Action::Together(_) => self.log_in(step, clients)?,
            Action::UseTicket(using) => vec![self.use_ticket(using.to.as_deref())?],
            Action::Edit(edit) => vec![self.edit(step, edit)?],
            Action::Read(read) => vec![self.read(step, read)?],
            Action::Access(access) => vec![self.access(step, access)?],
            Action::Run(run) => vec![self.command(step, run)?],
            Action::Import(import) => vec![self.import(step, import)?],
            Action::Touch(_)
            | Action::Drift(_)
            | Action::Fault(_)
            | Action::Stop(_)
            | Action::Start(_)
            | Action::Restart(_)
            | Action::Replication(_)
            | Action::Host(_)
            | Action::Wait(_) => Vec::new(),
        };
        let timelines = match &taken[..] {
            [Taken { logins, .. }] if logins.len() == 1 => vec![logins[0].timeline.clone()],
            _ => (BTreeSet::from_iter(clients.iter().map(is_at_replica)).into_iter())
                .map(|at_replica| {
                    self.server(at_replica)
                        .timeline_since(recorder.mark(at_replica))
                })
                .collect::<Result<_, _>>()?,
        };
        outcome.timeline = timelines
            .iter()
            .flat_map(|one| one.events())
            .cloned()
            .collect();
        let logs = recorder.take()?;
        check_pam_was_read(step, &logs)?;
        outcome.logins.clear();
        for one in &mut taken {
            let refused = one.logins.iter().find(|login| !login.accepted());
            outcome
                .logins
                .extend(one.report.take().map(|report| LoginOutcome {
                    reasons: refused.map_or(Vec::new(), |login| reasons(&report, login, &logs)),
                    refusal: refused.and_then(|login| login.refusal),
                    ..report
                }));
        }

        let mut parts = Vec::new();
        for ((client, one), before) in clients.iter().zip(taken).zip(before) {
            let named = || {
                let own = step.all_wanted().chain(client.all_wanted());
                own.flat_map(|wanted| wanted.all())
                    .filter_map(|one| one.expect.reason)
            };
            for login in &one.logins {
                // The KDC hears of a RADIUS server's silence as of a wrong password.
                let is_unchecked = login.refusal == Some(Refusal::Credentials)
                    && (login.timeline.events().iter())
                        .any(|event| event.line.ends_with("forward end: Connection timed out"));
                if is_unchecked && !may_be_about_a_timeout(step, client) {
                    let said = "no RADIUS server's answer reached ipa-otpd".into();
                    let reason = Refusal::Timeout;
                    return Err(Trouble::Unjudged { reason, said });
                }
                let is_vague = |reason: &Refusal| match reason {
                    Refusal::Timeout => !may_be_about_a_timeout(step, client),
                    _ => VAGUE.contains(reason) || one.vague.contains(reason),
                };
                if let Some(reason) = (login.refusal)
                    .filter(|reason| is_vague(reason) && named().all(|named| named != *reason))
                {
                    let said = login.said.clone();
                    return Err(Trouble::Unjudged { reason, said });
                }
            }
            let mut part = one.part;
            part.refusals
                .extend(one.logins.iter().map(|login| login.refusal));
            let said = one.logins.iter().map(|login| login.said.as_str());
            part.said += &Vec::from_iter(BTreeSet::from_iter(said)).join("\n");
            if let Some(before) = before {
                part.counter_moved = self.counter(client)?.map(|after| after - before);
            }
            if let Some(ticket) = one.logins.into_iter().find_map(|login| login.ticket) {
                if asks(|expect| expect.indicators.is_some()) {
                    part.indicators = Some(self.server(is_at_replica(client)).indicators(&ticket)?);
                }
                self.realm.kept.ticket = Some(ticket);
            }
            parts.push(part);
        }
        Ok(Observed {
            parts,
            timelines,
            logs,
        })
    }

    fn log_in(&mut self, group: &Step, clients: &[Step]) -> Result<Vec<Taken>, Trouble> {
        let mut ready = Vec::new();
        for client in clients {
            let Some((path, attempt)) = client.login() else {
                continue;
            };
            let lab = self.server(attempt.at_replica);
            self.check_pam_files(group, path, attempt)?;
            let dn = attempt
                .dn
                .as_ref()
                .map(|dn| self.realm.fill(dn))
                .transpose()?;
            let is_missing = match &dn {
                Some(dn)
                    if !dn.eq_ignore_ascii_case("cn=Directory Manager")
                        && !self.has_stopped_directory() =>
                {
                    self.look_up(group, dn)?.is_none()
                }
                _ => false,
            };
            ready.push((
                Ready::new(path, attempt, dn, lab, &mut self.realm)?,
                is_missing,
            ));
        }
        let sent: Vec<_> = thread::scope(|scope| {
            let running: Vec<_> = ready
                .iter()
                .map(|(ready, _)| scope.spawn(|| ready.send()))
                .collect();
            let ended = running.into_iter().map(|login| login.join());
            ended
                .map(|ended| ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        let names_unknown = group
            .all_expected()
            .any(|expect| expect.reason == Some(Refusal::Unknown));
        let mut taken = Vec::new();
        for ((ready, is_missing), logins) in ready.iter().zip(sent) {
            let mut logins = logins?;
            if *is_missing && names_unknown {
                // The directory does not tell a client that there is no such entry.
                logins
                    .iter_mut()
                    .for_each(|login| login.refusal = login.refusal.and(Some(Refusal::Unknown)));
            }
            taken.push(self.taken(ready, logins));
        }
        Ok(taken)
    }

    fn taken(&self, ready: &Ready<'_>, logins: Vec<Login>) -> Taken {
        let (path, user, first) = (ready.path, &ready.attempt.user, logins.first());
        let authtok = |login: &Login| match &login.authtok {
            None => Authtok::Nothing,
            Some(left) if left.expose() == self.realm.password(user) => Authtok::Password,
            Some(_) => Authtok::Other,
        };
        let denies = |login: &Login| {
            let mut events = login.timeline.events().iter();
            login.refusal == Some(Refusal::Policy)
                && events.any(|event| event.line.contains("Access denied for user"))
        };
        let rdn = ready.dn.as_deref().and_then(|dn| dn.split(',').next());
        let part = Part {
            binders: vec![rdn.map_or_else(|| format!("uid={user}"), Into::into)],
            by_client: first.is_some_and(denies),
            prompts: first
                .filter(|_| path.prompts())
                .map(|login| login.prompts.clone()),
            ticket: first
                .filter(|_| path.leaves_ticket())
                .map(|login| login.ticket.is_some()),
            authtok: first.filter(|_| path == LoginPath::Pam).map(authtok),
            ..Part::default()
        };
        Taken {
            part,
            report: first.map(|login| ready.report(login)),
            vague: if self.may_have_changed_entries() {
                &[]
            } else {
                &[Refusal::Unknown]
            },
            logins,
        }
    }

    fn use_ticket(&self, service: Option<&str>) -> Result<Taken, Trouble> {
        let (lab, ticket) = (
            self.stage.lab,
            self.realm.kept.ticket.as_ref().ok_or(Trouble::NoTicket)?,
        );
        let login = match service {
            Some(service) => lab.service_ticket(ticket, &service_principal(service))?,
            None => lab.bind_with_ticket(ticket)?,
        };
        let program = if service.is_some() {
            "kvno"
        } else {
            "ldapwhoami"
        };
        Ok(Taken {
            part: self.part_of_anyone(),
            logins: vec![login],
            vague: &[],
            report: Some(LoginOutcome::new(None, program)),
        })
    }

    /// For a client that may bind as any user.
    pub(super) fn part_of_anyone(&self) -> Part {
        let users = self
            .document
            .users
            .keys()
            .map(String::as_str)
            .chain(["admin"]);
        Part {
            binders: users.map(|user| format!("uid={user}")).collect(),
            ..Part::default()
        }
    }

    pub(super) fn may_have_changed_entries(&self) -> bool {
        self.document.live.is_some()
            || (self.past.iter()).any(|step| {
                matches!(
                    step.action,
                    Action::Edit(_) | Action::Run(_) | Action::Import(_)
                )
            })
    }

    fn has_stopped_directory(&self) -> bool {
        let health = self.stage.lab.health();
        health.is_ok_and(|health| !health.running.contains(&keyrig_harness::Service::Directory))
    }

    /// The lab leaves a PAM file alone that the scenario wrote, so the step must not ask for more.
    fn check_pam_files(
        &mut self,
        step: &Step,
        path: LoginPath,
        attempt: &Attempt,
    ) -> Result<(), Trouble> {
        let service = match path {
            LoginPath::Pam => attempt.service.as_deref().unwrap_or("login"),
            LoginPath::Passwd => "passwd",
            LoginPath::Ssh => "sshd",
            LoginPath::Vpn => "openvpn",
            _ => return Ok(()),
        };
        let has_run = self
            .past
            .iter()
            .any(|step| matches!(step.action, Action::Run(_)));
        if !has_run && self.document.live.is_none() && self.stage.image.is_stock() {
            return Ok(());
        }
        let own = self.server(attempt.at_replica).own_pam_files()?;
        let is_own = own.contains(&service.to_lowercase());
        let asks_authtok = step.all_expected().any(|expect| expect.authtok.is_some());
        if is_own && (attempt.stack.is_some() || !attempt.options.is_empty() || asks_authtok) {
            return Err(Trouble::OwnPamFile(service.into()));
        }
        for name in own.into_iter().filter(|_| has_run) {
            // The service's own file may include any other.
            let is_read =
                is_own || name == "common-auth" && attempt.stack == Some(PamStack::Debian);
            *self.pam_files.entry(name).or_default() |= is_read;
        }
        Ok(())
    }

    /// The stored counter of the step's token, if that is a HOTP token.
    fn counter(&mut self, step: &Step) -> Result<Option<i64>, Trouble> {
        let (lab, Some(name)) = (self.server(is_at_replica(step)), step.token()) else {
            return Ok(None);
        };
        let token = self.realm.token(name)?;
        match token.record.kind {
            Kind::Hotp { .. } => Ok(Some(lab.counter(token.id())? as i64)),
            _ => Ok(None),
        }
    }

    fn server(&self, at_replica: bool) -> &'a Lab {
        self.replica
            .filter(|_| at_replica)
            .unwrap_or(self.stage.lab)
    }
}

/// PAM and its modules only log a line of a stack that they cannot read, and go on.
fn check_pam_was_read(step: &Step, logs: &BTreeMap<String, String>) -> Result<(), Trouble> {
    let lines = logs.values().flat_map(|log| log.lines());
    let of_pam = lines.filter_map(|line| Some(&line[line.find("PAM ").or(line.find("pam_"))?..]));
    let is_expected = |line: &str| {
        (step
            .all_expected()
            .flat_map(|expect| listed(&expect.logged)))
        .any(|words| line.contains(words))
    };
    let mut complaints =
        of_pam.filter(|line| PAM_COMPLAINTS.iter().any(|words| line.contains(words)));
    match complaints.find(|line| !is_expected(line)) {
        Some(line) => Err(Trouble::UnreadPamLine(line.into())),
        None => Ok(()),
    }
}

fn is_at_replica(step: &Step) -> bool {
    step.login().is_some_and(|(_, attempt)| attempt.at_replica)
}

/// Whether a timeout can be what a step means by `refused`. It would leave a bad code or password
/// unchecked.
fn may_be_about_a_timeout(step: &Step, login: &Step) -> bool {
    let mut expected = step.all_expected().chain(login.all_expected());
    expected.any(|expect| expect.says.is_some() || expect.logged.is_some())
        || login.login().is_none_or(|(_, attempt)| {
            matches!(attempt.code(), Code::Next | Code::None)
                && !matches!(attempt.password, Password::Wrong)
        })
}

const PAM_COMPLAINTS: [&str; 7] = [
    "pam_parse:",
    "illegal module type",
    "no control flag supplied",
    "no module name supplied",
    "_pam_load_conf_file:",
    "unknown option",
    "unrecognized option",
];

/// The reasons for which nobody has checked the credentials.
const VAGUE: [Refusal; 4] = [
    Refusal::Unreachable,
    Refusal::OtpdUnavailable,
    Refusal::Client,
    Refusal::Other,
];
