//! Other people's programs, unmodified, against the emulator and against what keyrig wrote.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::desk::{Desk, PIN, Way, repository};

const RFC_BASE32: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";

fn desk(models: &[&str]) -> Desk {
    Desk::new(Way::InProcess, models)
}

#[test]
fn ykman_takes_each_model_for_the_real_one() {
    let desk = desk(&[
        "yk5",
        "yk5.4",
        "yk4",
        "fips",
        "security-key",
        "yk5.8",
        "bio",
    ]);
    let listed = desk.shown(0, "ykman list").has(&[
        "YubiKey 5 NFC (5.7.1) [OTP+FIDO+CCID] Serial: 1",
        "YubiKey 5 NFC (5.4.3) [OTP+FIDO+CCID] Serial: 2",
        "YubiKey 4 (4.3.7) [OTP+FIDO+CCID] Serial: 3",
        "YubiKey 5 NFC FIPS (5.7.4) [OTP+FIDO+CCID] Serial: 4",
        "Security Key NFC - Enterprise Edition (5.7.1) [FIDO] Serial: 5",
        "YubiKey 5 NFC (5.8.0) [OTP+FIDO+CCID] Serial: 6",
        "YubiKey Bio - Multi-protocol Edition (5.7.2) [FIDO+CCID] Serial: 7",
    ]);
    assert_eq!((listed.out.lines().count(), listed.err.as_str()), (7, ""));
    desk.shown(0, "ykman --device 2 info")
        .has(&["Firmware version: 5.4.3", "OATH Enabled Enabled"]);
    desk.shown(0, "ykman --device 1 config usb --disable OATH --force");
    desk.keyrig(3, "oath list --serial 1")
        .has(&["switched off"]);
}

#[test]
fn ykman_counts_a_lone_key_once_and_knows_restricted_nfc() {
    let listed = desk(&["neo"]).shown(0, "ykman list");
    assert_eq!(listed.out.lines().count(), 1);

    let desk = desk(&["yk5"]);
    desk.shown(0, "ykman config nfc --restrict --force");
    desk.hand("plug", "--nfc");
    desk.shown(1, "ykman --reader Emulated info")
        .has(&["NFC restricted mode"]);
    desk.shown(3, "keyrig check")
        .has(&["has NFC restricted", "plug it into USB"]);
}

#[test]
fn what_ykman_puts_in_a_slot_the_key_types() {
    // ykman uses PC/SC for the first, and feature reports for the others.
    for model in ["yk5", "yk4", "neo"] {
        let desk = desk(&[model]);
        desk.shown(0, &format!("ykman otp hotp --force --digits 8 --counter 16 2 {RFC_BASE32}; ykman otp swap --force"));
        assert_eq!(desk.touch(1), "22186581\n", "{model}");
        desk.shown(0, "ykman otp delete --force 1; ykman otp info")
            .has(&["Slot 1: empty Slot 2: programmed"]);
    }
}

#[test]
fn what_keyrig_programs_ykman_sees() {
    let desk = desk(&["yk5"]);
    desk.write("code", "0a0b0c0d0e0f");
    desk.keyrig(
        0,
        "hotp program --slot 2 --new-access-code-file code --out a.pskc --plain",
    );
    desk.keyrig(
        0,
        "oath add alice --issuer IPA --type hotp --out b.pskc --plain",
    );
    let code = desk.oathtool(&desk.pskc("b.pskc"), "");
    desk.shown(
        0,
        "ykman otp info; ykman oath accounts code --single IPA:alice",
    )
    .has(&["Slot 2: programmed", code.trim_end()]);
    desk.shown(1, "ykman otp delete --force 2");
    desk.shown(0, "ykman otp --access-code 0a0b0c0d0e0f delete --force 2");
    desk.keyrig(0, "list").has(&["taken empty"]);
}

#[test]
fn ykman_and_keyrig_share_oath_entries_and_the_password() {
    let desk = desk(&["yk5"]);
    let script = format!(
        "ykman oath accounts add --oath-type HOTP --counter 1 bob {RFC_BASE32}
         ykman oath accounts add --digits 8 carol {RFC_BASE32}
         ykman oath accounts code --single bob
         ykman oath access change --new-password {PIN}"
    );
    desk.shown(0, &script).has(&["287082"]);
    assert_eq!(
        desk.keyrig(0, "oath code bob --password-file pin").out,
        "359152\n"
    );
    assert_eq!(
        desk.keyrig(0, "oath code carol --time 59 --password-file pin")
            .out,
        "94287082\n"
    );
    desk.keyrig(
        0,
        "oath password --password-file pin --new-password-file pass",
    );
    desk.shown(0, "ykman oath accounts list --password 'a passphrase'")
        .has(&["bob carol"]);
}

#[test]
fn ykman_changes_the_pin_and_lists_credentials() {
    for model in ["yk5", "yk5.4"] {
        let desk = desk(&[model]);
        desk.keyrig(
            0,
            "fido enroll --domain ipa.example.test --user alice --discoverable --pin-file pin",
        );
        let script = format!(
            "ykman fido info
             ykman fido access change-pin --pin {PIN} --new-pin 'a passphrase'
             ykman fido credentials list --pin 'a passphrase'"
        );
        desk.shown(0, &script)
            .has(&["8 attempt(s) remaining", "ipa.example.test alice"]);
        desk.keyrig(1, "fido list --pin-file pin")
            .has(&["tries left: 7"]);
        desk.keyrig(0, "fido list --pin-file pass");
    }
}

#[test]
fn libfido2_makes_and_verifies_credentials() {
    for (model, algorithm) in [
        ("yk5", "eddsa"),
        ("yk5.4", "es256"),
        ("generic", "rs256"),
        ("yk4", "es256"),
    ] {
        let desk = desk(&[model]);
        // The YubiKey 4 speaks U2F, which has no PIN.
        let (verified, discoverable) = if model == "yk4" {
            ("", "")
        } else {
            ("-v", "-r")
        };
        if model != "yk4" {
            desk.keyrig(0, "fido pin --new-pin-file pin");
        }
        let script = format!(
            "key=$(fido2-token -L | cut -d: -f1)
             fido2-token -I $key
             random() {{ head -c 32 /dev/urandom | base64; }}
             printf '%s\\n' $(random) ipa.example.test alice $(random) > request
             fido2-cred -M {discoverable} -i request -o made $key {algorithm} < pin
             fido2-cred -V {verified} -i made -o credential {algorithm}
             tail -n +2 credential > public.pem
             printf '%s\\n' $(random) ipa.example.test $(head -n 1 credential) > request
             fido2-assert -G -p {verified} -i request -o signed $key < pin
             fido2-assert -V -p {verified} -i signed public.pem {algorithm}
             (random; tail -n +2 signed) > forged"
        );
        desk.shown(0, &script).has(&["proto: 0x02"]);
        desk.sh(
            1,
            &format!("fido2-assert -V -i forged public.pem {algorithm}"),
        );
    }
}

#[test]
fn python_fido2_verifies_the_attestation_and_keyrigs_mapping() {
    let cases = [
        ("yk5", "EdDSA", &[2, 1][..]),
        ("fips", "ES256", &[2]),
        ("generic", "RS256", &[1]),
    ];
    for (model, algorithm, protocols) in cases {
        let desk = desk(&[model]);
        let enroll = "fido enroll --domain ipa.example.test --user alice --pin-file pin";
        desk.keyrig(
            0,
            &format!("{enroll} --algorithm {algorithm} > mapping; keyrig emulator root > root.pem"),
        );
        let judge = format!(
            "python3 \"$REPO/ci/interop/fido2_judge.py\" root.pem $(cat mapping) {algorithm} < pin"
        );
        let found =
            |n| json!({"protocol": n, "attestation": "BASIC", "verified": true, "counted": true});
        assert_eq!(
            desk.shown(0, &judge).json(),
            json!(Vec::from_iter(protocols.iter().map(found)))
        );
    }
}

#[test]
fn ctap_hid_fido2_registers_and_signs() {
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join("ctap-client");
    let mut build = Command::new(env!("CARGO"));
    build
        .args(["build", "--quiet", "--locked", "--target-dir"])
        .arg(&target);
    assert!(
        build
            .current_dir(repository().join("ci/ctap-client"))
            .status()
            .unwrap()
            .success()
    );
    let desk = desk(&["yk5"]);
    desk.keyrig(0, "fido pin --new-pin-file pin");
    let client = format!("'{}/debug/ctap-client' < pin", target.display());
    desk.shown(0, &client)
        .has(&["registered", "signed, with counter 2"]);
}
