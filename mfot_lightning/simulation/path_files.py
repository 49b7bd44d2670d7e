"""Write paths as CSV or .npz, one batch at a time, so that any number fit in memory."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.lib import format as npy

from mfot_lightning.errors import ProblemError
from mfot_lightning.io import results
from mfot_lightning.problem import Problem
from mfot_lightning.simulation.paths import Paths, tensors

if TYPE_CHECKING:
    from pandas import DataFrame

#: The most cells of a CSV file that are made at once.
_CELLS = 2**20


@dataclass(frozen=True)
class PathWriter:
    """The `batches` of so many `agents` in all. With `ends`, only the last time is written."""

    batches: Iterator[Paths]
    agents: int
    columns: tuple[str, ...] | None
    labels: "DataFrame | None"
    ends: bool

    def require_room(self, output: Path, problem: Problem, steps: int) -> None:
        """Refuse a file that the disk cannot hold, at 8 bytes a number."""
        size = (
            8 * self.agents * (problem.dim + problem.control_dim) * (1 if self.ends else steps + 1)
        )
        if size > (free := shutil.disk_usage(output.parent).free):
            raise ProblemError(
                f"{output} would take about {size / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB are "
                "free. Use fewer agents or steps, or write only the ends."
            )

    def _frames(self) -> Iterator["DataFrame"]:
        labels, done = results.with_index(self.labels), 0
        for batch in self.batches:
            size = max(1, _CELLS // batch.positions[:, 0].numel())
            for first in range(0, batch.positions.shape[1], size):
                some = slice(first, first + size)
                x, v = batch.positions[:, some], batch.controls[:, some]
                own = None if labels is None else labels.iloc[done : done + x.shape[1]]
                own = None if own is None else own.reset_index(drop=True)
                exits, masses = (
                    z if z is None else z[:, some] for z in (batch.exits, batch.masses)
                )
                part = Paths(batch.times, x, v, self.columns, own, exits, masses=masses)
                frame = part.to_frame(self.ends)
                if not self.ends:
                    frame["agent"] += done
                done += x.shape[1]
                yield frame

    def write_csv(self, file: IO[bytes]) -> None:
        results.write_csv(file, self._frames())

    def _small_arrays(self, last: Paths, kept: slice) -> dict[str, Any]:
        names = results.names_or_numbers(self.columns, last.positions.shape[-1])
        arrays = {"times": last.times[kept].numpy(), "columns": np.array(names)}
        if (labels := results.with_index(self.labels)) is not None and labels.shape[1]:
            arrays["label_columns"] = np.array(list(map(str, labels.columns)))
            arrays["labels"] = labels.astype(object).where(labels.notna(), "").to_numpy(str)
        return arrays

    def write_npz(self, file: IO[bytes], scratch: Path) -> None:
        """The arrays run by time and the batches by agent, so they meet in files in `scratch`."""
        kept, done = slice(-1 if self.ends else None, None), 0
        with ExitStack() as stack:
            held: dict[str, IO[bytes]] = {}
            for batch in self.batches:
                held = held or {
                    name: stack.enter_context(tempfile.TemporaryFile(dir=scratch))
                    for name in tensors(batch)
                    if name != "times"
                }
                for name, part in held.items():
                    for k, rows in enumerate(getattr(batch, name)[kept].double().numpy()):
                        part.seek((k * self.agents + done) * rows[0].nbytes)
                        part.write(rows.tobytes())
                done += batch.positions.shape[1]
            archive = stack.enter_context(zipfile.ZipFile(file, "w"))
            for name, part in held.items():
                count, _, *width = getattr(batch, name)[kept].shape
                header = npy.header_data_from_array_1_0(np.empty(0))
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member, part:
                    npy.write_array_header_1_0(member, header | {"shape": (count, done, *width)})
                    part.seek(0)
                    shutil.copyfileobj(part, member)
            for name, array in self._small_arrays(batch, kept).items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    npy.write_array(member, array, allow_pickle=False)
