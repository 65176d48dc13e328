//! A temporary token for a user whose key is not at hand.

use jiff::{SignedDuration, Timestamp};
use keyrig_token::{Digits, Generator, Hash, SecretText};

use crate::draft::Draft;
use crate::mark::{Mark, State};
use crate::token::{Stored, whole_second};
use crate::{AuthType, Directory, Error, Fallback, Plan, UnknownPasskeys};

/// What has been lost, and what stands in for it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Loss {
    /// Whether the key is gone for good. A misplaced one stays valid.
    pub gone: bool,
    /// The serial or id of the key that is gone, if the user has several.
    pub key: Option<String>,
    /// What becomes of passkeys that may or may not be on it.
    pub unknown_passkeys: Option<UnknownPasskeys>,
    /// How many codes to hand out, at most 20. With none, no token is issued. The default is 5.
    pub codes: u8,
    /// How long the codes work, at most 30 days. The default is 24 hours.
    pub valid_for: SignedDuration,
}

impl Default for Loss {
    fn default() -> Self {
        Self {
            gone: false,
            key: None,
            unknown_passkeys: None,
            codes: 5,
            valid_for: SignedDuration::from_hours(24),
        }
    }
}

/// The answer to a [`Loss`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Rescue {
    /// The writes. The codes work once it has been applied.
    pub plan: Plan,
    /// The codes, to be used in order. The secret behind them is kept nowhere but in the directory.
    pub codes: Vec<SecretText>,
    /// The last second in which they work.
    pub expires: Option<Timestamp>,
}

impl Directory {
    /// Issues a temporary token in place of any earlier one, and revokes a key that is gone.
    pub fn plan_lost(&self, user: &str, loss: &Loss) -> Result<Rescue, Error> {
        if loss.codes > MAX_CODES {
            return Err(Error::invalid(
                "a number of codes",
                loss.codes,
                "give 0 to 20",
            ));
        }
        if !(SignedDuration::from_secs(1)..=MAX_LIFE).contains(&loss.valid_for) {
            let (what, rule) = ("a temporary token's life", "give 1 second to 30 days");
            return Err(Error::invalid(what, format!("{:#}", loss.valid_for), rule));
        }
        let mut draft = self.draft(user)?;
        if loss.gone {
            self.revoke_key(&mut draft, loss.key.as_deref(), loss.unknown_passkeys)?;
        }
        let owner = Some(draft.after.users[0].dn.clone());
        (draft.after.tokens).retain(|token| !token.is_temporary() || token.owner != owner);

        let (mut codes, mut expires, mut warning) = (Vec::new(), None, None);
        match draft.require_codes_to_work() {
            _ if loss.codes == 0 => {}
            Ok(()) => {
                let token = draft.temporary(loss.valid_for)?;
                let secret = token.secret.as_ref().expect("a new token has its secret");
                let generator = Generator::new(secret, Hash::Sha1, Digits::EIGHT);
                codes.extend((0..loss.codes).map(|at| SecretText::new(generator.hotp(at.into()))));
                expires = token.not_after;
                draft.after.tokens.push(token);
            }
            // Nothing may stand in the way of a revocation.
            Err(error) if loss.gone => warning = Some(format!("no temporary token: {error}")),
            Err(error) => return Err(error),
        }
        let mut plan = draft.finish(Fallback::Guard)?;
        plan.warnings.extend(warning);
        Ok(Rescue {
            plan,
            codes,
            expires,
        })
    }

    /// For each user, removes the temporary token if its time is up or a real token has been used.
    pub fn plan_sweep(&self) -> Result<Vec<Result<Plan, Error>>, Error> {
        let (realm, mut plans) = (self.realm()?, Vec::new());
        let issued = self.stored("(ipatokenNotAfter=*)")?;
        for token in issued.into_iter().filter(Stored::is_temporary) {
            let mut draft = Draft::new(&self.base, &realm, Vec::new(), Vec::new());
            let at = self.draft_token(&mut draft, token)?;
            if draft.has_served(at) {
                draft.after.tokens.remove(at);
                plans.push(draft.finish(Fallback::Guard));
            }
        }
        Ok(plans)
    }
}

impl Draft {
    fn require_codes_to_work(&self) -> Result<(), Error> {
        let (user, types) = (&self.after.users[0], self.after.types(0));
        let (reason, remedy) = match () {
            () if user.disabled => ("is disabled", "enable the account first"),
            () if user.radius.is_some() => (
                "is linked to a RADIUS proxy, which judges every code",
                "turn to the proxy's keepers, or run `keyrig ipa radius unlink`",
            ),
            () if !types.has(AuthType::Otp) && !types.has(AuthType::Passkey) => (
                "logs in with neither a token nor a passkey",
                "`keyrig ipa auth user` shows what the user logs in with",
            ),
            () => return self.after.require_sound(0, self.now),
        };
        Err(Error::unsuitable(&user.name, reason, remedy))
    }

    fn temporary(&mut self, life: SignedDuration) -> Result<Stored, Error> {
        let real = self.after.owned(0).into_iter().filter(|t| t.is_real());
        let counts = real.map(|token| (token.id.clone(), token.position));
        let mut mark = Mark::of(State::Temporary(counts.collect()));
        mark.types_before = self.lend_otp(0)?;
        let (id, owner) = (Stored::fresh_id("temporary"), &self.after.users[0].dn);
        Ok(Stored {
            not_after: Some(whole_second(self.now + life)),
            description: vec!["Temporary: stands in for a lost key".into()],
            ..Stored::made(&self.base, &id, owner, mark)
        })
    }

    fn has_served(&self, at: usize) -> bool {
        let temporary = &self.after.tokens[at];
        let Some(State::Temporary(counts)) = &temporary.mark.state else {
            return false;
        };
        let used_since = |token: &Stored| {
            token.is_real()
                && token.is_active(self.now)
                && token.is_used()
                && counts.get(&token.id).is_none_or(|&n| token.position > n)
        };
        temporary.not_after < Some(whole_second(self.now))
            || self.after.tokens.iter().any(used_since)
    }
}

const MAX_CODES: u8 = 20;
const MAX_LIFE: SignedDuration = SignedDuration::from_hours(30 * 24);
