#!/usr/bin/env python3
"""Have python-fido2 judge the only FIDO2 key, and print what it found as JSON.

Under each PIN protocol it makes a credential and verifies its attestation up to ROOT. It then
verifies an assertion against MAPPING, which keyrig made. The PIN is the first line of stdin.
"""

import argparse
import base64
import json
import os
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, load_der_public_key
from fido2.attestation.base import verify_x509_chain
from fido2.attestation.packed import PackedAttestation
from fido2.cose import CoseKey
from fido2.ctap2.base import Ctap2
from fido2.ctap2.pin import ClientPin
from fido2.hid import CtapHidDevice

DOMAIN = "ipa.example.test"


def main() -> None:
    """Any failure is an exception."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("mapping")
    parser.add_argument("algorithm")
    args = parser.parse_args()
    pin = input()
    root = x509.load_pem_x509_certificate(args.root.read_bytes()).public_bytes(Encoding.DER)
    parts = args.mapping.removeprefix("passkey:").split(",")
    credential_id, der = (base64.b64decode(part, validate=True) for part in parts[:2])
    cose = CoseKey.for_name(args.algorithm).from_cryptography_key(load_der_public_key(der))

    (device,) = CtapHidDevice.list_devices()
    ctap = Ctap2(device)
    found = []
    for kind in ClientPin.PROTOCOLS:
        protocol: Any = kind()
        if protocol.VERSION not in ctap.info.pin_uv_protocols:
            continue
        client, challenge = ClientPin(ctap, protocol), os.urandom(32)
        token = client.get_pin_token(pin, ClientPin.PERMISSION.MAKE_CREDENTIAL, DOMAIN)
        made = ctap.make_credential(
            challenge,
            {"id": DOMAIN},
            {"id": b"1", "name": "alice"},
            [{"type": "public-key", "alg": -7}],
            pin_uv_param=protocol.authenticate(token, challenge),
            pin_uv_protocol=protocol.VERSION,
        )
        result = PackedAttestation().verify(made.att_stmt, made.auth_data, challenge)
        verify_x509_chain([*result.trust_path, root])

        token = client.get_pin_token(pin, ClientPin.PERMISSION.GET_ASSERTION, DOMAIN)
        signed = ctap.get_assertion(
            DOMAIN,
            challenge,
            [{"type": "public-key", "id": credential_id}],
            pin_uv_param=protocol.authenticate(token, challenge),
            pin_uv_protocol=protocol.VERSION,
        )
        signed.verify(challenge, cose)
        found.append(
            {
                "protocol": protocol.VERSION,
                "attestation": result.attestation_type.name,
                "verified": signed.auth_data.is_user_verified(),
                "counted": signed.auth_data.counter > made.auth_data.counter,
            }
        )
    print(json.dumps(found))


if __name__ == "__main__":
    main()
