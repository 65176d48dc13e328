//! The checks of a slot. Only a slot that was empty is ever written or deleted.

use keyrig_token::{Digits, Generator, Hash, Secret};

use super::run::{Miss, Run, expect, only_if};
use super::{ACCESS_CODE, Hands, Selftest, seed};
use crate::{
    Access, AccessCode, Error, Hotp, Interface, Key, Layout, Match, NotDigits, Settings, Slot,
    Slots, match_typed,
};

pub(super) fn check(run: &mut Run, test: &Selftest) {
    for interface in [Interface::Otp, Interface::Ccid] {
        run.begin("OTP", Some(interface));
        run.step("read the slots", |key| {
            Ok(key.slots_over(interface).map(drop)?)
        });
        let Some(slot) = test.slot else {
            run.aside("program a slot", |_| only_if(false, "no slot is empty"));
            continue;
        };
        let mut written = false;
        write(run, test, (interface, slot), &mut written);
        if written && !empty(&run.key, interface, slot) {
            run.leave(format!(
                "slot {slot} may hold the test's seed: delete it with `keyrig hotp delete`, \
                 and the access code {ACCESS_CODE}"
            ));
        }
        // Last, so that no deletion can ever follow a swap.
        swap(run, test, (interface, slot));
    }
}

/// `written` is kept true for as long as the slot may hold the test's seed.
fn write(run: &mut Run, test: &Selftest, (interface, slot): (Interface, Slot), written: &mut bool) {
    let hands = run.hands;
    let open = |key: &Key| key.slots_over(interface);
    let access = |current: bool, new: bool| Access {
        current: current.then(code),
        new: new.then(code),
    };
    run.step("program a slot", |key| {
        let hotp = Hotp::new(&seed(), Digits::SIX, 0)?;
        let result = open(key)?.program(slot, &hotp, &access(false, true));
        *written = !result.as_ref().is_err_and(Error::changed_nothing);
        Ok(result?)
    });
    run.aside("type 6 digits from counter 0", |key| {
        first_code(typed(hands, key, slot, Digits::SIX, 0)?, 0)
    });
    run.step(
        "refuse a change without the access code",
        |key| match open(key)?.delete(slot, None) {
            Err(Error::Refused { .. }) => Ok(()),
            Err(error) => Err(error.into()),
            Ok(()) => expect(false, "the slot was deleted"),
        },
    );
    run.aside("update with the access code", |key| {
        Ok(open(key)?.update(slot, Settings::default(), &access(true, true))?)
    });
    run.step("replace the seed", |key| {
        let hotp = Hotp::new(&seed(), Digits::EIGHT, 16)?;
        Ok(open(key)?.replace(slot, &hotp, &access(true, false))?)
    });
    let mut before = None;
    run.aside("type 8 digits from counter 16", |key| {
        first_code(
            *before.insert(typed(hands, key, slot, Digits::EIGHT, 16)?),
            16,
        )
    });
    let mut azerty = false;
    run.aside("change the keyboard layout", |key| {
        only_if(test.allowed.layout, "it takes --allow layout")?;
        let before = before.ok_or(Miss::Skipped("only a typed code would show it".into()))?;
        azerty = true;
        open(key)?.set_layout(Layout::Azerty, None)?;
        let shifted = typed(hands, key, slot, Digits::EIGHT, before.next_counter);
        open(key)?.set_layout(Layout::Us, None)?;
        azerty = false;
        let (shifted, plain) = (
            shifted?,
            typed(hands, key, slot, Digits::EIGHT, before.next_counter)?,
        );
        expect(
            shifted.garbled_by != plain.garbled_by,
            "the same keys were typed",
        )
    });
    if azerty
        && open(&run.key)
            .and_then(|mut slots| slots.set_layout(Layout::Us, None))
            .is_err()
    {
        run.leave("the layout may be AZERTY: run `keyrig hotp update --layout us`".into());
    }
    run.step("delete the slot", |key| {
        open(key)?.delete(slot, None)?;
        *written = false;
        Ok(())
    });
}

/// With one slot empty, the slots' state shows where the key's own secret is at every moment.
fn swap(run: &mut Run, test: &Selftest, (interface, slot): (Interface, Slot)) {
    let mut moved = false;
    run.aside("swap the slots and back", |key| {
        only_if(test.allowed.swap, "it takes --allow swap")?;
        let mut slots = key.slots_over(interface)?;
        only_if(slots.is_programmed(slot.other()), "both slots are empty")?;
        slots.require_empty(slot)?;
        moved = true;
        slots.swap()?;
        slots.swap()?;
        moved = false;
        Ok(())
    });
    let put_back = |key: &Key| {
        let mut slots = key.slots()?;
        match slots.is_programmed(slot) {
            true => slots.swap(),
            false => Ok(()),
        }
    };
    if moved && put_back(&run.key).is_err() {
        run.leave(format!(
            "the slots may be swapped: if `keyrig list` shows slot {slot} taken, run `keyrig hotp swap`"
        ));
    }
}

/// Whether the slot could be emptied. A write may get lost, so each way is tried twice.
fn empty(key: &Key, interface: Interface, slot: Slot) -> bool {
    let code = code();
    [Some(&code), None].repeat(2).into_iter().any(|code| {
        // The interface under test may be what fails.
        let slots = key
            .slots()
            .or_else(|_| Slots::open_despite_doubt(key, interface));
        let deleted = slots.and_then(|mut slots| slots.delete(slot, code));
        matches!(deleted, Ok(()) | Err(Error::Empty { .. }))
    })
}

fn typed(
    hands: &dyn Hands,
    key: &Key,
    slot: Slot,
    digits: Digits,
    from: u64,
) -> Result<Match, Miss> {
    only_if(!key.info().nfc, "a key on a reader types nothing")?;
    let typed = hands.typed(key, slot);
    let typed = typed.ok_or(Miss::Skipped("nobody could be asked for a touch".into()))?;
    let seed = seed();
    let codes = Generator::new(&seed, Hash::Sha1, digits);
    // What was typed stays out of the report: it may be the other slot's password.
    match_typed(&codes, &typed, from, WINDOW).ok_or_else(|| {
        Miss::Wrong(match NotDigits::of(&typed) {
            None => "the digits are no code of the seed".into(),
            Some(NotDigits::Nothing) => "nothing was typed".into(),
            Some(NotDigits::YubicoOtp) => "the other slot was touched".into(),
            Some(NotDigits::Other) => {
                "not digits: the other slot, or an unknown keyboard layout".into()
            }
        })
    })
}

fn first_code(found: Match, counter: u64) -> Result<Option<String>, Miss> {
    match found.next_counter - 1 {
        first if first == counter => {
            Ok((found.garbled_by).map(|layout| format!("as the layout {layout} reads them")))
        }
        first => Err(Miss::Wrong(format!(
            "the first code was that of counter {first}"
        ))),
    }
}

fn code() -> AccessCode {
    let bytes = data_encoding::HEXLOWER.decode(ACCESS_CODE.as_bytes());
    (bytes
        .ok()
        .and_then(|bytes| AccessCode::new(Secret::new(bytes)).ok()))
    .expect("it is 6 bytes in hex")
}

const WINDOW: u64 = 10;
