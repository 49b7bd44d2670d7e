"""`solve` and `load`, and the path from a config to a run that they share with the command."""

from typing import TYPE_CHECKING

from mfot_lightning import lazy

if TYPE_CHECKING:
    from mfot_lightning.api.entry import load, solve
    from mfot_lightning.api.left_out import choose_noise, leave_one_out

__all__ = ["choose_noise", "leave_one_out", "load", "solve"]
__getattr__ = lazy.attributes(__name__, __all__, "api.entry", "api.left_out")
