//! Other people's programs read what we write, and write what we read.

use std::process::Command;

use serde_json::{Value, json};

use crate::{Desk, Ran, SECRET, repository};

fn python(desk: &Desk, script: &str, arguments: &str) -> Ran {
    let script = repository("ci/interop").join(script);
    desk.run(
        Command::new("python3")
            .arg(script)
            .args(arguments.split_whitespace()),
    )
}

fn pskctool(desk: &Desk, file: &str) -> Ran {
    desk.run(Command::new("pskctool").args(["--validate", "--quiet", file]))
}

#[test]
fn python_pskc_and_pskctool_take_every_layout() {
    let desk = Desk::with_samples();
    desk.put("key24", [0xfe; 24]).put("key32", [b'\n'; 32]);
    desk.put(
        "in.xml",
        desk.text("plain.xml")
            .replace("alice", "&lt;zoë&gt; &amp; \"co\""),
    );
    let urn = "urn:ietf:params:xml:ns:keyprov:pskc";
    let expected = [
        json!({"id": "T1", "serial": "1001", "user": null, "algorithm": format!("{urn}:hotp"), "suite": null,
               "digits": 6, "counter": 3, "period": null, "drift": null, "secret_hex": SECRET}),
        json!({"id": "T2", "serial": "1002", "user": "<zoë> & \"co\"", "algorithm": format!("{urn}:totp"),
               "suite": "sha256", "digits": 8, "counter": null, "period": 60, "drift": -7,
               "secret_hex": SECRET.repeat(2)[..64]}),
    ];
    for flags in [
        "",
        "--key-file key",
        "--key-file key24",
        "--key-file key32",
        "--passphrase-file passphrase",
    ] {
        let protection = if flags.is_empty() {
            "--plain".into()
        } else {
            flags.replace("--", "--out-")
        };
        desk.keyrig(&format!(
            "seeds convert in.xml --out out.xml --overwrite {protection}"
        ))
        .exits(0);
        assert_eq!(desk.text("out.xml").contains("MTIzNDU2"), flags.is_empty());
        pskctool(&desk, "out.xml").exits(0);
        let read = python(&desk, "pskc_read.py", &format!("out.xml {flags}")).exits(0);
        let read: Vec<Value> = read.out.lines().map(|line| line.parse().unwrap()).collect();
        assert_eq!(read, expected, "{flags}");
        desk.keyrig(&format!("seeds check out.xml {flags}"))
            .exits(0);
    }
    assert!(desk.text("out.xml").contains("<IterationCount>1300000<"));
    // Both judges can say no.
    pskctool(&desk, "draft-shared-iv.xml").exits(1);
    python(&desk, "pskc_read.py", "out.xml --passphrase-file key").exits(1);
}

#[test]
fn every_sample_converts_to_valid_pskc() {
    let desk = Desk::with_samples();
    for input in [
        "oath.csv",
        "multiotp.csv",
        "entra.csv",
        "yubico.csv --digits 6",
        "safenet.xml",
        "privacyidea.xml",
        "titled.csv",
        "yubico-traditional.csv",
        "otpauth.txt",
        "draft-pbes2.xml --passphrase-file passphrase",
    ] {
        desk.keyrig(&format!(
            "seeds convert {input} --out out.xml --overwrite --plain --skip-unusable"
        ))
        .exits(0);
        pskctool(&desk, "out.xml").exits(0);
    }
}

#[test]
fn every_cipher_and_mac_of_python_pskc_is_read() {
    let desk = Desk::new();
    python(&desk, "pskc_write.py", "").exits(0);
    let mut count = 0;
    for file in desk.path("").read_dir().unwrap() {
        let file = file.unwrap().file_name().into_string().unwrap();
        let (name, flag) = match file.split_once('.').unwrap() {
            (name, "key") => (name, "--key-file"),
            (name, "pass") => (name, "--passphrase-file"),
            _ => continue,
        };
        let show = format!("seeds show {name}.xml {flag} {file} --show-secrets --json");
        let token = &desk.keyrig(&show).exits(0).json()[0];
        let tail = if name == "kw-tripledes" {
            "31323334"
        } else {
            ""
        };
        assert_eq!(token["secret_hex"], format!("{SECRET}{tail}"), "{name}");
        assert_eq!(token["counter"], 70_000, "{name}");

        let length = desk.path(&file).metadata().unwrap().len();
        desk.put(&file, vec![0xf0; length as usize])
            .keyrig(&show)
            .exits(2)
            .says("is wrong");
        count += 1;
    }
    assert_eq!(count, 28);
}

#[test]
fn oathtool_agrees_with_our_codes() {
    let desk = Desk::with_samples();
    let oathtool = |line: String| {
        desk.run(Command::new("oathtool").args(line.split(' ')))
            .exits(0)
            .out
    };
    let ours = |flags: &str| -> String {
        let lines = desk
            .keyrig(&format!("code plain.xml --count 3 --json {flags}"))
            .exits(0)
            .json();
        let codes = lines
            .as_array()
            .unwrap()
            .iter()
            .map(|line| line["code"].as_str().unwrap());
        codes.flat_map(|code| [code, "\n"]).collect()
    };
    assert_eq!(ours("--token T1"), oathtool(format!("-c3 -w2 {SECRET}")));

    // The file says that this token is 420 s behind.
    let totp = |time: u64, more| {
        oathtool(format!(
            "--totp=sha256 -d8 -s60 -w{more} -N@{time} {}",
            &SECRET.repeat(2)[..64]
        ))
    };
    assert_eq!(
        ours("--token 1002 --time 1700000420"),
        totp(1_700_000_000, 2)
    );
    let ahead = totp(1_700_000_180, 0);
    let found = desk.keyrig(&format!(
        "code plain.xml --token T2 --time 1700000000 --json --match {ahead}"
    ));
    assert_eq!(found.exits(0).json()["drift_seconds"], 180);
}

#[test]
fn ykman_imports_what_we_write_and_we_read_what_it_writes() {
    let desk = Desk::new();
    let secrets = [
        SECRET.to_owned(),
        SECRET.repeat(2)[..64].into(),
        SECRET.repeat(4)[..128].into(),
    ];
    let hashes = ["sha1", "sha256", "sha512"];
    let rows = hashes
        .iter()
        .zip(&secrets)
        .map(|(hash, secret)| format!("{hash},{secret},hotp,8,1,{hash}\n"));
    desk.put("in.csv", String::from_iter(rows));
    desk.keyrig("seeds convert in.csv --out ours.pskc --plain")
        .exits(0);
    desk.keyrig("emulator create tray --count 1").exits(0);
    // ykman ends other programs by name when a card is busy.
    desk.put("pkill", "#!/bin/sh\n");
    let script = "chmod +x pkill; PATH=$PWD:$PATH
        ykman oath accounts import --force ours.pskc >&2
        for name in sha1 sha256 sha512; do ykman oath accounts code --single $name; done
        ykman oath accounts add --oath-type HOTP --algorithm SHA256 --counter 5 --generate \\
            --output theirs.pskc --pskc-passphrase 'long example' alice >&2
        ykman oath accounts code --single alice";
    let mut run = Command::new(env!("CARGO_BIN_EXE_keyrig"));
    run.args("emulator run tray -- timeout -s KILL 300 sh -ec".split(' '))
        .arg(script);
    let shown = desk.run(&mut run).exits(0).out;

    desk.put("passphrase", "long example");
    let theirs = "theirs.pskc --passphrase-file passphrase --json";
    let ours = desk.keyrig(&format!("code {theirs}")).exits(0).json();
    // The first three are those of RFC 6238 for the second step.
    let expected = [
        "94287082",
        "46119246",
        "90693936",
        ours[0]["code"].as_str().unwrap(),
    ];
    assert_eq!(Vec::from_iter(shown.lines()), expected);
    assert_eq!(
        desk.keyrig(&format!("seeds show {theirs}")).json()[0]["user"],
        "alice"
    );
}
