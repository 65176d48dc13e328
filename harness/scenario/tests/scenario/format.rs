use keyrig_scenario::Scenario;
use keyrig_token::Problem;

const SAMPLE: &str = include_str!("../../../../fixtures/format-1/scenario.toml");

fn refusal(from: &str, to: &str) -> String {
    assert!(SAMPLE.contains(from), "the sample has no {from}");
    let error = Scenario::parse(&SAMPLE.replacen(from, to, 1), "s.toml").expect_err("a flaw");
    Problem::from(error).to_string()
}

#[test]
fn format_1_opens() {
    let scenarios = Scenario::parse(SAMPLE, "s.toml").unwrap();
    assert_eq!(
        scenarios.iter().map(Scenario::name).collect::<Vec<_>>(),
        ["replay-through-the-kdc-again"]
    );
}

#[test]
fn a_typo_gets_its_line_and_the_nearest_word() {
    for (from, to, line, nearest) in [
        ("kdc_workers", "kdc_worker", 5, "kdc_workers"),
        ("[\"otp\"]", "[\"opt\"]", 8, "otp"),
        ("owner = \"alice\"", "owner = \"alcie\"", 11, "alice"),
        ("hotp-slot", "hotp_slot", 12, "hotp-slot"),
        ("\"touch\"", "\"tuch\"", 15, "touch"),
        ("token = \"key\"", "token = \"keys\"", 16, "key"),
        ("code = \"next\"", "cod = \"next\"", 23, "code"),
        ("\"next\"", "\"nxet\"", 23, "next"),
        ("binds = 1", "bind = 1", 24, "binds"),
        ("\"accepted\"", "\"acepted\"", 24, "accepted"),
        ("kdc-otpd", "kdc-otp", 28, "kdc-otpd"),
        ("$path", "$paht", 33, "path"),
        ("path = \"kinit\"", "path = \"knit\"", 41, "kinit"),
    ] {
        let message = refusal(from, to);
        assert!(
            message.starts_with(&format!("error: s.toml, line {line}: unknown ")),
            "{message}"
        );
        assert!(
            message.ends_with(&format!("help: did you mean `{nearest}`?")),
            "{message}"
        );
    }
}

#[test]
fn what_cannot_run_or_cannot_fail_is_refused() {
    for (from, to, words) in [
        ("format = 1", "format = 2", "line 1: the file has format 2"),
        ("format = 1", "", "does not say its format"),
        (
            "kdc_workers = 1",
            "kdc_workers = 900",
            "line 5: 900 is not from 1 to 32",
        ),
        ("\"2500ms\"", "\"2h\"", "line 29: 2h is not from 0 to 45 s"),
        (
            "times = 1",
            "drop = \"reply\"",
            "line 26: a fault needs exactly one effect",
        ),
        (
            "{ result = \"accepted\", binds = 1 }",
            "{}",
            "line 19: the step expects nothing",
        ),
        (
            "code = \"next\"",
            "known = { binds = 2 }",
            "a known symptom, but no source",
        ),
        (
            "code = \"next\"",
            "at_once = 2",
            "unknown key of a kinit step `at_once`",
        ),
        (
            "[users.alice]",
            "[users.\"-x\"]\n[users.alice]",
            "line 7: `-x` cannot be a name",
        ),
        (
            "path = \"kinit\"",
            "path = \"kinit\"\nspare = 1",
            "line 42: unknown variable `spare`",
        ),
    ] {
        let message = refusal(from, to);
        assert!(message.contains(words), "{message}");
    }
    let no_login = &SAMPLE[..SAMPLE.find("[[steps]]\ndo = \"kinit\"").unwrap()];
    assert!(
        Scenario::parse(no_login, "s.toml")
            .unwrap_err()
            .to_string()
            .contains("no step of the scenario can fail")
    );
}

#[test]
fn a_file_reads_as_windows_saves_it() {
    let folder = tempfile::tempdir().unwrap();
    let text = format!("\u{feff}about = \"Zoë\"\n{SAMPLE}").replace('\n', "\r\n");
    for bytes in [
        text.clone().into_bytes(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        let path = folder.path().join("s.toml");
        std::fs::write(&path, bytes).unwrap();
        assert_eq!(Scenario::read(&path).unwrap()[0].about(), "Zoë");
    }
}

#[test]
fn no_cut_or_gap_panics() {
    let refused = (0..SAMPLE.len()).flat_map(|at| {
        [
            SAMPLE[..at].to_owned(),
            format!("{}{}", &SAMPLE[..at], &SAMPLE[at + 1..]),
        ]
    });
    assert!(
        refused
            .filter(|text| Scenario::parse(text, "s.toml").is_err())
            .count()
            > SAMPLE.len()
    );
}
