//! The OATH entry, checked by a code that the key calculates.

use std::num::NonZeroU32;

use jiff::Timestamp;
use keyrig_device::{self as device, Key, OathEntry};
use keyrig_token::{Generator, Hash, Kind, Secret, Suite, Token};

use super::Step;
use super::error::Trouble;
use super::worker::Bench;
use crate::Place;
use crate::job::Outcome;
use crate::profile::{Oath, OathKind};

pub(super) const STEP: &str = "oath";

pub(super) fn inspect(key: &Key, wanted: &Oath) -> Result<(), Trouble> {
    // The user is not known yet, so a clash of names shows only later.
    let entry = OathEntry::new("user", &token(wanted, &Secret::random(20)))?;
    Ok(key.oath()?.check(&entry.with_touch(wanted.touch), true)?)
}

pub(super) fn write(bench: &Bench, wanted: &Oath) -> Result<(), Trouble> {
    let Bench {
        job,
        key,
        row,
        serial,
        ..
    } = *bench;
    bench.tell(Step::Oath);
    let seed = Secret::random(match wanted.hash {
        Hash::Sha1 => 20,
        Hash::Sha256 => 32,
        _ => 64,
    });
    let token = bench.stamp(token(wanted, &seed));
    let account = account(wanted, &row.user);
    let entry = OathEntry::new(account, &token)?.with_touch(wanted.touch);
    let (name, place) = (entry.name(), Place::Oath(entry.name()));

    // An entry of this name is replaced only if an earlier attempt for this row may have made it.
    let ours = !job.staged_for(row, &place)?.is_empty();
    let mut oath = key.oath()?;
    oath.check(&entry, ours)?;
    let staged = job.stage_for(row, serial, &place, &seed, Some(&token))?;
    let written = oath.overwrite(&entry);
    if let Err(device::Error::Full { .. } | device::Error::Refused { .. }) = written {
        job.discard(&staged)?;
    }
    written?;

    if wanted.touch {
        bench.tell(Step::TouchToCheck);
    }
    let now = Timestamp::now().as_second().unsigned_abs();
    let code = bench.until_touched(|| oath.code(&name, now))?;
    let generator = Generator::new(&staged.value, wanted.hash, wanted.digits);
    let (right, next) = match (wanted.kind, NonZeroU32::new(wanted.period)) {
        (OathKind::Totp, Some(period)) => (code == generator.totp(now, period), None),
        _ => {
            let found = generator.find(&code, 0..WINDOW);
            (found.is_some(), found.map(|counter| counter + 1))
        }
    };
    if !right {
        return Err(Trouble::WrongCode);
    }
    let outcome = Outcome {
        held: vec![&staged],
        counter: next.map(|next| (&staged, next)),
        passkey: None,
    };
    Ok(job.complete(row, STEP, &outcome)?)
}

fn token(wanted: &Oath, seed: &Secret) -> Token {
    let mut token = Token::hotp(seed.clone(), wanted.digits, 0);
    token.suite = Suite::Known(wanted.hash);
    token.issuer = Some(wanted.issuer.clone());
    if wanted.kind == OathKind::Totp {
        token.kind = Kind::Totp {
            period: Some(wanted.period),
            clock_offset: None,
        };
    }
    token
}

/// As much of the login as fits beside the period and the issuer. The name is only a label.
fn account<'a>(wanted: &Oath, user: &'a str) -> &'a str {
    let room = 64 - "3600/:".len() - wanted.issuer.len();
    let end = (0..=room).rev().find(|&end| user.is_char_boundary(end));
    &user[..end.unwrap_or_default()]
}

/// Room for a counter that moves even when nobody touches the key.
const WINDOW: u64 = 25;
