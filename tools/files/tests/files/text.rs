use std::io::Read;

use keyrig_files::{Encoding, decoded, passphrase_flaw, read_text, text};

#[test]
fn unicode_is_read_and_nothing_else_is_guessed() {
    let name = "a\r\nb\rŁukasz";
    let marked = format!("\u{feff}{name}");
    let wide = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    };
    for bytes in [
        name.into(),
        marked.clone().into_bytes(),
        wide(&marked, u16::to_le_bytes),
        wide(&marked, u16::to_be_bytes),
    ] {
        assert_eq!(text(&bytes).unwrap(), name);
    }
    assert_eq!(text(b"a\r\nb\r\xa3ukasz").unwrap_err().line, 3);
    assert_eq!(text(&wide("pin", u16::to_le_bytes)).unwrap_err().line, 1);
}

#[test]
fn a_stated_encoding_holds_unless_the_file_is_marked() {
    for bytes in [b"\xa3ukasz", "\u{feff}Łukasz".as_bytes()] {
        let mut read = String::new();
        let mut source = decoded(bytes, Encoding::for_label(b"windows-1250"));
        source.read_to_string(&mut read).unwrap();
        assert_eq!(read, "Łukasz");
    }
}

#[test]
fn a_file_is_read_up_to_its_limit() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, [b'x'; 1024]).unwrap();
    assert_eq!(read_text(file.path(), 1024).unwrap().len(), 1024);
    let endless = read_text("/dev/zero".as_ref(), 1024).unwrap_err();
    assert_eq!(endless.to_string(), "/dev/zero is larger than 1 KiB");
}

#[test]
fn what_an_editor_adds_to_a_passphrase_is_named() {
    for (bytes, flaw) in [
        (
            &b"\xef\xbb\xbfword"[..],
            Some("starts with a byte order mark"),
        ),
        (b"\xff\xfew\0", Some("is in UTF-16")),
        (b"w\0o\0", Some("is in UTF-16")),
        (b"word\n", Some("ends in a blank line")),
        (b"w\xf6rd ", None),
    ] {
        assert_eq!(passphrase_flaw(bytes), flaw);
    }
}
