#!/usr/bin/env python3
"""Time `keyrig batch run` on emulated keys: side by side, and at scale.

Jobs are made under target/, not in the temporary directory, which may be in
memory, where a sync costs nothing.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_SERIAL = 20_000_001
SWITCH_SECONDS = 3
TWO_INTERFACES = 'kerberos = "hotp"\n[hotp]\naccess_code = true\n[oath]\n'


def keyrig(folder: Path, words: str) -> bytes:
    """Run a command, which must succeed, and return its output."""
    done = subprocess.run(
        ["keyrig", *words.split()],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=False,
    )
    if done.returncode != 0:
        sys.exit(f"failed: keyrig {words}\n{done.stderr.decode()[-2000:]}")
    return done.stdout


def roll_out(keys: int, profile: str, *, slow_switch: bool) -> float:
    """The seconds that one whole run takes on a new tray."""
    with tempfile.TemporaryDirectory(dir="target") as name:
        folder = Path(name)
        (folder / "pass").write_text("benchmark\n")
        (folder / "profile.toml").write_text(profile)
        users = "".join(f"user{number}\n" for number in range(keys))
        (folder / "roster.csv").write_text(f"user\n{users}")
        create = f"emulator create tray --count {keys} --first-serial {FIRST_SERIAL}"
        keyrig(folder, f"{create} --model yk5.4")
        for serial in range(FIRST_SERIAL, FIRST_SERIAL + keys) if slow_switch else ():
            keyrig(folder, f"emulator fault tray --serial {serial} --slow-switch")

        start = time.perf_counter()
        keyrig(
            folder,
            "--emulated tray batch run roster.csv --job job"
            " --passphrase-file pass --profile profile.toml",
        )
        seconds = time.perf_counter() - start

        rows = json.loads(keyrig(folder, "batch status --job job --json"))
        if len({row["serial"] for row in rows if row["state"] == "done"}) != keys:
            sys.exit(f"not all of {keys} keys are done")
        if slow_switch and seconds < SWITCH_SECONDS:
            sys.exit("the profile did not incur the interface switch")
        return seconds


def compare(title: str, few: tuple[int, float], many: tuple[int, float], target: float) -> None:
    """Print both figures, their ratio and the target."""
    ratio = many[1] / few[1]
    print(
        f"{title}: {many[0]} keys {many[1]:.2f} s, {few[0]} {few[1]:.2f} s, "
        f"ratio {ratio:.2f}, target at most {target}: {'met' if ratio <= target else 'MISSED'}"
    )


def main() -> None:
    """Run both comparisons."""
    one, sixteen = ((keys, roll_out(keys, TWO_INTERFACES, slow_switch=True)) for keys in (1, 16))
    compare("batch, slot and OATH with the 3 s switch", one, sixteen, 1.3)
    hundreds, thousands = (
        (keys, min(roll_out(keys, "[hotp]\n", slow_switch=False) for _ in range(3)))
        for keys in (500, 5000)
    )
    compare("batch, default profile, best of 3", hundreds, thousands, 11)


if __name__ == "__main__":
    main()
