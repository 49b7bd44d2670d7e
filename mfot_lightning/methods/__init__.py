"""The table of methods. To add one, give it a folder that declares `METHOD`, and a line here."""

import importlib
from typing import Any

from mfot_lightning.methods.declaration import Method

_FOLDERS = (
    "direct",
    "dgm",
    "admm",
    "bridge",
)
METHODS: dict[str, Method] = {
    method.name: method
    for method in (importlib.import_module(f"{__name__}.{name}").METHOD for name in _FOLDERS)
}
DEFAULT = METHODS["direct"]


def named(name: object) -> Method | None:
    """The method with this name, or whose module this is a config's name for."""
    package, _, last = str(name).rpartition(".")
    if package.partition(".")[0] not in ("", "mfot", "mfot_lightning"):
        return None
    return next((each for each in METHODS.values() if last in (each.name, each.class_name)), None)


def __getattr__(name: str) -> Any:
    if (method := named(name)) and name == method.class_name:
        return method.load("module")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
