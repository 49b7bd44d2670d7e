"""`solve` and `load`, and the path from a config to a run that they share with the command."""

from typing import TYPE_CHECKING

from mfot_lightning import lazy

if TYPE_CHECKING:
    from mfot_lightning.api.entry import load, solve

__all__ = ["load", "solve"]
__getattr__ = lazy.attributes(__name__, __all__, "api.entry")
