//! The dialects of PSKC.

use keyrig_seeds::{Notice, Protection, PskcWriter, Warning, WriteError};
use keyrig_token::{Hash, Kind, Secret, Suite};

use crate::{SECRET, edited, fixture, hex, options, read, read_with, tokens};

#[test]
fn every_dialect_gives_the_same_token() {
    for name in [
        "plain.xml",
        "pre-shared-key.xml",
        "pbkdf2-xenc11.xml",
        "draft-shared-iv.xml",
        "draft-pbe-3des.xml",
        "draft-pbes2.xml",
        "shared-properties.xml",
    ] {
        let entry = &read(fixture(name))[0];
        let token = &entry.token;
        assert_eq!(hex(entry), SECRET, "{name}");
        assert_eq!(token.kind, Kind::Hotp { counter: Some(3) }, "{name}");
        assert_eq!(
            (token.id.as_deref(), token.serial.as_deref(), token.digits),
            (Some("T1"), Some("1001"), Some(6)),
            "{name}"
        );
        assert_eq!(entry.warnings, [], "{name}");
    }
}

#[test]
fn device_data_drift_and_the_narrower_dates_are_read() {
    let entry = &read(fixture("plain.xml"))[1];
    let token = &entry.token;
    assert_eq!(
        token.kind,
        Kind::Totp {
            period: Some(60),
            clock_offset: Some(-420)
        }
    );
    assert_eq!(token.suite, Suite::Known(Hash::Sha256));
    assert_eq!(
        [
            &token.manufacturer,
            &token.model,
            &token.issue_number,
            &token.issuer,
            &token.description,
            &token.user
        ]
        .map(|text| text.as_deref().unwrap()),
        ["Söhne & Co", "Fob", "2", "Example", "Spare", "alice"]
    );
    assert_eq!(
        [token.not_before, token.not_after].map(|date| date.unwrap().to_string()),
        ["2021-01-01T00:00:00Z", "2098-01-01T00:00:00Z"]
    );
    assert_eq!(
        (entry.line, &entry.unread[..]),
        (20, &["CryptoModuleInfo"][..])
    );
    let draft = read(fixture("draft-pbe-3des.xml"))[0].token.not_after;
    assert_eq!(draft.unwrap().to_string(), "2098-12-31T00:00:00Z");
}

#[test]
fn counters_may_be_encrypted_or_encoded() {
    let counter = Kind::Hotp {
        counter: Some(70_000),
    };
    assert_eq!(read(fixture("pre-shared-key.xml"))[1].token.kind, counter);
    let binary = &read(edited("plain.xml", ">3<", ">AAERcA==<"))[0];
    assert_eq!((&binary.token.kind, binary.warnings.len()), (&counter, 0));
    let digits = &read(edited("plain.xml", ">3<", ">NzAwMDA=<"))[0];
    assert_eq!(digits.token.kind, counter);
    assert_eq!(digits.warnings, []);
    let short = &read(edited("plain.xml", ">3<", ">NQ==<"))[0];
    assert_eq!(short.warnings, [Warning::AmbiguousNumber("Counter")]);
}

#[test]
fn a_key_of_another_algorithm_is_listed() {
    let pin = &read(fixture("draft-pbes2.xml"))[1].token;
    assert_eq!(
        pin.kind,
        Kind::Other {
            algorithm: Some("urn:ietf:params:xml:ns:keyprov:pskc#pin".into())
        }
    );
    assert_eq!(pin.serial.as_deref(), Some("1001"));
}

#[test]
fn a_key_file_is_raw_or_hex() {
    let with = |key: &[u8]| {
        read_with(
            fixture("pre-shared-key.xml"),
            options(|o| o.key = Some(Secret::new(key.into()))),
        )
    };
    assert_eq!(
        hex(&with(b"000102030405060708090A0B0C0D0E0F\r\n").unwrap().0[0]),
        SECRET
    );
    assert_eq!(
        with(b"0001020304").unwrap_err().cause,
        "f, line 11, token T1: the cipher takes a key of 16 bytes, and the key is not that long, raw or in hex"
    );
}

#[test]
fn a_hash_is_known_in_any_spelling_and_never_guessed() {
    for suite in [
        "<Suite>\n HMAC-SHA256\n</Suite>",
        "<Suite>HMACSHA256</Suite>",
        "<Suite>sha-256</Suite>",
        "<Suite>http://www.w3.org/2001/04/xmldsig-more#hmac-sha256</Suite>",
        "<suite hashalgo=\"sha256\"></suite>",
    ] {
        let text = edited("plain.xml", "<Suite>HMAC-SHA256</Suite>", suite);
        assert_eq!(
            read(text)[1].token.suite,
            Suite::Known(Hash::Sha256),
            "{suite}"
        );
    }
    for (suite, warning) in [
        ("SHA3-256", Warning::UnknownHash("SHA3-256".into())),
        ("", Warning::LongSecretWithoutHash(32)),
    ] {
        let text = edited("plain.xml", "HMAC-SHA256", suite);
        assert_eq!(read(&text)[1].warnings, [warning]);
        let stated = &read_with(&text, options(|o| o.hash = Some(Hash::Sha512)))
            .unwrap()
            .0[1];
        assert_eq!(
            (&stated.token.suite, stated.warnings.len()),
            (&Suite::Known(Hash::Sha512), 0)
        );
    }
    let known = read_with(
        fixture("plain.xml"),
        options(|o| o.hash = Some(Hash::Sha512)),
    );
    assert_eq!(known.unwrap().0[1].token.suite, Suite::Known(Hash::Sha256));
}

#[test]
fn a_file_reads_alike_however_it_was_saved() {
    let clean = fixture("plain.xml");
    let latin1 = |text: String| text.chars().map(|c| u8::try_from(c).unwrap()).collect();
    for bytes in [
        format!("\u{feff}{clean}").into_bytes(),
        format!("\n\n  {clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        format!("\u{feff}{clean}")
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect(),
        latin1(clean.replace("UTF-8", "ISO-8859-1")),
        clean.replace("MTIzNDU2", "MTIz\n  NDU2").into_bytes(),
        clean
            .replace("MTIzNDU2", "MTIz<!-- x -->N<![CDATA[DU]]>&#50;")
            .into_bytes(),
    ] {
        assert_eq!(tokens(read(bytes)), tokens(read(&clean)));
    }
}

#[test]
fn a_log_of_several_documents_is_read_whole() {
    let (plain, sealed) = (fixture("plain.xml"), fixture("pre-shared-key.xml"));
    let (entries, notices) = read_with(format!("{plain}{sealed}"), options(|_| {})).unwrap();
    assert_eq!((entries.len(), hex(&entries[2])), (4, SECRET.into()));
    assert_eq!(notices, [Notice::Appended(40)]);

    let unclosed = plain.replace("</KeyContainer>", "") + &sealed;
    assert!(
        read_with(&unclosed, options(|_| {}))
            .unwrap_err()
            .cause
            .contains("cut short")
    );
    let (entries, notices) = read_with(&unclosed, options(|o| o.recover = true)).unwrap();
    assert_eq!((entries.len(), &notices[0]), (4, &Notice::CutShort(39)));
}

#[test]
fn a_signature_and_a_stray_plain_secret_are_reported() {
    let signed = edited(
        "plain.xml",
        "</KeyContainer>",
        "<Signature/></KeyContainer>",
    );
    assert_eq!(
        read_with(signed, options(|_| {})).unwrap().1,
        [Notice::Signed]
    );
    let keyed = edited("plain.xml", "<KeyPackage>", "<EncryptionKey/><KeyPackage>");
    assert_eq!(read(keyed)[0].warnings, [Warning::PlainInEncryptedFile]);
}

#[test]
fn a_key_file_with_a_byte_order_mark_serves_for_writing_as_for_reading() {
    let file = Secret::new("\u{feff}000102030405060708090a0b0c0d0e0f\r\n".into());
    let protection = Protection::from_key_file(&file).unwrap();
    let mut writer = PskcWriter::new(Vec::new(), &protection).unwrap();
    writer.write(&read(fixture("plain.xml"))[0].token).unwrap();
    let again = read_with(writer.finish().unwrap(), options(|o| o.key = Some(file)));
    assert_eq!(hex(&again.unwrap().0[0]), SECRET);
}

#[test]
fn an_encrypted_secret_of_no_bytes_is_no_secret() {
    let mut token = read(fixture("plain.xml")).remove(0).token;
    token.secret = Some(Secret::new(Vec::new()));
    let protection = Protection::Key(Secret::new((0..16).collect()));
    let mut writer = PskcWriter::new(Vec::new(), &protection).unwrap();
    writer.write(&token).unwrap();
    assert_eq!(read(writer.finish().unwrap())[0].token.secret, None);
}

#[test]
fn another_algorithm_is_not_written_so_that_it_passes_for_hotp_or_totp() {
    for file in [
        "otpauth://totp/a?secret=AAAA&encoder=hotp".to_owned(),
        "otpauth://totp /a?secret=AAAA&period=60".to_owned(),
        format!("1,{SECRET},x:TOTP\n2,{SECRET},hotp"),
    ] {
        let token = read(&file).remove(0).token;
        assert!(matches!(token.kind, Kind::Other { .. }), "{file}");
        let mut writer = PskcWriter::new(Vec::new(), &Protection::Plain).unwrap();
        let refused = writer.write(&token);
        assert!(
            matches!(
                refused,
                Err(WriteError::Unfit {
                    field: "algorithm",
                    ..
                })
            ),
            "{file}"
        );
    }
}
