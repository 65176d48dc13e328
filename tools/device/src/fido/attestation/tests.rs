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

/// Judges a statement by the leaf's key, which is also the credential's, over `signed`.
fn judge(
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
    let public = PublicKey::P256(key.verifying_key().into());
    trust.judge(&Claim {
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
fn a_chain_leads_to_a_root_or_to_a_given_intermediate() {
    let trusted = Ok(Attestation::Trusted);
    assert_eq!(
        judge(&trusting("root"), PACKED, &["leaf", "middle"], SIGNED),
        trusted
    );
    assert_eq!(
        judge(&trusting("middle"), PACKED, &["leaf"], SIGNED),
        trusted
    );
}

#[test]
fn each_flaw_is_named() {
    let root = trusting("root");
    let whole = &["leaf", "middle"];
    let cases = [
        (judge(&root, PACKED, whole, b"other"), "signature is wrong"),
        (
            judge(&Trust::default(), PACKED, whole, b"other"),
            "signature is wrong",
        ),
        (
            judge(&Trust::default(), PACKED, &[], b"other"),
            "signature is wrong",
        ),
        (
            judge(&root, ("packed", 8), whole, SIGNED),
            "for another AAGUID",
        ),
        (
            judge(&root, PACKED, &["leaf"], SIGNED),
            "CN=middle, is not among",
        ),
        (
            judge(&trusting("impostor"), PACKED, whole, SIGNED),
            "CN=root, is not among",
        ),
        (
            judge(&root, PACKED, &["leaf", "middle-no-authority"], SIGNED),
            "is not among",
        ),
        (
            judge(&root, PACKED, &["leaf-expired", "middle"], SIGNED),
            "out of date",
        ),
        (judge(&root, PACKED, &[], SIGNED), "no certificate"),
        (judge(&root, ("none", 7), &[], SIGNED), "proves nothing"),
        (
            judge(&root, ("fido-u2f", 7), whole, SIGNED),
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
        judge(&any, PACKED, &["leaf"], SIGNED),
        Ok(Attestation::Certificate)
    );
    assert_eq!(
        judge(&any, PACKED, &[], SIGNED),
        Ok(Attestation::SelfSigned)
    );
    assert_eq!(judge(&any, ("none", 0), &[], SIGNED), Ok(Attestation::None));
}

#[test]
fn pem_is_read_as_it_gets_saved() {
    let pem = keyrig_emulator::ATTESTATION_ROOT;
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
    assert_eq!(count(b""), None);
}
