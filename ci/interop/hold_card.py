#!/usr/bin/env python3
"""Hold every card exclusively, as scdaemon does, while a command runs. Its exit code is ours."""

import subprocess
import sys

from smartcard import scard  # type: ignore[import-untyped]


def main() -> int:
    """Fails unless each card could be had, and was still ours afterwards."""
    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
    _, readers = scard.SCardListReaders(context, [])
    share, protocol = scard.SCARD_SHARE_EXCLUSIVE, scard.SCARD_PROTOCOL_ANY
    cards = [scard.SCardConnect(context, reader, share, protocol) for reader in readers]
    code = subprocess.call(sys.argv[1:])
    if not cards or any(error or scard.SCardStatus(card)[0] for error, card, _ in cards):
        sys.exit("a card was not held throughout")
    return code


if __name__ == "__main__":
    sys.exit(main())
