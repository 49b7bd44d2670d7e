"""Cost terms and their kernels. A class in any file here is built in, with no other step."""

import importlib
import inspect
import pkgutil
from functools import cache

from mfot_lightning import lazy
from mfot_lightning.problem.part import Part


@cache
def built_in() -> dict[str, type]:
    """Every part that a file in this folder defines under a public name, if it can be made."""
    found = {}
    for file in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{file.name}")
        for name, cls in vars(module).items():
            is_own = isinstance(cls, type) and cls.__module__ == module.__name__
            if is_own and issubclass(cls, Part) and name[0] != "_" and not inspect.isabstract(cls):
                found[name] = cls
    return found


# A release defined these here.
__getattr__ = lazy.attributes(
    __name__,
    ["Aversion", "Congestion", "CostTerm", "Entropy", "Interaction", "Kinetic", "Potential",
     "QuadraticState", "StateCost"],
    "problem.costs.terms",
)  # fmt: skip
