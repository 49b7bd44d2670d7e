"""A solution in the terms of a table of cells: its names, its days and its groups."""

from mfot_lightning.single_cell.cells import Cells

__all__ = ["Cells"]
