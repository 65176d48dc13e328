#!/usr/bin/env python3
"""Program a slot as a whole process, against `ykman otp hotp` on the same emulated hidraw key.

keyrig also encrypts its PSKC file with a key file and syncs it. The two take turns, and the key
must type the right code after every write.
"""

import os
import subprocess
import sys
import tempfile
import time
from base64 import b32encode
from pathlib import Path
from statistics import median

ROUNDS = 15
TARGET = 10
SERIAL = "20000001"


def output(*command: str) -> str:
    """Run a command, which must succeed."""
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def timed(command: list[str], secret: bytes) -> float:
    """The milliseconds that a command takes to put `secret` in slot 2."""
    start = time.perf_counter()
    output(*command)
    elapsed = time.perf_counter() - start
    typed = output("keyrig", "emulator", "touch", "tray", "--serial", SERIAL, "--slot", "2")
    if typed != output("oathtool", secret.hex()):
        sys.exit(f"{command[0]} did not program the slot")
    return elapsed * 1000


def race() -> None:
    """Time both programs. This runs where the emulated key is the only one."""
    Path("key").write_bytes(os.urandom(32))
    ours, theirs = [], []
    for number in range(ROUNDS):
        secret = os.urandom(20)
        Path("secret").write_text(secret.hex())
        words = f"keyrig hotp program --serial {SERIAL} --slot 2 --overwrite --secret-file secret"
        files = ["--key-file", "key", "--out", f"{number}.pskc"]
        ours.append(timed(words.split() + files, secret))
        secret = os.urandom(20)
        words = f"ykman otp hotp --force 2 {b32encode(secret).decode()}"
        theirs.append(timed(words.split(), secret))
    ratio = median(theirs) / median(ours)
    print(
        f"program a slot: keyrig {median(ours):.1f} ms, ykman {median(theirs):.0f} ms, "
        f"{ratio:.1f} times quicker (target {TARGET}; medians of {ROUNDS})"
    )


def main() -> None:
    """Make a tray on the repository's disk, where a sync is real, and race inside it."""
    with tempfile.TemporaryDirectory(dir="target") as name:
        folder = Path(name).absolute()
        # ykman calls pkill when a card is busy.
        (folder / "pkill").symlink_to("/bin/false")
        paths = [folder, *(Path(path).absolute() for path in os.get_exec_path())]
        environment = os.environ | {"PATH": os.pathsep.join(map(str, paths))}
        output("keyrig", "emulator", "create", str(folder / "tray"), "--count", "1")
        inner = [sys.executable, str(Path(__file__).absolute()), "race"]
        command = ["keyrig", "emulator", "run", "tray", "--", *inner]
        done = subprocess.run(
            command,
            cwd=folder,
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
            check=False,
        )
        if done.returncode != 0:
            sys.exit(done.stderr)


if __name__ == "__main__":
    if sys.argv[1:] == ["race"]:
        race()
    else:
        main()
