"""`solve` and `load`, and the parts of a run that they share with the `mfot` command."""

from mfot_lightning.api.entry import load, solve

__all__ = ["load", "solve"]
