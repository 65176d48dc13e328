"""Makes a new test root, and the attestation certificates under it, in this directory.

Usage: make.py root|root-2

The authorities' private keys are thrown away, so users who saved the root must save it again. The
attestation key is public by design: the emulator derives it from the same text.
"""

import hashlib
import sys
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

Party = tuple[str, ec.EllipticCurvePrivateKey]

HERE = Path(__file__).parent
AAGUID = x509.ObjectIdentifier("1.3.6.1.4.1.45724.1.1.4")
MODELS = ["yk5", "yk5.4", "fips", "security-key", "generic", "yk5.8", "bio"]


def issue(subject: Party, issuer: Party, aaguid: bytes | None = None) -> x509.Certificate:
    draft = x509.CertificateBuilder(
        issuer_name=x509.Name.from_rfc4514_string(issuer[0]),
        subject_name=x509.Name.from_rfc4514_string(subject[0]),
        public_key=subject[1].public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(2020, 1, 1, tzinfo=UTC),
        not_valid_after=datetime(2120, 1, 1, tzinfo=UTC),
    ).add_extension(x509.BasicConstraints(ca=aaguid is None, path_length=None), critical=True)
    if aaguid:
        model = x509.UnrecognizedExtension(AAGUID, b"\x04\x10" + aaguid)
        draft = draft.add_extension(model, critical=False)
    return draft.sign(issuer[1], hashes.SHA256())


def authority(name: str) -> Party:
    return f"CN=keyrig emulator test {name},O=keyrig", ec.generate_private_key(ec.SECP256R1())


def attest(model: str, issuer: Party) -> None:
    scalar = int.from_bytes(hashlib.sha256(b"keyrig emulator attestation").digest())
    name = f"CN=Emulated {model},OU=Authenticator Attestation,O=keyrig,C=ZZ"
    aaguid = b"keyrig emulator" + bytes([MODELS.index(model) + 1])
    certificate = issue((name, ec.derive_private_key(scalar, ec.SECP256R1())), issuer, aaguid)
    (HERE / f"{model}.der").write_bytes(certificate.public_bytes(Encoding.DER))


def main(name: str) -> None:
    root = authority(name)
    (HERE / f"{name}.pem").write_bytes(issue(root, root).public_bytes(Encoding.PEM))
    if name == "root":
        for model in MODELS[:5]:
            attest(model, root)
        return
    upper, lower = authority("intermediate A"), authority("intermediate B")
    chain = [issue(upper, root), issue(lower, upper)]
    (HERE / "intermediates.pem").write_bytes(b"".join(c.public_bytes(Encoding.PEM) for c in chain))
    attest("yk5.8", lower)
    attest("bio", root)


if __name__ == "__main__":
    main(sys.argv[1])
