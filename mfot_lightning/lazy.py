"""Names that a package imports on first use, since PyTorch and Lightning take seconds to load."""

import importlib
import importlib.util
from collections.abc import Callable, Collection
from typing import Any


def attributes(package: str, names: Collection[str], *homes: str) -> Callable[[str], Any]:
    """A `__getattr__` that gives the package's modules, and `names` from the first of `homes`."""

    def find(name: str) -> Any:
        if name in names:
            modules = (importlib.import_module(f"mfot_lightning.{home}") for home in homes)
            return next(getattr(module, name) for module in modules if hasattr(module, name))
        if name.isidentifier() and name[0] != "_" and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
