//! Other people's files, kept beside the repository with their expected results.

use std::fs;

use serde_json::Value;

use crate::{Desk, repository};

#[test]
#[ignore = "reads ../shared"]
fn corpus_of_public_seed_files() {
    assert_eq!(run("seed-files"), 70);
}

#[test]
#[ignore = "reads ../shared"]
fn corpus_of_reported_faults() {
    assert_eq!(run("seed-reports"), 14);
}

/// Checks every file in `folder`, and returns how many there were.
fn run(folder: &str) -> usize {
    let folder = repository("../shared/data").join(folder);
    let cases: Vec<Value> =
        serde_json::from_slice(&fs::read(folder.join("expected.json")).unwrap()).unwrap();
    for case in &cases {
        let name = case["file"].as_str().unwrap();
        let desk = Desk::new();
        desk.put(name, fs::read(folder.join(name)).unwrap());
        let mut input = name.to_owned();
        for (field, flag) in [
            ("key_hex", " --key-file key"),
            ("passphrase", " --passphrase-file key"),
        ] {
            if let Some(key) = case[field].as_str() {
                desk.put("key", key);
                input.push_str(flag);
            }
        }
        let expected = case["tokens"].as_array().unwrap();
        if case["valid"] == false {
            let ran = desk
                .keyrig(&format!("seeds show {input} --json"))
                .exits(2)
                .says(name);
            assert_eq!(ran.out, "", "{name}");
            desk.keyrig(&format!("seeds convert {input} --out out --plain"))
                .exits(2);
            assert!(!desk.path("out").exists(), "{name}");
            if expected.is_empty() {
                continue;
            }
            input.push_str(" --recover");
        } else if let Some(count) = taken_by_freeipa(case) {
            let verdicts = desk.keyrig(&format!("seeds check {input} --json")).json();
            let taken = verdicts
                .as_array()
                .unwrap()
                .iter()
                .filter(|token| token["verdict"] != "refused");
            assert_eq!(taken.count(), count, "{name}");
        }
        let shown = desk
            .keyrig(&format!("seeds show {input} --show-secrets --json"))
            .exits(0)
            .json();
        assert_eq!(shown.as_array().unwrap().len(), expected.len(), "{name}");
        for (at, token) in expected.iter().enumerate() {
            for (field, value) in token.as_object().unwrap() {
                let seen = match field.as_str() {
                    "code" => code(&desk, &input, token),
                    _ => shown[at].get(field).unwrap().clone(),
                };
                assert_eq!(&seen, value, "{name}, token {at}, {field}");
            }
        }
    }
    cases.len()
}

/// How many tokens FreeIPA's own parser got from the file, where that is on record.
fn taken_by_freeipa(case: &Value) -> Option<usize> {
    let mut results = case["checked_with"].as_array().unwrap().iter();
    let result = results.find_map(|result| result.as_str()?.strip_prefix("FreeIPA parser: "))?;
    Some(match result.split(' ').collect::<Vec<_>>()[..] {
        ["reads", count, ..] => count.parse().unwrap(),
        _ => 0,
    })
}

fn code(desk: &Desk, input: &str, token: &Value) -> Value {
    let serial = token["serial"].as_str().unwrap();
    let time = if token["type"] == "totp" {
        "--time 1700000000"
    } else {
        ""
    };
    let ran = desk.keyrig(&format!("code {input} --token {serial} {time} --json"));
    ran.exits(0).json()[0]["code"].clone()
}
