//! The HOTP slot: its seed, its access code, and the typed code that proves them.

use keyrig_device::{self as device, Access, AccessCode, Key, Layout, Settings, Slot};
use keyrig_token::{Secret, Token};

use super::Step;
use super::desk::Expected;
use super::error::Trouble;
use super::worker::Bench;
use crate::job::Outcome;
use crate::profile::{Hotp, Keyboard};
use crate::{Place, recycle};

pub(super) const STEP: &str = "hotp";

pub(super) fn inspect(key: &Key, wanted: &Hotp) -> Result<(), Trouble> {
    match key.slots()?.is_programmed(slot(wanted)) && !wanted.overwrite {
        true => Err(Trouble::Occupied { slot: wanted.slot }),
        false => Ok(()),
    }
}

pub(super) fn write(bench: &Bench, wanted: &Hotp) -> Result<(), Trouble> {
    let Bench {
        job,
        key,
        row,
        serial,
        ..
    } = *bench;
    let (slot, place) = (slot(wanted), Place::Slot(wanted.slot));
    bench.tell(Step::Slot);

    // A key does not tell what a slot holds, only whether it is empty. So the slot is emptied
    // first: then "programmed" can only mean this write, and no earlier attempt matters.
    let programmed = key.slots()?.is_programmed(slot);
    if programmed && !wanted.overwrite && job.staged_for(row, &place)?.is_empty() {
        return Err(Trouble::Occupied { slot: wanted.slot });
    }
    if programmed || job.journal().places(serial)?.contains(&place) {
        recycle::wipe_slot::<Trouble>(job, key, serial, slot)?;
    }
    if let Some(keyboard) = wanted.keyboard {
        let layout = match keyboard {
            Keyboard::Us => Layout::Us,
            Keyboard::Azerty => Layout::Azerty,
        };
        key.slots()?.set_layout(layout, None)?;
    }

    let (seed, counter) = (
        Secret::random(device::Hotp::SECRET_LEN),
        wanted.counter.into(),
    );
    let token = bench.stamp(Token::hotp(seed.clone(), wanted.digits, counter));
    let seed = job.stage_for(row, serial, &place, &seed, Some(&token))?;
    let code = wanted.access_code.then(|| {
        let place = Place::AccessCode(wanted.slot);
        job.stage_for(row, serial, &place, AccessCode::random().secret(), None)
    });
    let code = code.transpose()?;
    let staged: Vec<_> = [Some(&seed), code.as_ref()].into_iter().flatten().collect();

    let mut settings = Settings::default();
    settings.enter = wanted.enter;
    let config = device::Hotp::new(&seed.value, wanted.digits, counter)?.with_settings(settings);
    let access = Access {
        current: None,
        new: (code
            .as_ref()
            .map(|code| AccessCode::new(code.value.clone())))
        .transpose()?,
    };
    let written = key.slots()?.program(slot, &config, &access);
    // On old firmware a busy key looks like one that refuses, so a new connection has the last word.
    if matches!(written, Err(device::Error::Refused { .. })) && !key.slots()?.is_programmed(slot) {
        staged.iter().try_for_each(|stored| job.discard(stored))?;
    }
    written?;

    let expected = Expected {
        seed: seed.value.clone(),
        digits: wanted.digits,
        counter,
    };
    let next = wanted.verify.then(|| typed_code(bench, wanted, expected));
    let outcome = Outcome {
        held: staged,
        counter: next.transpose()?.map(|next| (&seed, next)),
        passkey: None,
    };
    Ok(job.complete(row, STEP, &outcome)?)
}

/// Has the key type a code, and returns the counter of its next.
fn typed_code(bench: &Bench, wanted: &Hotp, expected: Expected) -> Result<u64, Trouble> {
    let ask = || bench.tell(Step::TypeCode);
    let found = match bench.run.batch.desk {
        Some(desk) => (desk.await_code(bench.key.port(), expected, ask)).ok_or(Trouble::NoCode)?,
        None => {
            ask();
            let typed = bench.key.emulate_touch(slot(wanted))?;
            (expected.find(&typed.ok_or(Trouble::NoCode)?)).ok_or(Trouble::WrongCode)?
        }
    };
    match found.garbled_by {
        // A profile that names the users' keyboard need not be run on one.
        Some(layout) if wanted.keyboard.is_none() => Err(Trouble::Garbled { layout }),
        _ => Ok(found.next_counter),
    }
}

fn slot(wanted: &Hotp) -> Slot {
    Slot::from_number(wanted.slot).expect("a profile's slot is 1 or 2")
}
