//! Seeded properties: what is written reads back, and no input panics a reader.

use jiff::Timestamp;
use keyrig_seeds::{Checker, Codes, Converter, Format, Protection, PskcWriter, Target, WriteError};
use keyrig_token::{Hash, Kind, Secret, Suite, Token};
use proptest::collection::vec;
use proptest::option::of;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use crate::{fixture, options, read, read_with, tokens};

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(6030),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn pskc_reads_back(written in vec(token(), 1..4), key in of(select(&[16, 24, 32][..]))) {
        let key = key.map(|length| Secret::new(vec![b'\n'; length]));
        let protection = key.clone().map_or(Protection::Plain, Protection::Key);
        let mut writer = PskcWriter::new(Vec::new(), &protection).unwrap();
        for token in &written {
            writer.write(token).unwrap();
        }
        let (entries, _) = read_with(writer.finish().unwrap(), options(|o| o.key = key)).unwrap();
        prop_assert_eq!(tokens(entries), written);
    }

    #[test]
    fn pskc_refuses_what_xml_cannot_hold(mut token in token(), control in "[\0-\x08\x0b\x0c\x0e-\x1f\u{ffff}]") {
        token.model = Some(format!("a{control}"));
        let refused = PskcWriter::new(Vec::new(), &Protection::Plain).unwrap().write(&token);
        prop_assert!(matches!(refused, Err(WriteError::Unfit { field: "Model", .. })), "{refused:?}");
    }

    #[test]
    fn rows_read_back(token in token(), uri in any::<bool>()) {
        let mut entry = read(fixture("oath.csv")).remove(0);
        entry.token = token.clone();
        let target = if uri { Target::Otpauth } else { Target::Oath };
        let mut converter = Converter::new(Vec::new(), &target).unwrap();
        let name = if uri { &token.id } else { &token.serial }.as_ref().or(token.id.as_ref()).unwrap();
        if let Err(error) = converter.write(&entry) {
            if let WriteError::HashByLength { .. } = error {
                let usual = [(28, Hash::Sha224), (32, Hash::Sha256), (48, Hash::Sha384), (64, Hash::Sha512)];
                let length = token.secret.unwrap().expose().len();
                let by_length = usual.iter().find(|own| own.0 == length).map_or(Hash::Sha1, |own| own.1);
                prop_assert!(!uri && token.suite.hash() != Some(by_length));
                return Ok(());
            }
            let odd = name.starts_with('#') || name.contains(|c: char| !c.is_ascii_graphic() || !uri && ",;|\"<".contains(c));
            prop_assert!(odd && matches!(error, WriteError::Unfit { field: "id" | "serial", .. }), "{error}");
            return Ok(());
        }
        let back = read(converter.finish().unwrap()).remove(0).token;
        prop_assert_eq!(if uri { &back.id } else { &back.serial }.as_ref(), Some(name));
        prop_assert_eq!(back.issuer, token.issuer.filter(|_| uri));
        prop_assert_eq!((back.secret, back.digits, back.suite.hash()), (token.secret, token.digits, token.suite.hash()));
        let kind = match token.kind {
            Kind::Totp { period, .. } => Kind::Totp { period, clock_offset: None },
            kind => kind,
        };
        prop_assert_eq!(back.kind, kind);
    }

    #[test]
    fn no_damage_panics(format in select(Format::ALL), name in select(FILES), edits in vec((any::<Index>(), 0..12usize, scrap()), 1..4)) {
        let mut bytes = fixture(name).into_bytes();
        for (at, length, scrap) in edits {
            let at = at.index(bytes.len());
            bytes.splice(at..bytes.len().min(at + length), scrap);
        }
        survive(&bytes, format)?;
    }

    #[test]
    fn no_noise_panics(format in select(Format::ALL), scraps in vec(scrap(), 0..30)) {
        survive(&scraps.concat(), format)?;
    }

    #[test]
    fn no_damage_changes_an_encrypted_secret(name in select(&FILES[..5]), at: Index, bit in 0..7) {
        let mut bytes = fixture(name).into_bytes();
        let at = at.index(bytes.len());
        bytes[at] ^= 1u8 << bit;
        let right: Vec<_> = read(fixture(name)).into_iter().map(|entry| entry.token.secret).collect();
        for entry in read_with(bytes, options(|_| {})).map_or(Vec::new(), |read| read.0) {
            prop_assert!(entry.token.secret.is_none() || right.contains(&entry.token.secret));
        }
    }
}

/// Every reader gives tokens that can be checked, or an error with a remedy.
fn survive(bytes: &[u8], format: Format) -> Result<(), TestCaseError> {
    let formats = [Some(format), None].into_iter();
    for (format, recover) in formats.flat_map(|format| [(format, false), (format, true)]) {
        match read_with(
            bytes,
            options(|o| (o.format, o.recover) = (format, recover)),
        ) {
            Ok((entries, notices)) => {
                prop_assert!(!entries.is_empty() || !notices.is_empty());
                for entry in entries {
                    Checker::new(Timestamp::UNIX_EPOCH).check(&entry);
                    let _ = Codes::of(&entry.token)
                        .map(|codes| codes.at(codes.position(Timestamp::MAX)));
                }
            }
            Err(problem) => prop_assert!(problem.help.is_some()),
        }
    }
    Ok(())
}

fn scrap() -> impl Strategy<Value = Vec<u8>> {
    let markup = "< > </ /> & &#0; &#x110000; <!-- <![CDATA[ <?xml <Key> </Key> <KeyContainer> </KeyContainer> \
                  <KeyPackage> \" , ; \n \r = sep= % : é otpauth:// hotp serial secret OATH-HOTP 99999999999999999999";
    let markup: Vec<_> = markup
        .split(' ')
        .map(|scrap| scrap.as_bytes().to_vec())
        .collect();
    prop_oneof![vec(any::<u8>(), 0..4), select(markup)]
}

/// Any text that XML can hold, rich in what each format must escape.
fn text() -> impl Strategy<Value = String> {
    prop_oneof![
        "[^\0-\x08\x0b\x0c\x0e-\x1f\u{fffe}\u{ffff}]{1,12}",
        "[-=+@'\"<>&;,|:%#?/\\] \t\r\na1]{1,12}"
    ]
}

fn token() -> impl Strategy<Value = Token> {
    let kind = prop_oneof![
        (0..=i64::MAX as u64).prop_map(|counter| Kind::Hotp {
            counter: Some(counter)
        }),
        (1..100_000u32, of(-1000..1000i64)).prop_map(|(period, steps)| Kind::Totp {
            period: Some(period),
            clock_offset: steps.map(|steps| steps * i64::from(period)),
        }),
    ];
    let hash = of(select(
        &[
            Hash::Sha1,
            Hash::Sha224,
            Hash::Sha256,
            Hash::Sha384,
            Hash::Sha512,
        ][..],
    ));
    let date =
        || of((0..200_000_000_000i64).prop_map(|second| Timestamp::from_second(second).unwrap()));
    (
        kind,
        hash,
        4..11u32,
        vec(any::<u8>(), 1..70),
        text(),
        vec(of(text()), 7),
        date(),
        date(),
    )
        .prop_map(
            |(kind, hash, digits, secret, id, texts, not_before, not_after)| {
                let mut token = Token::new(kind);
                token.suite = hash.map_or(Suite::Unstated, Suite::Known);
                (token.id, token.digits, token.secret) =
                    (Some(id), Some(digits), Some(Secret::new(secret)));
                (token.not_before, token.not_after) = (not_before, not_after);
                [
                    token.serial,
                    token.issue_number,
                    token.manufacturer,
                    token.model,
                    token.issuer,
                    token.user,
                    token.description,
                ] = texts.try_into().unwrap();
                token
            },
        )
}

/// The encrypted ones come first.
const FILES: &[&str] = &[
    "pre-shared-key.xml",
    "pbkdf2-xenc11.xml",
    "draft-shared-iv.xml",
    "draft-pbe-3des.xml",
    "draft-pbes2.xml",
    "plain.xml",
    "shared-properties.xml",
    "oath.csv",
    "multiotp.csv",
    "entra.csv",
    "yubico.csv",
    "yubico-traditional.csv",
    "otpauth.txt",
    "safenet.xml",
    "privacyidea.xml",
    "privacyidea.csv",
    "titled.csv",
];
