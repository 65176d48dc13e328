#!/usr/bin/env python3
"""Hand over, take back and revoke many keys, against ldapmodify making the same writes.

Both programs log in as admin over TLS and meet the same entries. keyrig goes first. ldapmodify is
then given the values that keyrig wrote, ready made, and neither reads nor checks anything. The
users have copies of admin's stored password and Kerberos keys. Each size has a lab of its own.
A run of 1,000 users is short enough to be swayed by the machine, so growth is from the median of 3.
"""

import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable
from itertools import chain, starmap
from pathlib import Path
from statistics import median

LAB = f"bench-handover-{os.getpid()}"
SUFFIX = "dc=lab,dc=test"
ADMIN = f"uid=admin,cn=users,cn=accounts,{SUFFIX}"
CLASSES = (
    "person inetorgperson inetuser posixaccount krbprincipalaux ipaobject ipauserauthtypeclass"
)
TYPES = ["password", "radius", "pkinit", "hardened", "idp", "passkey", "disabled", "otp"]
INDEX = """dn: cn=ipatokenOwner,cn=index,cn=userRoot,cn=ldbm database,cn=plugins,cn=config
changetype: add
objectClass: nsIndex
nsSystemIndex: false
nsIndexType: eq

dn: cn=owners,cn=index,cn=tasks,cn=config
changetype: add
objectClass: extensibleObject
nsInstance: userRoot
nsIndexAttribute: ipatokenOwner
"""

Figures = dict[str, tuple[float, float]]
Entry = dict[str, list[str]]
# Seconds, and the number of writes made in them.
Work = tuple[float, int]


def run(*command: str, stdin: str = "") -> str:
    """Run a command, which must succeed, and return what it printed."""
    done = subprocess.run(command, input=stdin, text=True, capture_output=True, check=False)
    if done.returncode != 0:
        raise SystemExit(f"failed: {' '.join(command[:8])}\n{done.stderr[-2000:]}")
    return done.stdout


def in_lab(*command: str, stdin: str = "") -> str:
    """Run a command in the lab."""
    return run("keyrig-lab", "exec", "--name", LAB, "--", *command, stdin=stdin)


def timed(work: Callable[[], str]) -> tuple[float, str]:
    """The seconds that some work takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def user(number: int) -> str:
    """A user's DN."""
    return f"uid=u{number},cn=users,cn=accounts,{SUFFIX}"


def token(number: int) -> str:
    """The DN of a user's token."""
    return f"ipatokenuniqueid={10**7 + number},cn=otp,{SUFFIX}"


def tokens(prefix: str) -> dict[str, Entry]:
    """The token entries whose ids start with `prefix`. Each value is a line of LDIF."""
    search = ["ldapsearch", "-QLLL", "-o", "ldif-wrap=no", "-b", f"cn=otp,{SUFFIX}"]
    found: dict[str, Entry] = {}
    for text in in_lab(*search, f"(ipatokenUniqueID={prefix}*)").strip().split("\n\n"):
        dn, *lines = text.split("\n")
        entry = found.setdefault(dn.removeprefix("dn: ").lower(), {})
        for line in lines:
            entry.setdefault(line.partition(":")[0], []).append(f"{line}\n")
    return found


def modify(dn: str, *changes: tuple[str, str, list[str]]) -> str:
    """A write of changes, each with its verb, its attribute and its lines."""
    parts = (f"{verb}: {name}\n{''.join(lines)}-\n" for verb, name, lines in changes)
    return f"dn: {dn}\nchangetype: modify\n{''.join(parts)}"


def turn(dn: str, old: Entry, new: Entry) -> str:
    """The write that turns one state of a token into another, if its mark is still the old one."""
    changed = (n for n in old | new if n != "description" and old.get(n) != new.get(n))
    marks = (
        ("delete", "description", old["description"]),
        ("add", "description", new["description"]),
    )
    return modify(dn, *(("replace", name, new.get(name, [])) for name in changed), *marks)


def set_types(number: int, old: list[str], new: list[str]) -> str:
    """The write that sets a user's auth types, if they are still the old ones."""
    absent = [name for name in TYPES if name not in old]
    steps = [("delete", old)] if old else []
    steps += [("add", absent), ("replace", new)]
    name = "ipaUserAuthType"
    return modify(user(number), *((v, name, [f"{name}: {t}\n" for t in of]) for v, of in steps))


def add(dn: str, entry: Entry) -> str:
    """The write that adds an entry."""
    lines = (line for lines in entry.values() for line in lines)
    return f"dn: {dn}\nchangetype: add\n{''.join(lines)}"


def delete(dn: str) -> str:
    """The write that deletes an entry."""
    return f"dn: {dn}\nchangetype: delete\n"


def ldapmodify(writes: Iterable[str]) -> Work:
    """The seconds that ldapmodify takes, less those of reaching it, and the number of writes."""
    writes = list(writes)
    in_lab("dd", "of=/tmp/writes", stdin="\n".join(writes))
    login = ["-x", "-H", "ldaps://ipa.lab.test", "-D", ADMIN, "-w", "lab-admin-password"]
    seconds = timed(lambda: in_lab("ldapmodify", *login, "-f", "/tmp/writes"))[0]
    return seconds - timed(lambda: in_lab("true"))[0], len(writes)


def keyrig(*arguments: str) -> Work:
    """The seconds that a command takes, and the number of its writes."""
    seconds, said = timed(lambda: run("keyrig", "ipa", *arguments, "--json"))
    result = json.loads(said)
    return seconds, len(result["changes"]) if "changes" in result else result["added"]


def beside(own: Work, writes: Iterable[str]) -> tuple[float, float]:
    """Our seconds, and the peer's for `writes`, which must be as many as ours."""
    peer = ldapmodify(writes)
    if own[1] != peer[1]:
        raise SystemExit(f"keyrig made {own[1]} writes, and ldapmodify {peer[1]}")
    return own[0], peer[0]


def add_index() -> None:
    """Index the owner, and wait, as the directory takes no writes meanwhile."""
    in_lab("ldapmodify", "-Q", stdin=INDEX)
    task = ["-b", "cn=owners,cn=index,cn=tasks,cn=config", "nsTaskExitCode"]
    for _ in range(60):
        if "nstaskexitcode: 0" in in_lab("ldapsearch", "-Q", *task).lower():
            return
        time.sleep(1)
    raise SystemExit("the index was not built in a minute")


def add_users(numbers: range, unique_id: Callable[[int], str], more: str = "") -> None:
    """Add users, each with the lines `more`."""
    classes = "".join(f"objectClass: {name}\n" for name in CLASSES.split())
    entries = (
        f"dn: {user(n)}\n{classes}cn: u{n}\nsn: u{n}\nhomeDirectory: /\nuidNumber: {10**6 + n}\n"
        f"gidNumber: {10**6 + n}\nkrbPrincipalName: u{n}@LAB.TEST\nipaUniqueID: {unique_id(n)}\n"
        f"description: __no_upg__\n{more}"
        for n in numbers
    )
    in_lab("ldapadd", "-Q", stdin="\n".join(entries))


def populate(folder: Path, count: int) -> None:
    """Add users, and an inactive token for each."""
    search = ["ldapsearch", "-QLLL", "-o", "ldif-wrap=no", "-b", ADMIN]
    _, *secrets = in_lab(*search, "userPassword", "krbPrincipalKey").strip().split("\n")
    add_users(range(count), lambda _: "autogenerate", "".join(f"{line}\n" for line in secrets))
    rows = (f"{10**7 + n},{os.urandom(20).hex()},hotp,u{n}\n" for n in range(count))
    (folder / "tokens.csv").write_text("serial,secret,type,user\n" + "".join(rows))
    run("keyrig", "ipa", "import", str(folder / "tokens.csv"), "--inactive")


def passkey_job(folder: Path, count: int) -> list[str]:
    """Enroll a passkey for each user, and return the arguments that import them."""
    (folder / "roster.csv").write_text("user\n" + "".join(f"u{n}\n" for n in range(count)))
    (folder / "profile.toml").write_text('[passkey]\ndomain = "lab.test"\n')
    (folder / "passphrase").write_text(os.urandom(12).hex())
    tray, job = str(folder / "tray"), str(folder / "job")
    passphrase = ["--passphrase-file", str(folder / "passphrase")]
    run("keyrig", "emulator", "create", tray, "--count", str(count))
    batch = ["batch", "run", str(folder / "roster.csv"), "--profile", str(folder / "profile.toml")]
    run("keyrig", "--emulated", tray, *batch, "--job", job, *passphrase)
    return ["import", job, *passphrase]


def measure(folder: Path, count: int, indexed: bool) -> Figures:
    """Our seconds and the peer's, for each command."""
    registration = passkey_job(folder, count)
    os.environ.update(json.loads(run("keyrig-lab", "env", "--name", LAB, "--json")))
    if indexed:
        add_index()
    populate(folder, count)
    numbers, figures = range(count), {}

    handover = keyrig("activate", "--all")
    active, guards = tokens("1"), tokens("guard-")
    undoing = keyrig("activate", "--undo", *(f"u{n}" for n in numbers))
    parked = tokens("1")
    guard_of = {entry["ipatokenOwner"][0].split()[1]: dn for dn, entry in guards.items()}

    def hand_over(n: int) -> list[str]:
        dn, guard = token(n), guard_of[user(n)]
        mark = [line.replace('"activated"', '"activating"') for line in active[dn]["description"]]
        begun = active[dn] | {"description": mark}
        first, last = turn(dn, parked[dn], begun), turn(dn, begun, active[dn])
        return [first, set_types(n, [], ["otp"]), add(guard, guards[guard]), last]

    def take_back(n: int) -> list[str]:
        dn, guard = token(n), guard_of[user(n)]
        return [delete(guard), set_types(n, ["otp"], []), turn(dn, active[dn], parked[dn])]

    figures["activate --all"] = beside(handover, chain.from_iterable(map(hand_over, numbers)))
    figures["activate --undo"] = beside(undoing, chain.from_iterable(map(take_back, numbers)))

    lock = ("replace", "nsAccountLock", ["nsAccountLock: TRUE\n"])
    ldapmodify(modify(user(n), lock) for n in numbers)
    revocation = keyrig("offboard", "--disabled", "--yes")
    revoked = tokens("1")
    ldapmodify(turn(dn, revoked[dn], parked[dn]) for dn in parked)
    figures["offboard --disabled"] = beside(
        revocation, (turn(dn, parked[dn], revoked[dn]) for dn in parked)
    )

    registering = keyrig(*registration)
    records = tokens("passkey-")
    ldapmodify(map(delete, records))
    figures["import of passkeys"] = beside(registering, starmap(add, records.items()))
    return figures


def in_new_lab(count: int, indexed: bool) -> Figures:
    """Measure in a lab of its own, and print the figures."""
    run("keyrig-lab", "up", "--name", LAB)
    try:
        with tempfile.TemporaryDirectory() as folder:
            figures = measure(Path(folder), count, indexed)
    finally:
        run("keyrig-lab", "down", "--name", LAB)
    print(f"{count} users, {'with' if indexed else 'without'} an index on the owner")
    for name, (own, peer) in figures.items():
        ratio = f"ratio {own / peer:.2f}, target at most 2"
        print(f"  {name:<20} {own:6.2f} s; ldapmodify {peer:6.2f} s; {ratio}", flush=True)
    return figures


def main() -> None:
    """Print the figures beside their targets."""
    in_new_lab(500, indexed=False)
    first, many, *later = (in_new_lab(count, indexed=True) for count in (1000, 10000, 1000, 1000))
    print("10000 users against the median for 1000")
    for name, (own, peer) in many.items():
        few = [figures[name] for figures in (first, *later)]
        ours, theirs = own / median(f[0] for f in few), peer / median(f[1] for f in few)
        print(f"  {name:<20} {ours:.1f} times as long, target at most 11; ldapmodify {theirs:.1f}")


if __name__ == "__main__":
    main()
