use std::io::{self, Cursor, Read};

use keyrig_files::table::{Rows, Writer, is_rounded_number};
use keyrig_files::{Input, Peeked};
use keyrig_token::Problem;

/// Each row as its line and its cells, or the error with its help.
fn read(source: impl Read + Send + 'static) -> Result<Vec<String>, Problem> {
    let path = "t.csv".as_ref();
    let input = Input::new(path, Peeked::new(source).unwrap(), None)?;
    let mut all = Vec::new();
    for row in Rows::new(path, input, None, |_| true)? {
        let row = row?;
        let cells = Vec::from_iter((0..row.width()).map(|at| row.cell(at)));
        all.push(format!("{}:{}", row.line, cells.join("/")));
    }
    Ok(all)
}

pub fn rows(bytes: &[u8]) -> Result<Vec<String>, String> {
    read(Cursor::new(bytes.to_vec()))
        .map_err(|error| format!("{}\n{}", error.cause, error.help.unwrap()))
}

#[test]
fn encodings_separators_and_line_ends_read_alike() {
    let text = "user,name\nzoe,Zoë\n";
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    for bytes in [
        text.into(),
        format!("\u{feff}{text}").into_bytes(),
        utf16(&format!("\u{feff}{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        "user;name;;\r\nzoe;Zoë;;\r\n;;;\r\n".into(),
        "user\tname\rzoe\tZoë".into(),
        "\"user\" | \"name\"\n zoe\u{a0}|Zoë\n".into(),
    ] {
        assert_eq!(rows(&bytes).unwrap(), ["1:user/name", "2:zoe/Zoë"]);
    }
}

#[test]
fn lines_are_counted_through_blank_rows_and_quoted_breaks() {
    assert_eq!(
        rows(b"sep=;\r\na,b;c,d\r\n\r\n\"x\r\n\"\"y\";z\r\nlast;=\"007\"").unwrap(),
        ["2:a,b/c,d", "4:x\r\n\"y/z", "6:last/007"]
    );
}

#[test]
fn commas_in_titles_and_names_do_not_choose_the_separator() {
    assert_eq!(
        rows(b"Keys, March\nuser;name\nalice;Doe, A\nbob;Roe, B\n").unwrap(),
        [
            "1:Keys, March",
            "2:user/name",
            "3:alice/Doe, A",
            "4:bob/Roe, B"
        ]
    );
}

#[test]
fn faults_name_their_line() {
    for (bytes, fault) in [
        (
            &b"a,b\nc,\"d\ne,f\n"[..],
            "line 2: a quotation mark is never closed",
        ),
        (b"a,b\nc\0", "line 2: the text is not UTF-8"),
        (b"a\0,\0b\0", "line 1: the text is not UTF-8"),
        (b"a,b\r\r\nc,\xa3ukasz", "line 3: the text is not UTF-8"),
    ] {
        let error = rows(bytes).unwrap_err();
        assert!(error.starts_with(&format!("t.csv, {fault}")), "{error}");
    }
    assert!(
        rows(b"\xa3")
            .unwrap_err()
            .contains("--encoding windows-1252")
    );
    let endless = read(b"a\n".chain(io::repeat(b'x'))).unwrap_err();
    assert_eq!(endless.cause, "t.csv, line 2: the row is too long");
}

#[test]
fn quotation_marks_swallow_no_row_and_no_cell() {
    for stray in [
        "bob,Bob,\"\ncarol,Carol,\"",
        "bob,\"Bob,x\ncarol,Carol \"C\",y",
        "\",Bob,x\r\n\",Carol,y",
        "bob,Bob,\"x\ncarol\ndave,Dave,y\"",
        "bob,\",\"",
    ] {
        let error = rows(format!("user,name,dept\n{stray}\n").as_bytes()).unwrap_err();
        assert!(
            error.starts_with("t.csv, line 2: a quotation mark joins"),
            "{error}"
        );
    }
    assert_eq!(
        rows(b"user,address\nbob,\"1 High St,\nLeeds, UK\"\ncarol, \"Roe, C\"").unwrap()[1..],
        ["2:bob/1 High St,\nLeeds, UK", "4:carol/Roe, C"]
    );
}

#[test]
fn formulas_are_written_as_text_and_read_back() {
    let mut writer = Writer::new(Vec::new());
    writer
        .row(["=A1", "+1", "-x", "@b", "'=c", "-30", "'d"])
        .unwrap();
    let csv = writer.finish().unwrap();
    assert_eq!(csv, b"'=A1,'+1,'-x,'@b,''=c,-30,'d\n");
    assert_eq!(rows(&csv).unwrap(), ["1:=A1/+1/-x/@b/'=c/-30/'d"]);
}

#[test]
fn a_rounded_number_is_told_from_hex() {
    for cell in ["1.23E+07", "1,23E+07", "1E+07", "1.2e7"] {
        assert!(is_rounded_number(cell), "{cell}");
    }
    for cell in ["12E34", "12300000", "E+07", "306E"] {
        assert!(!is_rounded_number(cell), "{cell}");
    }
}
