"""Problems as plain data, for configs and checkpoints."""

from mfot_lightning.problem.building import from_plain
from mfot_lightning.problem.config import anchor_paths, read_problem, read_yaml
from mfot_lightning.problem.saving import to_plain, unsaved

__all__ = ["anchor_paths", "from_plain", "read_problem", "read_yaml", "to_plain", "unsaved"]
