#!/usr/bin/env python3
"""Print what python-pskc reads from a PSKC file: a JSON object for each key."""

import argparse
import json
from pathlib import Path

from pskc import PSKC


def main() -> None:
    """Read the file. Asking for a secret checks its MAC."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--key-file", type=Path)
    parser.add_argument("--passphrase-file", type=Path)
    args = parser.parse_args()

    container = PSKC(args.file)
    if args.key_file:
        container.encryption.key = args.key_file.read_bytes()
    if args.passphrase_file:
        container.encryption.derive_key(args.passphrase_file.read_bytes())
    for key in container.keys:
        secret = key.secret
        fields = {
            "id": key.id,
            "serial": key.serial,
            "user": key.userid,
            "algorithm": key.algorithm,
            "suite": key.algorithm_suite,
            "digits": key.response_length,
            "counter": key.counter,
            "period": key.time_interval,
            "drift": key.time_drift,
            "secret_hex": secret.hex() if secret else None,
        }
        print(json.dumps(fields))


if __name__ == "__main__":
    main()
