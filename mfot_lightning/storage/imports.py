"""Users' own functions and classes, named as "module.name" or "module.name@folder"."""

import importlib
import pkgutil
import sys
from contextlib import suppress
from functools import reduce
from pathlib import Path
from typing import Any

from mfot_lightning.errors import ProblemError

#: The folder of each top-level module that `load` found outside Python's search path.
_FOLDERS: dict[str, Path] = {}


def _top(name: str) -> str:
    return name.partition("@")[0].replace(":", ".").partition(".")[0]


def _holds(folder: Path, name: str) -> bool:
    top = _top(name)
    with suppress(OSError):
        return top.isidentifier() and ((folder / f"{top}.py").is_file() or (folder / top).is_dir())
    return False


def anchored(name: str, base: Path) -> str:
    """The name with its folder, if the module is in `base`."""
    return f"{name}@{base}" if "@" not in name and "." in name and _holds(base, name) else name


def name_of(code: Any) -> str | None:
    """A name that `load` turns into `code` in another process, if there is one.

    A script's own definitions have none: `__main__` is a different module next time.
    """
    module = getattr(code, "__module__", None)
    if not isinstance(module, str) or module in ("__main__", "__mp_main__"):
        return None
    for attribute in ("__qualname__", "__name__"):
        with suppress(AttributeError, KeyError, TypeError):
            inner = getattr(code, attribute)
            if reduce(getattr, inner.split("."), sys.modules[module]) is code:
                folder = _FOLDERS.get(_top(module))
                return f"{module}.{inner}" + (f"@{folder}" if folder else "")
    return None


def _import_from(folder: Path, name: str) -> Any:
    top = _top(name)
    if _FOLDERS.get(top, folder) != folder:  # another config's module of the same name
        for module in [module for module in sys.modules if _top(module) == top]:
            del sys.modules[module]
    is_new = top not in sys.modules
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    try:
        return pkgutil.resolve_name(name)
    finally:
        sys.path.remove(str(folder))
        if is_new and top in sys.modules:
            _FOLDERS[top] = folder


def load(name: str, base: Path | None) -> Any:
    """Import from the name's folder, `base`, the working directory or Python's search path."""
    name, _, given = name.partition("@")
    folders = [Path(folder).resolve() for folder in (given, base, Path.cwd()) if folder]
    folder = next((folder for folder in folders if _holds(folder, name)), None)
    try:
        return pkgutil.resolve_name(name) if folder is None else _import_from(folder, name)
    except Exception as error:
        places = ", ".join(map(str, dict.fromkeys(folders)))
        raise ProblemError(
            f"{name} cannot be imported ({type(error).__name__}: {error}). Write it as "
            f"module.name, with the module installed or in {places}."
        ) from error
