//! Turns the lines of one file into records, each under its user.

use foldhash::HashMap;
use keyrig_events::{Entry, Fact, Log, Parser, Phrase};

use super::{Logs, Source, lines};
use crate::clock::Day;
use crate::record::{ANONYMOUS, Answer, Mark, NOBODY, Record, Status, Step, login};
use crate::settings::Config;

pub struct Collector<'a> {
    logs: &'a mut Logs,
    source: Source,
    parser: Parser,
    last_log: Option<Log>,
    /// The text so far, while the file may still be a configuration file.
    config: Option<String>,
    /// The file's days, and the last one that was used.
    days: HashMap<DayKey, u32>,
    today: Option<(DayKey, u32)>,
    /// By KDC worker: the failure that its next verdict is about, and its line.
    failures: HashMap<u32, (Status, u32)>,
    /// By client process: whose login it works on, or `None` for a service's.
    clients: HashMap<u32, Option<u32>>,
    connections: HashMap<u64, Connection>,
}

type DayKey = (Option<i16>, (i8, i8), Option<i32>);

#[derive(Default)]
struct Connection {
    peer: u32,
    line: u32,
    user: u32,
    /// The operation that awaits its result.
    pending: Option<(u64, Record)>,
}

impl<'a> Collector<'a> {
    pub fn new(logs: &'a mut Logs, source: Source) -> Self {
        Self {
            logs,
            source,
            parser: Parser::default(),
            last_log: None,
            config: Some(String::new()),
            days: HashMap::default(),
            today: None,
            failures: HashMap::default(),
            clients: HashMap::default(),
            connections: HashMap::default(),
        }
    }

    pub fn line(&mut self, bytes: Option<&[u8]>) {
        self.source.lines += 1;
        let text = lines::text(bytes);
        if let Some(config) = &mut self.config {
            config.extend([text.as_deref().unwrap_or_default(), "\n"]);
            self.config.take_if(|config| config.len() > MAX_CONFIG);
        }
        match text
            .as_deref()
            .map(|text| self.parser.line(text).ok_or(text))
        {
            Some(Ok(entry)) => {
                if let Some(log) = entry.log {
                    if self.last_log.replace(log) != Some(log) {
                        self.source.logs.insert(log);
                    }
                    if !matches!(entry.fact, Fact::Other) {
                        self.entry(&entry);
                    }
                }
            }
            Some(Err("")) => {}
            _ => self.source.skipped += 1,
        }
    }

    pub fn finish(self) {
        if !self.source.logs.is_empty() {
            self.logs.sources.push(self.source);
        } else if let Some(text) = self.config {
            let config = Config::parse(&self.source.name, &text);
            self.logs.configs.extend(config);
        }
    }

    fn entry(&mut self, entry: &Entry) -> Option<()> {
        let (line, pid) = (self.number(), entry.pid.unwrap_or(0));
        let (user, mark, earlier) = match &entry.fact {
            Fact::PreauthFailure { module, reason, .. } => {
                self.failures.insert(pid, (failure(module, reason), line));
                return None;
            }
            Fact::KdcVerdict { .. } => self.verdict(entry)?,
            Fact::Otpd {
                principal,
                step,
                detail,
                ..
            } => {
                let step = otpd_step(principal, step, detail)?;
                (self.user(principal)?, Mark::Otpd(step), 0)
            }
            Fact::Pam {
                module,
                service,
                user,
                accepted,
                ..
            } => {
                let mark = match (module.as_str(), *accepted) {
                    ("pam_unix", false) => Mark::PamUnixFailed,
                    ("pam_sss", accepted) => Mark::Pam {
                        accepted,
                        service: self.logs.names.number(service),
                    },
                    _ => return None,
                };
                (self.user(user)?, mark, 0)
            }
            &Fact::ClientSent { tcp, retry, .. } => {
                ((*self.clients.get(&pid)?)?, Mark::Sent { tcp, retry }, 0)
            }
            Fact::Said {
                phrase, subject, ..
            } => {
                let user = self.speaker(entry, *phrase, subject.as_deref())?;
                (user, Mark::Said(*phrase), 0)
            }
            _ => return self.access(entry),
        };
        let mut record = self.record(entry, pid, mark);
        record.lines[1] = earlier;
        self.keep(user, record);
        Some(())
    }

    fn verdict(&mut self, entry: &Entry) -> Option<(u32, Mark, u32)> {
        let Fact::KdcVerdict {
            status,
            client,
            address,
            initial,
            authtime,
            ..
        } = &entry.fact
        else {
            return None;
        };
        let failure = self.failures.remove(&entry.pid.unwrap_or(0));
        if let (true, "ISSUE", Some(authtime)) = (initial, status.as_str(), authtime) {
            let day = self.day(entry) as usize;
            self.logs.days[day].anchor(entry.stamp, *authtime);
        }
        let (status, earlier) = match status.as_str() {
            "HIGHER_AUTHENTICATION_REQUIRED" => (Status::IndicatorMissing, 0),
            _ if !initial => return None,
            "NEEDED_PREAUTH" => return Some((self.user(client)?, Mark::Prompt, 0)),
            "MORE_PREAUTH_DATA_REQUIRED" => return None,
            // Scanners and mistyped names are no failure of a second factor.
            "CLIENT_NOT_FOUND" if !client.starts_with("WELLKNOWN/") => return None,
            "PREAUTH_FAILED" => match failure {
                Some((Status::Other, _)) if self.is_more_data(entry) => return None,
                found => found.unwrap_or((Status::Refused, 0)),
            },
            "ISSUE" => (Status::Issued, 0),
            "LOCKED_OUT" | "CLIENT LOCKED OUT" => (Status::Locked, 0),
            "CLIENT KEY EXPIRED" | "REQUIRED PWCHANGE" => (Status::Expired, 0),
            _ => (Status::Other, 0),
        };
        let address = self.logs.names.number(address);
        Some((self.user(client)?, Mark::Kdc { status, address }, earlier))
    }

    /// SPAKE's first round is logged as a failure.
    fn is_more_data(&self, entry: &Entry) -> bool {
        matches!(&entry.fact, Fact::KdcVerdict { message, .. } if message.starts_with("More preauth"))
    }

    /// Whose login a phrase is about.
    fn speaker(&mut self, entry: &Entry, phrase: Phrase, subject: Option<&str>) -> Option<u32> {
        let pid = entry.pid.unwrap_or(0);
        let user = match (subject, entry.log?) {
            (Some(subject), Log::Trace | Log::SssdChild) => {
                let user = self.user(subject);
                self.clients.insert(pid, user);
                user?
            }
            (Some(subject), _) => self.user(subject)?,
            (None, Log::Httpd) if phrase == Phrase::NoArmor => ANONYMOUS,
            (None, Log::Trace | Log::SssdChild) => {
                *self.clients.get(&pid).unwrap_or(&Some(NOBODY)).as_ref()?
            }
            (None, _) => NOBODY,
        };
        (phrase != Phrase::NoArmor || user == ANONYMOUS).then_some(user)
    }

    fn access(&mut self, entry: &Entry) -> Option<()> {
        let line = self.number();
        match entry.fact {
            Fact::Connected {
                connection,
                ref peer,
                ..
            } => {
                let peer = self.logs.names.number(peer);
                *self.connection(connection) = Connection {
                    peer,
                    line,
                    ..Connection::default()
                };
            }
            Fact::Bind {
                connection,
                operation,
                ref dn,
                ..
            } => {
                dn.get(..4).filter(|uid| uid.eq_ignore_ascii_case("uid="))?;
                let container = dn.split_once(',').and_then(|(_, rest)| rest.get(..14));
                let mark = Mark::Bind {
                    code: 0,
                    second_factor: false,
                    system_account: container
                        .is_some_and(|c| c.eq_ignore_ascii_case("cn=sysaccounts")),
                    millis: 0,
                };
                let (user, record) = (self.user(dn)?, self.record(entry, NOBODY, mark));
                let connection = self.connection(connection);
                (connection.user, connection.pending) = (user, Some((operation, record)));
            }
            Fact::TokenChange {
                connection,
                operation,
                delete,
                ..
            } => {
                let record = self.record(entry, NOBODY, Mark::TokenKept { delete });
                self.connection(connection).pending = Some((operation, record));
            }
            Fact::BindResult {
                connection,
                operation,
                ..
            }
            | Fact::ChangeRefused {
                connection,
                operation,
                ..
            } => {
                let connection = self.connections.get_mut(&connection)?;
                let (_, mut record) = connection.pending.take_if(|(op, _)| *op == operation)?;
                (record.who, record.lines[1]) = (connection.peer, line);
                record.lines[2] = connection.line;
                let user = connection.user;
                complete(&mut record, entry);
                self.keep(user, record);
            }
            _ => {}
        }
        Some(())
    }

    /// Forgets the older half of the connections when there are too many.
    fn connection(&mut self, number: u64) -> &mut Connection {
        if self.connections.len() >= MAX_CONNECTIONS {
            let mut lines: Vec<u32> = self.connections.values().map(Connection::age).collect();
            let (_, &mut median, _) = lines.select_nth_unstable(MAX_CONNECTIONS / 2);
            self.connections.retain(|_, known| known.age() > median);
        }
        self.connections.entry(number).or_default()
    }

    /// `None` for a service.
    fn user(&mut self, subject: &str) -> Option<u32> {
        let name = login(subject);
        let person = !name.contains('/') || name == self.logs.names.name(ANONYMOUS);
        person.then(|| self.logs.names.number(&name))
    }

    fn record(&mut self, entry: &Entry, who: u32, mark: Mark) -> Record {
        Record {
            time: entry.stamp.micros_of_day(),
            day: self.day(entry),
            lines: [self.number(), 0, 0],
            who,
            mark,
        }
    }

    fn day(&mut self, Entry { stamp, log, .. }: &Entry) -> u32 {
        let key = (stamp.year(), stamp.month_and_day(), stamp.offset());
        if let Some((_, day)) = self.today.filter(|(today, _)| *today == key) {
            return day;
        }
        let Logs { days, sources, .. } = self.logs;
        let day = *self.days.entry(key).or_insert_with(|| {
            days.push(Day::new(sources.len(), *stamp, *log));
            days.len() as u32 - 1
        });
        self.today = Some((key, day));
        day
    }

    fn keep(&mut self, user: u32, record: Record) {
        let all = &mut self.logs.records;
        if all.len() <= user as usize {
            all.resize_with(user as usize + 1, Vec::new);
        }
        let records = &mut all[user as usize];
        if records.len() == records.capacity() {
            records.reserve_exact(records.len() / 4 + 2);
        }
        records.push(record);
    }

    fn number(&self) -> u32 {
        self.source.lines.try_into().unwrap_or(u32::MAX)
    }
}

impl Connection {
    /// The last line that it is known from.
    fn age(&self) -> u32 {
        let pending = self.pending.map_or(0, |(_, record)| record.lines[0]);
        self.line.max(pending)
    }
}

fn complete(record: &mut Record, result: &Entry) {
    if let Mark::Bind {
        code,
        second_factor,
        millis,
        ..
    } = &mut record.mark
        && let Fact::BindResult {
            code: result_code,
            second_factor: noted,
            ..
        } = result.fact
    {
        // A result is never much earlier than its bind, unless midnight lies between.
        let taken = match (result.stamp.micros_of_day() - record.time) / 1000 {
            taken if taken < -DAY_MILLIS / 2 => taken + DAY_MILLIS,
            taken => taken.max(0),
        };
        (*code, *second_factor) = (result_code.try_into().unwrap_or(u8::MAX), noted);
        *millis = taken as u32;
    }
}

fn failure(module: &str, reason: &str) -> Status {
    match (module, reason) {
        (_, reason) if reason.starts_with("More preauth") => Status::Other,
        ("encrypted_timestamp" | "encrypted_challenge" | "spake", _) => Status::PasswordRefused,
        (_, "Connection timed out") => Status::TimedOut,
        (_, "No such file or directory" | "Connection refused") => Status::NoSocket,
        (_, "Connection reset by peer" | "Broken pipe" | "Input/output error") => {
            Status::ConnectionLost
        }
        ("otp", "Generic preauthentication failure" | "Preauthentication failed") => {
            Status::Refused
        }
        _ => Status::Other,
    }
}

fn otpd_step(principal: &str, step: &str, detail: &str) -> Option<Step> {
    let answer = match detail {
        "Access-Accept" => Some(Answer::Accept),
        "Access-Reject" => Some(Answer::Reject),
        "Access-Challenge" => Some(Answer::Challenge),
        "Connection timed out" | "Connection refused" | "No route to host" => Some(Answer::Silence),
        _ => None,
    };
    Some(match step {
        "request received" => Step::Received {
            realm: principal.contains('@'),
        },
        "bind start" => Step::BindStart,
        "bind end" => Step::BindEnd,
        "forward start" => Step::ForwardStart,
        "forward end" => Step::ForwardEnd(answer?),
        "response sent" => Step::Responded(answer?),
        _ if step.starts_with("passkey config query start") => Step::Passkey,
        _ => return None,
    })
}

const DAY_MILLIS: i64 = 86_400_000;
const MAX_CONFIG: usize = 256 << 10;
const MAX_CONNECTIONS: usize = 1 << 15;
