"""Sets up the realm with FreeIPA's own installer classes, as a server without a CA.

The schema, plugin settings, ACIs, managed permissions and indices are therefore upstream's.
Left out are the parts that no login needs: Dogtag, DNS, Custodia, trusts and the web UI.
"""

import logging
import shutil
import tempfile
from pathlib import Path

from ipalib import api, sysrestore
from ipaplatform.paths import paths
from ipapython.dn import DN
from ipaserver.install import dsinstance, krbinstance, ldapupdate, service, upgradeinstance

REALM = "LAB.TEST"
DOMAIN = "lab.test"
HOST = "ipa.lab.test"
PASSWORD = "lab-admin-password"
PKI = Path("/etc/keyrig/pki")
ABSENT = ("cn=Schema Compatibility,", "cn=NIS Server,")


class UpdateErrors(logging.Handler):
    """Keeps the errors that upstream's updater only logs, except those about absent plugins."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = ""
        self.errors: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message.startswith(("New entry", "Updating existing entry")):
            self.entry = message
        elif record.levelno >= logging.ERROR and not any(name in self.entry for name in ABSENT):
            self.errors.append(f"{self.entry}: {message}")


def update() -> None:
    """Applies upstream's update files."""
    errors = UpdateErrors()
    logger = logging.getLogger(ldapupdate.__name__)
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.addHandler(errors)
    with tempfile.TemporaryDirectory() as folder:
        for file in Path(ldapupdate.UPDATES_DIR).glob("*.update"):
            # This step waits two minutes for the id ranges of replicas, and finds none.
            text = file.read_text().replace("plugin: update_dna_shared_config\n", "")
            Path(folder, file.name).write_text(text)
        files = [str(file) for file in Path(folder).iterdir()]
        upgradeinstance.IPAUpgrade(REALM, files=files).create_instance()
    if errors.errors:
        raise SystemExit("\n".join(["FreeIPA's updater failed:", *errors.errors]))


def main() -> None:
    api.bootstrap(context="installer", confdir=paths.ETC_IPA, in_server=True, host=HOST)
    api.finalize()
    store = sysrestore.FileStore(paths.SYSRESTORE)
    subject = DN(("O", REALM))

    directory = dsinstance.DsInstance(fstore=store, domainlevel=1)
    directory.create_instance(
        REALM,
        HOST,
        DOMAIN,
        PASSWORD,
        (str(PKI / "server.p12"), "lab"),
        idstart=20000,
        idmax=59999,
        subject_base=subject,
        ca_subject=DN(("CN", "keyrig lab CA"), subject),
        setup_pkinit=True,
    )
    kdc = krbinstance.KrbInstance(store)
    kdc.create_instance(
        REALM,
        HOST,
        DOMAIN,
        PASSWORD,
        PASSWORD,
        setup_pkinit=True,
        pkcs12_info=(str(PKI / "kdc.p12"), "lab"),
        subject_base=subject,
    )
    for bundle in (paths.IPA_CA_CRT, paths.CA_BUNDLE_PEM, paths.KDC_CA_BUNDLE_PEM):
        shutil.copy(PKI / "ca.crt", bundle)
    directory.enable_ssl()
    kdc.enable_ssl()
    update()
    directory.change_admin_password(PASSWORD)
    service.enable_services(HOST)
    api.Command.service_add(f"HTTP/{HOST}", force=True)


if __name__ == "__main__":
    main()
