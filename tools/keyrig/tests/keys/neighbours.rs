//! Other programs at work on the same keys, through the drivers.

use crate::desk::{Desk, Way};

const HOLD: &str = "python3 \"$REPO/ci/interop/hold_card.py\"";

#[test]
fn a_card_that_is_held_is_no_fault_of_a_key_that_has_just_come() {
    let desk = Desk::new(Way::Drivers, &["yk5", "yk5"]);
    let arrive = "for round in 1 2 3; do
            keyrig emulator unplug tray --serial 2
            while [ -e /sys/class/hidraw/hidraw3 ]; do sleep 0.01; done
            keyrig emulator plug tray --serial 2
            until [ -e /sys/class/hidraw/hidraw3 ]; do sleep 0.01; done
            keyrig oath list --serial 2
        done";
    desk.write("arrive", arrive);
    desk.shown(0, &format!("{HOLD} sh -e arrive"));
    desk.shown(3, &format!("{HOLD} keyrig oath list --serial 1"))
        .has(&["another program holds the card"]);
}

#[test]
fn a_transaction_on_one_card_does_not_hold_up_another() {
    let desk = Desk::new(Way::Drivers, &["yk5", "yk5"]);
    let list = "timeout 60 keyrig oath list --serial 2";
    desk.shown(0, &format!("{HOLD} --transaction {list}"));
}

#[test]
fn the_reply_to_another_programs_request_for_a_channel_is_passed_over() {
    let desk = Desk::new(Way::Drivers, &["security-key"]);
    let other = "python3 \"$REPO/ci/interop/ask_for_channels.py\" /dev/hidraw1";
    desk.shown(0, &format!("seq 60 | {other} xargs -I N keyrig fido info"));
}

#[test]
fn a_key_that_another_keyrig_has_locked_is_left_alone() {
    let desk = Desk::new(Way::Drivers, &["yk5"]);
    let test = "keyrig selftest --serial 1 --yes";
    desk.shown(
        1,
        &format!("mkdir tray/locks; flock tray/locks/1.lock {test}"),
    )
    .has(&["another keyrig is working on YubiKey 1"]);

    // A physical key's lock is the machine's, so this one has a serial of its own.
    let serial = 4_000_000_000 + std::process::id();
    desk.sh(
        0,
        &format!("keyrig emulator create tray --add --count 1 --first-serial {serial}"),
    );
    let (lock, test) = (
        format!("/dev/shm/keyrig-{serial}.lock"),
        format!("keyrig selftest --serial {serial} --yes"),
    );
    let script =
        format!("unset KEYRIG_SHOWN_TRAY; trap 'rm -f {lock}' EXIT; {test}; flock {lock} {test}");
    desk.shown(1, &script)
        .has(&["Nothing of the test is left", "another keyrig is working"]);
}

#[test]
fn a_hold_on_a_card_ends_when_its_key_is_pulled() {
    let desk = Desk::new(Way::Drivers, &["yk5"]);
    let replug = "keyrig emulator unplug tray --serial 1
        keyrig emulator plug tray --serial 1
        timeout 60 sh -c 'until keyrig oath list; do sleep 0.1; done'";
    desk.write("replug", replug);
    desk.shown(1, &format!("{HOLD} sh -e replug"))
        .has(&["not held throughout"]);
}
