use std::fs;

use quick_xml::events::Event;
use tempfile::TempDir;

use crate::lab;

pub const CAST: &str =
    "[users.alice]\nauth_types = ['otp']\n[tokens.key]\nowner = 'alice'\nkind = 'hotp-slot'\n";
pub const KINIT: &str = "[[steps]]\ndo = 'kinit'\nuser = 'alice'\ntoken = 'key'\n";
const KNOWN: &str = "[known]\nversions = 'some'\nsource = 'a test'\n";

pub fn files(scenarios: &[(&str, String)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (at, (name, body)) in scenarios.iter().enumerate() {
        fs::write(
            folder.path().join(format!("{at:02}.toml")),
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
        &path("00.toml"),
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
        page.contains("&#60;b&#62;&#38;wrong")
            && page.contains("<svg")
            && page.contains("bind end: success")
    );
    assert!(!page.contains("alice-lab-password"));
}

#[test]
#[ignore = "needs a container engine"]
fn kdc_conf_overrides_a_stock_parameter_for_its_own_scenario_alone() {
    let short = r#"
        [lab]
        kdc_conf = "[realms]\nLAB.TEST = {\nmax_life = 3s\n}"
        [users.bob]
        [services.svc]
        [[steps]]
        do = 'kinit'
        user = 'bob'
        armor = 'none'
        [[steps]]
        do = 'wait'
        time = '4s'
        [[steps]]
        do = 'use-ticket'
        to = 'svc'
        expect = { result = 'refused', reason = 'other', says = 'Ticket expired' }
    "#;
    let folder = files(&[("short", short.into()), ("next", KINIT.into())]);
    let ran = lab(&["run", folder.path().to_str().unwrap(), "--jobs", "1"]).ends(0);
    assert!(ran.stdout.ends_with("2 passed, 0 failed\n"));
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
            format!("[[steps]]\ndo = 'fault'\nhop = 'otpd-radius'\ndrop = 'reply'\n{KINIT}"),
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

/// Runs each list of steps, in one lab where it can, and checks the status and words of its report.
fn assert_outcomes(rows: &[(&str, &str, &str)]) {
    let folder = tempfile::tempdir().unwrap();
    for (at, (steps, ..)) in rows.iter().enumerate() {
        let text = format!("format = 1\nname = 's{at}'\n{steps}\n{CAST}");
        fs::write(folder.path().join(format!("{at:02}.toml")), text).unwrap();
    }
    let outcomes = lab(&[
        "run",
        folder.path().to_str().unwrap(),
        "--json",
        "--jobs",
        "1",
    ])
    .json();
    for (at, (steps, status, words)) in rows.iter().enumerate() {
        let outcome = &outcomes[at];
        let is_right = outcome["status"] == *status && outcome.to_string().contains(words);
        assert!(is_right, "{steps}\n{outcome:#}");
    }
}

#[test]
#[ignore = "needs a container engine"]
fn what_is_missing_is_no_refusal() {
    let step = |keys: &str| format!("steps = [{{ {keys}, expect.result = 'refused' }}]");
    let (alice, typo) = (
        "by = 'alice', token = 'key'",
        "entry = 'uid=alcie,cn=users,cn=accounts,dc=lab,dc=test'",
    );
    assert_outcomes(&[
        (
            &step("do = 'run', command = ['ipaa']"),
            "error",
            "status 127",
        ),
        (
            &step("do = 'run', command = ['sh', '-c', 'ipaa | grep x']"),
            "error",
            "not found",
        ),
        (
            &step("do = 'run', command = ['ldapdelete', '-Q', '{users.alcie}']"),
            "error",
            "No such object",
        ),
        (
            &step("do = 'run', command = ['ldapwhoami', '-x', '-H', 'ldap://localhost:1']"),
            "error",
            "contact LDAP server",
        ),
        (
            &step("do = 'run', command = ['sh', '-c', 'kill -SEGV $$']"),
            "error",
            "status 139",
        ),
        (
            &step("do = 'run', command = ['ipa', 'otptoken-del', 'kye']"),
            "error",
            "not found",
        ),
        (
            &step(&format!("do = 'edit', {typo}, {alice}, set.title = 'x'")),
            "error",
            "no entry uid=alcie",
        ),
        (
            &step(&format!(
                "do = 'edit', entry = '{{tokens.key}}', {alice}, set.titel = 'x'"
            )),
            "error",
            "no attribute titel",
        ),
        (
            &(step(
                "do = 'edit', entry = '{tokens.key}', by = 'alice', token = 'other', delete = true",
            ) + "\n[tokens.other]\nkind = 'hotp'"),
            "error",
            "refused as credentials",
        ),
        (
            &step("do = 'bind', user = 'alice', dn = 'uid=nobody,dc=lab,dc=test'"),
            "error",
            "no entry uid=nobody",
        ),
        (
            &format!(
                "steps = [{{ do = 'read', entry = '{{tokens.key}}', {alice}, expect.hides = 'description' }}]"
            ),
            "error",
            "no attribute description",
        ),
        (
            "steps = [{ do = 'read', entry = '{tokens.key}', expect.values.ipatokenDisabeld = [] }]",
            "error",
            "no attribute ipatokenDisabeld",
        ),
        (
            "steps = [{ do = 'read', entry = '{tokens.key}', expect.values.ipatokenDisabled = [] }]",
            "passed",
            "",
        ),
        (
            &step(
                "do = 'edit', entry = '{tokens.key}', delete = true }, { do = 'read', entry = '{tokens.key}'",
            ),
            "passed",
            "",
        ),
    ]);
}

#[test]
#[ignore = "needs a container engine"]
fn a_server_that_dies_or_freezes_unasked_is_an_error() {
    let run = |script: &str| format!("{{ do = 'run', command = ['sh', '-c', '{script}'] }}");
    let kill = |name: &str| {
        run(&format!(
            "p=$(pidof {name}); kill -9 $p; while grep -qs . /proc/$p/cmdline; do sleep 0.1; done"
        ))
    };
    let login = |path: &str| format!("{{ do = '{path}', user = 'alice', token = 'key' }}");
    let (kinit, bind, pam) = (login("kinit"), login("bind"), login("pam"));
    let slow = "{ do = 'fault', hop = 'otpd-directory', delay_request = '3s' }";
    let crash = run("(until pkill -9 -x ipa-otpd -O 1; do sleep 0.1; done) >/dev/null 2>&1 &");
    assert_outcomes(&[
        (
            &format!("steps = [{}, {bind}]", kill("krb5kdc")),
            "error",
            "kdc died unasked",
        ),
        (
            &format!("steps = [{pam}, {}, {bind}]", kill("sssd_be")),
            "error",
            "sssd died unasked",
        ),
        (
            &format!("steps = [{crash}, {slow}, {kinit}]"),
            "error",
            "otpd died unasked",
        ),
        (
            &format!(
                "steps = [{}, {{ do = 'start', service = 'kdc' }}, {kinit}]",
                kill("krb5kdc")
            ),
            "passed",
            "",
        ),
        (
            &format!("steps = [{}, {bind}]", run("kill -STOP $(pidof ns-slapd)")),
            "error",
            "directory has been frozen for 30 s",
        ),
    ]);
}

#[test]
#[ignore = "needs a container engine"]
fn what_a_scenario_sets_takes_effect_or_is_an_error() {
    let deny = |file: &str| {
        format!(
            "{{ do = 'run', command = ['tee', '/etc/pam.d/{file}'], stdin = 'auth required pam_deny.so' }}"
        )
    };
    let pam = "do = 'pam', user = 'alice', token = 'key'";
    let radius = "users.bob = { auth_types = ['radius'], proxy = 'corp' }\nradius.bob = {}\n\
        proxies.corp = { timeout = '1s', retries = 0 }\nlab.udp_preference_limit = 0\nsteps = [{ do = 'kinit', user = 'bob', ";
    let group = "steps = [{ do = 'together', steps = [{ do = 'kinit', user = 'admin', password = 'wrong', expect.reason = 'credentials' }, \
        { do = 'kinit', user = 'alice', token = 'key', expect.counter_moved = ";
    let listens = "steps = [{ do = 'run', command = ['pgrep', '-x', 'kadmind|sshd|apache2|sssd|freeradius'], expect.result = 'refused' }]";
    assert_outcomes(&[
        (
            &format!(
                "steps = [{}, {{ {pam}, expect = {{ reason = 'other', prompts = [] }} }}]",
                deny("login")
            ),
            "passed",
            "",
        ),
        (
            &format!(
                "steps = [{}, {{ {pam}, options = 'use_2fa' }}]",
                deny("login")
            ),
            "error",
            "is the scenario's own",
        ),
        (
            &format!("steps = [{}, {{ {pam} }}]", deny("common-auth")),
            "error",
            "no login read /etc/pam.d/common-auth",
        ),
        (
            &format!(
                "steps = [{}, {{ {pam}, code = 'wrong', expect.result = 'refused' }}]",
                deny("login").replace("required pam_deny", "requird pam_sss")
            ),
            "error",
            "pam_parse:",
        ),
        (
            &format!("steps = [{{ {pam}, options = 'use_frist_pass' }}]"),
            "error",
            "unknown option: use_frist_pass",
        ),
        (
            "users.bob.groups = ['cn=helpdsk,cn=roles']\nsteps = [{ do = 'bind', user = 'bob' }]",
            "error",
            "there is no group cn=helpdsk",
        ),
        (
            &format!("lab.sssd_conf = \"[pam]\\ncache_credentials = True\"\nsteps = [{{ {pam} }}]"),
            "error",
            "'cache_credentials' is not allowed",
        ),
        (
            &format!("{radius}password = 'radius' }}]"),
            "failed",
            "set reply_message_authenticator = false",
        ),
        (
            &format!("{radius}expect.result = 'refused' }}]"),
            "error",
            "set reply_message_authenticator = false",
        ),
        (
            &format!("{group}2 }}] }}]"),
            "failed",
            "2.counter_moved = 1",
        ),
        (&format!("{group}1 }}] }}]"), "passed", ""),
        (
            "steps = [{ do = 'start', service = 'kpasswd' }, { do = 'start', service = 'web' }, { do = 'ssh', user = 'alice', token = 'key' }]",
            "passed",
            "",
        ),
        (listens, "passed", ""),
        (
            "steps = [{ do = 'bind', user = 'admin', expect.binds = 9, since = [{ freeipa = '4.2', expect.binds = 1 }, { krb5 = '1.100', expect.binds = 9 }] }]",
            "passed",
            "",
        ),
    ]);
}

#[test]
#[ignore = "needs a container engine"]
fn on_a_custom_build_a_defect_that_is_gone_is_fixed() {
    let folder = files(&[(
        "defect-gone",
        format!("{KNOWN}{KINIT}known = {{ result = 'refused' }}"),
    )]);
    let ran = lab(&[
        "run",
        folder.path().to_str().unwrap(),
        "password-alone-binds",
        "--file",
        "/etc/passwd:/opt/patch",
        "--jobs",
        "1",
        "--json",
    ]);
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
    let tries = result["handover"].as_array().unwrap().iter();
    let accepted = tries
        .filter(|login| login["accepted"] == true)
        .map(|login| &login["with"]);
    assert_eq!(
        Vec::from_iter(accepted),
        ["the password alone", "the key", "a temporary code"]
    );
    assert!(ran.stderr.contains("kinit with the lost key: refused"));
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

#[test]
#[ignore = "needs a container engine"]
fn a_timeout_is_a_refusal_only_where_the_scenario_can_mean_it() {
    let login = |server: &str, password: &str| {
        format!(
            "steps = [{{ do = 'kinit', user = 'bob', password = '{password}', expect.result = 'refused' }}]
            proxies.corp = {{ servers = ['{server}'], timeout = '1s', retries = 0 }}
            radius.bob = {{}}
            [users.bob]\nauth_types = ['radius']\nproxy = 'corp'"
        )
    };
    assert_outcomes(&[
        (&login("dead", "radius"), "passed", "refused"),
        (&login("dead", "wrong"), "error", "refused as timeout"),
    ]);
}
