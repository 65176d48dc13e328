#!/usr/bin/env python3
"""Keep asking a FIDO node for a channel while a command runs. Its exit code is ours.

Usage: ask_for_channels.py NODE COMMAND...
"""

import os
import subprocess
import sys
import time

INIT = b"\x00\xff\xff\xff\xff\x86\x00\x08a nonce!".ljust(65, b"\x00")


def main() -> int:
    node = os.open(sys.argv[1], os.O_RDWR)
    with subprocess.Popen(sys.argv[2:]) as command:
        while command.poll() is None:
            os.write(node, INIT)
            time.sleep(0.04)
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())
