//! Slots on every model, and under faults.

use std::num::NonZeroU32;

use keyrig_device::{Access, AccessCode, Error, Hotp, Interface, Layout, Settings, Slot};
use keyrig_emulator::{self as emulator, Fault, Model};
use keyrig_token::{Digits, Secret};

use crate::{Bench, SERIAL, assert_fails, rfc_secret};

fn rfc() -> Hotp {
    Hotp::new(&rfc_secret(), Digits::SIX, 0).unwrap()
}

impl Bench {
    fn program(&self) -> Result<(), Error> {
        let key = self.bus.find(SERIAL)?;
        key.slots()?.program(Slot::Two, &rfc(), &Access::default())
    }

    fn touch(&self, slot: u8) -> Option<String> {
        self.tray.touch(SERIAL, slot).ok()
    }
}

#[test]
fn each_model_takes_a_slot_by_the_ways_that_its_firmware_allows() {
    use Model::*;
    for model in [Yk5, Yk58, Yk54, Yk4, Neo, Fips] {
        for interface in [Interface::Otp, Interface::Ccid] {
            let bench = Bench::new(model);
            let slots = bench.key().slots_over(interface);
            if (model, interface) == (Yk4, Interface::Ccid) {
                assert_fails!(slots, Error::Unsupported { .. });
                continue;
            }
            (slots
                .unwrap()
                .program(Slot::Two, &rfc(), &Access::default()))
            .unwrap();
            assert_eq!(bench.touch(2).unwrap(), "755224\n", "{model} {interface}");
        }
    }
    for model in [SecurityKey, Bio, Generic] {
        assert_fails!(Bench::new(model).key().slots(), Error::Unsupported { .. });
    }
}

#[test]
fn over_nfc_the_card_is_chosen() {
    let bench = Bench::new(Model::Yk54);
    bench.tray.plug_nfc(SERIAL).unwrap();
    assert_eq!(bench.key().slots().unwrap().interface(), Interface::Ccid);
    bench.program().unwrap();
    bench.tray.plug(SERIAL).unwrap();
    assert_eq!(bench.touch(2).unwrap(), "755224\n");
}

#[test]
fn slots_swap_and_empty_down_to_none() {
    let bench = Bench::new(Model::Yk5);
    let mut slots = bench.key().slots().unwrap();
    let none = Access::default();
    assert_fails!(
        slots.program(Slot::One, &rfc(), &none),
        Error::Occupied { .. }
    );
    assert_eq!(bench.touch(1).unwrap().len(), 45);
    slots.program(Slot::Two, &rfc(), &none).unwrap();
    assert_eq!(bench.touch(2).unwrap(), "755224\n");
    slots.swap().unwrap();
    assert_eq!(bench.touch(1).unwrap(), "287082\n");
    slots.delete(Slot::Two, None).unwrap();
    slots.delete(Slot::One, None).unwrap();
    assert_eq!((bench.touch(1), bench.touch(2)), (None, None));
    assert_fails!(slots.delete(Slot::One, None), Error::Empty { .. });
    assert_fails!(slots.swap(), Error::Empty { .. });
    bench.program().unwrap();
}

#[test]
fn an_update_keeps_the_counter_and_a_code_blocks_a_swap() {
    let bench = Bench::new(Model::Yk5);
    bench.program().unwrap();
    bench.touch(2);
    let mut slots = bench.key().slots().unwrap();
    let mut quiet = Settings::default();
    quiet.enter = false;
    let guard = Access {
        current: None,
        new: Some(AccessCode::random()),
    };
    slots.update(Slot::Two, quiet, &guard).unwrap();
    assert_eq!(bench.touch(2).unwrap(), "287082");
    assert_fails!(slots.swap(), Error::Refused { .. });
    assert_fails!(
        slots.set_layout(Layout::Azerty, None),
        Error::Refused { .. }
    );
    slots
        .set_layout(Layout::Azerty, guard.new.as_ref())
        .unwrap();
}

#[test]
fn the_azerty_map_mends_what_that_layout_garbles() {
    let bench = Bench::new(Model::Yk5);
    bench.program().unwrap();
    let french = || {
        bench
            .tray
            .touch_with_layout(SERIAL, 2, emulator::Layout::Azerty)
            .unwrap()
    };
    assert_eq!(french(), "è((éé'\n");
    let mut slots = bench.key().slots().unwrap();
    slots.set_layout(Layout::Azerty, None).unwrap();
    assert_eq!(french(), "287082\n");
    assert_eq!(bench.touch(2).unwrap(), "#%(!%@\n");
    slots.set_layout(Layout::Us, None).unwrap();
    assert_eq!(bench.touch(2).unwrap(), "969429\n");
}

#[test]
fn a_key_pulled_at_any_report_holds_the_whole_secret_or_none() {
    let mut outcomes = Vec::new();
    for report in (1..).filter_map(NonZeroU32::new) {
        let bench = Bench::new(Model::Yk5);
        bench.inject(Fault::UnplugAt(report));
        let Err(error) = bench.program() else { break };
        assert!(matches!(error, Error::Unplugged { .. }), "{error}");
        assert!(!error.changed_nothing());
        bench.tray.plug(SERIAL).unwrap();
        outcomes.push(bench.touch(2));
    }
    outcomes.dedup();
    assert_eq!(outcomes, [None, Some("755224\n".into())]);
}

#[test]
fn other_faults_show() {
    let bench = Bench::new(Model::Yk5);
    bench.inject(Fault::LoseWrite);
    assert_fails!(bench.program(), Error::WriteLost { .. });
    bench.inject(Fault::WrongAccessCode);
    assert_fails!(bench.program(), Error::Refused { .. });
    bench.tray.clear_faults(SERIAL).unwrap();
    bench.inject(Fault::SkipFirstCode);
    bench.program().unwrap();
    assert_eq!(bench.touch(2).unwrap(), "287082\n");
}

#[test]
fn what_a_slot_cannot_hold_is_refused_before_any_key() {
    let new = |len, digits, counter| {
        Hotp::new(&Secret::random(len), Digits::new(digits).unwrap(), counter)
    };
    for refused in [
        new(9, 6, 0),
        new(32, 6, 0),
        new(20, 7, 0),
        new(20, 6, 8),
        new(20, 6, 1 << 32),
    ] {
        assert_fails!(refused, Error::Invalid { .. });
    }
    for identifier in [
        "",
        "ubhe123456789",
        "abcd12345678",
        "ubh123456789",
        "ub12345678ff",
        "ééé123456",
    ] {
        assert_fails!(rfc().with_identifier(identifier), Error::Invalid { .. });
    }
    assert_fails!(
        AccessCode::new(Secret::new(vec![0; 6])),
        Error::Invalid { .. }
    );
}
