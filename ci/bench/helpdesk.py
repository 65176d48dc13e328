#!/usr/bin/env python3
"""List the keys and the users of a large realm, against ldapsearch reading the same entries.

Each user has two keys that were handed over, and a guard. The entries are copies of those that
keyrig wrote for the first user. Both programs log in as admin over TLS. ldapsearch makes the two
long searches that the server logged for keyrig, with the same attributes, and prints into nothing.
They take three turns each, and the medians are compared.

The searches of `why` are counted in the server's log, with one user and with all of them.
An argument gives another number of users than 10,000.
"""

import csv
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from handover import ADMIN, LAB, SUFFIX, add_index, add_users, in_lab, run, timed

LOG = "/var/log/dirsrv/slapd-LAB-TEST/access"
SEARCH = re.compile(r' SRCH base="([^"]*)" scope=(\d) filter="(.*)" attrs="([^"]*)"')
FIRST_SERIAL = 10**7


def unique_id(number: int) -> str:
    """A user's unique id."""
    return f"{number:08}-0000-4000-8000-000000000000"


def first_user(folder: Path) -> str:
    """Hand two keys to one user, and return the entries that this leaves."""
    add_users(range(1), unique_id)
    serials = [FIRST_SERIAL, 2 * FIRST_SERIAL]
    rows = (f"{serial},{os.urandom(20).hex()},hotp,u0,Yubico,YubiKey 5\n" for serial in serials)
    (folder / "tokens.csv").write_text("serial,secret,type,user,vendor,model\n" + "".join(rows))
    run("keyrig", "ipa", "import", str(folder / "tokens.csv"))
    for serial in serials:
        run("keyrig", "ipa", "activate", "u0", "--key", str(serial))
    return in_lab(
        "ldapsearch", "-QLLL", "-o", "ldif-wrap=no", "-s", "one", "-b", f"cn=otp,{SUFFIX}"
    )


def copy_for_others(entries: str, count: int) -> None:
    """Give each further user the same entries."""

    def copy(number: int) -> str:
        text = re.sub(r"\bu0\b", f"u{number}", entries.replace(unique_id(0), unique_id(number)))
        text = re.sub(r"\b[12]0000000\b", lambda serial: str(int(serial[0]) + number), text)
        return re.sub(r"guard-\w+", f"guard-{number:012x}", text)

    add_users(range(1, count), unique_id, "ipaUserAuthType: otp\n")
    in_lab("ldapadd", "-Q", stdin="".join(map(copy, range(1, count))))


def searches(*arguments: str) -> list[tuple[str, ...]]:
    """The base, scope, filter and attributes of each search that a command makes."""
    start = int(in_lab("stat", "--format=%s", LOG))
    run("keyrig", "ipa", *arguments)
    return SEARCH.findall(in_lab("tail", f"--bytes=+{start + 1}", LOG))


def keyrig(output: Path, *arguments: str) -> tuple[float, float]:
    """The seconds and the MiB that a command takes."""
    usage = output.with_suffix(".kib")
    # A direct child's peak would be at least this script's.
    command = ["time", "--format=%M", f"--output={usage}", "keyrig", "ipa", *arguments]
    with output.open("wb") as out:
        start = time.perf_counter()
        subprocess.run(command, stdout=out, check=True)
        seconds = time.perf_counter() - start
    return seconds, int(usage.read_text()) / 1024


def ldapsearch(made: list[tuple[str, ...]]) -> float:
    """The seconds that reading all users and all tokens takes, less those of reaching the lab."""
    login = ["-x", "-H", "ldaps://ipa.lab.test", "-D", ADMIN, "-w", "lab-admin-password"]
    quiet = ["sh", "-c", 'exec "$@" > /dev/null', "sh", "ldapsearch", "-LLL", *login]
    seconds = 0.0
    for base in (f"cn=users,cn=accounts,{SUFFIX}", f"cn=otp,{SUFFIX}"):
        _, _, terms, names = next(found for found in made if found[:2] == (base, "1"))
        search = [*quiet, "-E", "pr=500/noprompt", "-s", "one", "-b", base, terms, *names.split()]
        start = time.perf_counter()
        in_lab(*search)
        seconds += time.perf_counter() - start - timed(lambda: in_lab("true"))[0]
    return seconds


def compare(output: Path, arguments: list[str], field: str, rows: int) -> None:
    """Print the figures of a command, which must give so many rows with a value in `field`."""
    made = searches(*arguments)
    turns = [(*keyrig(output, *arguments, "--csv"), ldapsearch(made)) for _ in range(3)]
    with output.open() as printed:
        if sum(bool(row[field]) for row in csv.DictReader(printed)) != rows:
            raise SystemExit(f"keyrig ipa {arguments[0]} did not list {rows} rows")
    own, memory, peer = (median(column) for column in zip(*turns, strict=True))
    memory = max(memory, *(keyrig(output, *arguments, *form)[1] for form in ([], ["--json"])))
    print(
        f"  {' '.join(arguments):<15} {own:5.2f} s; ldapsearch {peer:5.2f} s; "
        f"ratio {own / peer:.2f}, target at most 3; {memory:.0f} MiB, target at most 128"
    )


def measure(folder: Path, count: int) -> None:
    """Print the figures beside their targets."""
    os.environ.update(json.loads(run("keyrig-lab", "env", "--name", LAB, "--json")))
    add_index()
    entries = first_user(folder)
    few = len(searches("why", "u0"))
    copy_for_others(entries, count)
    many = len(searches("why", "u0"))
    if few == 0:
        raise SystemExit(f"{LOG} shows no search")
    print(f"{count} users with two keys each")
    print(f"  {'why':<15} {many} searches, and {few} with one user; target the same")
    compare(folder / "rows", ["keys"], "user", 2 * count)
    compare(folder / "rows", ["report", "--users"], "active_keys", count)


def main() -> None:
    """Measure in a lab of its own."""
    run("keyrig-lab", "up", "--name", LAB)
    try:
        with tempfile.TemporaryDirectory() as folder:
            measure(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 10_000)
    finally:
        run("keyrig-lab", "down", "--name", LAB)


if __name__ == "__main__":
    main()
