//! What the station does when the directory disagrees, or goes away.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use keyrig_harness::{SUFFIX, Service};

use crate::station::{HOTP, PASSKEY, Station};

fn tokens(station: &Station) -> usize {
    let found = station
        .lab
        .search(SUFFIX, "(objectClass=ipaToken)", &["dn"]);
    found.unwrap().len()
}

#[test]
#[ignore = "needs a container engine"]
fn the_directory_is_consulted_before_any_key_and_a_dry_run_writes_nothing() {
    let station = Station::start(1, &["alice"]);
    let wrong_domain = station.run(2, &station.batch("job", "[passkey]\ndomain = 'other.test'"));
    assert!(
        wrong_domain.contains("the realm's domain is lab.test"),
        "{wrong_domain}"
    );
    let run = station.batch("job", HOTP);
    station.run(0, &format!("{run} --dry-run"));
    station.write("roster.csv", "user\nALICE\nmallory\n");
    let unknown = station.run(2, &run);
    assert!(
        unknown.contains("roster.csv, row 3: the directory has no user mallory\n"),
        "{unknown}"
    );
    assert_eq!(tokens(&station), 0);

    station.lab.stop_service(Service::Directory).unwrap();
    station.run(3, &run);
    assert!(!station.path("job").exists() && station.tray.touch(1001, 2).is_err());
}

#[test]
#[ignore = "needs a container engine"]
fn keys_go_on_while_the_directory_is_lost_and_are_registered_later_without_them() {
    let users = ["alice", "bob", "carol"];
    let station = Station::start(3, &users);
    station.tray.unplug(1002).unwrap();
    station.tray.unplug(1003).unwrap();
    let run = station.batch("job", HOTP);
    let mut command = station.command(&format!("{run} --wait"));
    let mut first = command
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(first.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    assert!(lines.any(|line| line.contains("1001 alice: done")));

    station.lab.stop_service(Service::Directory).unwrap();
    station.tray.plug(1002).unwrap();
    station.tray.plug(1003).unwrap();
    let rest = lines.collect::<Vec<_>>().join("\n");
    assert_eq!(first.wait().unwrap().code(), Some(1), "{rest}");
    assert!(
        rest.contains("error: the directory still lacks 2 keys"),
        "{rest}"
    );

    station.lab.start_service(Service::Directory).unwrap();
    (1001..=1003).for_each(|serial| station.tray.unplug(serial).unwrap());
    assert!(station.run(0, &run).starts_with("3 of 3 done"));
    assert_eq!(tokens(&station), 3);
    station.run(0, "batch close --job job --passphrase-file pass --yes");
    station.run(0, "ipa activate --all");
    for service in [Service::Kdc, Service::Otpd] {
        station.lab.stop_service(service).unwrap();
    }
    for service in [Service::Otpd, Service::Kdc] {
        station.lab.start_service(service).unwrap();
    }
    for (serial, user) in (1001..).zip(users) {
        station.tray.plug(serial).unwrap();
        assert!(station.kinit(user, &station.code(serial)), "{user}");
    }
}

#[test]
#[ignore = "needs a container engine"]
fn keys_that_were_finished_offline_are_registered_once_the_profile_says_so() {
    let station = Station::start(1, &["alice"]);
    station.run(0, "batch run roster.csv --job job --passphrase-file pass");
    assert_eq!(tokens(&station), 0);
    station.run(0, &station.batch("job", "[hotp]"));
    station.run(0, "ipa activate alice");
    assert!(station.kinit("alice", &station.code(1001)));
}

#[test]
#[ignore = "needs a container engine"]
fn a_recycled_key_leaves_the_directory_and_lets_no_password_in() {
    let station = Station::start(3, &["alice", "bob"]);
    let recycle = "batch recycle --job job --passphrase-file pass --yes";
    let run = station.batch("job", HOTP);
    station.run(0, &run);
    station.run(0, "ipa activate alice");

    // Alice's key is lost, and whoever finds it must not get in.
    assert!(station.kinit("alice", &station.code(1001)));
    station.run(0, &format!("{recycle} --serial 1001 --write-off"));
    assert!(!station.kinit("alice", &station.code(1001)) && !station.password_works("alice"));
    // Bob never got his, and a handover of the wiped key would lock him out.
    station.run(0, &format!("{recycle} --serial 1002"));
    assert!(station.run(2, "ipa activate bob").contains("no key of bob"));
    assert!(station.password_works("bob"));

    station.run(0, &run);
    station.run(0, "ipa activate alice bob");
    assert!(
        station.kinit("alice", &station.code(1002)) && station.kinit("bob", &station.code(1003))
    );

    station.write("roster.csv", "user,serial\nbob,1003\n");
    station.run(0, &station.batch("passkeys", PASSKEY));
    station.run(0, "ipa activate bob --method passkey");
    let mapped = || {
        station
            .lab
            .search(SUFFIX, "(ipaPasskey=*)", &["dn"])
            .unwrap()
            .len()
    };
    assert_eq!(mapped(), 1);
    station.run(
        0,
        "batch recycle --job passkeys --passphrase-file pass --yes --serial 1003",
    );
    assert!(mapped() == 0 && !station.password_works("bob"));
}
