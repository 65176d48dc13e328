use std::io::{Cursor, Write};

use zip::write::SimpleFileOptions;

use crate::table::rows;

const MAIN: &str = "http://schemas.openxmlformats.org/spreadsheetml/2006/main";
const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";

fn archive(parts: &[(&str, String)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in parts {
        zip.start_file(
            *name,
            SimpleFileOptions::default().compression_level(Some(1)),
        )
        .unwrap();
        zip.write_all(content.as_bytes()).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// A workbook of one sheet, in which style N has the Nth of `formats`.
fn book(sheet: &str, formats: &[&str]) -> Vec<u8> {
    let link = |kind, target| {
        format!(
            r#"<Relationships><Relationship Id="r1" Type="{RELATIONS}/{kind}" Target="{target}"/></Relationships>"#
        )
    };
    let numbered = || (164..).zip(formats);
    let codes =
        numbered().map(|(id, code)| format!("<numFmt numFmtId='{id}' formatCode='{code}'/>"));
    let styles = numbered().map(|(id, _)| format!("<xf numFmtId='{id}'/>"));
    archive(&[
        ("_rels/.rels", link("officeDocument", "xl/workbook.xml")),
        (
            "xl/_rels/workbook.xml.rels",
            link("worksheet", "worksheets/sheet1.xml"),
        ),
        (
            "xl/workbook.xml",
            format!(
                r#"<workbook xmlns="{MAIN}" xmlns:r="{RELATIONS}"><sheets><sheet name="S" sheetId="1" r:id="r1"/></sheets></workbook>"#
            ),
        ),
        (
            "xl/styles.xml",
            format!(
                "<styleSheet><numFmts>{}</numFmts><cellXfs><xf numFmtId='0'/>{}</cellXfs></styleSheet>",
                String::from_iter(codes),
                String::from_iter(styles)
            ),
        ),
        (
            "xl/worksheets/sheet1.xml",
            format!("<worksheet><sheetData>{sheet}</sheetData></worksheet>"),
        ),
    ])
}

#[test]
fn a_number_is_read_as_the_sheet_shows_it() {
    let formats = [
        "000000",
        "\"GALT\"0000\\-0000",
        "#,##0.00",
        "yyyy\\-mm\\-dd",
    ];
    let cells = [
        (1, "123"),
        (1, "1234567"),
        (2, "10280001"),
        (3, "1234"),
        (4, "45365"),
        (0, "2608052000001"),
        (0, "1234567890123456789"),
    ];
    let row = cells
        .map(|(style, value)| format!("<c s='{style}'><v>{value}</v></c>"))
        .concat();
    assert_eq!(
        rows(&book(&format!("<row>{row}</row>"), &formats)).unwrap(),
        ["1:000123/1234567/GALT1028-0001/1234/2024-03-14/2608052000001/1.23457E18"]
    );
}

#[test]
fn a_formula_without_a_result_is_not_an_empty_cell() {
    let row = "<row><c><f>1+1</f><v></v></c><c><f>1+1</f><v>2</v></c><c t='str'><f>\"\"</f><v></v></c><c><f>A1</f></c></row>";
    assert_eq!(
        rows(&book(row, &[])).unwrap(),
        ["1:#NO_RESULT!/2//#NO_RESULT!"]
    );
}

#[test]
fn a_workbook_past_a_limit_is_refused() {
    let refusal = |bytes: Vec<u8>| rows(&bytes).unwrap_err();
    assert!(
        refusal(book(&"<row><c><v>1</v></c></row>".repeat(100_001), &[])).contains("100,000 rows")
    );
    let long = format!("<row><c t='str'><v>{}</v></c></row>", "x".repeat(70_000));
    assert!(refusal(book(&long, &[])).contains("64 KiB"));

    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    zip.start_file("xl/workbook.xml", SimpleFileOptions::default())
        .unwrap();
    zip.start_file("0", SimpleFileOptions::default().compression_level(Some(1)))
        .unwrap();
    zip.write_all(&vec![b' '; 1 << 20]).unwrap();
    for copy in 1..=128 {
        zip.deep_copy_file("0", &copy.to_string()).unwrap();
    }
    assert!(refusal(zip.finish().unwrap().into_inner()).contains("128 MiB when unpacked"));
}

#[test]
fn a_file_that_another_program_must_open_is_named_with_the_command() {
    let ods = archive(&[("mimetype", String::new()), ("content.xml", String::new())]);
    for (bytes, what, remedy) in [
        (
            &archive(&[("seeds.csv", "1,2".into())])[..],
            "a zip archive",
            "`unzip t.csv`",
        ),
        (
            b"-----BEGIN PGP MESSAGE-----\n\nhQEM",
            "an OpenPGP message",
            "`gpg --decrypt t.csv`",
        ),
        (
            b"\x85\x01\x0c\x03\x11\x22",
            "an OpenPGP message",
            "`gpg --decrypt t.csv`",
        ),
        (
            b"\x8c\x0d\x04\x09\x03\x08",
            "an OpenPGP message",
            "`gpg --decrypt t.csv`",
        ),
        (b"\x1f\x8b\x08\0", "packed by gzip", "`gunzip t.csv`"),
        (&ods, "an xls or ods workbook", "save it as xlsx"),
    ] {
        let error = rows(bytes).unwrap_err();
        assert!(
            error.starts_with(&format!("t.csv is {what}")) && error.contains(remedy),
            "{error}"
        );
    }
    assert_eq!(rows("Älter,Öl".as_bytes()).unwrap(), ["1:Älter/Öl"]);
}
