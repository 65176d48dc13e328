//! `ipa token`, and the guard behind each way of taking the last token away.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use keyrig_directory::{Connector, Edit, Fallback};
use keyrig_harness::{ADMIN_PASSWORD, Change, Refusal, token_dn, user_dn};
use keyrig_token::SecretText;
use serde_json::json;

use crate::rig::{Key, outlive, run, shared};

/// What an outside program prints.
fn oracle(program: &str, args: &[&str]) -> String {
    run(Command::new(program).args(args), "")
        .expect(0)
        .stdout
        .trim()
        .into()
}

fn code_of(uri: &str, mode: &str) -> String {
    let secret = uri
        .split(['?', '&'])
        .find_map(|part| part.strip_prefix("secret="));
    oracle("oathtool", &[mode, "--base32", secret.unwrap()])
}

#[test]
#[ignore = "needs a container engine"]
fn a_software_token_logs_in_from_its_qr_code() {
    let rig = shared();
    let (user, png) = (rig.user("app", &[]), rig.path("app.png"));
    let result = rig.change(&[&user], &["token", "add", "app", "--png", &png]);
    assert_eq!(result["uri"], json!(null));
    assert_eq!(
        fs::metadata(&png).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let uri = oracle("zbarimg", &["--quiet", "--raw", &png]);
    assert!(uri.starts_with("otpauth://totp/app@LAB.TEST:"), "{uri}");
    assert!(user.logs_in(&code_of(&uri, "--totp")) && !user.password_works());
    rig.refuses(&["token", "add", "app", "--png", &png], 2, "app.png");
    rig.refuses(&["token", "add", "app", "--digits", "7"], 2, "7 digits");
    assert_eq!(user.tokens("software").len(), 1);
    let (stranger, refused) = (rig.user("app-stranger", &[]), rig.path("refused.png"));
    stranger
        .ipa(&["token", "add", "app-stranger", "--png", &refused])
        .expect(1);
    assert!(!fs::exists(&refused).unwrap());

    let text = run(
        &mut rig.command(&["token", "add", "app", "--type", "hotp"]),
        "",
    )
    .expect(0)
    .stdout;
    let lines: Vec<_> = text
        .lines()
        .filter(|line| line.starts_with("    "))
        .collect();
    let mut picture = format!("P1 {} {}\n", 4 * lines[0].chars().count(), 8 * lines.len());
    for (line, dark) in lines.iter().flat_map(|line| [(line, "█▀"), (line, "█▄")]) {
        let row = line.chars().map(|c| {
            if dark.contains(c) {
                "1 1 1 1 "
            } else {
                "0 0 0 0 "
            }
        });
        picture += &(row.collect::<String>() + "\n").repeat(4);
    }
    let uri = oracle("zbarimg", &["--quiet", "--raw", &rig.file(picture)]);
    assert_eq!(text.lines().last(), Some(&*uri));
    assert!(user.logs_in(&code_of(&uri, "--hotp")));
}

#[test]
#[ignore = "needs a container engine"]
fn without_a_guard_the_password_alone_gets_in() {
    let rig = shared();
    let (user, key) = rig.holder("unguarded");
    assert!(!user.password_works());
    rig.apply(Change::modify(&token_dn(&key.id)).replace("ipatokenDisabled", ["TRUE"]));
    assert!(user.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn taking_the_last_token_away_brings_a_guard() {
    let rig = shared();
    rig.user("heir", &[]);
    let ways: [&[&str]; 6] = [
        &["disable"],
        &["delete"],
        &["assign", "--owner", "heir"],
        &["assign", "--no-owner"],
        &["edit", "--not-after", "2001-01-01"],
        &["edit", "--not-before", "2098-01-01"],
    ];
    for (number, way) in ways.into_iter().enumerate() {
        let (user, key) = rig.holder(&format!("last{number}"));
        let result = rig.change(&[&user], &[&["token"], way, &[&key.id]].concat());
        let first = result["changes"][0].as_str().unwrap();
        assert!(first.starts_with("add guard token"), "{way:?}: {result}");
        assert!(
            !user.password_works() && !user.logs_in(&key.touch()),
            "{way:?}"
        );
    }
}

#[test]
#[ignore = "needs a container engine"]
fn only_the_flag_returns_a_user_to_the_password() {
    let rig = shared();
    let (user, key) = rig.holder("flag");
    rig.ipa(&["token", "disable", &key.id]);
    let guard = &user.tokens("guard")[0];
    assert_eq!(rig.ipa(&["token", "show", guard])["not_after"], json!(null));
    for way in [
        &["delete"][..],
        &["disable"],
        &["edit", "--not-after", "+1d"],
        &["assign", "--no-owner"],
    ] {
        rig.refuses(&[&["token"], way, &[guard]].concat(), 2, "--allow-password");
    }
    rig.refuses(&["auth", "user", "flag", "--clear"], 2, "--allow-password");
    rig.refuses(
        &["auth", "user", "flag", "otp,password"],
        2,
        "--allow-password",
    );
    assert!(!user.password_works());

    rig.change(&[&user], &["token", "enable", &key.id]);
    assert!(user.tokens("guard") == [guard.clone()] && user.logs_in(&key.touch()));
    rig.ipa(&["token", "disable", &key.id, "--allow-password"]);
    assert!(user.tokens("guard").is_empty() && user.password_works());
    assert_eq!(rig.ipa(&["token", "show", &key.id])["status"], "disabled");

    rig.ipa(&["token", "enable", &key.id]);
    rig.ipa(&["token", "delete", &key.id]);
    let again = rig.ipa(&["import", &rig.seed_file([&key.token]), "--active"]);
    assert_eq!(again["tokens"][0]["detail"], "it stays revoked");
    assert!(!user.logs_in(&key.touch()) && !user.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn no_guard_locks_anybody_out() {
    let rig = shared();
    let ((two, first), second) = (rig.holder("two-keys"), Key::of("two-keys"));
    let (plain, unused) = (rig.user("plain", &[]), Key::of("plain"));
    rig.ipa(&["import", &rig.seed_file([&second.token, &unused.token])]);
    rig.ipa(&["token", "delete", &first.id]);
    rig.ipa(&["token", "delete", &unused.id]);
    assert!(two.logs_in(&second.touch()));
    assert!(plain.tokens("guard").is_empty() && plain.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn the_password_stays_out_after_an_end_date_passes() {
    let rig = shared();
    let (user, key) = rig.holder("ending");
    rig.ipa(&["token", "edit", &key.id, "--not-after", "+1d"]);
    assert!(user.logs_in(&key.touch()));
    rig.ipa(&["token", "edit", &key.id, "--not-after", "+2s"]);
    outlive(&rig.ipa(&["token", "show", &key.id])["not_after"]);
    assert!(!user.password_works() && !user.logs_in(&key.touch()));
    rig.ipa(&["token", "edit", &key.id, "--not-after", "none"]);
    assert!(user.logs_in(&key.touch()));
}

#[test]
#[ignore = "needs a container engine"]
fn two_people_who_each_take_one_of_two_tokens_leave_a_guard() {
    let rig = shared();
    let ((user, first), second) = (rig.holder("race"), Key::of("race"));
    rig.lab.add_token(&second.token).unwrap();
    let directory = Connector::new()
        .uri(&rig.lab.ldaps_uri().unwrap())
        .ca_file(rig.path("ca.crt"))
        .simple_bind("admin", SecretText::new(ADMIN_PASSWORD.into()))
        .connect()
        .unwrap();
    let edit = Edit {
        disabled: Some(true),
        ..Edit::default()
    };
    let plans = [first, second].map(|key| directory.plan_edit(&key.id, &edit, Fallback::Guard));
    for plan in plans.map(Result::unwrap) {
        directory.apply(&plan).unwrap();
    }
    assert!(!user.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn users_manage_only_software_tokens() {
    let rig = shared();
    let ((user, key), boss) = (rig.holder("managed"), rig.user("boss", &[]));
    let switch_on = |id: &str| Change::modify(&token_dn(id)).replace("ipatokenDisabled", ["FALSE"]);
    rig.refuses(
        &["token", "assign", &key.id, "--manager", "managed"],
        2,
        "cannot be managed by its owner",
    );
    rig.change(&[&user], &["token", "assign", &key.id, "--manager", "boss"]);
    assert!(
        rig.lab
            .apply_as("boss", &boss.password, &switch_on(&key.id))
            .unwrap()
            .accepted()
    );
    rig.ipa(&["token", "assign", &key.id, "--owner", "boss"]);
    assert_eq!(rig.ipa(&["token", "show", &key.id])["managers"], json!([]));

    // As `ipa otptoken-add-yubikey` leaves it.
    let own = Key::of("managed");
    rig.lab.add_token(&own.token).unwrap();
    rig.apply(Change::modify(&token_dn(&own.id)).replace("managedBy", [user_dn("managed")]));
    rig.ipa(&["token", "disable", &own.id]);
    rig.ipa(&["lost", "managed"]);
    for id in [
        &own.id,
        &user.tokens("guard")[0],
        &user.tokens("temporary")[0],
    ] {
        rig.refuses(&["token", "assign", id, "--manager", "managed"], 2, "error");
        for change in [switch_on(id), Change::delete(&token_dn(id))] {
            let attempt = rig
                .lab
                .apply_as("managed", &user.password, &change)
                .unwrap();
            assert_eq!(attempt.refusal, Some(Refusal::InsufficientAccess), "{id}");
        }
    }
    assert!(!user.logs_in(&own.touch()));

    let app = rig.ipa(&["token", "add", "managed", "--self-managed"]);
    let app = app["id"].as_str().unwrap();
    let owner_can_enable = || {
        let attempt = rig.lab.apply_as("managed", &user.password, &switch_on(app));
        attempt.unwrap().accepted()
    };
    assert!(owner_can_enable());
    rig.ipa(&["token", "disable", app]);
    assert!(!owner_can_enable());
}

#[test]
#[ignore = "needs a container engine"]
fn edit_keeps_text_and_whether_a_token_was_used() {
    let rig = shared();
    let (user, mut key) = (rig.user("edit", &["otp"]), Key::of("edit"));
    key.token.kind = keyrig_token::Kind::Hotp { counter: Some(3) };
    key.counter.set(3);
    rig.ipa(&["import", &rig.seed_file([&key.token]), "--active"]);
    let show = || rig.ipa(&["token", "show", &key.id]);
    assert_eq!(show()["used"], false);
    let edit = [
        "token",
        "edit",
        &key.id,
        "--description",
        "=1, (é)*",
        "--vendor",
        "V",
        "--serial",
        "",
    ];
    rig.change(&[&user], &edit);
    assert_eq!(rig.ipa(&edit)["changes"], json!([]));
    let token = show();
    let fields = ["description", "vendor", "serial", "used", "counter"].map(|name| &token[name]);
    assert_eq!(json!(fields), json!(["=1, (é)*", "V", null, false, 3]));
    assert!(
        rig.upstream(&["otptoken-show", &key.id])
            .contains("Vendor: V")
    );
    assert!(user.logs_in(&key.touch()));
    assert_eq!(show()["used"], true);

    let forged = r#"keyrig:{"format":1,"state":"guard"}"#;
    rig.refuses(
        &["token", "edit", &key.id, "--description", forged],
        2,
        "keyrig:{",
    );
    let backwards = [
        "token",
        "edit",
        &key.id,
        "--not-before",
        "+2d",
        "--not-after",
        "+1d",
    ];
    rig.refuses(&backwards, 2, "end before it starts");
    rig.apply(
        Change::modify(&token_dn(&key.id)).replace("description", [r#"keyrig:{"format":2}"#]),
    );
    rig.refuses(&["token", "disable", &key.id], 2, "in format 2");
}

#[test]
#[ignore = "needs a container engine"]
fn replace_swaps_at_once_or_at_the_handover() {
    let rig = shared();
    let ((user, old), new, newer) = (rig.holder("swap"), Key::unowned(), Key::unowned());
    let file = rig.seed_file([&old.token, &new.token, &newer.token]);
    rig.ipa(&["import", &file]);
    rig.change(&[&user], &["token", "replace", &old.id, &new.id]);
    rig.refuses(&["token", "enable", &old.id], 2, "revoked");
    assert_eq!(rig.ipa(&["import", &file])["unchanged"], 3);
    assert!(user.logs_in(&new.touch()) && !user.logs_in(&old.touch()));

    rig.ipa(&["token", "replace", &new.id, &newer.id, "--inactive"]);
    assert!(user.logs_in(&new.touch()) && !user.logs_in(&newer.touch()));
    rig.ipa(&["activate", "swap"]);
    assert!(user.logs_in(&newer.touch()) && !user.logs_in(&new.touch()));
    rig.ipa(&["activate", "swap", "--undo"]);
    assert!(user.logs_in(&new.touch()) && !user.password_works());
    rig.ipa(&["activate", "swap"]);
    rig.ipa(&["token", "disable", &new.id]);
    rig.refuses(&["activate", "swap", "--undo"], 1, "locked out");

    let (waiting, dead, spare) = (
        rig.user("swap-early", &["otp"]),
        Key::of("swap-early"),
        Key::unowned(),
    );
    rig.ipa(&["import", &rig.seed_file([&dead.token, &spare.token])]);
    rig.ipa(&["token", "replace", &dead.id, &spare.id]);
    assert!(waiting.password_works());
    rig.ipa(&["activate", "swap-early"]);
    assert!(waiting.logs_in(&spare.touch()));
}

#[test]
#[ignore = "needs a container engine"]
fn sync_finds_a_token_that_ran_ahead() {
    let rig = shared();
    let (user, mut key) = (rig.user("drift", &["otp"]), Key::of("drift"));
    let id = format!("drift,{}", "x".repeat(120));
    key.token.id = Some(id.clone());
    rig.lab.add_token(&key.token).unwrap();
    key.counter.set(50);
    assert!(!user.logs_in(&key.touch()));
    let password = rig.file(&user.password);
    let sync = |more: &[&str], codes: &str| {
        let mut command = rig.command(&["token", "sync", "drift", "--password-file", &password]);
        run(
            command
                .args(["--codes-file", "-"])
                .args(more)
                .env_remove("KEYRIG_BIND_DN"),
            codes,
        )
    };
    let codes = format!("{}\r\n{}\r\n", key.touch(), key.touch());
    sync(&["--dry-run"], &codes).expect(0);
    sync(&["--token", "another"], &codes)
        .expect(1)
        .says("was synchronised");
    sync(&[], "123456").expect(2);
    assert_eq!(rig.lab.counter(&id).unwrap(), 0);
    sync(&["--token", &id], &codes).expect(0);
    assert!(user.logs_in(&key.touch()));
}
