//! A roster that says who has which of a seed file's tokens.

use keyrig_station::{Owners, RosterError};
use keyrig_token::{Digits, Kind, Secret, Token};

fn read(text: &str) -> Result<Owners, RosterError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Owners::read(file.path(), &Default::default())
}

/// HOTP tokens at counter 5, each an id, a serial and perhaps a maker.
fn tokens(names: &[&str]) -> Vec<Token> {
    let token = |name: &&str| {
        let mut token = Token::hotp(Secret::random(20), Digits::SIX, 5);
        let mut parts = name.split('/').map(String::from);
        (token.id, token.serial, token.manufacturer) = (parts.next(), parts.next(), parts.next());
        token.user = Some("from-the-file".into());
        token
    };
    names.iter().map(token).collect()
}

/// Each token's user, and the rows that match none.
fn applied(text: &str, names: &[&str]) -> (String, Vec<u64>) {
    let mut tokens = tokens(names);
    let unmatched = read(text).unwrap().apply(&mut tokens).unwrap();
    let users = Vec::from_iter(
        tokens
            .iter()
            .map(|token| token.user.as_deref().unwrap_or("-")),
    );
    (
        users.join(" "),
        unmatched.iter().map(|owner| owner.row).collect(),
    )
}

#[test]
fn a_serial_is_text_and_its_zeros_count() {
    let roster = "user;S/N\nalice;2608052000001\nbob;galt10280001\ncarol;007\ndave;123\nalice;1,234,567\nerin;\nfrank;0456";
    let names = [
        "a/2608052000001",
        "b/GALT10280001",
        "c/7",
        "d/007",
        "e/000123",
        "f/1234567",
        "g/456/Yubico",
    ];
    assert_eq!(
        applied(roster, &names),
        ("alice bob - carol - alice frank".into(), vec![5, 7])
    );
    assert_eq!(
        applied("user,serial\nalice,1\nbob,2", &["x/2", "y/1"]).0,
        "bob alice"
    );
    assert!(
        read("user,serial\nalice,2.60805E+12")
            .unwrap_err()
            .to_string()
            .contains("rounded")
    );
}

#[test]
fn an_id_picks_one_token_of_a_key_and_a_serial_all() {
    let names = ["9:1/9", "9:2/9", "T3/8"];
    assert_eq!(applied("user,token id\nalice,9:2", &names).0, "- alice -");
    assert_eq!(applied("user,serial\nalice,9", &names).0, "alice alice -");
    assert_eq!(
        applied("user,serial,id\nalice,9,T3", &names),
        ("- - -".into(), vec![2])
    );
    let twice = read("user,serial,id\nalice,8,\nbob,,T3")
        .unwrap()
        .apply(&mut tokens(&names));
    assert!(
        twice
            .unwrap_err()
            .to_string()
            .ends_with("row 3: its token is already in row 2")
    );
}

#[test]
fn a_counter_moves_a_token_on_and_never_back() {
    let mut all = tokens(&["a/71", "b/72", "c/72"]);
    let mut apply = |rows: &str| {
        read(&format!("user,serial,counter\n{rows}"))
            .unwrap()
            .apply(&mut all)
    };
    assert!(
        apply("alice,71,4")
            .unwrap_err()
            .to_string()
            .contains("spent codes")
    );
    assert!(
        apply("alice,72,9")
            .unwrap_err()
            .to_string()
            .contains("several HOTP tokens")
    );
    apply("alice,71,48\nbob,72,").unwrap();
    let counters = Vec::from_iter(all.into_iter().map(|token| token.kind));
    assert_eq!(
        counters,
        [48, 5, 5].map(|counter| Kind::Hotp {
            counter: Some(counter)
        })
    );
    assert!(
        read("user,serial,Presses\nalice,71,48")
            .unwrap_err()
            .to_string()
            .contains("\"Presses\"")
    );
}

#[test]
fn a_roster_says_whether_all_its_tokens_are_software_ones() {
    let software = |text| read(text).map(|owners| owners.software());
    assert_eq!(software("user,serial\nalice,A1").unwrap(), None);
    assert_eq!(
        software("user,serial,software\nalice,A1,yes").unwrap(),
        Some(true)
    );
    assert_eq!(
        software("user,serial,type\nalice,A1,Hardware").unwrap(),
        Some(false)
    );
    assert!(software("user,serial,kind\nalice,A1,software\nbob,A2,hardware").is_err());
}
