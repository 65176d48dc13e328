use std::io::{self, Cursor, Read};

use keyrig_files::table::{Reader, Writer, is_rounded_number};

fn rows(bytes: &[u8]) -> Result<Vec<String>, String> {
    Reader::new("t.csv", Cursor::new(bytes.to_vec()))
        .and_then(|rows| {
            rows.map(|row| row.map(|row| format!("{}:{}", row.line, row.cells.join("/"))))
                .collect()
        })
        .map_err(|error| error.to_string())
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
    let fault = |bytes| rows(bytes).unwrap_err();
    assert_eq!(
        fault(b"a,b\nc,\"d\ne,f\n"),
        "t.csv, line 2: a quotation mark is never closed"
    );
    assert_eq!(fault(b"a,b\nc\0"), "t.csv, line 2: the text is not UTF-8");
    assert_eq!(
        fault(b"PK\x03\x04"),
        "t.csv is a workbook or an archive, not text"
    );
    let mut endless = Reader::new("t.csv", b"a\n".chain(io::repeat(b'x'))).unwrap();
    assert_eq!(
        endless.nth(1).unwrap().unwrap_err().to_string(),
        "t.csv, line 2: the row is longer than 65536 bytes"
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
