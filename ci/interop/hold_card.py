#!/usr/bin/env python3
"""Hold the first card exclusively, as scdaemon does, while a command runs. Its exit code is ours.

With --transaction, share the card and keep a transaction open, so that others wait for it.
"""

import subprocess
import sys

from smartcard import scard  # type: ignore[import-untyped]


def main() -> int:
    """Fails unless the card could be had, and was still ours afterwards."""
    waits = sys.argv[1] == "--transaction"
    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
    _, readers = scard.SCardListReaders(context, [])
    share = scard.SCARD_SHARE_SHARED if waits else scard.SCARD_SHARE_EXCLUSIVE
    error, card, _ = scard.SCardConnect(context, readers[0], share, scard.SCARD_PROTOCOL_ANY)
    if waits:
        error = error or scard.SCardBeginTransaction(card)
    code = subprocess.call(sys.argv[1 + waits :])
    if error or scard.SCardStatus(card)[0]:
        sys.exit("the card was not held throughout")
    return code


if __name__ == "__main__":
    sys.exit(main())
