use std::fs;
use std::sync::Mutex;

use keyrig_device::{self as device, Access, AccessCode, OathEntry, Slot};
use keyrig_emulator::{Fault, Layout, Model};
use keyrig_station::{Batch, BatchError, Desk, KeyProgress, Place, Step};
use keyrig_token::{Class, Digits, Kind, Secret, Token};

use crate::rig::{Rig, ending, profile};

const PLAIN: &str = "[hotp]";
const BOTH: &str = "kerberos = 'hotp'\n[hotp]\naccess_code = true\n[oath]\nkind = 'hotp'";

/// Programs slot 2 as someone else might have, and returns its first code.
fn occupy(rig: &Rig, serial: u32, code: Option<AccessCode>) -> &'static str {
    let seed = Secret::new(b"12345678901234567890".into());
    let hotp = device::Hotp::new(&seed, Digits::SIX, 0).unwrap();
    let access = Access {
        current: None,
        new: code,
    };
    let mut slots = rig.key(serial).slots().unwrap();
    slots.program(Slot::Two, &hotp, &access).unwrap();
    "755224\n"
}

#[test]
fn a_row_with_a_serial_waits_for_its_key_and_others_take_the_next() {
    let rig = Rig::new(4);
    rig.tray.unplug(4).unwrap();
    let roster = "alice bob,4 carol,1 dave";
    assert_eq!(rig.run(roster, PLAIN).shortfall(), Some(Class::Missing));
    assert_eq!(
        rig.rows(),
        "alice:2:done bob:4:waiting carol:1:done dave:3:done"
    );

    rig.tray.plug(4).unwrap();
    assert_eq!(rig.run(roster, PLAIN).shortfall(), None);
    assert_eq!(
        rig.rows(),
        "alice:2:done bob:4:done carol:1:done dave:3:done"
    );
    rig.assert_tokens_work(4);
}

#[test]
fn finished_and_spare_keys_are_left_as_they_are() {
    let rig = Rig::new(2);
    rig.run("alice", BOTH);
    let (tokens, typed) = (rig.job.tokens().unwrap(), rig.tray.touch(1, 2).unwrap());
    let report = rig.run("alice", BOTH);
    assert_eq!(ending(&report, 1).0, Step::AlreadyDone);
    assert_eq!(ending(&report, 2).0, Step::Spare);
    assert_eq!(rig.job.tokens().unwrap(), tokens);
    // A second write of even the same seed would start the counter again.
    let seed = rig.stored(1, &Place::Slot(2));
    let codes = keyrig_token::Generator::new(&seed, keyrig_token::Hash::Sha1, Digits::SIX);
    assert_eq!(typed.trim(), codes.hotp(0));
    assert_eq!(rig.tray.touch(1, 2).unwrap().trim(), codes.hotp(1));
    assert!(rig.tray.touch(2, 2).is_err());
}

#[test]
fn a_key_that_does_not_suit_is_set_aside_and_the_rest_go_on() {
    let rig = Rig::new(5);
    rig.tray.add(Model::SecurityKey, 6, 1).unwrap();
    let kept = occupy(&rig, 1, None);
    rig.tray.inject(2, Fault::Full).unwrap();
    rig.tray.inject(3, Fault::WrongAccessCode).unwrap();

    let report = rig.run("alice bob carol,2", BOTH);
    for (serial, reason) in [(1, "already programmed"), (2, "no room"), (3, "refused")] {
        let (step, why) = ending(&report, serial);
        assert!(
            step == Step::SetAside && why.contains(reason),
            "{step}: {why}"
        );
    }
    assert_eq!(
        report
            .keys
            .iter()
            .filter(|k| k.step == Step::SetAside)
            .count(),
        4
    );
    assert_eq!((report.totals.done, report.totals.waiting), (2, 1));
    assert_eq!(report.shortfall(), Some(Class::Failed));
    assert_eq!(rig.tray.touch(1, 2).unwrap(), kept);
    assert!(rig.tray.touch(2, 2).is_err(), "its slot was taken back");
    rig.assert_tokens_work(4);
}

#[test]
fn a_row_that_a_bad_key_gives_back_goes_to_a_spare_one() {
    let rig = Rig::new(2);
    rig.tray.inject(1, Fault::WrongAccessCode).unwrap();
    assert_eq!(rig.run("alice", BOTH).shortfall(), None);
    assert_eq!(rig.rows(), "alice:2:done");
}

#[test]
fn overwrite_replaces_a_slot_but_not_one_behind_a_foreign_code() {
    let rig = Rig::new(2);
    let code = AccessCode::random();
    let kept = occupy(&rig, 1, Some(code.clone()));
    occupy(&rig, 2, None);
    let report = rig.run("alice,1 bob,2", "[hotp]\noverwrite = true");
    assert!(ending(&report, 1).1.contains("access code"));
    assert_eq!(rig.tray.touch(1, 2).unwrap(), kept);
    assert_eq!(rig.rows(), "alice:1:waiting bob:2:done");

    let roster = rig.roster("alice,1 bob,2");
    Batch::new(&roster, &rig.bus)
        .access_code(&code)
        .run(&rig.job)
        .unwrap();
    rig.assert_tokens_work(2);
}

#[test]
fn someone_elses_oath_entry_of_the_same_name_is_kept() {
    let rig = Rig::new(1);
    let mut token = Token::hotp(Secret::new(b"12345678901234567890".into()), Digits::SIX, 0);
    token.issuer = Some("FreeIPA".into());
    let entry = OathEntry::new("alice", &token).unwrap();
    rig.key(1).oath().unwrap().add(&entry).unwrap();

    assert!(
        ending(&rig.run("alice,1", BOTH), 1)
            .1
            .contains("already has an OATH entry")
    );
    let code = rig.key(1).oath().unwrap().code("FreeIPA:alice", 0);
    assert_eq!(code.unwrap(), "755224");
}

#[test]
fn each_model_with_slots_takes_each_kind_of_token() {
    let totp = "kerberos = 'oath'\n[hotp]\ndigits = 8\ncounter = 32\nenter = false\n\
        [oath]\nhash = 'sha256'\nperiod = 60\ndigits = 8";
    for (model, toml) in [
        (Model::Yk5, totp),
        (Model::Yk54, BOTH),
        (Model::Yk4, totp),
        (Model::Neo, BOTH),
    ] {
        let rig = Rig::of(model, 1);
        let report = rig.run(
            "a-login-that-is-far-too-long-for-the-name-of-an-entry-on-a-key",
            toml,
        );
        assert_eq!(report.shortfall(), None, "{model}: {:?}", report.keys);
        rig.assert_tokens_work(2);
    }
}

#[test]
fn the_stored_access_code_and_no_other_opens_the_slot() {
    let rig = Rig::new(1);
    rig.run("alice", BOTH);
    let mut slots = rig.key(1).slots().unwrap();
    assert!(slots.delete(Slot::Two, None).is_err());
    let code = AccessCode::new(rig.stored(1, &Place::AccessCode(2))).unwrap();
    slots.delete(Slot::Two, Some(&code)).unwrap();
}

#[test]
fn a_typed_code_sets_the_true_next_counter() {
    let rig = Rig::new(2);
    rig.tray.inject(2, Fault::SkipFirstCode).unwrap();
    rig.run("alice bob", "[hotp]\nverify = true");
    let mut tokens = rig.job.tokens().unwrap();
    tokens.sort_by(|a, b| a.user.cmp(&b.user));
    let kinds: Vec<_> = tokens.into_iter().map(|token| token.kind).collect();
    assert_eq!(
        kinds,
        [1, 2].map(|next| Kind::Hotp {
            counter: Some(next)
        })
    );
    rig.assert_tokens_work(2);
}

#[test]
fn codes_from_one_keyboard_find_their_keys_in_any_order() {
    let rig = Rig::new(3);
    let (roster, profile) = (
        rig.roster("alice bob carol"),
        profile("[hotp]\nverify = true"),
    );
    let (desk, asking) = (Desk::default(), Mutex::new(0));
    let operator = |key: &KeyProgress, _| {
        let mut asking = asking.lock().unwrap();
        *asking += u32::from(key.step == Step::TypeCode);
        if key.step == Step::TypeCode && *asking == 3 {
            assert!(!desk.typed("12345"));
            assert!(desk.typed(&rig.tray.touch(3, 2).unwrap()));
            assert!(desk.typed(&rig.tray.touch_with_layout(1, 2, Layout::Azerty).unwrap()));
            rig.tray.unplug(2).unwrap();
        }
    };
    let batch = Batch::new(&roster, &rig.bus).profile(&profile);
    let report = batch.desk(&desk).watch(&operator).run(&rig.job).unwrap();
    assert_eq!(rig.rows(), "alice:1:failed bob:2:failed carol:3:done");
    assert!(ending(&report, 1).1.contains("AZERTY"));
    assert_eq!(ending(&report, 2).1, "it typed no code");
    rig.assert_tokens_work(1);
}

#[test]
fn a_lost_write_is_not_taken_for_done() {
    for toml in [PLAIN, "[oath]"] {
        let rig = Rig::new(1);
        rig.tray.inject(1, Fault::LoseWrite).unwrap();
        assert_eq!(rig.run("alice", toml).shortfall(), Some(Class::Failed));
        rig.assert_tokens_work(0);
        assert_eq!(rig.run("alice", toml).shortfall(), None);
        rig.assert_tokens_work(1);
    }
}

#[test]
fn a_lost_write_over_nfc_on_old_firmware_is_not_taken_for_done() {
    let rig = Rig::of(Model::Yk54, 1);
    rig.tray.plug_nfc(1).unwrap();
    rig.tray.inject(1, Fault::LoseWrite).unwrap();
    assert_eq!(rig.run("alice", PLAIN).shortfall(), Some(Class::Failed));
    rig.tray.unplug(1).and(rig.tray.plug_nfc(1)).unwrap();
    assert_eq!(rig.run("alice", PLAIN).shortfall(), None);
    rig.tray.plug(1).unwrap();
    rig.assert_tokens_work(1);
}

#[test]
fn a_key_that_awaits_a_touch_when_the_run_is_stopped_has_not_failed() {
    let rig = Rig::new(1);
    let (roster, profile, desk) = (
        rig.roster("alice"),
        profile("[hotp]\nverify = true"),
        Desk::default(),
    );
    let operator = |key: &KeyProgress, _| {
        if key.step == Step::TypeCode {
            desk.stop();
        }
    };
    let batch = Batch::new(&roster, &rig.bus).profile(&profile);
    let report = batch.desk(&desk).watch(&operator).run(&rig.job).unwrap();
    assert_eq!(
        (ending(&report, 1).0, &*rig.rows()),
        (Step::Stopped, "alice:1:started")
    );
    assert_eq!(batch.run(&rig.job).unwrap().shortfall(), None);
    rig.assert_tokens_work(1);
}

#[test]
fn a_later_roster_adds_and_drops_users_but_moves_no_key() {
    let rig = Rig::new(1);
    rig.run("alice bob,8 carol,9 dave", PLAIN);
    rig.run("bob,9 carol,8 erin", PLAIN);
    let rows = "alice:1:done bob:9:waiting carol:8:waiting erin::waiting";
    assert_eq!(rig.rows(), rows);

    for (roster, fault) in [
        (
            "ALICE,2",
            "row 2: ALICE is to get key 2, but the job has given them key 1",
        ),
        ("erin bob,1", "row 3: the job has given key 1 to alice"),
    ] {
        let error = Batch::new(&rig.roster(roster), &rig.bus).run(&rig.job);
        assert!(error.unwrap_err().to_string().ends_with(fault));
        assert_eq!(rig.rows(), rows);
    }
}

#[test]
fn a_job_keeps_the_profile_that_it_began_with() {
    let rig = Rig::new(2);
    rig.run("alice", "[hotp]\ndigits = 8");
    let roster = rig.roster("alice bob");
    let other = profile(PLAIN);
    let refused = Batch::new(&roster, &rig.bus).profile(&other).run(&rig.job);
    assert!(matches!(refused, Err(BatchError::OtherProfile { .. })));
    Batch::new(&roster, &rig.bus).run(&rig.job).unwrap();
    assert_eq!(rig.tray.touch(2, 2).unwrap().trim().len(), 8);
}

#[test]
fn a_dry_run_foretells_the_run_and_changes_nothing() {
    let rig = Rig::new(3);
    rig.run("alice", PLAIN);
    occupy(&rig, 2, None);
    let job = fs::read(rig.path("job")).unwrap();
    let roster = rig.roster("alice bob");
    let report = Batch::new(&roster, &rig.bus).dry_run(Some(rig.job.journal()));
    let report = report.unwrap();
    let steps = [1, 2, 3].map(|serial| ending(&report, serial).0);
    assert_eq!(steps, [Step::AlreadyDone, Step::SetAside, Step::Planned]);
    assert_eq!((report.rows[1].serial, report.shortfall()), (Some(3), None));
    assert_eq!(fs::read(rig.path("job")).unwrap(), job);
    assert!(rig.tray.touch(3, 2).is_err());
}
