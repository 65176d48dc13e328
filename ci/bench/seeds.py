#!/usr/bin/env python3
"""Read and decrypt large AES PSKC files, against python-pskc.

Both readers print every secret, and what they print is compared with what was
written. It needs about 1.5 GB in the temporary directory.

Then `roster check` reads rosters of 100,000 rows that fill their limits in
different ways, and the worst memory is given.
"""

import hashlib
import json
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterable
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

PEER = Path(__file__).parent.parent / "interop" / "pskc_read.py"
ROSTER_ROWS = 99_999
ONES = "<c><v>1</v></c>" * 25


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


def workbook(path: Path, rows: Iterable[str], texts: Iterable[str]) -> None:
    """Write an xlsx file whose header is user, and whose other cells are given."""
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="r1" Type="{}/{}" Target="{}"/>'
    link += "</Relationships>"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:

        def write(name: str, *parts: Iterable[str]) -> None:
            with book.open(name, "w") as out:
                for part in parts:
                    out.writelines(text.encode() for text in part)

        write("_rels/.rels", [link.format(kinds, "officeDocument", "xl/workbook.xml")])
        write("xl/_rels/workbook.xml.rels", [link.format(kinds, "worksheet", "s.xml")])
        sheet = '<sheets><sheet name="S" sheetId="1" r:id="r1"/></sheets>'
        write("xl/workbook.xml", [f'<workbook xmlns:r="{kinds}">{sheet}</workbook>'])
        write("xl/sharedStrings.xml", ["<sst>"], texts, ["</sst>"])
        head = '<worksheet><sheetData><row><c t="str"><v>user</v></c></row>'
        write("xl/s.xml", [head], rows, ["</sheetData></worksheet>"])


def rosters(folder: Path) -> Iterable[tuple[str, Path]]:
    """Rosters at the limits: many cells, long cells, and many shared texts."""
    path, users = folder / "roster", range(ROSTER_ROWS)
    with path.open("w") as out:
        out.write("user" + "".join(f",note {n}" for n in range(160)) + "\n")
        out.writelines(f"u{n}{',x' * 160}\n" for n in users)
    yield "CSV, 16 million cells", path
    with path.open("w") as out:
        out.write(f"user,name,email\n{'u' * 250},{'N ' * 125},{'e' * 250}@x\n")
        out.writelines(f"u{n},{'N ' * 80},{'e' * 155}@x\n" for n in users[1:])
    yield "CSV, long cells", path

    def row(user: int, cells: str) -> str:
        return f'<row><c t="str"><v>u{user}</v></c>{cells}</row>'

    workbook(path, (row(n, "<c><v>1</v></c>" * 85) for n in users), [])
    yield "xlsx, 8 million cells", path
    shared = (
        row(n, "".join(f'<c t="s"><v>{14 * n + at}</v></c>' for at in range(14)) + ONES)
        for n in users
    )
    texts = (f"<si><t>note number {n}</t></si>" for n in range(1_490_000))
    workbook(path, shared, texts)
    yield "xlsx, 1.5 million texts", path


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

        print("A roster at its limits (target: at most 256 MiB)")
        for kind, roster in rosters(folder):
            print(f"  {kind}: {measure(['keyrig', 'roster', 'check', str(roster)])}")


if __name__ == "__main__":
    main()
