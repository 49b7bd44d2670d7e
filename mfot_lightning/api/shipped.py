"""The configs that come with the package."""

from pathlib import Path

from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import checks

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
    """The file at this path, or else the shipped config of this name."""
    path, known = Path(name).expanduser(), names()
    if path.is_file() and (path.suffix or str(name) not in known):
        return path.resolve()
    short = Path(name).as_posix().removeprefix("problems/").removeprefix("methods/")
    if short in known:
        return known[short]
    raise ProblemError(
        f"There is no file or shipped config {str(name)!r}.{checks.suggestion(short, known)} "
        "`mfot configs` lists the shipped ones."
    )
