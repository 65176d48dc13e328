//! `selftest` as its user runs it: through hidapi and PC/SC.

use keyrig_emulator::Model;
use serde_json::Value;

use crate::desk::{Desk, Way};

const ALL: &str = "--allow swap,layout,oath-reset,fido-reset,restrict-nfc";

/// Each way in over which a check of an application passed.
fn tried(report: &Value) -> String {
    let checks = report["checks"].as_array().unwrap().iter();
    let mut ways: Vec<_> = (checks.filter(|check| check["result"] == "passed"))
        .filter_map(|c| {
            Some(format!(
                "{}/{}",
                c["application"].as_str()?,
                c["interface"].as_str()?
            ))
        })
        .collect();
    ways.dedup();
    ways.join(" ")
}

#[test]
fn it_passes_on_every_model_and_leaves_each_as_it_was() {
    std::thread::scope(|scope| {
        for &model in Model::ALL {
            scope.spawn(move || {
                let desk = Desk::new(Way::Drivers, &[model.name()]);
                let state = "keyrig --emulated tray list --json";
                let before = desk.sh(0, state).json();
                let words = format!("selftest --port usb:1-1 --yes --json {ALL}");
                let report = desk.keyrig(0, &words).json();
                let ways = match model.name() {
                    "yk5.8" => "OTP/otp OTP/ccid OATH/ccid FIDO2/fido FIDO2/ccid",
                    "yk5" | "yk5.4" | "fips" => "OTP/otp OTP/ccid OATH/ccid FIDO2/fido",
                    "neo" => "OTP/otp OTP/ccid OATH/ccid",
                    "yk4" => "OTP/otp OATH/ccid",
                    _ => "FIDO2/fido",
                };
                assert_eq!(tried(&report), ways, "{model}");
                assert_eq!(desk.sh(0, state).json(), before, "{model}");
            });
        }
    });
}

#[test]
fn it_passes_on_an_nfc_reader() {
    let desk = Desk::new(Way::Drivers, &["yk5.4"]);
    desk.hand("plug", "--nfc");
    let report = desk.keyrig(0, &format!("selftest --serial 1 --yes --json {ALL}"));
    assert_eq!(tried(&report.json()), "OTP/ccid OATH/ccid FIDO2/ccid");
}

#[test]
fn it_needs_a_named_key_and_consent_and_reports_no_serial() {
    let desk = Desk::new(Way::InProcess, &["yk5"]);
    desk.sh(0, "keyrig emulator create tray --add --count 1 --first-serial 31415926; cp -r tray/keys before");
    desk.keyrig(2, "selftest --yes").has(&["--serial"]);
    desk.keyrig(2, "selftest --serial 31415926")
        .has(&["program the empty slot 2", "not confirmed"]);
    desk.sh(0, "diff -r before tray/keys");
    desk.sh(
        0,
        "keyrig emulator fault tray --serial 31415926 --wrong-access-code",
    );
    let said = desk.keyrig(1, "selftest --serial 31415926 --yes");
    assert!(!said.out.contains("31415926") && !said.err.contains("31415926"));
    said.has(&[
        "emulated YubiKey 5 NFC, firmware 5.7.1",
        "FAILED OTP OTP program a slot",
    ]);
    desk.sh(0, "cmp before/1.json tray/keys/1.json");
}

#[test]
fn a_signal_ends_it_after_the_clean_up() {
    let desk = Desk::new(Way::InProcess, &["yk5"]);
    desk.hand("fault", "--manual-touch");
    let script = "keyrig --emulated tray selftest --serial 1 --yes --allow fido-reset > report & test=$!
        touch_until() {
            until eval \"$1\"; do keyrig emulator touch tray --serial 1 > /dev/null; sleep 0.05; done
        }
        touch_until 'keyrig --emulated tray list | grep -q \"set (tries\"'
        kill $test
        touch_until '[ -s report ]'
        wait $test";
    desk.sh(1, script);
    desk.sh(0, "cat report; keyrig --emulated tray list").has(&[
        "the test was stopped here",
        "Nothing of the test is left",
        "not set",
    ]);
}
