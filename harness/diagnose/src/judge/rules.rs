//! From one attempt to the causes that fit it. One cause is a claim; several are candidates.

use keyrig_events::Phrase;

use super::History;
use crate::Cause::{self, *};
use crate::attempt::{Attempt, LONGEST, is_retry_gap, never_answered};
use crate::record::{ANONYMOUS, Answer, LOCAL, Mark, NOBODY, Record, SECOND, SSHD, Status, Step};

pub enum Outcome {
    /// No login, or one whose end is not in the logs.
    Nothing,
    Accepted,
    /// Nobody was refused, and yet something may be wrong.
    Odd(Vec<Cause>),
    /// With no cause if nothing fits.
    Refused(Vec<Cause>),
}

impl History<'_> {
    pub(super) fn outcome(&mut self, attempt: &Attempt) -> Outcome {
        if self.user == ANONYMOUS {
            return self.armor(attempt);
        }
        if let Some(outcome) = repeat(attempt) {
            return outcome;
        }
        if is_accepted(attempt) || attempt.says(Phrase::NoTicket) && !is_refused(attempt) {
            return self.doubts(attempt).map_or(Outcome::Accepted, Outcome::Odd);
        }
        let causes = plain(attempt)
            .map(|cause| vec![cause])
            .or_else(|| self.policy(attempt))
            .or_else(|| plumbing(attempt))
            .or_else(|| self.one_string(attempt))
            .or_else(|| self.credentials(attempt));
        match causes {
            Some(causes) => Outcome::Refused(causes),
            None if is_refused(attempt) => Outcome::Refused(Vec::new()),
            None => self.unfinished(attempt),
        }
    }

    fn armor(&self, attempt: &Attempt) -> Outcome {
        let ticket = attempt.says(Phrase::GotTicket);
        let refused = attempt.verdict().is_some() && !attempt.decided(Status::Issued);
        if !ticket && (attempt.says(Phrase::NoArmor) || refused) {
            return Outcome::Refused(vec![AnonymousPkinitArmorBroken]);
        }
        match ticket || attempt.verdict().is_some() || !self.is_unanswered(attempt) {
            true => Outcome::Nothing,
            false => Outcome::Odd(vec![AnonymousPkinitArmorBroken, PromptAbandoned]),
        }
    }

    /// What may be wrong with a login that was accepted.
    fn doubts(&self, attempt: &Attempt) -> Option<Vec<Cause>> {
        if attempt.says(Phrase::BadChildReply) {
            return Some(vec![PasskeyLocalNoTgt]);
        }
        if attempt.says(Phrase::NoTicket) {
            return Some(vec![PasskeyLocalNoTgt, PasskeyLocalByDesign]);
        }
        if attempt.is_direct() {
            let good = attempt.bind_codes().filter(|code| *code == 0).count();
            let spent = attempt.bind_codes().any(|code| code == INVALID_CREDENTIALS);
            if good > 1 && (spent || self.past.uses_otp) {
                return Some(vec![ConcurrentReplayAccepted, SeparateCodes]);
            }
            return spent.then(|| vec![CodeReusedByApplication, SpentCode, WrongPassword]);
        }
        match (attempt.verdict(), attempt.otpd_time()) {
            (None, Some(taken)) if taken > self.site.kdc_timeout() => {
                let confirmed = attempt.says(Phrase::GotTicket) || pam(attempt).is_some();
                (!confirmed).then(|| vec![KdcOtpTimeout, SlowButAccepted])
            }
            (Some(verdict), None) => {
                let watched = self.past.otp_kdc == Some(self.logs.source_of(verdict))
                    && verdict.time < self.otpd_until.saturating_add(600 * SECOND);
                let offered = |mark| matches!(mark, Mark::Said(Phrase::Offered { otp: true, .. }));
                let changing = self
                    .past
                    .expired
                    .is_some_and(|time| is_recent(time, attempt));
                (watched && !changing && attempt.find(offered).is_none())
                    .then(|| vec![ExpiredTokenPasswordFallback, PasswordAllowed])
            }
            _ => None,
        }
    }

    fn policy(&self, attempt: &Attempt) -> Option<Vec<Cause>> {
        let barred = attempt
            .bind_codes()
            .any(|code| matches!(code, CONSTRAINT | UNWILLING));
        Some(if attempt.decided(Status::Locked) || barred {
            match self
                .past
                .failures
                .iter()
                .any(|(causes, _)| !causes.is_empty())
            {
                true => vec![LockoutAfterOtpFailures],
                false => vec![LockoutAfterOtpFailures, AccountDisabled],
            }
        } else if attempt.decided(Status::Expired) {
            match self.past.uses_passkey {
                true => vec![PasswordExpiredPasswordless, PasswordExpired],
                false => vec![PasswordExpired, PasswordExpiredPasswordless],
            }
        } else if attempt.says(Phrase::PinRefused) {
            vec![WrongPin, PasskeyPinRequired]
        } else if attempt.has(Mark::TokenKept { delete: false }) {
            vec![LastTokenProtected, ChangeForbidden]
        } else {
            return None;
        })
    }

    /// SSSD had a bare password when the KDC asked for a code, and sent nothing.
    fn one_string(&self, attempt: &Attempt) -> Option<Vec<Cause>> {
        let stuck = attempt.says(Phrase::PasswordForOtp) && attempt.verdict().is_none();
        let probe = attempt.says(Phrase::Probes) && !attempt.says(Phrase::Begins);
        (stuck && !probe).then(|| match pam(attempt) {
            None if self.past.cached.is_some() => {
                vec![OfflineLoginStaysOffline, PamStackSinglePrompt]
            }
            _ if attempt.has(Mark::PamUnixFailed) || self.site.unix_prompts_first => {
                vec![PamStackSinglePrompt]
            }
            _ => vec![
                PamStackSinglePrompt,
                PamPreauthUnavailable,
                OfflineLoginStaysOffline,
            ],
        })
    }

    /// Whatever leaves only a plain refusal.
    fn credentials(&mut self, attempt: &Attempt) -> Option<Vec<Cause>> {
        let one_string = attempt.has(Mark::PamUnixFailed);
        let by_token =
            attempt.decided(Status::Refused) || attempt.took(Step::Responded(Answer::Reject));
        let by_bind = attempt.bind_codes().any(|code| code == INVALID_CREDENTIALS);
        let changing = attempt.says(Phrase::ChangeFailed)
            || self
                .past
                .expired
                .is_some_and(|time| is_recent(time, attempt));
        let mut causes = Vec::new();

        if one_string && pam(attempt).is_some() {
            if self.site.unix_prompts_first && self.past.uses_otp && !by_token {
                return Some(vec![PamStackSinglePrompt]);
            }
            causes.push(PamStackSinglePrompt);
        }
        if attempt.decided(Status::PasswordRefused) {
            causes.extend([WrongPassword, CodeAtPasswordPrompt]);
            return Some(causes);
        }
        if attempt.took(Step::Passkey) {
            return None;
        }
        if !by_token && !by_bind && !attempt.says(Phrase::ChangeFailed) {
            if !attempt.says(Phrase::Refused) || attempt.verdict().is_some() {
                causes.extend(one_string.then_some(WrongPassword));
                return (causes.len() > 1).then_some(causes);
            }
            if one_string {
                return Some(vec![PamStackSinglePrompt, WrongPassword]);
            }
        }
        causes.extend(changing.then_some(PasswordChangeBurnsCode));
        if let Some(bind) = attempt.bind().filter(|_| attempt.is_direct()) {
            if matches!(
                bind.mark,
                Mark::Bind {
                    system_account: true,
                    ..
                }
            ) {
                return Some(vec![EnforceLdapOtpBlocksAccounts, WrongPassword]);
            }
            match self.rebind(bind, changing) {
                certain @ [_] if self.past.rebinds.2 >= 3 => return Some(certain.to_vec()),
                likely => causes.extend(likely),
            }
            causes.extend((!self.past.uses_otp).then_some(EnforceLdapOtpBlocksAccounts));
        }
        if let Some((_, service)) = pam(attempt) {
            causes.extend((service != SSHD).then_some(AppCannotAnswerTwoPrompts));
            causes.push(Optional2faEnforced);
        }
        causes.extend(PLAIN_REFUSAL);
        if attempt.otpd().is_none() && attempt.bind().is_none() && by_token {
            causes.extend([RadiusRejected, RadiusLinkOverridesToken]);
        }
        Some(causes)
    }

    /// What a failed bind suggests when the same peer made a good one before it.
    fn rebind(&mut self, bind: &Record, changing: bool) -> &'static [Cause] {
        let good = self.past.accepted.as_ref().filter(|good| good.is_direct());
        let good = good
            .map(|good| good.records[0])
            .filter(|good| good.who == bind.who);
        let Some(delay) = good
            .map(|good| bind.time - good.time)
            .filter(|delay| *delay < 3600 * SECOND)
        else {
            self.past.rebinds.2 = self.past.rebinds.2.min(2);
            return &[];
        };
        let (peer, usual, times) = self.past.rebinds;
        let regular = peer == bind.who && (delay - usual).abs() <= SECOND + usual / 50;
        self.past.rebinds = (bind.who, delay, if regular { times + 1 } else { 1 });
        match bind.who {
            LOCAL | NOBODY if is_retry_gap(delay, bind) && delay < 5 * SECOND => {
                &[UdpRetransmitDoubleBind, CodeReusedByApplication]
            }
            LOCAL if delay < 60 * SECOND && !changing => {
                &[PasswordChangeBurnsCode, CodeReusedByApplication]
            }
            LOCAL => &[],
            _ if delay < 60 * SECOND && self.past.rebinds.2 < 3 && !changing => {
                &[CodeReusedByApplication, PasswordChangeBurnsCode]
            }
            _ => &[CodeReusedByApplication],
        }
    }

    /// Prompts that nothing follows.
    fn unfinished(&self, attempt: &Attempt) -> Outcome {
        let offered = |mark| matches!(mark, Mark::Said(Phrase::Offered { .. } | Phrase::Armored));
        if !self.is_unanswered(attempt) {
            Outcome::Nothing
        } else if self.past.cached.is_some() {
            Outcome::Odd(vec![OfflineLoginStaysOffline, PromptAbandoned])
        } else if attempt.find(offered).is_some() || attempt.says(Phrase::Probes) {
            Outcome::Nothing
        } else {
            Outcome::Odd(vec![NoFastArmor, OfflineLoginStaysOffline, PromptAbandoned])
        }
    }

    /// A long log may simply end while a user types.
    fn is_unanswered(&self, attempt: &Attempt) -> bool {
        attempt.otpd().is_none()
            && attempt
                .find(|mark| mark == Mark::Prompt)
                .is_some_and(|prompt| {
                    let (first, last) = self.spans[self.logs.source_of(prompt)];
                    last - prompt.time > LONGEST * SECOND / 2 || last - first < 600 * SECOND
                })
    }
}

/// The outermost party that is known to have decided let the user in.
pub fn is_accepted(attempt: &Attempt) -> bool {
    if let Some((accepted, _)) = pam(attempt) {
        accepted
    } else if timed_out_child(attempt) || attempt.says(Phrase::ChangeFailed) {
        false
    } else if attempt.verdict().is_some() {
        attempt.decided(Status::Issued)
    } else {
        attempt.says(Phrase::GotTicket)
            || attempt.took(Step::Responded(Answer::Accept))
            || attempt.is_direct() && attempt.bind_codes().any(|code| code == 0)
    }
}

fn is_refused(attempt: &Attempt) -> bool {
    attempt.verdict().is_some()
        || pam(attempt).is_some()
        || attempt.took(Step::Responded(Answer::Reject))
}

fn repeat(attempt: &Attempt) -> Option<Outcome> {
    let refused = attempt.decided(Status::Refused) || attempt.took(Step::Responded(Answer::Reject));
    let accepted = attempt.decided(Status::Issued) || attempt.took(Step::Responded(Answer::Accept));
    let retried = |mark| matches!(mark, Mark::Sent { retry: true, .. });
    let cause = match attempt.repeated_after? {
        gap if gap > 8 * SECOND && attempt.otpd().is_some() => TcpFailoverResend,
        _ if accepted && refused => UdpRetransmitDoubleBind,
        _ if accepted && attempt.find(retried).is_some() && attempt.took(Step::ForwardStart) => {
            UdpRetransmitDoubleBind
        }
        _ => return None,
    };
    match (accepted, refused) {
        (true, false) => Some(Outcome::Odd(vec![cause])),
        (true, true) => Some(Outcome::Refused(vec![cause])),
        (false, _) => None,
    }
}

/// The causes that a line names outright.
fn plain(attempt: &Attempt) -> Option<Cause> {
    let stuck = !attempt.says(Phrase::NextMethod) && attempt.verdict().is_none();
    let stripped = attempt.took(Step::Received { realm: false }) && !attempt.took(Step::BindStart);
    let signs = [
        (attempt.says(Phrase::PinRequired), PasskeyPinRequired),
        (
            attempt.says(Phrase::PinRefused) && attempt.says(Phrase::VerificationOff),
            PasskeyPinRequired,
        ),
        (attempt.says(Phrase::BadChildReply), PasskeyLocalNoTgt),
        (
            attempt.says(Phrase::NoAuthenticator),
            RadiusMessageAuthenticator,
        ),
        (attempt.says(Phrase::BadToken), MalformedToken),
        (attempt.says(Phrase::InactiveToken), NoActiveToken),
        (attempt.says(Phrase::LastToken), LastTokenProtected),
        (
            attempt.has(Mark::TokenKept { delete: true }),
            LastTokenProtected,
        ),
        (
            attempt.decided(Status::IndicatorMissing),
            AuthIndicatorMissing,
        ),
        (attempt.decided(Status::NoSocket), OtpdSocketUnavailable),
        (
            attempt.took(Step::ForwardEnd(Answer::Challenge)),
            RadiusChallenge,
        ),
        (
            stripped && attempt.took(Step::Responded(Answer::Reject)),
            OtpRealmStripped,
        ),
        (
            attempt.says(Phrase::PasswordForPasskey) && stuck,
            PasskeyNoPasswordFallback,
        ),
        (
            never_answered(attempt) && !attempt.says(Phrase::Probes),
            NoFastArmor,
        ),
    ];
    signs
        .into_iter()
        .find_map(|(seen, cause)| seen.then_some(cause))
}

/// Somebody stopped waiting, or a request went astray.
fn plumbing(attempt: &Attempt) -> Option<Vec<Cause>> {
    let answered = attempt
        .find(|mark| matches!(mark, Mark::Otpd(Step::Responded(_))))
        .is_some();
    let gave_up = attempt.decided(Status::TimedOut);
    let silent_radius = [RadiusServerUnreachable, RadiusMessageAuthenticator];
    Some(if attempt.took(Step::ForwardEnd(Answer::Silence)) {
        silent_radius.into()
    } else if attempt.says(Phrase::DirectoryLost) && !answered && attempt.records.len() > 1 {
        vec![OtpdLdapConnectionClosed]
    } else if attempt.decided(Status::ConnectionLost) {
        vec![OtpdLdapConnectionClosed, OtpdSocketUnavailable]
    } else if gave_up && answered && attempt.otpd_time().is_some_and(|taken| taken < SECOND) {
        vec![KdcOtpTimeout, OtpdReplyLost]
    } else if gave_up && (answered || attempt.bind().is_some()) {
        vec![KdcOtpTimeout]
    } else if gave_up && attempt.took(Step::ForwardStart) {
        [&[KdcOtpTimeout][..], &silent_radius].concat()
    } else if gave_up && attempt.otpd().is_some() {
        vec![OtpdLdapConnectionClosed, KdcOtpTimeout]
    } else if gave_up {
        [
            &[KdcOtpTimeout, OtpdLdapConnectionClosed][..],
            &silent_radius,
        ]
        .concat()
    } else if timed_out_child(attempt) {
        vec![SssdChildTimeout]
    } else if attempt.took(Step::ForwardEnd(Answer::Reject)) {
        vec![RadiusRejected, RadiusLinkOverridesToken]
    } else {
        return None;
    })
}

/// Whether `pam_sss` accepted, and for which service.
pub fn pam(attempt: &Attempt) -> Option<(bool, u32)> {
    attempt.records.iter().find_map(|record| match record.mark {
        Mark::Pam { accepted, service } => Some((accepted, service)),
        _ => None,
    })
}

fn timed_out_child(attempt: &Attempt) -> bool {
    attempt
        .find(|mark| matches!(mark, Mark::Said(Phrase::ChildTimedOut(_))))
        .is_some()
}

fn is_recent(time: i64, attempt: &Attempt) -> bool {
    attempt.start - time < LONGEST * SECOND
}

const CONSTRAINT: u8 = 19;
const INVALID_CREDENTIALS: u8 = 49;
const UNWILLING: u8 = 53;

/// These leave the same lines in every log.
const PLAIN_REFUSAL: [Cause; 7] = [
    WrongPassword,
    WrongCode,
    SpentCode,
    CodeWithoutPassword,
    HotpCounterOutOfWindow,
    TotpClockDrift,
    TokenAlgorithmMismatch,
];
