//! What a file leaves open is a finding until a flag settles it.

use keyrig_seeds::{
    Accept, Checker, Converter, Protection, ReadOptions, SecretEncoding, Target, TokenType,
};
use keyrig_token::{Hash, Kind, Suite};

use crate::{SECRET, edited, fault, fixture, hex, options, read, read_with};

const BASE64: &str = "MTIzNDU2Nzg5MDEyMzQ1Njc4OTA=";

/// The rules of the findings that stop an import.
#[track_caller]
fn stops(text: &str, options: ReadOptions) -> Vec<&'static str> {
    let mut checker = Checker::new(jiff::Timestamp::now());
    let entries = read_with(text, options).unwrap().0;
    let findings = entries.iter().flat_map(|entry| checker.check(entry));
    findings
        .filter(|finding| finding.stops)
        .map(|finding| finding.rule)
        .collect()
}

#[test]
fn each_guess_stops_until_its_flag_is_given() {
    let long = &SECRET.repeat(2)[..64];
    let xml = |from, to: &str| edited("plain.xml", from, to);
    let policy = |rule| xml("<Policy>", &format!("<Policy>{rule}"));
    let in_hex = edited("privacyidea.xml", BASE64, SECRET);
    let unknown: fn(&mut ReadOptions) = |o| o.accept = vec![Accept::UnknownElement];
    let unmet: fn(&mut ReadOptions) = |o| o.accept = vec![Accept::Policy];
    type Case = (String, &'static str, fn(&mut ReadOptions));
    let cases: [Case; 21] = [
        (format!("1,{long},hotp"), "hash", |o| {
            o.hash = Some(Hash::Sha256)
        }),
        (format!("1,{long},hotp"), "hash", |o| {
            o.hash_by_length = true
        }),
        (format!("1,{SECRET},hotp,6,30"), "column", |o| {
            o.table.choices = vec!["5=step".parse().unwrap()]
        }),
        (
            format!("1,,16,{SECRET},,2025-01-01T10:00:00,"),
            "digits",
            |o| o.digits = Some(8),
        ),
        (
            format!("Algorithm: SHA-256\n1,{SECRET},totp"),
            "hash",
            |o| o.hash = Some(Hash::Sha256),
        ),
        (
            format!("Time step,60\nserial,secret,type\n1,{SECRET},totp"),
            "step",
            |o| o.step = Some(60),
        ),
        (
            format!("serial,secret,type,model\n1,{SECRET},hotp,C100 8-digit"),
            "digits",
            |o| o.digits = Some(8),
        ),
        (
            format!("otpauth://totp/a?secret={}&digit=8", "GEZDGNBV".repeat(4)),
            "unknown-element",
            unknown,
        ),
        (in_hex.clone(), "encoding", |o| {
            o.secret_encoding = Some(SecretEncoding::Hex)
        }),
        (xml(" Length=\"6\"", ""), "digits", |o| o.digits = Some(6)),
        (
            xml("<ResponseFormat", "<ResponseFormaz"),
            "unknown-element",
            unknown,
        ),
        (xml(" Encoding=", " Encodinh="), "unknown-element", unknown),
        (
            xml("<Data>", "<Suite>sha256</Suite><Data>"),
            "unknown-element",
            unknown,
        ),
        (
            xml("<Suite>", "<Suite>sha1</Suite><Suite>"),
            "unknown-element",
            unknown,
        ),
        (
            fixture("plain.xml").replace("Counter>", "Count>"),
            "unknown-element",
            unknown,
        ),
        (policy("<KeyUsage>CR</KeyUsage>"), "policy", unmet),
        (
            policy("<NumberOfTransactions>9</NumberOfTransactions>"),
            "policy",
            unmet,
        ),
        (
            policy("<PINPolicy PINUsageMode=\"Prepend\"/>"),
            "policy",
            unmet,
        ),
        (policy("<WeekdaysOnly/>"), "policy", unmet),
        (xml("2098-", "2022-"), "expired", |o| {
            o.accept = vec![Accept::Expired]
        }),
        (
            edited("safenet.xml", "<MovingFactor>3</MovingFactor>", ""),
            "type",
            |o| o.kind = Some(TokenType::Hotp),
        ),
    ];
    for (text, rule, settle) in cases {
        assert_eq!(stops(&text, options(|_| {})), [rule], "{text}");
        assert_eq!(stops(&text, options(settle)), [""; 0], "{text}");
    }
    let stated = options(|o| o.secret_encoding = Some(SecretEncoding::Hex));
    assert_eq!(hex(&read_with(in_hex, stated).unwrap().0[0]), SECRET);
}

#[test]
fn a_plain_secret_in_an_encrypted_file_needs_consent() {
    let text = edited(
        "plain.xml",
        "<KeyPackage>",
        "<EncryptionKey><KeyName>k</KeyName></EncryptionKey><KeyPackage>",
    );
    assert_eq!(stops(&text, options(|_| {})), ["plain-secret"; 2]);
    assert_eq!(
        stops(&text, options(|o| o.accept = vec![Accept::PlainSecret])),
        [""; 0]
    );
}

#[test]
fn what_is_harmless_stops_nothing_and_what_is_no_secret_does() {
    let rules = |text: String| stops(&text, options(|_| {}));
    let local = "<Policy><PINPolicy PINUsageMode=\"Local\"/><KeyUsage>CR</KeyUsage><KeyUsage>OTP</KeyUsage>";
    assert_eq!(rules(edited("plain.xml", "<Policy>", local)), [""; 0]);
    assert_eq!(rules(format!("1,{},hotp", &SECRET[..20])), [""; 0]);
    assert_eq!(rules(format!("1,{},hotp", &SECRET[..18])), ["short-secret"]);
    assert_eq!(
        rules(format!("1,{SECRET},hotp,6,30\n2,{SECRET},hotp,6,17")),
        ["duplicate-secret"]
    );
}

#[test]
fn one_hash_is_not_put_on_secrets_of_two_lengths() {
    let text = format!("1,{},hotp\n2,{SECRET},hotp", &SECRET.repeat(2)[..64]);
    let refused = read_with(&text, options(|o| o.hash = Some(Hash::Sha256))).unwrap_err();
    assert!(refused.help.unwrap().contains("--hash by-length"));
    let entries = read_with(&text, options(|o| o.hash_by_length = true))
        .unwrap()
        .0;
    let suites = Vec::from_iter(entries.into_iter().map(|entry| entry.token.suite));
    assert_eq!(suites, [Hash::Sha256, Hash::Sha1].map(Suite::Known));
}

#[test]
fn a_policys_dates_apply_and_a_devices_on_request_even_after_converting() {
    let mut converter = Converter::new(Vec::new(), &Target::Pskc(Protection::Plain)).unwrap();
    converter.write(&read(fixture("plain.xml"))[1]).unwrap();
    for entry in [
        read(fixture("plain.xml")).remove(1),
        read(converter.finish().unwrap()).remove(0),
    ] {
        let dates = |device| {
            let token = entry.clone().into_token(device);
            [token.not_before, token.not_after]
                .map(|date| date.map(|date| date.strftime("%Y").to_string()))
        };
        assert_eq!(dates(false), [Some("2021".into()), None]);
        assert_eq!(dates(true), [Some("2021".into()), Some("2098".into())]);
    }
}

#[test]
fn privacyidea_counts_drift_in_seconds_and_others_in_steps() {
    let drift = |text: &[u8]| match read(text)[0].token.kind {
        Kind::Totp { clock_offset, .. } => clock_offset,
        _ => None,
    };
    for (written, seconds) in [("-61.0", -61), ("48", 48), ("0.0", 0)] {
        assert_eq!(
            drift(edited("privacyidea.xml", "-61.0", written).as_bytes()),
            Some(seconds)
        );
    }
    let mut converter = Converter::new(Vec::new(), &Target::Pskc(Protection::Plain)).unwrap();
    converter
        .write(&read(fixture("privacyidea.xml"))[0])
        .unwrap();
    assert_eq!(drift(&converter.finish().unwrap()), Some(-60));
    assert!(fault(edited("plain.xml", ">-7<", ">-7.0<")).ends_with("may be in another unit"));
}

#[test]
fn safenet_xml_is_read_and_a_damaged_one_is_not() {
    let entries = read(fixture("safenet.xml"));
    let token = &entries[0].token;
    assert_eq!(
        (hex(&entries[0]).as_str(), token.serial.as_deref()),
        (SECRET, Some("0002000A11B1"))
    );
    assert_eq!(
        (&token.kind, entries.len()),
        (&Kind::Hotp { counter: Some(3) }, 2)
    );
    assert!(fault(edited("safenet.xml", "</Tokens>", "")).contains("cut short"));
    assert!(
        fault(edited("safenet.xml", SECRET, ""))
            .ends_with("token 0002000A11B1: the secret is missing")
    );
    assert!(
        fault(edited("safenet.xml", "0002000A11B1", SECRET))
            .ends_with("the serial looks like a secret")
    );
}
