"""Makes the chains that the attestation tests walk, in this directory.

They have the shapes that makers use: an RSA root, and a P-384 authority under it.
"""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import Encoding

Key = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
AAGUID = x509.ObjectIdentifier("1.3.6.1.4.1.45724.1.1.4")


def issue(file: str, subject: tuple[str, Key], issuer: tuple[str, Key], ca: bool, end: int) -> None:
    certificate = (
        x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string(f"CN={issuer[0]}"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={subject[0]}"),
            public_key=subject[1].public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=datetime(2020, 1, 1, tzinfo=UTC),
            not_valid_after=datetime(end, 1, 1, tzinfo=UTC),
        )
        .add_extension(x509.BasicConstraints(ca=ca, path_length=None), critical=True)
        .add_extension(x509.UnrecognizedExtension(AAGUID, b"\x04\x10" + b"\7" * 16), critical=False)
        .sign(issuer[1], hashes.SHA384() if issuer[0] == "middle" else hashes.SHA256())
    )
    (Path(__file__).parent / f"{file}.der").write_bytes(certificate.public_bytes(Encoding.DER))


def main() -> None:
    root = ("root", rsa.generate_private_key(65537, 2048))
    impostor = ("root", rsa.generate_private_key(65537, 2048))
    middle = ("middle", ec.generate_private_key(ec.SECP384R1()))
    scalar = int.from_bytes(hashlib.sha256(b"leaf").digest())
    leaf = ("leaf", ec.derive_private_key(scalar, ec.SECP256R1()))
    issue("root", root, root, ca=True, end=2120)
    issue("impostor", impostor, impostor, ca=True, end=2120)
    issue("middle", middle, root, ca=True, end=2120)
    issue("middle-no-authority", middle, root, ca=False, end=2120)
    issue("leaf", leaf, middle, ca=False, end=2120)
    issue("leaf-expired", leaf, middle, ca=False, end=2021)


if __name__ == "__main__":
    main()
