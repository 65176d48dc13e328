use std::fs;

use quick_xml::events::Event;
use tempfile::TempDir;

use crate::{docker, lab};

const CAST: &str =
    "[users.alice]\nauth_types = ['otp']\n[tokens.key]\nowner = 'alice'\nkind = 'hotp-slot'\n";
const KINIT: &str = "[[steps]]\ndo = 'kinit'\nuser = 'alice'\ntoken = 'key'\n";
const KNOWN: &str = "[known]\nversions = 'some'\nsource = 'a test'\n";

fn files(scenarios: &[(&str, String)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (at, (name, body)) in scenarios.iter().enumerate() {
        fs::write(
            folder.path().join(format!("{at}.toml")),
            format!("format = 1\nname = '{name}'\n{CAST}{body}"),
        )
        .unwrap();
    }
    folder
}

#[test]
#[ignore = "needs a container engine"]
fn a_wrong_expectation_fails_and_shows_what_was_seen() {
    let folder = files(&[(
        "<b>&wrong",
        format!("{KINIT}expect = {{ result = 'accepted', binds = 2 }}"),
    )]);
    let path = |name: &str| folder.path().join(name).display().to_string();
    let ran = lab(&[
        "run",
        &path("0.toml"),
        "--junit",
        &path("junit.xml"),
        "--html",
        &path("page.html"),
    ])
    .ends(1);
    assert!(
        ran.stdout.contains("line 8: kinit as alice"),
        "{}",
        ran.stdout
    );
    assert!(ran.stdout.contains("expected: result = \"accepted\", binds = 2\n    seen:     result = \"accepted\", binds = 1\n"));

    let junit = fs::read_to_string(path("junit.xml")).unwrap();
    let mut reader = quick_xml::Reader::from_str(&junit);
    let events = std::iter::from_fn(|| {
        Some(reader.read_event().unwrap()).filter(|event| *event != Event::Eof)
    });
    assert_eq!(
        events
            .filter(|event| matches!(event, Event::Start(_)))
            .count(),
        4
    );
    assert!(junit.contains(r#"tests="1" failures="1" errors="0""#));

    let page = fs::read_to_string(path("page.html")).unwrap();
    assert!(
        page.contains("&lt;b&gt;&amp;wrong")
            && page.contains("<svg")
            && page.contains("bind end: success")
    );
    assert!(!page.contains("alice-lab-password"));
}

#[test]
#[ignore = "needs a container engine"]
fn nothing_passes_for_the_wrong_reason() {
    let refused = "expect = { result = 'refused' }";
    let folder = files(&[
        (
            "other-reason",
            format!("{KINIT}code = 'wrong'\nexpect = {{ result = 'refused', reason = 'locked' }}"),
        ),
        (
            "idle-fault",
            format!("{KINIT}[[steps]]\ndo = 'fault'\nhop = 'kdc-otpd'\ndrop = 'reply'"),
        ),
        (
            "defect-gone",
            format!("{KNOWN}{KINIT}known = {{ result = 'refused' }}"),
        ),
        (
            "symptom-changed",
            format!("{KNOWN}{KINIT}{refused}\nknown = {{ binds = 3 }}"),
        ),
        (
            "kdc-down",
            format!("[[steps]]\ndo = 'stop'\nservice = 'kdc'\n{KINIT}{refused}"),
        ),
        (
            "otpd-down",
            format!("[[steps]]\ndo = 'stop'\nservice = 'otpd'\n{KINIT}{refused}"),
        ),
        (
            "directory-down",
            format!(
                "[[steps]]\ndo = 'stop'\nservice = 'directory'\n{}{refused}",
                KINIT.replace("kinit", "bind")
            ),
        ),
        (
            "directory-down-kinit",
            format!("[[steps]]\ndo = 'stop'\nservice = 'directory'\n{KINIT}{refused}"),
        ),
    ]);
    let outcomes = lab(&["run", folder.path().to_str().unwrap(), "--json"])
        .ends(1)
        .json();
    let statuses: Vec<_> = outcomes
        .as_array()
        .unwrap()
        .iter()
        .map(|outcome| &outcome["status"])
        .collect();
    assert_eq!(
        statuses,
        [
            "failed", "error", "failed", "failed", "error", "error", "error", "error"
        ],
        "{outcomes:#}"
    );
    let causes = [
        (1, "no message met the fault"),
        (4, "unreachable"),
        (5, "otpd-unavailable"),
        (6, "unreachable"),
    ];
    for (at, words) in causes {
        assert!(
            outcomes[at]["message"].as_str().unwrap().contains(words),
            "{}",
            outcomes[at]
        );
    }
}

#[test]
#[ignore = "needs a container engine"]
fn on_a_custom_build_a_defect_that_is_gone_is_fixed() {
    let custom = format!("keyrig-lab:custom-test-{}", std::process::id());
    docker(&["tag", lab(&["build"]).ends(0).stdout.trim(), &custom]);
    let folder = files(&[(
        "defect-gone",
        format!("{KNOWN}{KINIT}known = {{ result = 'refused' }}"),
    )]);
    let ran = lab(&[
        "run",
        folder.path().to_str().unwrap(),
        "password-alone-binds",
        "--image",
        &custom,
        "--jobs",
        "1",
        "--json",
    ]);
    docker(&["rmi", &custom]);
    let outcomes = ran.ends(0).json();
    assert_eq!(
        [&outcomes[0]["status"], &outcomes[1]["status"]],
        ["fixed", "known"]
    );
}

#[test]
#[ignore = "needs a container engine"]
fn the_format_1_sample_runs() {
    let sample = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../fixtures/format-1/scenario.toml"
    );
    assert_eq!(lab(&["run", sample]).ends(0).stdout, "1 passed, 0 failed\n");
}

#[test]
#[ignore = "needs a container engine"]
fn the_demo_ends_in_logins_with_its_own_keys() {
    let ran = lab(&["demo", "--json"]).ends(0);
    let result = ran.json();
    assert_eq!(result["keys"].as_array().unwrap().len(), 3);
    let scenarios = result["scenarios"].as_array().unwrap();
    assert_eq!(
        scenarios
            .iter()
            .filter(|outcome| outcome["status"] == "passed")
            .count(),
        10
    );
    let at = |words| {
        ran.stderr
            .rfind(words)
            .unwrap_or_else(|| panic!("no {words} in {}", ran.stderr))
    };
    assert!(
        at("err=0 on conn=") < at("no answer yet") && at("no answer yet") < at("err=49 on conn=")
    );
}
