//! Statements that no honest key makes, and chains that the emulator does not have.

use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use sha2::{Digest, Sha256};

use super::*;

fn certificate(name: &str) -> Vec<u8> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/certificates");
    std::fs::read(format!("{folder}/{name}.der")).unwrap()
}

fn trusting(name: &str) -> Trust {
    Trust::default().with_roots(&certificate(name)).unwrap()
}

/// Verifies a statement by the leaf's key, which is also the credential's, over `signed`.
fn verify(
    trust: &Trust,
    (format, aaguid): (&str, u8),
    chain: &[&str],
    signed: &[u8],
) -> Result<Attestation, String> {
    let key = SigningKey::from_slice(&Sha256::digest("leaf")).unwrap();
    let signature: Signature = key.sign(signed);
    let chain: Vec<_> = chain
        .iter()
        .map(|name| Value::Bytes(certificate(name)))
        .collect();
    let fields = [
        ("alg", Value::Int(-7)),
        ("sig", Value::Bytes(signature.to_der().as_bytes().into())),
        ("x5c", Value::Array(chain)),
    ];
    let public = PublicKey::new(
        X509::from_der(&certificate("leaf"))
            .unwrap()
            .public_key()
            .unwrap(),
    )
    .unwrap();
    trust.verify(&Claim {
        format,
        statement: &Value::Map(fields.map(|(k, v)| (Value::Text(k.into()), v)).into()),
        auth_data: &SIGNED[..37],
        client_hash: &SIGNED[37..],
        aaguid: Aaguid([aaguid; 16]),
        mapping: &Mapping::new(vec![1], public, None).unwrap(),
    })
}

const SIGNED: &[u8] = &[5; 69];
const PACKED: (&str, u8) = ("packed", 7);

#[test]
fn a_chain_may_pass_through_intermediates_and_must_end_at_a_root() {
    let through = |root: &str, more: &[&str]| {
        let add = |trust: Trust, name: &&str| trust.with_intermediates(&certificate(name)).unwrap();
        verify(
            &more.iter().fold(trusting(root), add),
            PACKED,
            &["leaf"],
            SIGNED,
        )
    };
    let trusted = Ok(Attestation::Trusted);
    assert_eq!(
        verify(&trusting("root"), PACKED, &["leaf", "middle"], SIGNED),
        trusted
    );
    assert_eq!(through("root", &["middle"]), trusted);
    assert!(through("impostor", &["middle"]).is_err());
    assert!(through("impostor", &["middle", "root"]).is_err());

    let pem = |name| {
        X509::from_der(&certificate(name))
            .unwrap()
            .to_pem()
            .unwrap()
    };
    let beside = |root| {
        let trust = Trust::default().with_roots(&[pem(root), pem("middle")].concat());
        verify(&trust.unwrap(), PACKED, &["leaf"], SIGNED)
    };
    assert_eq!(beside("root"), trusted);
    assert!(beside("impostor").is_err());
    assert!(Trust::default().with_roots(&pem("middle")).is_err());
    let rootless = Trust::default().with_intermediates(&pem("middle"));
    assert!(rootless.unwrap().check().is_err());
}

#[test]
fn each_flaw_is_named() {
    let root = trusting("root");
    let whole = &["leaf", "middle"];
    let cases = [
        (verify(&root, PACKED, whole, b"other"), "signature is wrong"),
        (
            verify(&Trust::default(), PACKED, whole, b"other"),
            "signature is wrong",
        ),
        (
            verify(&Trust::default(), PACKED, &[], b"other"),
            "signature is wrong",
        ),
        (
            verify(&root, ("packed", 8), whole, SIGNED),
            "for another AAGUID",
        ),
        (
            verify(&root, PACKED, &["leaf"], SIGNED),
            "CN=middle is not among",
        ),
        (
            verify(&trusting("impostor"), PACKED, whole, SIGNED),
            "at CN=middle: certificate signature failure",
        ),
        (
            verify(&root, PACKED, &["leaf", "middle-no-authority"], SIGNED),
            "invalid CA certificate",
        ),
        (
            verify(&root, PACKED, &["leaf-expired", "middle"], SIGNED),
            "has expired",
        ),
        (verify(&root, PACKED, &[], SIGNED), "no certificate"),
        (verify(&root, ("none", 7), &[], SIGNED), "proves nothing"),
        (
            verify(&root, ("fido-u2f", 7), whole, SIGNED),
            "cannot prove an AAGUID",
        ),
    ];
    for (verdict, reason) in cases {
        assert!(
            verdict.as_ref().is_err_and(|said| said.contains(reason)),
            "{verdict:?}: {reason}"
        );
    }
}

#[test]
fn without_roots_a_weaker_statement_is_reported_as_such() {
    let any = Trust::default();
    assert_eq!(
        verify(&any, PACKED, &["leaf"], SIGNED),
        Ok(Attestation::Certificate)
    );
    assert_eq!(
        verify(&any, PACKED, &[], SIGNED),
        Ok(Attestation::SelfSigned)
    );
    assert_eq!(
        verify(&any, ("none", 0), &[], SIGNED),
        Ok(Attestation::None)
    );
}

#[test]
fn pem_is_read_as_it_gets_saved() {
    let pem = String::from_utf8(
        X509::from_der(&certificate("root"))
            .unwrap()
            .to_pem()
            .unwrap(),
    )
    .unwrap();
    let count = |file: &[u8]| {
        Trust::default()
            .with_roots(file)
            .ok()
            .map(|t| t.roots.len())
    };
    let windows = format!("\u{feff}Test root\n\n{pem}\n{pem}").replace('\n', "\r\n");
    assert_eq!(count(windows.as_bytes()), Some(2));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(count(&wide), Some(2));
    assert_eq!(count(format!("{pem}{}", &pem[..200]).as_bytes()), None);
    assert_eq!(count(pem.replace('\n', "\r  ").as_bytes()), Some(1));
    assert_eq!(count(b""), None);
}
