//! The columns of a list: each is used, is known to be harmless, or stops the reading.

use keyrig_files::table::Choice;
use keyrig_seeds::{Format, ReadOptions, SecretEncoding, TokenType};
use keyrig_token::{Hash, Kind, Problem, Suite, Token};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{SECRET, fault, hex, options, read, read_with, tokens};

const OTHER: &str = "7a30b354ff020df45d7804c70c165cc2beb597c7";
const BASE32: &str = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ";

/// Serial, type, counter or step, and digits of the first token, whose secret must be `SECRET`.
#[track_caller]
fn first(text: &str, options: ReadOptions) -> String {
    let entries = read_with(text.replace('$', SECRET), options).unwrap().0;
    assert_eq!(hex(&entries[0]), SECRET);
    let token = &entries[0].token;
    let kind = match token.kind {
        Kind::Hotp { counter } => format!("hotp {}", counter.unwrap_or(0)),
        Kind::Totp { period, .. } => format!("totp {}", period.unwrap_or(30)),
        Kind::Other { .. } => "other".into(),
    };
    format!(
        "{} {kind} {}",
        token.serial.as_deref().unwrap_or("-"),
        token.digits.unwrap_or(6)
    )
}

#[track_caller]
fn refusal(text: &str, options: ReadOptions) -> String {
    let said = read_with(text.replace('$', SECRET), options)
        .unwrap_err()
        .to_string();
    assert!(!said.contains(&SECRET[..16]), "{said}");
    said
}

fn plain() -> ReadOptions {
    options(|_| {})
}

fn typed(kind: TokenType) -> ReadOptions {
    options(|o| o.kind = Some(kind))
}

/// With `TITLE=FIELD` for `--column`, and `TITLE` for `--ignore-column`.
fn choosing(choices: &[&str]) -> ReadOptions {
    let choice = |text: &&str| {
        text.parse().unwrap_or(Choice {
            title: (*text).into(),
            field: None,
        })
    };
    options(|o| o.table.choices = choices.iter().map(choice).collect())
}

#[test]
fn vendors_titles_need_no_flag() {
    let text = format!(
        "Serial Number,Seed,Type,OTP Digits,Time Step (s),Hash Algorithm\n1001,{SECRET},TOTP,8,60,SHA256"
    );
    assert_eq!(first(&text, plain()), "1001 totp 60 8");
    assert_eq!(read(text)[0].token.suite, Suite::Known(Hash::Sha256));
    for (text, expected) in [
        ("S/N,Secret (hex),Period\nK2-41,$,60 s", "K2-41 totp 60 6"),
        (
            "#,Token serial,Key,Event counter,Notes\n1,007,$,48,spare",
            "007 hotp 48 6",
        ),
        (
            "No.;SN;Seed;OTP Type;Order;Date\n#1;A1;$;Time-based;88123;14.03.2024",
            "A1 totp 30 6",
        ),
        (
            &format!("Serial,Secret,Counter,Length\n5,{BASE32},0,8"),
            "5 hotp 0 8",
        ),
        ("serial secret type\n5 $ totp", "5 totp 30 6"),
        (
            "serial,secret,type\nserial,secret,type\n5,$,totp",
            "5 totp 30 6",
        ),
    ] {
        assert_eq!(first(text, plain()), expected, "{text}");
    }
}

#[test]
fn lists_that_are_joined_each_keep_their_header() {
    let both = read(format!(
        "serial,secret,type,digits\n1,{SECRET},hotp,8\nseed,step,serial\n{OTHER},60,2"
    ));
    assert_eq!(both[1].token.serial.as_deref(), Some("2"));
    assert!(matches!(
        both[1].token.kind,
        Kind::Totp {
            period: Some(60),
            ..
        }
    ));
}

#[test]
fn a_column_that_may_matter_stops_until_a_flag_settles_it() {
    let text = "serial,secret,type,Stellen,Takt\n1,$,totp,8,60";
    let said = refusal(text, plain());
    for part in [
        "--column Stellen=digits",
        "--column Takt=step",
        "--ignore-column Takt",
    ] {
        assert!(said.contains(part), "{said}");
    }
    assert_eq!(
        first(text, choosing(&["Stellen=digits", "takt=step"])),
        "1 totp 60 8"
    );
    assert_eq!(first(text, choosing(&["Stellen", "Takt"])), "1 totp 30 6");

    for (text, column) in [
        ("serial,secret,type,Notes\n1,$,totp,SHA256", "\"Notes\""),
        ("serial,secret,type,Notes\n1,$,totp,8 digits", "\"Notes\""),
        ("serial,secret,type,Spare\n1,$,totp,$", "\"Spare\""),
        (
            "serial,secret,type,Email\n1,$,totp,alice@example.test",
            "\"Email\"",
        ),
        ("serial,secret,type,Inhaber\n1,$,totp,alice", "\"Inhaber\""),
        ("serial,secret,type,digits\n1,$,totp,60", "\"digits\""),
        ("serial,secret,type,step\n1,$,totp,8", "\"step\""),
        ("serial,secret,type,step\n1,$,hotp,345", "\"step\""),
        ("serial,secret,type,counter\n1,$,totp,60", "\"counter\""),
        ("serial,secret,type\n1,$,totp,8", "column 4"),
        ("1,$,totp,6,30,sha1,8", "column 7"),
        (
            "Nummer;Geheim;Art;Stand\n1;$;hotp;8",
            "--column Geheim=secret",
        ),
        ("serial,secret,type,user\n1,$,totp,$", "\"user\""),
    ] {
        let said = refusal(text, plain());
        assert!(said.contains(column), "{said}");
    }
    let late = format!(
        "serial,secret,type,x\n{}9,$,totp,8",
        "1,$,totp,\n".repeat(400)
    );
    assert!(refusal(&late, plain()).contains("line 402: column \"x\""));
}

#[test]
fn a_hint_offers_a_field_only_if_the_values_bear_it_out() {
    for text in [
        "serial,secret,type,Step (ms)\n1,$,totp,30000",
        "serial,secret,type,x\n1,$,totp,6\n2,$,totp,47",
    ] {
        let said = refusal(text, plain());
        assert!(
            said.contains("=FIELD") && !said.contains("=step") && !said.contains("=digits"),
            "{said}"
        );
    }
    let slip = format!(
        "1,{},hotp",
        "2a3b4c5d6e7f".repeat(4)[..40].replace('7', "z")
    );
    assert!(!refusal(&slip, plain()).contains("base32"));
}

#[test]
fn layouts_without_a_header_are_read() {
    let format = |format| options(|o| o.format = Some(format));
    assert_eq!(first("7,$,60", typed(TokenType::Totp)), "7 totp 60 6");
    assert_eq!(first("7,$,48", typed(TokenType::Hotp)), "7 hotp 48 6");
    assert_eq!(first("7,$,48", format(Format::PingId)), "7 hotp 48 6");
    assert_eq!(
        first("Delivery of March\n7   $", typed(TokenType::Totp)),
        "7 totp 30 6"
    );
    assert_eq!(first("7 $ totp 8 60", plain()), "7 totp 60 8");
    assert_eq!(
        first(&format!("7\t{BASE32}"), typed(TokenType::Totp)),
        "7 totp 30 6"
    );
    let export = read(format!(
        "alice@office, T1, {SECRET}, totp, 8, 60\nn/a, H2, {OTHER}, hotp, 6"
    ));
    let names = Vec::from_iter(
        export
            .iter()
            .map(|entry| (entry.token.user.as_deref(), entry.token.serial.as_deref())),
    );
    assert_eq!(
        names,
        [(Some("alice@office"), Some("T1")), (None, Some("H2"))]
    );

    assert!(refusal("7,$,60", plain()).contains("pass --type totp if 60 is the time step"));
    assert!(refusal("7,$,60", format(Format::Oath)).contains("--format duo"));
    assert!(!refusal("7,$,48", plain()).contains("totp"));
    assert!(refusal("7,$,0", typed(TokenType::Totp)).contains("column 3 holds \"0\""));
    assert!(refusal("serial,secret,step\n7,$,60", typed(TokenType::Hotp)).contains("\"step\""));
}

#[test]
fn no_format_or_flag_makes_a_secret_a_name() {
    let formats = Format::ALL.iter().copied().map(Some).chain([None]);
    for (format, text) in
        formats.flat_map(|format| ["7,$,60", "$,7,60", "$,$", "7,8,$"].map(|text| (format, text)))
    {
        for encoding in [None, Some(SecretEncoding::Hex)] {
            let options = options(|o| {
                (o.format, o.secret_encoding, o.kind) = (format, encoding, Some(TokenType::Totp))
            });
            let shown = format!("{:?}", read_with(text.replace('$', SECRET), options));
            assert!(!shown.contains(SECRET), "{format:?}, {text}: {shown}");
        }
    }
    assert!(
        refusal("a,b,type\n$,$,hotp", choosing(&["a=serial", "b=secret"]))
            .contains("looks like a secret")
    );
    assert_eq!(
        fault(format!("otpauth://totp/{BASE32}?secret={BASE32}")),
        "f, line 1: the id looks like a secret"
    );
}

#[test]
fn a_token_above_the_header_stops_the_reading() {
    for (text, said) in [
        (
            "1001,$,hotp\nserial,secret,type\n1002,$,hotp",
            "line 2: this is a header",
        ),
        (
            "1001,31x2,hotp\nserial,secret,type\n1002,$,hotp",
            "line 1: the row looks like a token's",
        ),
        (
            "1001,,hotp\nserial,secret,type\n1002,$,hotp",
            "line 1: the row looks like a token's",
        ),
    ] {
        let refused = refusal(text, options(|o| o.recover = true));
        assert!(refused.contains(said), "{refused}");
    }
    assert_eq!(
        first("2024-03-14,PO88\nserial,secret,type\n7,$,hotp", plain()),
        "7 hotp 0 6"
    );
}

#[test]
fn row_numbers_do_not_become_serials_nor_serials_counters() {
    let text = "1,$,26080521\n2,$,26080522";
    for options in [plain(), typed(TokenType::Hotp)] {
        let said = refusal(text, options);
        assert!(
            said.contains("--ignore-column 1 --column 3=serial") && !said.contains("--type"),
            "{said}"
        );
    }
    let hotp = |choices| ReadOptions {
        kind: Some(TokenType::Hotp),
        ..choosing(choices)
    };
    assert_eq!(first(text, hotp(&["1", "3=serial"])), "26080521 hotp 0 6");
    assert_eq!(first(text, hotp(&["1=serial"])), "1 hotp 26080521 6");
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(4180),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn changed_columns_give_the_same_tokens_or_are_named(
        order in Just(COLUMNS.to_vec()).prop_shuffle(),
        change in 0..7,
        at: Index,
        row in 1..4usize,
        title in select(TITLES),
        added in select(ADDED),
    ) {
        let mut table: Vec<Vec<&str>> = (0..4).map(|row| order.iter().map(|column| column[row]).collect()).collect();
        let mut expected = tokens(read_table(&table).unwrap());
        let at = at.index(order.len());
        let (mut named, mut shifted) = (vec![table[0][at]], false);
        match change {
            0 => {
                table[0][at] = title;
                named = vec![title];
            }
            1 => {
                (0..4).for_each(|row| table[row].insert(at, added[row]));
                named = vec![added[0]];
            }
            2 => {
                table.iter_mut().for_each(|row| _ = row.remove(at));
                expected.iter_mut().for_each(|token| forget(token, named[0]));
            }
            _ => {
                let row = if change < 5 { 0 } else { row };
                // A row that loses its last value is one that never had it.
                prop_assume!(table[row][at + 1..].iter().any(|cell| !cell.is_empty()));
                if change % 2 == 0 { table[row].insert(at, "") } else { _ = table[row].remove(at) }
                shifted = true;
            }
        }
        match read_table(&table) {
            Ok(entries) => prop_assert_eq!(tokens(entries), expected, "{:?}", table),
            Err(problem) => {
                let said = problem.to_string();
                let names = shifted && said.contains("column") || named.iter().any(|title| said.contains(title));
                prop_assert!(names || change == 0 && said.contains(order[at][0]), "{said}\n{table:?}");
                prop_assert!(COLUMNS[1][1..].iter().all(|secret| !said.contains(&secret[..12])), "{said}");
            }
        }
    }
}

fn read_table(table: &[Vec<&str>]) -> Result<Vec<keyrig_seeds::Entry>, Problem> {
    let text = Vec::from_iter(table.iter().map(|row| row.join(","))).join("\n");
    Ok(read_with(text, plain())?.0)
}

/// Takes from `token` what only the column `title` said.
fn forget(token: &mut Token, title: &str) {
    match (title, &mut token.kind) {
        ("serial", _) => token.serial = None,
        ("digits", _) => token.digits = None,
        ("counter", Kind::Hotp { counter }) => *counter = None,
        ("step", Kind::Totp { period, .. }) => *period = None,
        ("hash", _) => token.suite = Suite::Unstated,
        ("user", _) => token.user = None,
        _ => {}
    }
}

/// Each is a title and three values.
const COLUMNS: [[&str; 4]; 8] = [
    ["serial", "GALT10280001", "GALT10280002", "GALT10280007"],
    [
        "secret",
        SECRET,
        OTHER,
        "e012f84547094546d9224e9f63c5e97dc975edb7",
    ],
    ["type", "hotp", "totp", "totp"],
    ["digits", "8", "6", "8"],
    ["counter", "1345", "", ""],
    ["step", "", "60", "30"],
    ["hash", "sha1", "sha256", "sha512"],
    ["user", "alice", "bob", "carol"],
];
const TITLES: &[&str] = &[
    "Spalte",
    "Wert 2",
    "OTP setting",
    "Token",
    "Old serial",
    "Time",
    "Algorithm",
    "Length",
    "Key",
    "Info",
];
const ADDED: &[[&str; 4]] = &[
    ["No.", "1", "2", "3"],
    ["Notes", "spare", "", "lost in May"],
    ["Delivered", "2024-03-14", "2024-03-14", "2024-04-02"],
    ["Order", "88123", "88123", "88124"],
    ["Extra", "8", "8", "8"],
    ["Backup seed", OTHER, "", ""],
    ["Period", "30", "30", "30"],
    ["Serial No", "77001", "77002", "77003"],
];
