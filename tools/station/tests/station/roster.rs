use std::fs;
use std::io::Write;
use std::path::PathBuf;

use keyrig_files::table::{Choice, Options};
use keyrig_station::{Roster, RosterError};
use keyrig_token::{Advice, Class, Problem};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

type Entry = (String, Option<u32>, Option<String>);

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Entry>, RosterError> {
    read_with(bytes, &Options::default()).map(|roster| entries(&roster))
}

fn read_with(bytes: impl AsRef<[u8]>, options: &Options) -> Result<Roster, RosterError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Roster::read_with(file.path(), options)
}

fn sheet(name: &str) -> Options {
    Options {
        sheet: Some(name.into()),
        ..Options::default()
    }
}

fn entries(roster: &Roster) -> Vec<Entry> {
    let entries = roster.entries().iter().cloned();
    entries.map(|e| (e.user, e.serial, e.name)).collect()
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    let error = read(bytes).unwrap_err();
    assert_eq!(error.class(), Class::Input);
    assert!(error.help().is_some());
    error.to_string()
}

fn fixture(name: &str) -> PathBuf {
    crate::fixtures().join("rosters").join(name)
}

fn expected() -> Vec<Entry> {
    vec![
        ("alice".into(), Some(23456789), Some("Alice Example".into())),
        ("zoe".into(), None, Some("Zoë Example".into())),
        ("carol".into(), Some(23456791), None),
    ]
}

#[test]
fn a_roster_reads_the_same_however_it_was_saved() {
    let clean =
        "user,serial,name\nalice,23456789,Alice Example\nzoe,,Zoë Example\ncarol,23456791,\n";
    let utf16 = "\u{feff}".to_owned() + &clean.replace(',', "\t").replace('\n', "\r\n");
    let variants: [Vec<u8>; 7] = [
        clean.into(),
        format!("```csv\n{}```", clean.replace("23456789", "2.3456789E+07")).into(),
        format!("\u{feff}{}", clean.replace(',', ";")).into(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "User\nKeys, spring\n\n#,Full Name,uid,Serial No.,USER\n\
         #1,\"Alice\nExample\",1001,\"23,456,789\",alice\n,,,,\n\
         #2,Zoë Example,1002,,zoe\n#3,#N/A,1003,23456791.0,carol\n3 rows,,,,\n"
            .into(),
        "Login|Serial|Name\n# first floor\nalice|'023456789|Alice Example\n#dave|5|\n\
         Login|Serial|Name\n zoe ||Zoë Example\ncarol|23 456 791"
            .into(),
        format!("sep=;\n{}", clean.replace(',', ";")).into(),
    ];
    for (at, variant) in variants.iter().enumerate() {
        assert_eq!(read(variant).unwrap(), expected(), "variant {at}");
    }
}

#[test]
fn a_workbook_reads_like_its_csv() {
    let roster = Roster::read(&fixture("spreadsheet.xlsx")).unwrap();
    assert_eq!(entries(&roster), expected());
    let rows: Vec<_> = roster.entries().iter().map(|entry| entry.row).collect();
    assert_eq!(rows, [4, 6, 7]);
}

#[test]
fn of_several_sheets_one_must_be_named() {
    let path = fixture("two-sheets.xlsx");
    let error = Roster::read(&path).unwrap_err().to_string();
    assert!(error.ends_with(r#"sheets ["North", "South"]"#), "{error}");
    let north = Roster::read_with(&path, &sheet("north")).unwrap();
    assert_eq!(entries(&north), [("alice".into(), Some(23456789), None)]);
    let error = Roster::read_with(&path, &sheet("South"))
        .unwrap_err()
        .to_string();
    for fault in [
        "row 2: a spreadsheet has rounded",
        "row 3: ",
        "holds \"#N/A\"",
    ] {
        assert!(error.contains(fault), "{error}");
    }
}

#[test]
fn every_bad_row_is_named_at_once() {
    let error = refusal(
        "user,serial\n\nalice,2.34568E+07\nbob,12\nBob,13\ncarol,12\n,14\nDave Example,15\n",
    );
    let faults = "row 3: a spreadsheet has rounded the serial to 2.34568E+07; \
        row 5: Bob is already in row 4; row 6: the serial 12 is already in row 4; \
        row 7: the user is missing; row 8: column \"user\" holds \"Dave Example\", which is not a login";
    assert!(error.ends_with(faults), "{error}");
}

#[test]
fn what_might_be_another_number_is_no_serial() {
    for serial in [
        "0",
        "-5",
        "+5",
        "4294967296",
        "12.5",
        "123.000",
        "1,23,456",
        "12a",
        "2,3E7",
    ] {
        let error = refusal(format!("user;serial\nalice;{serial}\n"));
        assert!(
            error.contains("row 2: ") && error.contains(serial),
            "{error}"
        );
    }
}

#[test]
fn a_file_that_is_no_roster_says_what_it_lacks() {
    assert!(refusal("").contains("no header"));
    assert!(refusal("alice,12\nbob,13\n").contains("no header"));
    assert!(refusal("user,serial\nalice,12\nTotal,12").contains("row 3: \"Total\" looks like"));
    assert!(refusal("user,serial\n").contains("no users"));
    assert!(refusal("login,uid\nalice,bob\n").contains("both column \"login\" and column \"uid\""));
    assert!(refusal(b"PK\x03\x04 and no more").contains("not a readable xlsx"));
}

#[test]
fn input_past_the_limits_is_refused() {
    let users: String = (0..100_000).map(|n| format!("u{n}\n")).collect();
    assert!(refusal(format!("user\n{users}")).contains("past the limit"));
}

#[test]
fn a_row_with_another_separator_is_no_login() {
    for (header, row) in [(';', ','), (',', ';'), (',', '|'), (';', '\t')] {
        let error = refusal(format!("user{header}serial\nalice{header}1\nbob{row}2\n"));
        assert!(
            error.contains("row 3: ") && error.ends_with("is not a login"),
            "{error}"
        );
    }
}

#[test]
fn two_rows_of_one_number_do_not_hide_a_duplicate() {
    let row = |(number, user, serial)| {
        let cell = |column, text| {
            format!(r#"<c r="{column}{number}" t="inlineStr"><is><t>{text}</t></is></c>"#)
        };
        format!("<row>{}{}</row>", cell('A', user), cell('B', serial))
    };
    let rows = [
        (1, "user", "serial"),
        (2, "alice", "7"),
        (3, "bob", "8"),
        (2, "alice", "7"),
    ];
    let sheet = format!(
        "<worksheet><sheetData>{}</sheetData></worksheet>",
        rows.map(row).concat()
    );

    let file = fs::File::open(fixture("spreadsheet.xlsx")).unwrap();
    let mut book = zip::ZipArchive::new(file).unwrap();
    let mut edited = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let name = "xl/worksheets/sheet2.xml";
    for at in 0..book.len() {
        if Some(at) != book.index_for_name(name) {
            edited.raw_copy_file(book.by_index(at).unwrap()).unwrap();
        }
    }
    edited
        .start_file(name, zip::write::SimpleFileOptions::default())
        .unwrap();
    edited.write_all(sheet.as_bytes()).unwrap();
    let error = refusal(edited.finish().unwrap().into_inner());
    let faults = "row 2: alice is already in row 2";
    assert!(error.ends_with(faults), "{error}");
}

#[test]
fn ordinary_exports_need_no_flag() {
    let alice = |serial| vec![("alice".to_owned(), serial, Some("Alice Example".to_owned()))];
    for (text, serial) in [
        (
            "User login\tFirst name\tLast name\tStatus\tUID\tEmail address\tTelephone Number\tJob Title\n\
          alice\tAlice\tExample\tEnabled\t731400004\talice@example.com\t5550100\tClerk",
            None,
        ),
        (
            "#TYPE Selected.ADUser\nName,SamAccountName,UserPrincipalName,Enabled,EmployeeID\n\
          Alice Example,alice,a.example@corp.example,True,20000001",
            None,
        ),
        (
            "uid,givenName,sn,uidNumber,loginShell\nalice,Alice,Example,731400004,/bin/sh",
            None,
        ),
        ("Name,Account,UID\nAlice Example,alice,731400004", None),
        (
            "Employee Name,Username,S/N\nAlice Example,alice,20000002",
            Some(20000002),
        ),
        (
            "#,user,name,YubiKey\n#1,alice,Alice Example,20000002",
            Some(20000002),
        ),
        (
            "user,name,YubiKey,Token serial number\nalice,Alice Example,yes,20000002",
            Some(20000002),
        ),
        (
            "Serial No,user,name,Device serial\n1,alice,Alice Example,20000002",
            Some(20000002),
        ),
    ] {
        assert_eq!(read(text).unwrap(), alice(serial), "{text}");
    }
    assert_eq!(
        read("UPN\nalice@example.com").unwrap()[0].0,
        "alice@example.com"
    );
}

#[test]
fn small_consecutive_numbers_are_row_numbers_unless_a_flag_says_otherwise() {
    let text = "Serial No,user\n1,alice\n2,bob\n";
    let roster = read_with(text, &Options::default()).unwrap();
    assert_eq!(roster.entries()[1].serial, None);
    assert!(roster.remarks().warnings[0].ends_with("pass --column 'Serial No=serial'"));
    let choices = vec!["serial no=serial".parse().unwrap()];
    let stated = read_with(
        text,
        &Options {
            choices,
            ..Options::default()
        },
    );
    assert_eq!(stated.unwrap().entries()[1].serial, Some(2));
    assert!(refusal(format!("{text}5,carol")).contains("look like row numbers"));
}

#[test]
fn what_may_matter_stops_with_the_flag_that_settles_it() {
    let secret = "3132333435363738393031323334353637383930";
    for (text, said) in [
        ("user,Tag\nalice,20000002", "--column Tag=serial"),
        ("user,Notes\nalice,20000002", "--ignore-column Notes"),
        (
            "user,serial,Backup key\nalice,20000002,20000003",
            "--ignore-column 'Backup key'",
        ),
        ("user,digits\nalice,8", "--ignore-column digits"),
        ("user,,name\nalice,20000002,Alice", "--column 2=serial"),
        (
            "Name,Kennung,UID\nAlice Example,alice,731400004",
            "--column Kennung=user",
        ),
        (
            "user\nalice\n731400004\nbob",
            "row 3: column \"user\" holds \"731400004\"",
        ),
        (
            "user,name\nalice,Example,Alice",
            "row 2: the row has more cells than the header",
        ),
        ("user,name,serial\nalice,20000002", "column \"name\""),
        (
            "serial,user\n#23456789,alice\n23456790,bob",
            "row 2: it names a user, but starts with #",
        ),
        (
            "user,serial\nalice,#NO_RESULT!",
            "row 2: column \"serial\" holds a formula",
        ),
        ("user,serial\nalice,$", "looks like a secret"),
        ("user\n$", "no column is known to hold the login"),
        ("user,name\nalice,Alice $", "looks like a secret"),
    ] {
        let problem = Problem::from(read(text.replace('$', secret)).unwrap_err()).to_string();
        assert!(
            problem.contains(said) && !problem.contains(secret),
            "{text}: {problem}"
        );
    }
    let choices = vec![Choice {
        title: "Tag".into(),
        field: None,
    }];
    let ignored = read_with(
        "user,Tag\nalice,20000002",
        &Options {
            choices,
            ..Options::default()
        },
    );
    assert_eq!(ignored.unwrap().entries()[0].serial, None);
}

#[test]
fn a_code_page_is_stated_and_never_guessed() {
    let bytes = b"user;name\r\nalice;\xa3ukasz\r\n";
    assert!(refusal(bytes).contains("line 2: the text is not UTF-8"));
    let encoding = keyrig_files::Encoding::for_label(b"windows-1250");
    let roster = read_with(
        bytes,
        &Options {
            encoding,
            ..Options::default()
        },
    )
    .unwrap();
    assert_eq!(roster.entries()[0].name.as_deref(), Some("Łukasz"));
}

#[test]
fn a_user_above_the_header_stops_and_a_title_is_named() {
    for text in [
        "carol,23456788,Carol C\nuser,serial,name\nalice,23456789,Alice",
        "Carol,23456788\nuser,serial\nalice,23456789",
        "carol,\nuser,serial\nalice,23456789",
        "carol\nuser\nzed",
        "Carol\nUser\nZed",
        "carol\nuser",
    ] {
        let error = refusal(text);
        assert!(
            error.ends_with("row 1: it looks like a user's row, but is above the header in row 2"),
            "{text}: {error}"
        );
    }
    let title = "row 1 is taken for a title, and is left out";
    for (above, warning) in [
        ("Staff", title),
        ("Keys for March", title),
        ("Delivery,2024", title),
        ("exported,2024-03-14", title),
        (
            "#dave,23456787",
            "row 1: \"#dave\" is a comment, and is left out",
        ),
    ] {
        let roster = read_with(
            format!("{above}\nuser,serial\nalice,23456789"),
            &Options::default(),
        )
        .unwrap();
        assert_eq!(entries(&roster), [("alice".into(), Some(23456789), None)]);
        assert_eq!(roster.remarks().warnings, [warning]);
    }
}

#[test]
fn a_serial_in_a_harmless_column_is_not_lost() {
    let shifted = "row 3: the row has no serial, and column \"Phone\" holds what looks like one";
    for (text, said) in [
        (
            "user,Phone,serial\nalice,555-1234,23456789\nbob,23456790",
            shifted,
        ),
        ("user,serial,Phone\nalice,23456789,\nbob,,23456790", shifted),
        ("user,Notes\nalice,YubiKey 23456789", "column \"Notes\""),
        (
            "user,Notes\nalice,has a 5 NFC (S/N 23456789)",
            "column \"Notes\"",
        ),
    ] {
        let error = refusal(text);
        assert!(error.contains(said), "{error}");
    }
    for text in [
        "user,serial,EmployeeID\nalice,23456789,20000001\nbob,,20000002",
        "user,serial,EmployeeID\nalice,,20000001\nbob,,20000002",
        "user,Notes\nalice,ticket 20000001\nbob,key sent 14/03/2024",
    ] {
        assert_eq!(read(text).unwrap()[1], ("bob".into(), None, None));
    }
}

#[test]
fn a_roster_with_no_header_is_told_to_add_one() {
    let rows = "alice,23456789\nbob,23456790\n";
    let help = read(rows).unwrap_err().help().unwrap();
    assert!(
        help.contains("`user,serial`") && !help.contains("--column"),
        "{help}"
    );
    assert_eq!(read(format!("user,serial\n{rows}")).unwrap().len(), 2);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(4180),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn changed_columns_give_the_same_keys_or_are_named(
        order in Just(COLUMNS.to_vec()).prop_shuffle(),
        change in 0..7,
        at: Index,
        row in 1..4usize,
        title in select(&["Spalte", "Tag", "ID", "Notes", "No.", "Key", "Account", "Old serial"][..]),
        added in select(ADDED),
    ) {
        let mut table: Vec<Vec<&str>> = (0..4).map(|row| order.iter().map(|column| column[row]).collect()).collect();
        let at = at.index(order.len());
        let mut expected = [("alice", Some(20000007)), ("bob", None), ("carol", Some(20000002))];
        match change {
            0 => table[0][at] = title,
            1 => (0..4).for_each(|row| table[row].insert(at, added[row])),
            2 => {
                table.iter_mut().for_each(|row| _ = row.remove(at));
                if order[at][0] == "serial" {
                    expected.iter_mut().for_each(|entry| entry.1 = None);
                }
            }
            _ => {
                let row = if change < 5 { 0 } else { row };
                // A row that loses its last value is one that never had it.
                prop_assume!(table[row][at + 1..].iter().any(|cell| !cell.is_empty()));
                if change % 2 == 0 { table[row].insert(at, "") } else { _ = table[row].remove(at) }
            }
        }
        match read(Vec::from_iter(table.iter().map(|row| row.join(","))).join("\n")) {
            Ok(entries) => {
                let pairs = Vec::from_iter(entries.iter().map(|entry| (entry.0.as_str(), entry.1)));
                prop_assert_eq!(pairs, expected, "{:?}", table);
            }
            Err(error) => {
                let said = error.to_string();
                prop_assert!(said.contains("column") || said.contains("the user is missing"), "{said}");
            }
        }
    }
}

/// Each is a title and three values.
const COLUMNS: [[&str; 4]; 4] = [
    ["user", "alice", "bob", "carol"],
    ["serial", "20000007", "", "20000002"],
    ["name", "Alice Example", "Bob Example", "Carol Example"],
    [
        "email",
        "alice@example.com",
        "bob@example.com",
        "carol@example.com",
    ],
];
const ADDED: &[[&str; 4]] = &[
    ["Serial No", "1", "2", "3"],
    ["UID", "731400004", "731400005", "731400006"],
    ["Manager", "dave", "dave", "erin"],
    ["S/N", "20000001", "20000003", "20000004"],
    ["Login", "aexample", "bexample", "cexample"],
    ["Asset", "20000011", "20000013", ""],
];
