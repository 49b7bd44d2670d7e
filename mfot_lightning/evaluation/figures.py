"""A released path of `mfot_lightning.figures`."""

from mfot_lightning.figures import *
from mfot_lightning.figures import __all__ as __all__
