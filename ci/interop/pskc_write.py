#!/usr/bin/env python3
"""Have python-pskc write a file for each cipher and each MAC that it knows.

Each NAME.xml holds one HOTP token with the secret of RFC 4226 and an encrypted
counter of 70000. NAME.key holds its key, or NAME.pass its passphrase.
"""

from pathlib import Path

from pskc import PSKC

WIDE = [f"{name}{bits}" for name in ("aes", "camellia") for bits in (128, 192, 256)]
MACS = ["md5", "sha1", "sha224", "sha256", "sha384", "sha512", "ripemd160"]
MORE = "http://www.w3.org/2001/04/xmldsig-more#"


def write(name: str, cipher: str, mac: str, *, passphrase: bool = False) -> None:
    """Write one file to the current directory."""
    container = PSKC()
    secret = b"12345678901234567890"
    fields = ["secret", "counter"]
    if cipher == "kw-tripledes":
        # This wrap has no padding, so it takes only whole blocks.
        secret, fields = secret + b"1234", ["secret"]
    container.add_key(
        id="T1",
        algorithm="urn:ietf:params:xml:ns:keyprov:pskc:hotp",
        secret=secret,
        counter=70000,
    )
    container.mac.algorithm = f"{MORE}hmac-{mac}"
    if passphrase:
        container.encryption.setup_pbkdf2(
            "sésame",
            algorithm=cipher,
            fields=fields,
            iterations=100,
            prf=f"{MORE}hmac-{mac}",
        )
        Path(f"{name}.pass").write_bytes("sésame\n".encode())
    else:
        container.encryption.setup_preshared_key(algorithm=cipher, fields=fields)
        Path(f"{name}.key").write_bytes(container.encryption.key or b"")
    container.write(f"{name}.xml")


def main() -> None:
    """Write them all."""
    for cipher in [*WIDE, "tripledes"]:
        write(f"{cipher}-cbc", f"{cipher}-cbc", "sha1")
        write(f"kw-{cipher}", f"kw-{cipher}", "sha1")
    for mac in MACS:
        write(f"hmac-{mac}", "aes128-cbc", mac)
        write(f"pbkdf2-{mac}", "aes256-cbc", mac, passphrase=True)


if __name__ == "__main__":
    main()
