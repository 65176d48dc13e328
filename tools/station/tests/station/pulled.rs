//! The key is pulled at every packet of every write, by a batch and by a command for single keys.

use std::collections::HashSet;
use std::fs;
use std::num::NonZeroU32;
use std::thread;

use keyrig_device::{AccessCode, Enrollment, Pin, Slot, match_token};
use keyrig_emulator::Fault;
use keyrig_station::{
    JobError, NewCode, NewPasskey, NewSlot, Place, Provision, ProvisionError, Recycling, Stored,
};
use keyrig_token::{Digits, Secret, SecretText, Token};

use crate::rig::Rig;

const SLOT: &str = "[hotp]\naccess_code = true";
const OATH: &str = "[oath]\nkind = 'hotp'";
const PASSKEY: &str = "[passkey]\ndomain = 'lab.test'\ndiscoverable = true";
const ENTRY: &str = "FreeIPA:alice";

type Write = fn(&mut Provision) -> Result<(), ProvisionError>;

enum Route {
    /// A run on a blank key.
    Batch,
    /// On a key that a run has finished, as are the writes.
    Recycle,
    Single(Write),
}

#[test]
fn wherever_the_key_is_pulled_the_job_has_what_it_holds_and_claims_no_more() {
    use Route::{Batch, Recycle, Single};
    let writes: [(&str, &str, Route); 18] = [
        ("a slot in a batch", SLOT, Batch),
        ("an entry in a batch", OATH, Batch),
        ("a passkey in a batch", PASSKEY, Batch),
        ("recycle a slot", SLOT, Recycle),
        ("recycle an entry", OATH, Recycle),
        ("recycle a passkey", PASSKEY, Recycle),
        ("hotp program", SLOT, Single(overwrite_slot)),
        ("hotp update", SLOT, Single(change_access_code)),
        (
            "hotp swap",
            "[hotp]",
            Single(|key| key.swap_slots().map(drop)),
        ),
        (
            "hotp delete",
            SLOT,
            Single(|key| key.delete_slot(Slot::Two)),
        ),
        ("oath add", OATH, Single(overwrite_entry)),
        ("oath password", OATH, Single(set_password)),
        ("oath delete", OATH, Single(|key| key.delete_entry(ENTRY))),
        ("oath reset", OATH, Single(|key| key.reset_oath())),
        ("fido pin", PASSKEY, Single(|key| key.generate_pin(9))),
        ("fido enroll", PASSKEY, Single(enroll)),
        (
            "fido delete",
            PASSKEY,
            Single(|key| key.delete_passkey(&key.passkeys()?[0])),
        ),
        ("fido reset", PASSKEY, Single(|key| key.reset_fido())),
    ];
    thread::scope(|scope| {
        for (name, profile, route) in &writes {
            let thread = thread::Builder::new().name((*name).into());
            (thread.spawn_scoped(scope, || pull_everywhere(profile, route))).unwrap();
        }
    });
}

fn pull_everywhere(profile: &str, route: &Route) {
    let rig = Rig::new(1);
    if !matches!(route, Route::Batch) {
        assert_eq!(rig.run("alice", profile).shortfall(), None);
    }
    let files = ["job", "tray/keys/1.json"].map(|name| (name, fs::read(rig.path(name)).unwrap()));
    let (mut outcomes, mut packet) = (HashSet::new(), NonZeroU32::MIN);
    loop {
        rig.tray.unplug(1).unwrap();
        for (name, bytes) in &files {
            fs::write(rig.path(name), bytes).unwrap();
        }
        rig.tray.plug(1).unwrap();
        let mut key = (!matches!(route, Route::Batch)).then(|| rig.provision(1));
        rig.tray.inject(1, Fault::UnplugAt(packet)).unwrap();
        let succeeded = match (route, &mut key) {
            (Route::Single(write), Some(key)) => write(key).is_ok(),
            (_, Some(key)) => Recycling::new(&rig.job, 1).unwrap().wipe(key).is_ok(),
            (_, None) => rig.run("alice", profile).shortfall().is_none(),
        };
        drop(key);
        let pulled = rig.tray.plugged().unwrap().is_empty();
        rig.tray.clear_faults(1).unwrap();
        rig.tray.plug(1).unwrap();

        check(&rig, profile, packet);
        // The next run makes the best of it, unless the key is freed and still to be wiped. Most
        // packets only read, so that is tried once for each state of the job and the key.
        let trail = rig.job.journal().audit().unwrap().into_iter();
        let outcome = (
            Vec::from_iter(trail.map(|entry| entry.action)),
            rig.key(1).signs_of_use().unwrap(),
        );
        if outcomes.insert(format!("{outcome:?}")) && !matches!(route, Route::Recycle) {
            assert_eq!(rig.run("alice", profile).shortfall(), None, "{packet}");
            check(&rig, profile, packet);
        }
        if !pulled {
            assert!(succeeded && outcomes.len() > 1, "{packet}");
            return;
        }
        packet = packet.saturating_add(1);
    }
}

/// Looks at a copy of the key, so that looking changes nothing.
fn check(rig: &Rig, profile: &str, packet: NonZeroU32) {
    let state = fs::read(rig.path("tray/keys/1.json")).unwrap();
    let (key, done) = (rig.key(1), rig.rows() == "alice:1:done");
    let stored = |place| rig.job.candidates(1, &place).unwrap();
    let exported = match rig.job.tokens() {
        Err(JobError::Unconfirmed { .. }) => Vec::new(),
        tokens => tokens.unwrap(),
    };
    let gives = |token: &Token, code: &str| match_token(token, code, 3).is_some();
    let is_seed = |seed: &Stored, code: &str| gives(seed.token.as_ref().unwrap(), code);

    let mut codes = Vec::new();
    if profile.starts_with("[hotp]") {
        let typed = [1, 2].map(|slot| Some((slot, rig.tray.touch(1, slot).ok()?)));
        // The factory's secret types letters.
        for (slot, code) in typed
            .into_iter()
            .flatten()
            .filter(|typed| typed.1.len() == 7)
        {
            let seeds = [stored(Place::Slot(slot)), stored(Place::Slot(3 - slot))];
            let found = seeds
                .iter()
                .position(|seeds| seeds.iter().any(|seed| is_seed(seed, &code)));
            assert!(found == Some(0) || found.is_some() && !done, "{packet}");
            let own = stored(Place::AccessCode(slot)).into_iter();
            let mut own = own
                .map(|code| AccessCode::new(code.value).ok())
                .chain([None]);
            let slot = Slot::from_number(slot).unwrap();
            assert!(own.any(|code| key.slots().unwrap().delete(slot, code.as_ref()).is_ok()));
            codes.push(code);
        }
    } else if profile == OATH {
        let mut oath = key.oath().unwrap();
        let passwords = stored(Place::OathPassword);
        assert!(
            !oath.is_locked()
                || passwords
                    .iter()
                    .any(|p| oath.unlock(&p.text().unwrap()).is_ok())
        );
        if let Ok(code) = oath.code(ENTRY, 0) {
            let seeds = stored(Place::Oath(ENTRY.into()));
            assert!(seeds.iter().any(|seed| is_seed(seed, &code)), "{packet}");
            codes.push(code);
        }
    } else {
        let (mut fido, pins) = (key.fido().unwrap(), stored(Place::Pin));
        let mut right = |pin: &Stored| {
            fido.check_pin(&Pin::new(&pin.text().unwrap()).unwrap())
                .is_ok()
        };
        let has_pin = key.fido().unwrap().info().unwrap().pin.set;
        assert!(!has_pin || pins.iter().any(&mut right), "{packet}");
        assert!(!done || has_pin && pins.len() == 1, "{packet}");
        let passkeys = rig.job.passkeys().unwrap_or_default();
        assert_eq!(passkeys.is_empty(), !done, "{packet}");
        for passkey in passkeys {
            assert!(
                fido.holds("lab.test", &passkey.mapping.parse().unwrap())
                    .unwrap()
            );
        }
    }
    assert_eq!(
        exported.len(),
        usize::from(done && profile != PASSKEY),
        "{packet}"
    );
    assert!(
        exported
            .iter()
            .all(|token| codes.iter().any(|code| gives(token, code))),
        "{packet}"
    );
    fs::write(rig.path("tray/keys/1.json"), state).unwrap();
}

fn overwrite_slot(key: &mut Provision) -> Result<(), ProvisionError> {
    let mut new = NewSlot::new(Slot::Two, Secret::random(20), Digits::SIX, 0)?;
    new.overwrite = true;
    key.program_slot(new, None).map(drop)
}

fn change_access_code(key: &mut Provision) -> Result<(), ProvisionError> {
    let new = NewCode::Set(AccessCode::random());
    key.update_slot(Slot::Two, (None, None), new).map(drop)
}

fn overwrite_entry(key: &mut Provision) -> Result<(), ProvisionError> {
    let mut token = Token::hotp(Secret::random(20), Digits::SIX, 0);
    token.issuer = Some("FreeIPA".into());
    key.add_entry(("alice", token), (false, true), None)
        .map(drop)
}

fn set_password(key: &mut Provision) -> Result<(), ProvisionError> {
    key.set_oath_password(Some(&SecretText::new("a password".into())))
}

fn enroll(key: &mut Provision) -> Result<(), ProvisionError> {
    let new = NewPasskey {
        user: "alice",
        enrollment: &Enrollment::new("lab.test", "alice")?,
        test: false,
        without_pin: false,
    };
    key.enroll(&new).map(drop)
}
