//! FreeIPA's rules, and that converting puts right what it says it does.

use keyrig_seeds::{Checker, Converter, Finding, Protection, Target};

use crate::{edited, fixture, read};

/// `id severity rule` for each finding, with a star if converting fixes it.
fn findings(text: impl AsRef<[u8]>) -> Vec<String> {
    let mut checker = Checker::new("2030-01-01T00:00:00Z".parse().unwrap());
    let mut all = Vec::new();
    for entry in read(text) {
        for finding in checker
            .check(&entry)
            .into_iter()
            .chain(Finding::of_importer(&entry))
        {
            let id = entry.token.id.as_deref().unwrap_or("-");
            let star = if finding.fixed_by_convert { "*" } else { "" };
            all.push(format!("{id} {} {}{star}", finding.severity, finding.rule));
        }
    }
    all
}

fn converted(text: &str) -> Vec<u8> {
    let mut converter = Converter::new(Vec::new(), &Target::Pskc(Protection::Plain)).unwrap();
    for entry in read(text) {
        converter.write(&entry).unwrap();
    }
    converter.finish().unwrap()
}

#[test]
fn each_rule_finds_its_fault_and_converting_fixes_just_the_starred() {
    let first = "MTIzNDU2Nzg5MDEyMzQ1Njc4OTA=";
    let second = "MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkwMTI=";
    for (from, to, expected) in [
        (">3<", ">2147483647<", None),
        (">3<", ">2147483648<", Some("T1 refused counter")),
        ("Length=\"6\"", "Length=\"7\"", Some("T1 refused digits")),
        ("HMAC-SHA256", "HMAC_SHA-512", None),
        ("HMAC-SHA256", "HMAC-SHA224", Some("T2 refused hash")),
        (first, "MTIzNDU2Nzg5MDEyMzQ1Ng==", None),
        (first, "MTIzNDU2Nzg5MDEyMzQ1", Some("T1 risk short-secret")),
        (first, &"AAAA".repeat(342), Some("T1 refused secret")),
        (first, "", Some("T1 refused secret")),
        (second, first, Some("T2 risk duplicate-secret")),
        ("2098-", "2029-", Some("T2 risk expired")),
        ("2020-", "2099-", Some("T2 refused dates")),
        (">60<", ">5<", None),
        (">60<", ">4<", Some("T2 refused period")),
        (">0<", ">100<", Some("T2 refused time")),
        (":hotp", ":ocra", Some("T1 refused type")),
        ("DECIMAL", "HEXADECIMAL", Some("T1 refused response")),
        (
            "Length=\"6\"",
            "Length=\"6\" CheckDigits=\"true\"",
            Some("T1 misread response"),
        ),
        ("Id=\"T2\"", "Id=\"t1\"", Some("t1 refused duplicate-id*")),
        ("Id=\"T1\"", "", Some("- refused id*")),
        ("HMAC-SHA256", " HMAC-SHA256", Some("T2 misread hash*")),
        ("HMAC-SHA256", "HMACSHA256", Some("T2 misread hash*")),
        ("MTIz", "MTIz<!-- -->", Some("T1 misread secret*")),
        (
            "urn:ietf:params:xml:ns:keyprov:pskc:hotp",
            "HOTP",
            Some("T1 refused type*"),
        ),
        (
            "<Policy>",
            "<Policy><PINPolicy PINUsageMode=\"Local\"/>",
            Some("T2 refused policy*"),
        ),
        (
            "2098-01-01T00:00:00Z",
            "2098-01-01T00:00:00",
            Some("T2 misread dates*"),
        ),
        ("2098-", " 2098-", Some("T2 refused dates*")),
        (">3<", ">AAERcA==<", Some("T1 refused number*")),
    ] {
        let text = edited("plain.xml", from, to);
        assert_eq!(findings(&text), expected.as_slice(), "{to}");
        let left = expected.filter(|finding| !finding.ends_with('*'));
        assert_eq!(
            findings(converted(&text)),
            left.as_slice(),
            "{to}, converted"
        );
    }
}

#[test]
fn layouts_that_the_importer_refuses_are_found_and_fixed() {
    for (name, expected) in [
        ("pre-shared-key.xml", "T2 refused number*"),
        ("pbkdf2-xenc11.xml", "T1 refused encryption*"),
        ("draft-shared-iv.xml", "T1 refused layout*"),
        ("draft-pbe-3des.xml", "T1 refused encryption*"),
        ("shared-properties.xml", "T1 refused layout*"),
    ] {
        let found = findings(fixture(name));
        assert!(
            found.iter().any(|finding| finding == expected),
            "{name}: {found:?}"
        );
        assert_eq!(findings(converted(&fixture(name))), [""; 0], "{name}");
    }
    assert_eq!(findings(fixture("pre-shared-key.xml")).len(), 1);
}

#[test]
fn what_no_conversion_can_carry_is_a_misreading() {
    assert_eq!(
        findings(edited("plain.xml", "HMAC-SHA256", "SM3")),
        ["T2 misread hash"]
    );
    let pin = edited(
        "plain.xml",
        "<Policy>",
        "<Policy><PINPolicy PINUsageMode=\"Algorithmic\"/>",
    );
    assert_eq!(
        findings(&pin),
        ["T2 misread response", "T2 refused policy*"]
    );
    let mut converter = Converter::new(Vec::new(), &Target::Pskc(Protection::Plain)).unwrap();
    assert_eq!(
        converter.write(&read(pin)[1]).unwrap_err().to_string(),
        "the output cannot hold the algorithmic PIN of token T2"
    );
}
