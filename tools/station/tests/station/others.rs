//! A key that is, or may be, someone else's is not written or wiped.

use std::fs;
use std::sync::Mutex;

use keyrig_device::{Pin, Slot};
use keyrig_emulator::{Fault, Model};
use keyrig_station::{
    Batch, Desk, Job, KeyProgress, NewSlot, Place, Provision, RecycleError, Recycling, Step,
    Unattended,
};
use keyrig_token::{Class, Digits, Secret, Token};

use crate::rig::{EVERYTHING, Rig, ending, passphrase, profile};

/// Keys 1 to 3 each show another sign of use.
fn used_keys(count: u32) -> Rig {
    let rig = Rig::new(count);
    let alone = |serial| Provision::new(rig.key(serial), None, &Unattended).unwrap();
    alone(1).set_pin(Pin::random(8).unwrap()).unwrap();
    let token = Token::hotp(Secret::random(20), Digits::SIX, 0);
    alone(2)
        .add_entry(("me", token), (false, false), None)
        .unwrap();
    let slot = NewSlot::new(Slot::Two, Secret::random(20), Digits::EIGHT, 0).unwrap();
    alone(3).program_slot(slot, None).unwrap();
    rig
}

#[test]
fn a_used_key_that_was_there_before_the_run_is_taken_only_if_the_roster_names_it() {
    let rig = used_keys(4);
    let toml = "[hotp]\noverwrite = true";
    let report = rig.run("alice bob", toml);
    for (serial, sign) in [(1, "PIN"), (2, "OATH entries"), (3, "slot 2")] {
        let (step, reason) = ending(&report, serial);
        assert!(step == Step::SetAside && reason.contains(sign), "{reason}");
    }
    assert_eq!(rig.rows(), "alice:4:done bob::waiting");
    assert_eq!(rig.tray.touch(3, 2).unwrap().len(), 9);
    assert_eq!(rig.run("alice bob,3", toml).shortfall(), None);
    rig.assert_tokens_work(2);
}

#[test]
fn the_operator_confirms_a_used_key_by_its_serial_and_not_by_plugging_it_in_again() {
    let rig = used_keys(3);
    rig.tray.unplug(2).unwrap();
    rig.tray.unplug(3).unwrap();
    let (roster, desk, seen) = (
        rig.roster("alice bob"),
        Desk::default(),
        Mutex::new(Vec::new()),
    );
    let operator = |key: &KeyProgress, _| {
        let mut seen = seen.lock().unwrap();
        if ![Step::SetAside, Step::Done].contains(&key.step) {
            return;
        }
        seen.push((key.serial.unwrap(), key.step));
        match seen.len() {
            1 => rig.tray.unplug(1).and(rig.tray.plug(1)).unwrap(),
            2 => rig.tray.plug(2).unwrap(),
            3 => assert!(!desk.typed("3") && desk.typed("1\n")),
            _ => {}
        }
    };
    let batch = Batch::new(&roster, &rig.bus).wait(true).desk(&desk);
    batch.watch(&operator).run(&rig.job).unwrap();
    let (aside, done) = (Step::SetAside, Step::Done);
    assert_eq!(
        *seen.lock().unwrap(),
        [(1, aside), (1, aside), (2, done), (1, done)]
    );
}

#[test]
fn an_excluded_key_is_left_alone_though_the_roster_names_it() {
    let rig = Rig::new(2);
    let roster = rig.roster("alice,1 bob");
    let report = Batch::new(&roster, &rig.bus)
        .exclude(&[1, 2])
        .run(&rig.job)
        .unwrap();
    assert_eq!(
        [1, 2].map(|serial| ending(&report, serial).0),
        [Step::Excluded; 2]
    );
    assert_eq!(report.shortfall(), Some(Class::Missing));
    assert!(rig.tray.touch(1, 2).is_err() && rig.tray.touch(2, 2).is_err());
}

#[test]
fn a_key_that_another_command_is_writing_is_set_aside() {
    let rig = Rig::new(1);
    let other = Provision::new(rig.key(1), None, &Unattended).unwrap();
    assert!(
        ending(&rig.run("alice", "[hotp]"), 1)
            .1
            .contains("another keyrig")
    );
    assert!(rig.tray.touch(1, 2).is_err());
    drop(other);
    assert_eq!(rig.run("alice", "[hotp]").shortfall(), None);
}

#[test]
fn a_resumed_run_leaves_what_another_job_has_written_since() {
    for toml in [
        "[hotp]",
        "[hotp]\noverwrite = true",
        "kerberos = 'hotp'\n[hotp]\n[oath]",
    ] {
        let rig = Rig::new(1);
        let mut packet = 0_u32;
        while rig.rows() != "alice:1:failed" {
            packet += 4;
            rig.tray
                .inject(1, Fault::UnplugAt(packet.try_into().unwrap()))
                .unwrap();
            assert!(rig.run("alice,1", toml).shortfall().is_some());
            rig.tray.plug(1).unwrap();
        }
        let other = Job::open_or_create(&rig.path("other"), &passphrase()).unwrap();
        let (roster, overwrite) = (rig.roster("bob,1"), profile("[hotp]\noverwrite = true"));
        Batch::new(&roster, &rig.bus)
            .profile(&overwrite)
            .run(&other)
            .unwrap();

        let report = rig.run("alice,1", toml);
        let (step, reason) = ending(&report, 1);
        assert!(
            step == Step::SetAside && reason.contains("used it since"),
            "{reason}"
        );
        assert_eq!(rig.rows(), "alice:1:waiting");
        let bobs = Provision::new(rig.key(1), Some(&other), &Unattended).unwrap();
        let typed = rig.tray.touch(1, 2).unwrap();
        assert!(bobs.verify_slot(Slot::Two, &typed, 3).unwrap().is_some());
    }
}

#[test]
fn an_older_copy_of_a_job_does_not_recycle_a_key_that_has_moved_on() {
    for (toml, place) in [
        ("[hotp]\naccess_code = true", Place::Slot(2)),
        ("[oath]", Place::Oath("FreeIPA:alice".into())),
        ("[passkey]\ndomain = 'lab.test'", Place::Pin),
    ] {
        let rig = Rig::new(1);
        rig.run("alice", toml);
        fs::copy(rig.path("job"), rig.path("backup")).unwrap();
        rig.recycle(1);
        rig.run("alice", toml);

        let stale = Job::open(&rig.path("backup"), &passphrase()).unwrap();
        let key = Provision::new(rig.key(1), Some(&stale), &Unattended).unwrap();
        let examined = Recycling::new(&stale, 1).unwrap().examine(Some(&key), None);
        assert!(matches!(examined, Err(RecycleError::Foreign { place: p, .. }) if p == place));
    }
}

#[test]
fn a_key_that_was_in_use_for_long_still_shows_that_it_is_the_jobs() {
    let rig = Rig::new(1);
    rig.run("alice", EVERYTHING);
    for _ in 0..400 {
        rig.tray.touch(1, 2).unwrap();
    }
    let first = rig
        .provision(1)
        .stored_pin()
        .unwrap()
        .unwrap()
        .text()
        .unwrap();
    let mut fido = rig.key(1).fido().unwrap();
    fido.change_pin(&Pin::new(&first).unwrap(), &Pin::random(9).unwrap())
        .unwrap();
    rig.recycle(1);
    assert_eq!(rig.key(1).signs_of_use().unwrap(), []);
}

#[test]
fn a_key_that_can_type_nothing_is_not_recycled_on_the_jobs_word() {
    let rig = Rig::new(1);
    rig.run("alice", "[hotp]");
    rig.tray.plug_nfc(1).unwrap();
    let examined = Recycling::new(&rig.job, 1)
        .unwrap()
        .examine(Some(&rig.provision(1)), None);
    assert!(matches!(examined, Err(RecycleError::Unproven { .. })));
}

#[test]
fn a_finished_key_that_turns_up_blank_is_not_called_done() {
    let rig = Rig::new(1);
    rig.run("alice", "[hotp]");
    rig.key(1).slots().unwrap().delete(Slot::Two, None).unwrap();
    assert_eq!(ending(&rig.run("alice", "[hotp]"), 1).0, Step::Done);
    rig.assert_tokens_work(1);
}

#[test]
fn a_profile_can_reset_a_used_key_first() {
    let rig = used_keys(3);
    rig.tray.add(Model::Yk5, 4, 1).unwrap();
    let mut blocked = Provision::new(rig.key(4), None, &Unattended).unwrap();
    blocked.set_pin(Pin::random(8).unwrap()).unwrap();
    drop(blocked);
    rig.tray.inject(4, Fault::ResetBlocked).unwrap();

    let report = rig.run("a,1 b,2 c,3 d,4", &format!("reset = true\n{EVERYTHING}"));
    assert_eq!(
        rig.rows(),
        "a:1:done b:2:done c:3:done d:4:waiting",
        "{:?}",
        report.keys
    );
    assert!(ending(&report, 4).1.contains("no FIDO2 reset"));
    rig.assert_tokens_work(6);
}

#[test]
fn a_key_that_has_moved_on_is_not_recycled_after_a_run_has_set_it_aside() {
    let (rig, toml) = (Rig::new(1), "[passkey]\ndomain = 'lab.test'");
    rig.run("alice", toml);
    fs::copy(rig.path("job"), rig.path("backup")).unwrap();
    rig.recycle(1);
    rig.run("bob", toml);

    let stale = Job::open(&rig.path("backup"), &passphrase()).unwrap();
    let report = Batch::new(&rig.roster("alice"), &rig.bus)
        .profile(&profile(toml))
        .run(&stale)
        .unwrap();
    assert_eq!(ending(&report, 1).0, Step::SetAside);
    let mut key = Provision::new(rig.key(1), Some(&stale), &Unattended).unwrap();
    let recycling = Recycling::new(&stale, 1).unwrap();
    let examined = recycling.examine(Some(&key), None);
    assert!(matches!(
        examined,
        Err(RecycleError::Foreign {
            place: Place::Pin,
            ..
        })
    ));

    assert_eq!(recycling.wipe(&mut key).unwrap(), Some(Place::Pin));
    let [row] = stale.journal().rows().unwrap().try_into().unwrap();
    assert!(row.reason.unwrap().starts_with("not wiped"));
}

#[test]
fn a_row_says_that_its_key_is_not_wiped_until_it_is() {
    let rig = Rig::new(1);
    rig.run("alice", EVERYTHING);
    let reason = || rig.job.journal().rows().unwrap().remove(0).reason;
    rig.tray.inject(1, Fault::LoseWrite).unwrap();
    let recycling = Recycling::new(&rig.job, 1).unwrap();
    assert!(recycling.wipe(&mut rig.provision(1)).is_err());
    assert!(rig.tray.touch(1, 2).is_ok());
    assert!(reason().unwrap().starts_with("not wiped yet"));

    rig.recycle(1);
    assert_eq!(rig.key(1).signs_of_use().unwrap(), []);
    assert_eq!((rig.rows().as_str(), reason()), ("alice:1:recycled", None));
}
