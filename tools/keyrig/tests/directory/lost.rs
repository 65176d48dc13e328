//! `ipa lost` and `ipa offboard`.

use keyrig_harness::{Change, user_dn};
use serde_json::{Value, json};

use crate::rig::{Key, Rig, mapping, outlive, run, shared};

fn code(rescue: &Value, at: usize) -> &str {
    rescue["codes"][at].as_str().unwrap()
}

#[test]
#[ignore = "needs a container engine"]
fn a_misplaced_key_stays_valid_beside_the_codes() {
    let rig = shared();
    let (user, key) = rig.holder("misplaced");
    assert_eq!(
        rig.ipa(&["lost", "misplaced", "--dry-run"])["codes"],
        json!([])
    );
    let first = rig.change(&[&user], &["lost", "misplaced", "--codes", "3"]);
    assert_eq!(first["codes"].as_array().unwrap().len(), 3);
    assert!(user.logs_in(code(&first, 0)) && !user.logs_in(code(&first, 0)));
    assert!(user.logs_in(&key.touch()) && !user.password_works());

    let text = run(&mut rig.command(&["lost", "misplaced"]), "")
        .expect(0)
        .stdout;
    let spoken = text
        .lines()
        .find_map(|line| line.strip_prefix("   1."))
        .unwrap();
    assert!(user.logs_in(&spoken.replace(' ', "")) && !user.logs_in(code(&first, 1)));
    rig.ipa(&["lost", "misplaced", "--codes", "0"]);
    assert!(user.tokens("temporary").is_empty());
}

#[test]
#[ignore = "needs a container engine"]
fn the_password_stays_out_when_the_codes_expire_with_no_sweep() {
    let rig = shared();
    let ((token, _), passkey) = (
        rig.holder("gone-token"),
        rig.user("gone-passkey", &["passkey"]),
    );
    let misplaced = rig.user("mislaid-passkey", &["passkey"]);
    for user in [&passkey, &misplaced] {
        rig.ipa(&["passkey", "add", &user.name, &mapping()]);
    }
    let cases = [
        (token, &["--gone"][..]),
        (passkey, &["--gone"]),
        (misplaced, &[]),
    ];
    let rescues = cases.each_ref().map(|(user, flags)| {
        let lost = [&["lost", &user.name], *flags].concat();
        assert!(user.logs_in(code(&rig.ipa(&lost), 0)), "{}", user.name);
        rig.ipa(&[&lost[..], &["--for", "1s"]].concat())
    });
    for ((user, _), rescue) in cases.iter().zip(rescues) {
        outlive(&rescue["expires"]);
        assert_eq!(user.tokens("temporary").len(), 1);
        assert!(
            !user.password_works() && !user.logs_in(code(&rescue, 0)),
            "{}",
            user.name
        );
    }
}

#[test]
#[ignore = "needs a container engine"]
fn all_that_is_on_a_gone_key_is_revoked_for_good() {
    let rig = shared();
    let ((user, key), spare) = (rig.holder("stolen"), Key::of("stolen"));
    let (second, mut theirs) = (rig.user("stolen-adm", &["otp"]), Key::of("stolen-adm"));
    theirs.token.serial = Some(key.serial.clone());
    let file = rig.seed_file([&key.token, &spare.token, &theirs.token]);
    rig.ipa(&["import", &file, "--active"]);
    let (on_it, elsewhere, unknown) = (mapping(), mapping(), mapping());
    rig.ipa(&["passkey", "add", "stolen", &on_it, "--serial", &key.serial]);
    rig.ipa(&[
        "passkey",
        "add",
        "stolen",
        &elsewhere,
        "--serial",
        &spare.serial,
    ]);
    rig.ipa(&["passkey", "add", "stolen", &unknown]);

    let lost = [
        "lost",
        "stolen",
        "--gone",
        "--key",
        &key.serial,
        "--unknown-passkeys",
        "revoke",
    ];
    rig.refuses(&lost[..3], 2, "several keys");
    rig.refuses(&lost[..5], 2, "--unknown-passkeys");
    rig.refuses(
        &["lost", "stolen", "--gone", "--key", "1"],
        2,
        "no key 1 of stolen",
    );
    rig.change(&[&user, &second], &lost);
    assert_eq!(rig.ipa(&["import", &file])["unchanged"], 3);
    rig.refuses(&["passkey", "add", "stolen", &on_it], 2, "revoked");
    assert_eq!(user.attribute("ipaPasskey"), [elsewhere]);
    assert!(!user.logs_in(&key.touch()) && user.logs_in(&spare.touch()));
    assert!(!second.logs_in(&theirs.touch()) && !second.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn lost_locks_out_no_password_user() {
    let rig = shared();
    let (user, key) = (rig.user("keyless", &[]), Key::of("keyless"));
    rig.lab.add_token(&key.token).unwrap();
    rig.refuses(&["lost", "keyless"], 2, "neither a token nor a passkey");
    assert_eq!(rig.ipa(&["lost", "keyless", "--gone"])["codes"], json!([]));
    assert_eq!(rig.ipa(&["token", "show", &key.id])["status"], "revoked");
    assert!(user.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn commands_for_all_users_touch_only_those_who_are_due() {
    let rig = Rig::start();
    let [(found, key), (waiting, old_key), (replaced, _), (late, _)] =
        ["found", "waiting", "replaced", "late"].map(|name| rig.holder(name));
    let passkey = rig.user("passkey", &["passkey"]);
    rig.ipa(&["passkey", "add", "passkey", &mapping()]);
    assert!(waiting.logs_in(&old_key.touch()));
    let [found_codes, waiting_codes] = ["found", "waiting"].map(|name| rig.ipa(&["lost", name]));
    rig.ipa(&["lost", "replaced", "--gone"]);
    let mut new = Key::of("replaced");
    new.token.kind = keyrig_token::Kind::Hotp { counter: Some(2) };
    new.counter.set(2);
    rig.ipa(&["import", &rig.seed_file([&new.token]), "--inactive"]);
    rig.change(&[&replaced], &["activate", "--all"]);
    assert_eq!(rig.ipa(&["lost", "sweep"])["changes"], json!([]));

    assert!(found.logs_in(&key.touch()) && replaced.logs_in(&new.touch()));
    rig.ipa(&["lost", "passkey", "--for", "1s"]);
    outlive(&rig.ipa(&["lost", "late", "--gone", "--for", "1s"])["expires"]);
    rig.change(&[&found, &late], &["lost", "sweep"]);
    for user in [&found, &replaced, &late, &passkey] {
        assert!(
            user.tokens("temporary").is_empty() && !user.password_works(),
            "{}",
            user.name
        );
    }
    assert_eq!(passkey.attribute("ipaUserAuthType"), ["passkey"]);
    assert!(!found.logs_in(code(&found_codes, 0)) && waiting.logs_in(code(&waiting_codes, 0)));

    let lock =
        |name, value| rig.apply(Change::modify(&user_dn(name)).replace("nsAccountLock", [value]));
    let leavers = ["waiting", "passkey"];
    leavers.into_iter().for_each(|name| lock(name, "TRUE"));
    let before = waiting.state();
    rig.refuses(&["offboard", "--disabled"], 2, "pass --yes")
        .says("affected: passkey, waiting\n");
    assert_eq!(waiting.state(), before);
    rig.change(&[&waiting, &passkey], &["offboard", "--disabled", "--yes"]);
    assert_eq!(rig.ipa(&["offboard", "--disabled"])["changes"], json!([]));
    leavers.into_iter().for_each(|name| lock(name, "FALSE"));
    assert!(!waiting.logs_in(&old_key.touch()) && !waiting.logs_in(code(&waiting_codes, 1)));
    assert!(passkey.attribute("ipaPasskey").is_empty());
    assert!(!waiting.password_works() && !passkey.password_works());
    assert!(found.logs_in(&key.touch()));

    rig.change(&[&found], &["offboard", "found"]);
    assert_eq!(found.attribute("nsAccountLock"), ["TRUE"]);
    lock("found", "FALSE");
    assert!(!found.logs_in(&key.touch()) && !found.password_works());
}

#[test]
#[ignore = "needs a container engine"]
fn offboarding_all_leavers_ends_other_accounts_tokens_on_their_keys() {
    let rig = Rig::start();
    let [(_, key), (stayer, own)] = ["leaver", "stayer"].map(|name| rig.holder(name));
    let mut second = Key::of("stayer");
    second.token.serial = Some(key.serial);
    rig.ipa(&["import", &rig.seed_file([&second.token])]);
    assert!(stayer.logs_in(&second.touch()));

    rig.apply(Change::modify(&user_dn("leaver")).replace("nsAccountLock", ["TRUE"]));
    rig.ipa(&["offboard", "--disabled", "--yes"]);
    assert!(!stayer.logs_in(&second.touch()));
    assert!(stayer.logs_in(&own.touch()));
}

#[test]
#[ignore = "needs a container engine"]
fn a_later_report_of_one_loss_spares_the_replacement_and_ends_a_removed_passkey() {
    let rig = shared();
    let ((user, key), passkey, next) = (rig.holder("twice-lost"), mapping(), Key::of("twice-lost"));
    let add = [
        "passkey",
        "add",
        "twice-lost",
        &passkey,
        "--serial",
        &key.serial,
    ];
    rig.ipa(&add);
    rig.ipa(&["passkey", "remove", "twice-lost", &key.serial]);
    let lost = ["lost", "twice-lost", "--gone"];
    rig.ipa(&lost);
    rig.refuses(&add, 2, "revoked");
    rig.ipa(&["import", &rig.seed_file([&next.token])]);
    rig.refuses(&lost, 2, "may be its replacement");
    assert!(user.logs_in(&next.touch()));
}
