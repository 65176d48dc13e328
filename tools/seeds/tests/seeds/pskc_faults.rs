//! PSKC that must be refused, and what is said about it.

use std::io::{self, Read};

use keyrig_seeds::{Reader, Warning};
use keyrig_token::Secret;

use crate::{SECRET, edited, fault, fixture, hex, options, read_with};

const SEALED: &str = "pre-shared-key.xml";

/// `text` without any element called `name`.
fn without(text: &str, name: &str) -> String {
    let mut text = text.to_owned();
    while let Some(start) = text.find(&format!("<{name}")) {
        let close = format!("</{name}>");
        text.replace_range(start..text.find(&close).unwrap() + close.len(), "");
    }
    text
}

#[test]
fn a_wrong_or_missing_key_is_named() {
    for byte in 0..=255 {
        let wrong = options(|o| o.key = Some(Secret::new(vec![byte; 16])));
        let cause = read_with(fixture(SEALED), wrong).unwrap_err().cause;
        assert!(
            cause.contains("token T1") && cause.contains("the key is wrong"),
            "{cause}"
        );
    }
    for name in ["pbkdf2-xenc11.xml", "draft-pbe-3des.xml", "draft-pbes2.xml"] {
        let wrong = options(|o| o.passphrase = Some(Secret::new(b"Example".to_vec())));
        assert!(
            read_with(fixture(name), wrong)
                .unwrap_err()
                .cause
                .contains("the passphrase is wrong")
        );
        let none = read_with(fixture(name), options(|o| o.passphrase = None));
        assert!(
            none.unwrap_err()
                .help
                .unwrap()
                .contains("--passphrase-file")
        );
    }
    let none = read_with(fixture(SEALED), options(|o| o.key = None));
    assert!(none.unwrap_err().help.unwrap().contains("--key-file"));
}

#[test]
fn a_changed_iv_is_caught_by_the_mac() {
    let text = fixture(SEALED);
    let starts: Vec<_> = text
        .match_indices("<xenc:CipherValue>")
        .map(|(at, tag)| at + tag.len())
        .collect();
    let changed = |at: usize| {
        let mut bytes = text.clone().into_bytes();
        bytes[at] = if bytes[at] == b'A' { b'B' } else { b'A' };
        fault(bytes)
    };
    assert_eq!(
        changed(starts[1]),
        "f, line 11, token T1: the MAC of Secret does not match: the key is wrong, or the file is damaged"
    );
    assert_eq!(
        changed(starts[2]),
        "f, line 25, token T2: Secret fails its MAC or its integrity check: the file is damaged or was altered"
    );
    assert!(changed(starts[3]).contains("token T2: Counter fails its MAC"));
}

#[test]
fn a_missing_mac_is_refused() {
    let no_values = without(&fixture(SEALED), "ValueMAC");
    let allow = || options(|o| o.allow_no_mac = true);
    assert_eq!(
        read_with(&no_values, allow()).unwrap_err().cause,
        "f, line 11, token T1: the file declares a MAC, but the encrypted Secret has no ValueMAC"
    );
    assert!(fault(without(&fixture(SEALED), "MACMethod")).contains("has no MACMethod"));

    let neither = without(&no_values, "MACMethod");
    assert!(fault(&neither).contains("encrypted with no MAC"));
    let allowed = &read_with(&neither, allow()).unwrap().0[0];
    assert_eq!(
        (hex(allowed), &allowed.warnings[..]),
        (SECRET.into(), &[Warning::NoMac("Secret")][..])
    );
}

#[test]
fn a_file_cut_anywhere_is_refused_and_recovers_only_whole_tokens() {
    let text = fixture("plain.xml");
    let body = text.find("<KeyPackage>").unwrap();
    for end in 1..text.trim_end().len() {
        let cut = &text.as_bytes()[..end];
        let cause = fault(cut);
        if end >= body {
            assert!(cause.contains("cut short"), "{end}: {cause}");
            let whole = String::from_utf8_lossy(cut)
                .matches("</KeyPackage>")
                .count();
            let recovered = read_with(cut, options(|o| o.recover = true)).unwrap();
            assert_eq!(recovered.0.len(), whole, "{end}");
        }
    }
}

#[test]
fn each_fault_has_its_message() {
    let plain = "plain.xml";
    for (name, from, to, message) in [
        (
            plain,
            "<KeyContainer",
            "<!DOCTYPE k [<!ENTITY a \"b\">]><KeyContainer",
            "line 2: a DOCTYPE is not allowed",
        ),
        (
            plain,
            "<KeyContainer",
            "<Stock",
            "line 2: not PSKC: the root element is \"Stock\"",
        ),
        (
            plain,
            "Version=\"1.0\" xmlns",
            "Version=\"2.0\" xmlns",
            "version \"2.0\" is not supported",
        ),
        (
            plain,
            "</Data>",
            "</Date>",
            "line 10: not well-formed XML: an end tag does not match",
        ),
        (plain, "&amp;", "&", "an & starts no known reference"),
        (
            plain,
            "Id=\"T1\"",
            "Id=\"T1\" Id=\"T3\"",
            "an attribute is given twice",
        ),
        (
            plain,
            "MTIz",
            "MT!z",
            "line 5, token T1: Secret is not base64",
        ),
        (
            plain,
            "<Counter>",
            "<Secret/><Counter>",
            "Secret is given twice",
        ),
        (
            plain,
            "<PlainValue>3</PlainValue>",
            "3",
            "a PlainValue or an EncryptedValue is missing",
        ),
        (
            plain,
            ">3<",
            ">-3<",
            "Counter is not a whole number in its range: \"-3\"",
        ),
        (
            plain,
            ">3<",
            ">NINE<",
            "Counter is not a whole number in its range: \"NINE\"",
        ),
        (
            plain,
            "Length=\"6\"",
            "Length=\"6\" CheckDigits=\"maybe\"",
            "CheckDigits is not true or false",
        ),
        (
            plain,
            "2020-01-01T00:00:00Z",
            "01/02/2020",
            "the day and the month could be either way round",
        ),
        (
            plain,
            "<KeyPackage>",
            "<Box><Key/></Box><KeyPackage>",
            "\"Box\" holds a key in a place where its format has none",
        ),
        (
            "shared-properties.xml",
            "xml:id=\"fob\"",
            "",
            "the KeyProperties element that it refers to is missing",
        ),
        (
            SEALED,
            "<ds:KeyName>Transport</ds:KeyName>",
            "<ds:X509Data/>",
            "RSA key transport is not supported",
        ),
        (
            SEALED,
            "aes128-cbc",
            "rsa-oaep-mgf1p",
            "RSA key transport is not supported",
        ),
        (
            SEALED,
            "aes128-cbc",
            "aes128-gcm",
            "xmlenc#aes128-gcm\" is not supported",
        ),
        (
            SEALED,
            "hmac-sha1",
            "hmac-whirlpool",
            "#hmac-whirlpool\" is not supported",
        ),
        (
            "pbkdf2-xenc11.xml",
            ">50<",
            "><",
            "the PBKDF2 iteration count is missing",
        ),
    ] {
        let cause = fault(edited(name, from, to));
        assert!(cause.contains(message), "{to}: {cause}");
    }
}

#[test]
fn limits_stop_even_an_endless_file() {
    let endless = |start: &'static str, unit: &'static str| {
        let source = b"<KeyContainer><KeyPackage>"
            .chain(start.as_bytes())
            .chain(Cycle(unit.bytes().cycle()));
        Reader::new("f", source, options(|_| {}))
            .err()
            .unwrap()
            .to_string()
    };
    assert_eq!(
        endless("", "<a>"),
        "f, line 1: elements are nested more than 32 deep"
    );
    assert_eq!(
        endless("", "<a/>"),
        "f, line 1: a key package is larger than 1048576 bytes"
    );
    for (start, unit) in [
        ("<a>", "x"),
        ("<a>", "&amp;"),
        ("<a b='", "x"),
        ("<!--", "x"),
    ] {
        assert_eq!(
            endless(start, unit),
            "f, line 1: a field is longer than 65536 bytes"
        );
    }
    assert_eq!(
        fault(edited("pbkdf2-xenc11.xml", ">50<", ">10000001<")),
        "f, line 4: 10000001 PBKDF2 iterations are more than the limit of 10000000"
    );
    let model = |length| edited("plain.xml", "Fob", &"x".repeat(length));
    assert!(read_with(model(65_536), options(|_| {})).is_ok());
    assert!(fault(model(65_537)).contains("a field is longer"));
}

struct Cycle<I>(I);

impl<I: Iterator<Item = u8>> Read for Cycle<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        buffer.fill_with(|| self.0.next().unwrap());
        Ok(buffer.len())
    }
}
