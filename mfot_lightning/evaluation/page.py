"""A released path of `mfot_lightning.figures.page`."""

from mfot_lightning.figures.page import write_page

__all__ = ["write_page"]
