"""Makes a new test root and each model's attestation certificate, in this directory.

The root's private key is thrown away. The attestation key is public by design: the emulator
derives it from the same text. Trays that exist go on working, under the new root.
"""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

HERE = Path(__file__).parent
ROOT = x509.Name.from_rfc4514_string("CN=keyrig emulator test root,O=keyrig")
AAGUID = x509.ObjectIdentifier("1.3.6.1.4.1.45724.1.1.4")
MODELS = ["yk5", "yk5.4", "fips", "security-key", "generic"]


def draft(subject: x509.Name, key: ec.EllipticCurvePrivateKey) -> x509.CertificateBuilder:
    return x509.CertificateBuilder(
        issuer_name=ROOT,
        subject_name=subject,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=datetime(2020, 1, 1, tzinfo=UTC),
        not_valid_after=datetime(2120, 1, 1, tzinfo=UTC),
    ).add_extension(x509.BasicConstraints(ca=subject == ROOT, path_length=None), critical=True)


def main() -> None:
    root_key = ec.generate_private_key(ec.SECP256R1())
    root = draft(ROOT, root_key).sign(root_key, hashes.SHA256())
    (HERE / "root.pem").write_bytes(root.public_bytes(Encoding.PEM))

    scalar = int.from_bytes(hashlib.sha256(b"keyrig emulator attestation").digest())
    key = ec.derive_private_key(scalar, ec.SECP256R1())
    for number, model in enumerate(MODELS, start=1):
        name = f"CN=Emulated {model},OU=Authenticator Attestation,O=keyrig,C=ZZ"
        aaguid = b"keyrig emulator" + bytes([number])
        certificate = (
            draft(x509.Name.from_rfc4514_string(name), key)
            .add_extension(x509.UnrecognizedExtension(AAGUID, b"\x04\x10" + aaguid), critical=False)
            .sign(root_key, hashes.SHA256())
        )
        (HERE / f"{model}.der").write_bytes(certificate.public_bytes(Encoding.DER))


if __name__ == "__main__":
    main()
