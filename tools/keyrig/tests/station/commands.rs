use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::process::Stdio;

use serde_json::json;

use crate::site::{JOB, KEYRIG, RUN, Site, expect, fixture, until};

#[test]
fn a_roster_becomes_keys_and_an_export_that_others_read() {
    let site = Site::new(3, 0);
    fs::copy(fixture("rosters/sample.csv"), site.path("roster.csv")).unwrap();
    let (out, progress) = site.run(0, RUN);
    assert_eq!(out, "3 of 3 done\n");
    assert!(progress.contains("] 1002 bob: done, unplug me\n") && !progress.contains('\x1b'));

    let status = site.json("batch status --job job");
    let bob = ["user", "serial", "state"].map(|field| status[1][field].clone());
    assert_eq!(bob, [json!("bob"), json!(1002), json!("done")]);

    let (_, warning) = site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    assert!(warning.contains("makes the importing admin the owner"));
    site.run(0, &format!("batch export {JOB} --out plain.pskc --plain"));
    assert!(site.read("keys.pskc").contains("EncryptedValue"));
    assert!(!site.read("plain.pskc").contains("EncryptedValue"));
    let mut tokens = site.read_pskc("keys.pskc");
    tokens.sort_by_key(|token| token.serial);
    let users: Vec<_> = tokens.iter().map(|token| &token.user).collect();
    assert_eq!(users, ["alice", "bob", "carol"]);
    for token in tokens {
        assert_eq!(
            site.tray.touch(token.serial, 2).unwrap().trim(),
            token.code()
        );
    }

    site.run(0, &format!("batch export {JOB} --out who.csv"));
    assert!(
        site.read("who.csv")
            .contains("\nbob,1002,Bob Example,bob@lab.test,done,")
    );
    site.run(0, &format!("batch sheets {JOB} --out sheets.html"));
    for name in ["job", "keys.pskc", "plain.pskc", "sheets.html"] {
        let mode = fs::metadata(site.path(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600, "{name}");
    }
}

#[test]
fn the_same_run_works_through_hidraw_and_pcsc() {
    let site = Site::new(2, 2);
    let mut outer = site.program(KEYRIG);
    outer
        .args(["emulator", "run", "tray", "--", KEYRIG])
        .args(RUN.split(' '));
    outer.args(["--profile", &fixture("profiles/everything.toml")]);
    let (out, progress) = expect(0, outer.output().unwrap());
    assert_eq!(out, "2 of 2 done\n", "{progress}");
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    let mut tokens = site.read_pskc("keys.pskc");
    tokens.retain(|token| token.issuer.is_empty());
    assert_eq!((tokens.len(), site.job().passkeys().unwrap().len()), (2, 2));
    for token in tokens {
        assert_eq!(
            site.tray.touch(token.serial, 2).unwrap().trim(),
            token.code()
        );
    }
}

#[test]
fn a_run_ends_by_itself_when_keys_run_short() {
    let site = Site::new(1, 3);
    let (out, error) = site.run(3, RUN);
    assert_eq!(out, "1 of 3 done, 2 waiting for a key\n");
    assert!(error.contains("error: no finished key for 2 users\nhelp: plug in more keys"));
    let (_, warning) = site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    assert!(warning.contains("the job is not finished"));

    // Another job finds the slot taken.
    let (out, _) = site.run(1, "batch run roster.csv --job other --passphrase-file pass");
    assert!(
        out.contains("set aside  slot 2 is already programmed"),
        "{out}"
    );
}

#[test]
fn bad_input_is_refused_before_a_job_is_made_or_a_key_touched() {
    let site = Site::new(1, 1);
    site.write("rounded.csv", "user,serial\nalice,\nbob,2.34568E+07\n");
    site.write("bad.toml", "[hotp]\nslot = 3\n");
    for (words, cause) in [
        (
            format!("batch run rounded.csv {JOB}"),
            "rounded.csv, row 3: ",
        ),
        (
            format!("batch run absent.csv {JOB}"),
            "cannot read absent.csv",
        ),
        (format!("{RUN} --profile bad.toml"), "hotp.slot"),
        ("batch run roster.csv --job job".into(), "no terminal"),
        ("batch status --job job".into(), "there is no job"),
        (format!("batch export {JOB} --out x"), "there is no job"),
    ] {
        let (_, error) = site.run(2, &words);
        assert!(
            error.contains(cause) && error.contains("\nhelp: "),
            "{error}"
        );
    }
    let (plan, _) = site.run(0, &format!("{RUN} --dry-run"));
    assert!(plan.contains("1001  u1    would be programmed"), "{plan}");
    assert!(!site.path("job").exists());

    drop(site.job());
    site.write("pass", "another\n");
    for words in [RUN.to_owned(), format!("{RUN} --dry-run")] {
        assert!(site.run(2, &words).1.contains("wrong passphrase"));
    }
    assert!(site.tray.touch(1001, 2).is_err());
}

#[test]
fn no_output_replaces_a_file_unasked_and_none_replaces_the_job() {
    let site = Site::new(1, 1);
    site.run(0, RUN);
    site.write("old", "keep");
    for command in ["export", "sheets"] {
        site.run(2, &format!("batch {command} {JOB} --out old"));
        site.run(2, &format!("batch {command} {JOB} --out ./job --overwrite"));
    }
    assert_eq!(site.read("old"), "keep");
    site.run(0, &format!("batch export {JOB} --out old --overwrite"));
    assert_eq!(site.read_pskc("old").len(), 1);
}

#[test]
fn a_waiting_run_keeps_its_job_to_itself_and_takes_a_late_key() {
    let site = Site::new(2, 2);
    site.tray.unplug(1002).unwrap();
    let mut first = site.command(&format!("{RUN} --wait"));
    let mut first = first
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let status = || {
        site.command("batch status --job job")
            .output()
            .unwrap()
            .stderr
    };
    until(
        || String::from_utf8(status()).unwrap(),
        |text| text.starts_with("1 of 2 done"),
    );
    let second = site.command(RUN).output().unwrap();
    site.tray.plug(1002).unwrap();
    assert!(first.wait().unwrap().success());
    assert!(
        expect(2, second)
            .1
            .contains("another process is using the job")
    );
}

#[test]
fn recycle_and_close_ask_first_and_close_guards_unsaved_seeds() {
    let site = Site::new(2, 2);
    site.run(
        0,
        &format!("{RUN} --profile {}", fixture("profiles/hotp.toml")),
    );
    let (_, error) = site.run(2, &format!("batch close {JOB} --yes"));
    assert!(error.contains("2 seeds in neither an export"), "{error}");
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    site.run(2, &format!("batch close {JOB}"));
    assert_eq!(site.json(&format!("batch close {JOB} --yes"))["purged"], 2);
    assert!(
        site.run(2, &format!("batch export {JOB} --out late.pskc"))
            .1
            .contains("is closed")
    );

    let recycle = format!("batch recycle {JOB} --serial 1001");
    let (_, error) = site.run(2, &format!("{recycle} --yes"));
    assert!(error.contains("cannot check whose secret"), "{error}");
    let recycle = format!("{recycle} --force");
    assert!(site.run(2, &recycle).1.contains("from u1's key 1001"));
    assert!(site.tray.touch(1001, 2).is_ok());
    site.run(0, &format!("{recycle} --yes"));
    assert!(site.tray.touch(1001, 2).is_err());
    site.run(2, &format!("batch recycle {JOB} --serial 7 --yes"));
    let (trail, _) = site.run(0, "batch audit --job job --serial 1001");
    assert!(
        trail.contains("recycled") && !trail.contains("1002"),
        "{trail}"
    );
}

#[test]
fn a_wipe_by_hand_fails_the_row_and_names_what_a_directory_may_have() {
    let site = Site::new(1, 1);
    site.run(0, RUN);
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    let (_, warning) = site.run(0, &format!("hotp delete --slot 2 --yes {JOB}"));
    assert!(warning.contains("is no longer on key 1001"), "{warning}");
    assert_eq!(site.json("batch status --job job")[0]["state"], "failed");
    site.run(2, &format!("batch sheets {JOB} --out sheets.html"));

    let write_off = format!("batch recycle {JOB} --serial 1001 --write-off --yes");
    assert!(site.run(3, &write_off).1.contains("--keep-registered"));
    site.run(0, &format!("{write_off} --keep-registered"));
}

#[test]
fn a_rehearsal_is_marked_and_no_job_mixes_it_with_physical_keys() {
    let site = Site::new(1, 2);
    site.run(3, RUN);
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    site.run(0, &format!("batch export {JOB} --out keys.csv"));
    for name in ["keys.pskc", "keys.csv"] {
        assert!(site.read(name).contains("YubiKey 5 NFC (emulated)"));
    }

    // Without the variable, the keys that `emulator run` shows pass for physical ones.
    let physical = |code, words: &str| {
        let mut outer = site.program(KEYRIG);
        outer.args("emulator run tray -- env -u KEYRIG_SHOWN_TRAY".split(' '));
        expect(
            code,
            outer.arg(KEYRIG).args(words.split(' ')).output().unwrap(),
        )
        .1
    };
    for words in [RUN, &format!("oath add alice {JOB}")] {
        assert!(physical(2, words).contains("is for emulated keys"));
    }
    physical(0, "oath add alice --job real --passphrase-file pass");
    physical(
        0,
        "batch export --job real --passphrase-file pass --out real.pskc",
    );
    assert!(!site.read("real.pskc").contains("emulated"));
    let (_, error) = site.run(2, "batch run roster.csv --job real --passphrase-file pass");
    assert!(error.contains("is for physical keys"), "{error}");
}

#[test]
fn little_memory_is_named_or_made_do_with() {
    let site = Site::new(40, 40);
    let limited = |code, kib: u32| {
        let mut shell = site.program("sh");
        shell.args(["-c", &format!("ulimit -v {kib}; exec \"$@\""), "sh", KEYRIG]);
        let output = shell
            .args(["--emulated", "tray"])
            .args(RUN.split(' '))
            .output();
        expect(code, output.unwrap()).1
    };
    assert!(limited(3, 75_000).contains("too little memory"));
    assert!(!site.path("job").exists());
    limited(0, 400_000);
    assert!(limited(3, 75_000).contains("too little memory"));
}

#[test]
fn a_run_that_is_quit_dumps_no_core() {
    let site = Site::new(1, 2);
    let mut shell = site.program("sh");
    let script = "ulimit -c \"$(ulimit -H -c)\"; exec env --default-signal=QUIT \"$@\"";
    shell.args(["-c", script, "sh", KEYRIG, "--emulated", "tray"]);
    shell
        .args(RUN.split(' '))
        .arg("--wait")
        .stderr(Stdio::piped());
    let mut run = shell.spawn().unwrap();
    let mut lines = BufReader::new(run.stderr.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("done, unplug me")));
    let quit = site
        .program("sh")
        .args(["-c", &format!("kill -QUIT {}", run.id())])
        .status();
    assert!(quit.unwrap().success());
    let status = run.wait().unwrap();
    assert_eq!((status.signal(), status.core_dumped()), (Some(3), false));
}

#[test]
fn roster_check_lists_users_with_their_serials_and_names() {
    let site = Site::new(1, 0);
    let users = site.json(&format!(
        "roster check {}",
        fixture("rosters/spreadsheet.xlsx")
    ));
    let zoe = json!({"user": "zoe", "serial": null, "name": "Zoë Example", "email": null});
    assert_eq!((&users[0]["serial"], &users[1]), (&json!(23456789), &zoe));
}

#[test]
fn no_output_replaces_a_file_that_a_secret_was_read_from() {
    let site = Site::new(1, 1);
    site.run(0, RUN);
    site.run(0, &format!("batch export {JOB} --out keys.pskc"));
    site.write("other", "another phrase\n");
    for words in [
        format!("batch export {JOB} --out pass"),
        format!("batch export {JOB} --format csv --out ./pass"),
        format!("batch export {JOB} --out-passphrase-file other --out other"),
        format!("batch sheets {JOB} --out tray/../pass"),
        "seeds convert keys.pskc --passphrase-file pass --plain --out pass".into(),
    ] {
        let (_, error) = site.run(2, &format!("{words} --overwrite"));
        assert!(error.contains("this command has read"), "{words}: {error}");
    }
    let mut piped =
        site.command("batch sheets --job job --passphrase-file - --out pass --overwrite");
    piped.stdin(fs::File::open(site.path("pass")).unwrap());
    expect(2, piped.output().unwrap());
    assert_eq!(site.read("pass"), "open sesame\n");
    assert_eq!(site.read("other"), "another phrase\n");
    site.run(0, &format!("batch export {JOB} --out other --overwrite"));
}

#[test]
fn a_rerun_says_that_it_took_no_code_from_a_finished_key() {
    let site = Site::new(1, 1);
    site.run(0, RUN);
    let (_, progress) = site.run(0, RUN);
    assert!(progress.contains("no code was checked"), "{progress}");
}
