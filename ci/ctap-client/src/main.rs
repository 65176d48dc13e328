//! Registers with the only FIDO2 key, signs with the new credential, and verifies both.
//! The key's PIN is the first line of stdin.

use anyhow::{Context, Result, ensure};
use ctap_hid_fido2::{FidoKeyHidFactory, LibCfg, verifier};

const PARTY: &str = "ipa.example.test";

fn main() -> Result<()> {
    let pin = std::io::stdin()
        .lines()
        .next()
        .context("no PIN on stdin")??;
    let key = FidoKeyHidFactory::create(&LibCfg::init())?;

    let challenge = verifier::create_challenge();
    let attestation = key.make_credential(PARTY, &challenge, Some(&pin))?;
    let made = verifier::verify_attestation(PARTY, &challenge, &attestation);
    ensure!(made.is_success, "the attestation does not verify");
    println!("registered");

    let challenge = verifier::create_challenge();
    let assertion = key.get_assertion(PARTY, &challenge, &[made.credential_id], Some(&pin))?;
    let verifies = |challenge: &[u8]| {
        verifier::verify_assertion(PARTY, &made.credential_public_key, challenge, &assertion)
    };
    ensure!(verifies(&challenge), "the assertion does not verify");
    ensure!(!verifies(&[0; 32]), "the assertion fits any challenge");
    println!("signed, with counter {}", assertion.sign_count);
    Ok(())
}
