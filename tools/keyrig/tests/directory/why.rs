//! `ipa why`, asked by the helpdesk. Each answer is held against real logins, before its fix and after.

use keyrig_harness::{Change, Kinit, SUFFIX, Service, token_dn, user_dn};
use serde_json::{Value, json};

use crate::rig::{Key, Passkey, Person, Rig};

struct Desk<'a> {
    rig: &'a Rig,
    operator: Person<'a>,
}

/// A user, and what they hold.
struct Caller<'a> {
    user: Person<'a>,
    key: Option<Key>,
    passkey: Option<Passkey<'a>>,
    by_radius: bool,
}

impl<'a> Desk<'a> {
    fn at(rig: &'a Rig) -> Self {
        let operator = rig.helpdesk();
        Self { rig, operator }
    }

    fn caller(&self, name: &str, types: &[&str]) -> Caller<'a> {
        Caller {
            user: self.rig.user(name, types),
            key: None,
            passkey: None,
            by_radius: false,
        }
    }

    /// One whose key is registered, and not yet handed over.
    fn recipient(&self, name: &str) -> Caller<'a> {
        let (mut caller, key) = (self.caller(name, &[]), Key::of(name));
        self.rig.ipa(&["import", &self.rig.seed_file([&key.token])]);
        caller.key = Some(key);
        caller
    }

    fn holder(&self, name: &str) -> Caller<'a> {
        let caller = self.recipient(name);
        self.rig.ipa(&["activate", name]);
        caller
    }

    fn set(&self, user: &str, attribute: &str, value: &str) {
        (self.rig).apply(Change::modify(&user_dn(user)).replace(attribute, [value]));
    }

    /// The answer, which must name just `problems`, and just the logins that work.
    #[track_caller]
    fn ask(&self, caller: &Caller, can_log_in: bool, problems: &[&str]) -> Value {
        let (user, name) = (&caller.user, &caller.user.name);
        let answer = self.operator.ipa(&["why", name]).expect(0).json();
        let found = answer["problems"].as_array().unwrap().iter();
        assert_eq!(
            Vec::from_iter(found.map(|found| &found["problem"]).cloned()),
            problems,
            "{answer}"
        );
        assert_eq!(answer["can_log_in"], can_log_in, "{answer}");

        let kinit = |typed: &str| {
            self.rig
                .lab
                .kinit(&Kinit::new(name, typed))
                .unwrap()
                .accepted()
        };
        let code = || caller.key.as_ref().map(Key::touch);
        let tickets = [
            ("password", kinit(&user.password)),
            (
                "otp",
                code().is_some_and(|code| kinit(&format!("{}{code}", user.password))),
            ),
            ("radius", caller.by_radius && kinit(RADIUS_WORD)),
            (
                "passkey",
                caller.passkey.as_ref().is_some_and(Passkey::works),
            ),
        ];
        let binds = [
            ("password", user.binds("")),
            ("otp", code().is_some_and(|code| user.binds(&code))),
        ];
        for (field, real) in [("kerberos", &tickets[..]), ("ldap", &binds)] {
            let ways = answer[field].as_array().unwrap().iter();
            let told = ways
                .filter(|way| way["works"] != "on-4.13")
                .map(|way| way["with"].clone());
            let worked = real
                .iter()
                .filter(|(_, works)| *works)
                .map(|(with, _)| *with);
            assert_eq!(
                Vec::from_iter(told),
                Vec::from_iter(worked),
                "{field}: {answer}"
            );
        }
        assert_eq!(
            tickets.iter().any(|(_, works)| *works),
            can_log_in,
            "{answer}"
        );
        answer
    }

    /// Asks, runs the first fix as it is printed, and finds nothing left.
    #[track_caller]
    fn cure(&self, caller: &Caller, can_log_in: bool, problems: &[&str]) {
        let answer = self.ask(caller, can_log_in, problems);
        let other = self
            .operator
            .ipa(&["auth", "user", &caller.user.name])
            .expect(0)
            .json();
        for field in ["can_log_in", "kerberos", "ldap", "problems", "server"] {
            assert_eq!(
                other[field], answer[field],
                "`auth user` differs in {field}"
            );
        }
        self.follow(&answer);
        self.ask(caller, true, &[]);
    }

    #[track_caller]
    fn follow(&self, answer: &Value) {
        match &Vec::from_iter(fix(answer).split(' '))[..] {
            ["keyrig", "ipa", words @ ..] => drop(self.rig.ipa(words)),
            ["ipa", words @ ..] => drop(self.rig.upstream(words)),
            other => panic!("{other:?} is no command"),
        }
    }
}

fn fix(answer: &Value) -> &str {
    answer["problems"][0]["fix"].as_str().unwrap()
}

#[test]
#[ignore = "needs a container engine"]
fn what_is_wrong_with_an_account_is_named_with_its_fix() {
    let rig = Rig::start();
    let desk = Desk::at(&rig);
    let caller = desk.holder("ann");
    let answer = desk.ask(&caller, true, &[]);
    assert_eq!(answer["server"], rig.lab.ldaps_uri().unwrap());

    for (attribute, value, problem, refusal) in [
        ("nsAccountLock", "TRUE", "disabled", "is disabled"),
        (
            "krbPrincipalExpiration",
            PAST,
            "principal-expired",
            "has expired",
        ),
    ] {
        desk.set("ann", attribute, value);
        desk.operator.ipa(&["lost", "ann"]).expect(2).says(refusal);
        desk.cure(&caller, false, &[problem]);
    }

    desk.set("ann", "krbPasswordExpiration", PAST);
    assert_eq!(
        fix(&desk.ask(&caller, false, &["password-expired"])),
        "kinit -n && kpasswd ann"
    );
    let policy = || {
        Change::modify(&format!(
            "cn=global_policy,cn=LAB.TEST,cn=kerberos,{SUFFIX}"
        ))
    };
    rig.apply(policy().replace("passwordGraceLimit", ["0"]));
    assert_eq!(
        desk.ask(&caller, false, &["password-expired"])["ldap"],
        json!([])
    );

    let none = [""; 0];
    rig.apply(
        Change::modify(&user_dn("ann"))
            .remove("userPassword", none)
            .remove("krbPrincipalKey", none)
            .remove("krbPasswordExpiration", none),
    );
    assert_eq!(
        fix(&desk.ask(&caller, false, &["no-password"])),
        "ipa passwd ann"
    );
    desk.operator
        .ipa(&["lost", "ann"])
        .expect(2)
        .says("no password");
    caller.user.set_password();
    desk.ask(&caller, true, &[]);
}

#[test]
#[ignore = "needs a container engine"]
fn a_password_and_its_kerberos_keys_are_told_apart() {
    let rig = Rig::start();
    let desk = Desk::at(&rig);
    let without = |name, attribute| {
        let caller = desk.caller(name, &[]);
        rig.apply(Change::modify(&user_dn(name)).remove(attribute, [""; 0]));
        caller
    };
    let migrated = without("dee", "krbPrincipalKey");
    let answer = desk.ask(&migrated, false, &["no-password"]);
    assert_eq!(answer["ldap"][0]["with"], "password");
    let answer = desk.ask(&without("eli", "userPassword"), true, &[]);
    assert_eq!(answer["ldap"], json!([]));
}

#[test]
#[ignore = "needs a container engine"]
fn the_helpdesk_sees_a_lock_out_and_ends_it() {
    let rig = Rig::start();
    let desk = Desk::at(&rig);
    let (caller, free) = (desk.holder("bea"), desk.holder("cy"));
    // A group's policy counts, and not the realm's, which locks nobody here.
    rig.add_to_group("editors", &user_dn("bea"));
    rig.upstream(&[
        "pwpolicy-add",
        "editors",
        "--priority=1",
        "--maxfail=3",
        "--lockouttime=600",
        "--failinterval=600",
    ]);
    for _ in 0..3 {
        assert!(!caller.user.binds("wrong") && !free.user.binds("wrong"));
    }
    desk.ask(&free, true, &[]);
    let answer = desk.ask(&caller, false, &["locked"]);
    assert_eq!(fix(&answer), "ipa user-unlock bea");
    desk.operator
        .ipa(&["lost", "bea"])
        .expect(2)
        .says("ipa user-unlock");
    let report = desk.operator.ipa(&["report", "--users"]).expect(0).json();
    let row = report
        .as_array()
        .unwrap()
        .iter()
        .find(|row| row["user"] == "bea");
    assert_eq!(row.unwrap()["problems"], answer["problems"]);

    let login = rig.lab.kinit(&Kinit::new("desk", &desk.operator.password));
    let ticket = login.unwrap().ticket.unwrap();
    let unlock = |user| {
        rig.lab
            .run(&["python3", "-c", UNLOCK, ticket.cache(), user], "")
            .unwrap()
    };
    let (own, admins) = (unlock("bea"), unlock("admin"));
    assert_eq!(own.status, 0, "{own:?}");
    assert!(admins.stderr.contains("Insufficient"), "{admins:?}");
    desk.ask(&caller, true, &[]);

    // A lock ends by itself, and never holds up a revocation.
    let failed = |time| {
        Change::modify(&user_dn("bea"))
            .replace("krbLoginFailedCount", ["9"])
            .replace("krbLastFailedAuth", [time])
            .replace("krbLastAdminUnlock", [""; 0])
    };
    rig.apply(failed(PAST));
    desk.ask(&caller, true, &[]);
    rig.apply(failed("20370101000000Z"));
    let lost = desk.operator.ipa(&["lost", "bea", "--gone"]).expect(0);
    assert_eq!(lost.says("is locked").json()["codes"], json!([]));
    desk.ask(&caller, false, &["locked", "only-guard"]);

    let own = rig.user("dora", &[]).ipa(&["why", "dora"]).expect(0).json();
    assert_eq!(own["problems"][0]["problem"], "lock-out-unknown");
}

#[test]
#[ignore = "needs a container engine"]
fn what_is_wrong_with_a_key_is_named_with_its_fix() {
    let rig = Rig::start();
    let desk = Desk::at(&rig);
    let mut caller = desk.recipient("eve");
    let id = caller.key.as_ref().unwrap().id.clone();
    desk.cure(&caller, true, &["awaiting-handover"]);
    for (attribute, value, problem) in [
        ("ipatokenNotAfter", PAST, "token-expired"),
        (
            "ipatokenNotBefore",
            "20370101000000Z",
            "token-not-yet-valid",
        ),
        ("ipatokenDisabled", "TRUE", "token-disabled"),
    ] {
        rig.apply(Change::modify(&token_dn(&id)).replace(attribute, [value]));
        desk.cure(&caller, false, &[problem, "only-guard"]);
    }

    start_proxy(&rig);
    let link = Change::modify(&user_dn("eve")).append("objectClass", ["ipatokenRadiusProxyUser"]);
    rig.apply(link.replace(
        "ipatokenRadiusConfigLink",
        [format!("cn=old,cn=radiusproxy,{SUFFIX}")],
    ));
    caller.by_radius = true;
    desk.cure(&caller, true, &["radius-link"]);
    caller.by_radius = false;

    let passkey = rig.passkey("eve", 7400);
    rig.ipa(&["passkey", "add", "eve", &passkey.mapping]);
    caller.passkey = Some(passkey);
    desk.ask(&caller, true, &["not-in-auth-types"]);
    rig.apply(Change::modify(&user_dn("eve")).append("ipaUserAuthType", ["passkey"]));
    desk.follow(&desk.ask(&caller, true, &["hidden-passkey"]));
    // She has one method too many, and each fix chooses the other.
    for method in ["passkey", "otp"] {
        let answer = desk.ask(&caller, true, &["not-in-auth-types"]);
        assert_eq!(answer["kerberos"][0]["with"], method);
        desk.follow(&answer);
    }
    desk.set("eve", "krbPasswordExpiration", PAST);
    desk.cure(&caller, false, &["password-expired"]);

    let caller = desk.holder("fay");
    rig.ipa(&["lost", "fay", "--gone", "--codes", "0"]);
    assert_eq!(
        fix(&desk.ask(&caller, false, &["only-guard"])),
        "keyrig ipa lost fay"
    );
    let rescue = desk.operator.ipa(&["lost", "fay"]).expect(0).json();
    assert!(caller.user.logs_in(rescue["codes"][0].as_str().unwrap()));
    let answer = rig.ipa(&["why", "fay"]);
    assert_eq!(answer["can_log_in"], true);
    assert_eq!(answer["problems"][0]["problem"], "only-temporary-codes");
}

#[test]
#[ignore = "needs a container engine"]
fn a_user_mends_their_password_with_the_command_that_is_named() {
    let rig = Rig::start();
    let desk = Desk::at(&rig);
    rig.lab.start_service(Service::Kpasswd).unwrap();
    let policy = format!("cn=global_policy,cn=LAB.TEST,cn=kerberos,{SUFFIX}");
    rig.apply(Change::modify(&policy).replace("krbMinPwdLife", ["0"]));
    // Types `proof` and a new password, which is the user's from then on.
    let mend = |user: &mut Person, before: &str, proof: &str| {
        let answer = rig.ipa(&["why", &user.name]);
        let script = format!(
            "export KRB5CCNAME=/tmp/{}; {before}{}",
            user.name,
            fix(&answer)
        );
        user.password = format!("Another-word-{}", proof.len());
        let typed = format!("{proof}\n{0}\n{0}\n", user.password);
        let ran = rig.lab.run(&["sh", "-c", &script], &typed).unwrap();
        assert_eq!(ran.status, 0, "{script}: {ran:?}");
    };
    let (mut plain, mut lost) = (desk.caller("ann", &[]), desk.holder("bea").user);
    for name in ["ann", "bea"] {
        desk.set(name, "krbPasswordExpiration", PAST);
    }
    let old = plain.user.password.clone();
    mend(&mut plain.user, "", &old);
    desk.ask(&plain, true, &[]);

    let rescue = rig.ipa(&["lost", "bea", "--codes", "1"]);
    let code = |at: usize| rescue["codes"][at].as_str().unwrap();
    let proof = format!("{}{}", lost.password, code(1));
    mend(&mut lost, "", &proof);
    assert!(lost.logs_in(code(2)));

    let mut linked = desk.recipient("cy");
    start_proxy(&rig);
    rig.ipa(&["radius", "link", "cy", "old"]);
    linked.by_radius = true;
    let log_in = format!("echo {RADIUS_WORD} | kinit -T /run/armor.ccache cy && ");
    let none = [""; 0];
    rig.apply(Change::modify(&user_dn("cy")).remove("userPassword", none));
    desk.ask(&linked, true, &["no-password", "awaiting-handover"]);
    mend(&mut linked.user, &log_in, RADIUS_WORD);
    desk.follow(&rig.ipa(&["why", "cy"]));
    linked.by_radius = false;
    desk.ask(&linked, true, &[]);
}

/// Adds the proxy `old`, which takes one word from everybody.
fn start_proxy(rig: &Rig) {
    let users = format!("DEFAULT Cleartext-Password := \"{RADIUS_WORD}\"\n");
    rig.lab
        .write_file("/etc/keyrig/radius/users", &users)
        .unwrap();
    rig.lab.strip_radius_replies(true).unwrap();
    rig.lab.start_service(Service::Radius).unwrap();
    let secret = rig.file("lab-radius-secret");
    rig.ipa(&[
        "radius",
        "add",
        "old",
        "--server",
        "127.0.0.1:1812",
        "--secret-file",
        &secret,
    ]);
}

/// `ipa user-unlock` with a given ticket. The lab's `ipa` always takes the admin's.
const UNLOCK: &str = "
import sys
from ipalib import api
api.bootstrap(in_server=True, context='server', ldap_uri='ldap://ipa.lab.test')
api.finalize()
api.Backend.ldap2.connect(ccache=sys.argv[1])
api.Command.user_unlock(sys.argv[2])";
const PAST: &str = "20010101000000Z";
const RADIUS_WORD: &str = "the-proxy-knows";
