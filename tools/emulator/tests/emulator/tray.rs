//! The tray as a store.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::{fs, thread};

use keyrig_emulator::{Error, Model, Tray};

use crate::{hex, one_key};

#[test]
fn connections_at_once_never_see_one_counter_twice() {
    let (tray, mut key, _dir) = one_key(Model::Yk5);
    let select = hex("00a40400 07 a0000005272101");
    key.transmit(&select).unwrap();
    let put = hex("00010000 15 710161 7310 1108 0102030405060708090a0b0c0d0e");
    assert_eq!(key.transmit(&put).unwrap(), [0x90, 0]);
    let work = || {
        let mut key = tray.connect(1).unwrap();
        key.transmit(&select).unwrap();
        [0; 50].map(|_| key.transmit(&hex("00a20000 05 710161 7400")).unwrap())
    };
    let answers: BTreeSet<_> = thread::scope(|scope| {
        let workers = [0; 6].map(|_| scope.spawn(work));
        workers
            .into_iter()
            .flat_map(|worker| worker.join().unwrap())
            .collect()
    });
    assert_eq!(answers.len(), 300);
}

#[test]
fn a_pulled_key_ends_its_connections_for_good() {
    let (tray, mut key, _dir) = one_key(Model::Yk5);
    tray.unplug(1).unwrap();
    assert_eq!(tray.plugged().unwrap(), []);
    assert!(matches!(
        tray.touch(1, 1),
        Err(Error::Unplugged { serial: 1 })
    ));
    tray.plug(1).unwrap();
    assert!(matches!(
        key.get_feature(),
        Err(Error::Unplugged { serial: 1 })
    ));
    assert_eq!(
        tray.plugged().unwrap(),
        [tray.connect(1).unwrap().insertion()]
    );
}

#[test]
fn nothing_that_exists_is_replaced() {
    let (tray, _key, dir) = one_key(Model::Yk5);
    assert!(matches!(
        Tray::create(dir.path(), Model::Neo, 5, 1),
        Err(Error::Exists { .. })
    ));
    tray.add(Model::Yk4, 3, 1).unwrap();
    assert!(matches!(
        tray.add(Model::Neo, 2, 2),
        Err(Error::Duplicate { serial: 3 })
    ));
    for (first, count) in [(0, 1), (9, 0), (u32::MAX, 2), (9, Tray::MAX_KEYS + 1)] {
        assert!(matches!(
            tray.add(Model::Neo, first, count),
            Err(Error::Range { .. })
        ));
    }
    assert_eq!(tray.serials().unwrap(), [1, 3]);
    assert!(matches!(tray.plug_nfc(3), Err(Error::NoNfc { .. })));
}

#[test]
fn files_are_private_and_a_newer_format_is_refused() {
    let (tray, _key, dir) = one_key(Model::Yk5);
    tray.touch(1, 1).unwrap();
    let mode = |name| {
        fs::metadata(dir.path().join(name))
            .unwrap()
            .permissions()
            .mode()
            & 0o777
    };
    assert_eq!((mode("keys"), mode("keys/1.json")), (0o700, 0o600));
    fs::write(
        dir.path().join("tray.json"),
        r#"{"format": 2, "more": true}"#,
    )
    .unwrap();
    assert!(matches!(
        Tray::open(dir.path()),
        Err(Error::Newer { format: 2, .. })
    ));
}
