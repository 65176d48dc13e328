#!/usr/bin/env python3
"""Read and decrypt large AES PSKC files, against python-pskc.

Both readers print every secret, and what they print is compared with what was
written. It needs about 1.5 GB in the temporary directory.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

PEER = Path(__file__).parent.parent / "interop" / "pskc_read.py"


class Cost(NamedTuple):
    """What one run took."""

    seconds: float
    mebibytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.mebibytes:.0f} MiB"


def secret(number: int) -> str:
    """The secret of a token, in hex."""
    return hashlib.blake2s(b"%d" % number, digest_size=20).hexdigest()


def generate(folder: Path, count: int) -> Path:
    """Write a file of HOTP tokens, encrypted with the key in `folder`."""
    rows, pskc = folder / f"{count}.csv", folder / f"{count}.pskc"
    with rows.open("w") as out:
        for number in range(count):
            out.write(f"{10**7 + number},Example,HOTP,{secret(number)},6,{number}\n")
    protection = ["--out-key-file", str(folder / "key")]
    measure(["keyrig", "seeds", "convert", str(rows), "--out", str(pskc), *protection])
    rows.unlink()
    return pskc


def measure(command: list[str], output: str = os.devnull) -> Cost:
    """Run a command, which must succeed."""
    with open(output, "wb") as out:
        start = time.perf_counter()
        process = subprocess.Popen(command, stdout=out)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    if status != 0:
        sys.exit(f"failed: {' '.join(command)}")
    return Cost(seconds, usage.ru_maxrss / 1024)


def verify(lines: Iterable[str], count: int) -> None:
    """Stop unless the lines hold exactly the secrets that were written."""
    tokens = (json.loads(line.rstrip(",\n")) for line in lines if line[0] == "{")
    for token, number in zip(tokens, range(count), strict=True):
        if token["secret_hex"] != secret(number):
            sys.exit(f"token {number} has the wrong secret")


def read(command: list[str], folder: Path, count: int) -> Cost:
    """Run a reader once, and verify what it prints."""
    output = folder / "output"
    cost = measure(command, str(output))
    with output.open() as lines:
        verify(lines, count)
    output.unlink()
    return cost


def mean(costs: list[Cost]) -> Cost:
    """The mean time and the worst memory."""
    return Cost(fmean(c.seconds for c in costs), max(c.mebibytes for c in costs))


def main() -> None:
    """Print the figures beside their targets."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "key").write_bytes(os.urandom(16))
        key = ["--key-file", str(folder / "key")]
        show = ["keyrig", "seeds", "show", "--json", "--show-secrets", *key]
        small, large = str(generate(folder, 100_000)), str(generate(folder, 1_000_000))
        read([*show, small], folder, 100_000)
        read([*show, large], folder, 1_000_000)
        peer = read([sys.executable, str(PEER), small, *key], folder, 100_000)

        # The sizes take turns and equal time, so that other load falls on both alike.
        small_runs: list[Cost] = []
        large_runs: list[Cost] = []
        for _ in range(5):
            small_runs += [measure([*show, small]) for _ in range(10)]
            large_runs.append(measure([*show, large]))
        ours, million = mean(small_runs), mean(large_runs)

        print(f"100,000 AES tokens: keyrig {ours} (target: at most 32 MiB)")
        print(f"  python-pskc {peer}")
        print(f"  {peer.seconds / ours.seconds:.1f} times quicker (target: 30)")
        print(f"1,000,000 AES tokens: keyrig {million} (target: at most 128 MiB)")
        print(f"  {million.seconds / ours.seconds:.1f} times as long (target: 11)")
        check = measure(["keyrig", "seeds", "check", large, *key])
        print(f"  check, which also looks for duplicates: {check}")


if __name__ == "__main__":
    main()
