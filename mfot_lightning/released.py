"""Module paths that a release had, and whose contents have moved. They can still be imported."""

import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: For each such path, where its names are now.
MOVED = {
    "callbacks.annealing": "methods.direct.annealing",
    "callbacks.evaluation": "callbacks.monitors",
    "callbacks.figures": "callbacks.monitors",
    "evaluation.figures": "figures",
    "evaluation.page": "figures.page",
    "paths": "simulation.paths",
    "problem.config": "storage.config",
    "problem.distributions": "problem.laws.distributions",
    "problem.image_density": "problem.laws.image_density",
    "problem.kernels": "problem.costs.kernels",
    "problem.mask": "problem.costs.mask",
    "problem.moving": "problem.costs.moving",
    "problem.obstacles": "problem.costs.obstacles",
    "problem.points": "io.points",
    "problem.samples": "problem.laws.samples",
}


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Makes a module for an old path, with the public names of the new one."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        is_moved = package == __package__ and rest in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        home = importlib.import_module(f"{__package__}.{MOVED[module.__name__.partition('.')[2]]}")
        names = getattr(home, "__all__", None) or [name for name in vars(home) if name[0] != "_"]
        vars(module).update({name: getattr(home, name) for name in names}, __all__=names)


def install() -> None:
    sys.meta_path.append(_Finder())
