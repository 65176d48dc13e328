"""A name for Dogtag's client library, which FreeIPA imports and Debian does not package.

The lab has no Dogtag, and nothing calls the library. A call would raise.
"""

import sys
from typing import NoReturn


class Absent(Exception):
    """Stands for every class and function of the library."""

    def __init__(self, *_args: object, **_kwargs: object) -> NoReturn:
        raise RuntimeError("the lab has no Dogtag")


def __getattr__(name: str) -> object:
    if name.startswith("__"):
        raise AttributeError(name)
    return sys.modules.get(f"pki.{name}", Absent)


__path__: list[str] = []
_MODULES = "account acme authority ca cert client crypto info key kra profile subsystem system util"
for _module in _MODULES.split():
    sys.modules[f"pki.{_module}"] = sys.modules[__name__]
