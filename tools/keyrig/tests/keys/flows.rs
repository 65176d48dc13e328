//! A helpdesk's work. Each flow runs in process, and again through the real hidapi and PC/SC code.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::desk::{Desk, Way};

macro_rules! both_ways {
    ($($flow:ident),*) => {$(
        mod $flow {
            #[test]
            fn in_process() {
                super::$flow(super::Way::InProcess);
            }

            #[test]
            fn through_the_drivers() {
                super::$flow(super::Way::Drivers);
            }
        }
    )*};
}

both_ways!(
    listing,
    slots,
    slots_over_pcsc,
    oath,
    fido,
    fido_of_another_maker,
    reset
);

const JOB: &str = "--job desk.job --job-passphrase-file pass";
const ALICE: &str = "--domain ipa.example.test --user alice";

fn listing(way: Way) {
    let desk = Desk::new(
        way,
        &[
            "yk5",
            "yk5.4",
            "yk4",
            "neo",
            "fips",
            "security-key",
            "generic",
        ],
    );
    desk.keyrig(0, "fido pin --serial 2 --new-pin-file pin");
    desk.keyrig(0, "hotp program --serial 3 --slot 2 --out a.pskc --plain");
    desk.keyrig(0, "list").has(&[
        "1 YubiKey 5 NFC 5.7.1 OTP+FIDO+CCID taken empty not set",
        "2 YubiKey 5 NFC 5.4.3 OTP+FIDO+CCID taken empty set (tries: 8)",
        "3 YubiKey 4 4.3.7 OTP+FIDO+CCID taken taken -",
        "4 YubiKey NEO 3.4.9 OTP+FIDO+CCID taken empty -",
        "5 YubiKey 5 NFC FIPS 5.7.4 OTP+FIDO+CCID",
        "6 Security Key NFC - Enterprise Edition 5.7.1 FIDO - - not set",
        "- Emulated FIDO2 key 1.0.0 FIDO - - not set",
    ]);
    assert_eq!(desk.keyrig(0, "check --json").json()["healthy"], true);

    desk.hand("fault", "--switch-off otp");
    desk.sh(0, "keyrig emulator unplug tray --serial 7");
    let keys = desk.keyrig(0, "list --json").json();
    assert_eq!(keys.as_array().unwrap().len(), 6);
    let first = ["serial", "model", "firmware", "interfaces"].map(|field| &keys[0][field]);
    assert_eq!(
        json!(first),
        json!([1, "YubiKey 5 NFC", "5.7.1", ["fido", "ccid"]])
    );
    desk.keyrig(3, "check").has(&[
        "OTP application of YubiKey 1 is switched off",
        "--enable OTP",
    ]);
    desk.keyrig(2, "oath list")
        .has(&["6 keys are plugged in", "--serial"]);
    desk.keyrig(3, "oath list --serial 9")
        .has(&["no key with serial 9", "keyrig check"]);
}

fn slots(way: Way) {
    let desk = Desk::new(way, &["yk5", "yk5"]);
    let program = "hotp program --serial 1 --slot 2 --passphrase-file pass --json";
    let made = desk
        .keyrig(
            0,
            &format!("{program} --out a.pskc --digits 8 --counter 32"),
        )
        .json();
    let token = desk.pskc("a.pskc --passphrase-file bare-pass");
    assert_eq!(
        json!([token["id"], token["serial"], token["counter"]]),
        json!([made["id"], "1", 32])
    );
    assert_eq!(desk.touch(2), desk.oathtool(&token, "--counter 32"));
    assert_eq!(
        fs::metadata(desk.path("a.pskc"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    desk.sh(1, "keyrig emulator touch tray --serial 2 --slot 2");

    desk.write("typed", desk.touch(2));
    let verify =
        "hotp verify --serial 1 --slot 2 --pskc a.pskc --passphrase-file pass --code-file typed";
    desk.keyrig(0, verify).has(&["next counter is 34"]);
    assert_eq!(
        desk.pskc("a.pskc --passphrase-file bare-pass")["counter"],
        34
    );
    desk.keyrig(1, verify).has(&["none of the next 10"]);

    desk.keyrig(
        0,
        &format!("hotp update --serial 1 --slot 2 --no-enter --generate-access-code {JOB}"),
    );
    assert_eq!(
        desk.touch(2),
        desk.oathtool(&token, "--counter 34").trim_end()
    );
    desk.keyrig(1, "hotp swap --serial 1")
        .has(&["refused", "access code"]);
    let again = desk.keyrig(0, &format!("{program} --out b.pskc --overwrite {JOB}"));
    assert_ne!(again.json()["id"], made["id"]);
    desk.keyrig(1, "hotp delete --serial 1 --slot 2 --yes")
        .has(&["likely causes", "access code"]);
    desk.keyrig(
        0,
        &format!("hotp update --serial 1 --slot 2 --remove-access-code {JOB}"),
    );
    // In process the key types a code to show the swap; otherwise `verify` does that.
    desk.keyrig(0, &format!("hotp swap --serial 1 {JOB}"));
    let export = "keyrig batch export --job desk.job --passphrase-file pass --out c.pskc --plain";
    if way == Way::Drivers {
        desk.sh(2, export).has(&["cut short", "hotp verify"]);
    }
    desk.write("typed", desk.touch(1));
    desk.keyrig(
        0,
        &format!("hotp verify --serial 1 --slot 1 --code-file typed {JOB}"),
    );
    desk.sh(0, export);
    let token = desk.pskc("c.pskc");
    assert_eq!(token["counter"], if way == Way::Drivers { 1 } else { 2 });
    let counter = format!("--counter {}", token["counter"]);
    assert_eq!(desk.touch(1), desk.oathtool(&token, &counter));
    desk.keyrig(0, "hotp delete --serial 1 --slot 1 --yes");
    desk.sh(1, "keyrig emulator touch tray --serial 1 --slot 1");
}

fn slots_over_pcsc(way: Way) {
    let desk = Desk::new(way, &["yk5", "yk4", "neo"]);
    let program = "hotp program --secret-file rfc --plain --overwrite";
    desk.keyrig(
        0,
        &format!("{program} --serial 1 --slot 1 --via pcsc --out a.pskc"),
    );
    desk.keyrig(
        2,
        &format!("{program} --serial 2 --slot 1 --via pcsc --out b.pskc"),
    )
    .has(&["does not support"]);
    desk.keyrig(
        0,
        &format!("{program} --serial 3 --slot 1 --via pcsc --out c.pskc"),
    );
    desk.hand("plug", "--nfc");
    desk.keyrig(
        0,
        &format!("{program} --serial 1 --slot 2 --digits 8 --out d.pskc"),
    );
    desk.keyrig(0, &format!("fido enroll --serial 1 {ALICE} --pin-file pin"));
    desk.keyrig(0, "list").has(&["5.7.1 NFC taken taken set"]);
    desk.hand("plug", "");
    assert_eq!([desk.touch(1), desk.touch(2)], ["755224\n", "84755224\n"]);
    assert_eq!(
        desk.sh(0, "keyrig emulator touch tray --serial 3 --slot 1")
            .out,
        "755224\n"
    );
}

fn oath(way: Way) {
    let desk = Desk::new(way, &["yk5"]);
    let add = "oath add 'zoë <&>' --issuer IPA --plain --hash sha256 --period 60";
    desk.keyrig(0, &format!("{add} --out a.pskc"));
    let (token, name) = (desk.pskc("a.pskc"), "'60/IPA:zoë <&>'");
    let expected = desk.oathtool(
        &token,
        "--totp=sha256 --time-step-size 60 --now @1234567890",
    );
    desk.keyrig(2, &format!("{add} --out b.pskc"))
        .has(&["already has", "--overwrite"]);
    assert!(!desk.path("b.pskc").exists());
    assert_eq!(
        desk.keyrig(0, &format!("oath code {name} --time 1234567890"))
            .out,
        expected
    );

    desk.keyrig(0, &format!("oath password --new-password-file pin {JOB}"));
    desk.keyrig(2, "oath list").has(&["--password-file"]);
    desk.keyrig(1, "oath list --password-file pass")
        .has(&["wrong"]);
    desk.keyrig(
        0,
        &format!("oath add bob --type hotp --counter 3 --secret-file rfc {JOB}"),
    );
    assert_eq!(
        desk.keyrig(0, "oath code bob --password-file pin").out,
        "969429\n"
    );
    desk.keyrig(0, "oath password --remove --password-file pin");
    desk.keyrig(0, &format!("oath delete {name} --yes"));
    assert_eq!(
        desk.keyrig(0, "oath list --json").json(),
        json!([{"name": "bob", "kind": "hotp", "type": "hotp", "period": null}])
    );
    desk.keyrig(0, "oath reset --yes");
    assert_eq!(desk.keyrig(0, "oath list --json").json(), json!([]));
}

fn fido(way: Way) {
    let desk = Desk::new(way, &["yk5", "yk5", "security-key"]);
    desk.sh(0, "keyrig emulator root > root.pem");
    desk.keyrig(0, "fido policy --serial 2 --min-length 10 --always-uv on");
    let pin = desk
        .keyrig(0, &format!("fido pin --serial 2 --generate --show {JOB}"))
        .out;
    assert_eq!(pin.trim_end().len(), 10);
    desk.write("generated", pin);
    let enroll = format!("fido enroll --serial 2 {ALICE} --json {JOB} --roots root.pem");
    let made = desk
        .keyrig(0, &format!("{enroll} --algorithm eddsa --discoverable"))
        .has(&["Touch YubiKey 2"])
        .json();
    assert_eq!(
        json!([made["attestation"], made["algorithm"]]),
        json!(["trusted", "eddsa"])
    );
    desk.keyrig(1, &format!("{enroll} --aaguid {}", "0".repeat(32)))
        .has(&["not among those allowed"]);

    let verify = format!(
        "fido verify --domain ipa.example.test --mapping {}",
        made["mapping"]
    );
    desk.keyrig(0, &format!("{verify} --serial 2 --pin-file generated"));
    desk.keyrig(1, &format!("{verify} --serial 3"))
        .has(&["does not hold"]);
    desk.write("wrong", "0000000000");
    desk.keyrig(1, &format!("{verify} --serial 2 --pin-file wrong"))
        .has(&["tries left: 7"]);
    assert_eq!(
        desk.keyrig(0, "fido info --serial 2 --json").json()["pin"]["tries_left"],
        7
    );

    let list = "fido list --serial 2 --json --pin-file generated";
    assert_eq!(desk.keyrig(0, list).json()[0]["mapping"], made["mapping"]);
    desk.keyrig(
        0,
        "fido delete --serial 2 --user alice --pin-file generated --yes",
    );
    assert_eq!(desk.keyrig(0, list).json(), json!([]));
    desk.keyrig(
        0,
        "fido policy --serial 2 --force-change --pin-file generated",
    )
    .has(&["must change"]);
    desk.keyrig(1, list).has(&["must be changed"]);
    desk.keyrig(
        0,
        "fido pin --serial 2 --pin-file generated --new-pin-file pass",
    );
    desk.keyrig(0, "fido list --serial 2 --pin-file pass");
    assert_eq!(
        desk.keyrig(0, "fido info --serial 1 --json").json()["pin"]["set"],
        false
    );
}

#[test]
fn a_job_stays_open_while_it_alone_knows_a_pin() {
    let desk = Desk::new(Way::InProcess, &["yk5"]);
    let close = "batch close --job desk.job --passphrase-file pass --yes".to_owned();
    desk.keyrig(0, &format!("fido pin --generate {JOB}"));
    desk.keyrig(2, &close).has(&["1 PIN", "fido pin --show"]);
    desk.keyrig(0, &format!("fido pin --show {JOB}"));
    desk.keyrig(0, &close);
}

fn fido_of_another_maker(way: Way) {
    let desk = Desk::new(way, &["yk5", "generic"]);
    let port = desk.keyrig(0, "list --json").json()[1]["port"].clone();
    let enroll =
        format!("fido enroll --port {port} {ALICE} --pin-file pin --algorithm rs256 --json");
    desk.keyrig(2, &format!("{enroll} {JOB}"))
        .has(&["reports no serial"]);
    let made = desk.keyrig(0, &enroll).has(&["had no PIN"]).json();
    assert_eq!(
        json!([made["algorithm"], made["tested"]]),
        json!(["rs256", true])
    );
    desk.keyrig(2, &format!("fido list --port {port} --pin-file pin"))
        .has(&["does not support"]);
}

fn reset(way: Way) {
    let desk = Desk::new(way, &["yk5.4", "yk5.4"]);
    for serial in [1, 2] {
        desk.keyrig(0, &format!("fido pin --serial {serial} --new-pin-file pin"));
    }
    // The key's window for a reset is 5 s. A hand then plugs the other key in again first.
    desk.sh(0, "sleep 5; : > told");
    let hand = "until grep -q Unplug told; do sleep 0.05; done; for n in 2 1; do \
        keyrig emulator unplug tray --serial $n; keyrig emulator plug tray --serial $n; done";
    let mut hand = desk
        .command(hand)
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    desk.keyrig(
        0,
        "fido reset --serial 1 --yes 2> told || { echo Unplug >> told; cat told; false; }",
    );
    assert!(hand.wait().unwrap().success());
    let set = |serial| {
        desk.keyrig(0, &format!("fido info --serial {serial} --json"))
            .json()["pin"]["set"]
            .clone()
    };
    assert_eq!([set(1), set(2)], [false, true]);
}
