//! Rosters. The input is a byte of settings, then a file, or the parts of a workbook unpacked.

#![no_main]

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{Cursor, Read, Write};

use keyrig_files::table;
use keyrig_fuzz::{fixture, joined, parts, samples, shown, sow};
use keyrig_station::{Owners, Roster, RosterEntry};
use keyrig_token::printable;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

libfuzzer_sys::fuzz_target!(init: sow(first_inputs(), run), |input: &[u8]| {
    run(input);
});

fn run(input: &[u8]) -> bool {
    let Some((&settings, content)) = input.split_first() else {
        return false;
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    match settings & UNPACKED {
        0 => fs::write(&file, content).unwrap(),
        _ => fs::write(&file, packed(content)).unwrap(),
    }
    let options = table::Options {
        sheet: (settings & NAMED_SHEET != 0).then(|| "Sheet1".into()),
        ..table::Options::default()
    };
    if let Ok(owners) = Owners::read(file.path(), &options).map_err(shown) {
        assert_eq!(owners.apply(&mut []).unwrap(), owners.rows());
    }
    let roster = Roster::read_with(file.path(), &options);
    let Ok(roster) = roster.map_err(shown) else {
        return false;
    };

    let (mut users, mut serials) = (HashSet::new(), HashSet::new());
    for RosterEntry { user, serial, .. } in roster.entries() {
        assert!(!user.is_empty() && printable(user) == *user, "{user:?}");
        assert!(users.insert(user.to_lowercase()), "{user} comes twice");
        assert!(serial.is_none_or(|serial| serial != 0 && serials.insert(serial)));
    }

    // Whoever gets which key is the same once the roster is written as CSV and read again.
    let mut writer = table::Writer::new(Vec::new());
    writer.row(["user", "serial"]).unwrap();
    for entry in roster.entries() {
        let serial = entry.serial.map(|serial| serial.to_string());
        let cells = [entry.user.clone(), serial.unwrap_or_default()];
        writer.row(cells).unwrap();
    }
    fs::write(&file, writer.finish().unwrap()).unwrap();
    // Serials such as 1 and 2 would be taken for row numbers.
    let choices = ["user=user", "serial=serial"]
        .map(|choice| choice.parse().unwrap())
        .into();
    let options = table::Options {
        choices,
        ..table::Options::default()
    };
    let again = Roster::read_with(file.path(), &options).expect("what we write, we read");
    assert_eq!(pairs(&again), pairs(&roster));
    true
}

fn pairs(roster: &Roster) -> Vec<(&str, Option<u32>)> {
    let entries = roster.entries().iter();
    entries.map(|entry| (&*entry.user, entry.serial)).collect()
}

/// An archive with the right checksums, so that a mutation reaches the XML.
fn packed(content: &[u8]) -> Vec<u8> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for (name, part) in PARTS.iter().zip(parts(content)) {
        archive.start_file(*name, stored).unwrap();
        archive.write_all(part).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

fn first_inputs() -> Vec<Vec<u8>> {
    let mut inputs = vec![
        b"\0sep=;\r\nKeys\r\nLogin;Serial No.;Name\r\nalice;=\"1'234'567\";Zo\xc3\xab\r\nbob;2,3456789E+07\r\n".into(),
        b"\0uid\tserial\tmail\n# one\nalice\t1234567.0\t#N/A\n\"bob\"\t\t\"b@example.com\"\n".into(),
    ];
    for path in samples(&fixture("rosters")) {
        // It is refused until one of its sheets is chosen.
        if path.ends_with("two-sheets.xlsx") {
            continue;
        }
        inputs.push(joined(&[0], &[fs::read(&path).unwrap()]));
        if let Ok(mut archive) = ZipArchive::new(File::open(&path).unwrap()) {
            let unpacked = PARTS.map(|name| {
                let mut part = Vec::new();
                archive
                    .by_name(name)
                    .unwrap()
                    .read_to_end(&mut part)
                    .unwrap();
                part
            });
            inputs.push(joined(&[UNPACKED], &unpacked));
        }
    }
    inputs
}

const UNPACKED: u8 = 1;
const NAMED_SHEET: u8 = 2;
const PARTS: [&str; 8] = [
    "_rels/.rels",
    "xl/_rels/workbook.xml.rels",
    "xl/workbook.xml",
    "xl/worksheets/sheet1.xml",
    "xl/worksheets/sheet2.xml",
    "xl/worksheets/sheet3.xml",
    "xl/sharedStrings.xml",
    "xl/styles.xml",
];
