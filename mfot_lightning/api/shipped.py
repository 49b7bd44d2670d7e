"""The configs that come with the package: files, and one for each method in the table."""

from pathlib import Path
from typing import Any

import mfot_lightning
from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io.configs import read_yaml
from mfot_lightning.methods import TRAINED, Trained

_PACKAGE = Path(__file__).resolve().parents[1]
#: Inside the package in a wheel, and beside it in a checkout.
ROOT = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
GROUPS = ("problems", "methods", "paper")


def names(*groups: str) -> dict[str, Path]:
    """The files of these groups, or of all, by the name that `--config` takes."""
    return {
        f"paper/{path.stem}" if group == "paper" else path.stem: path
        for group in groups or GROUPS
        for path in sorted((ROOT / group).glob("*.yaml"))
    }


def find(name: str | Path) -> Path:
    """The file at this path, or else the shipped file of this name."""
    path, known = Path(name).expanduser(), names()
    if path.is_file() and (path.suffix or str(name) not in known):
        return path.resolve()
    short = Path(name).as_posix().removeprefix("problems/").removeprefix("methods/")
    if short in known:
        return known[short]
    raise ProblemError(
        f"There is no file or shipped config {str(name)!r}.{suggestion(short, [*known, *TRAINED])} "
        "`mfot configs` lists the shipped ones."
    )


def method_called(name: str | Path) -> Trained | None:
    """The method that NAME or methods/NAME.yaml stands for, unless the second is a real file."""
    path = Path(name).expanduser()
    is_path = path.parent.name == "methods" and not path.is_file()
    return TRAINED.get(path.stem if is_path else str(name))


def class_path(name: str) -> str:
    """How a config names "module:Class"."""
    module, _, cls = name.partition(":")
    return f"{'mfot_lightning' if cls in mfot_lightning.__all__ else module}.{cls}"


def defaults(method: Trained) -> dict[str, Any]:
    """A method's whole config. The defaults of its options are the constructors' own."""
    return {
        "model": {"class_path": class_path(method.module), "init_args": {}},
        "data": {"class_path": class_path(method.data), "init_args": {}},
        "trainer": {"callbacks": [{"class_path": class_path(each)} for each in method.callbacks]},
    }


def read(name: str | Path) -> tuple[dict[str, Any], Path]:
    """What a config holds, and its path. A method's name sets the model and leaves the rest."""
    if method := method_called(name):
        return {"model": defaults(method)["model"]}, Path(method.name)
    return read_yaml(path := find(name)), path
