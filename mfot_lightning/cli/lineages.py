"""What `mfot solve` adds for cells in an .h5ad file: their results, in a copy of that file."""

import re
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from mfot_lightning.callbacks.monitors import FIGURES
from mfot_lightning.figures import encoding
from mfot_lightning.io import annotated, ownership, results
from mfot_lightning.solution import Solution

if TYPE_CHECKING:
    from pandas import DataFrame

TRANSITIONS, EMBEDDING = "transitions.csv", "X_umap"
#: What the columns of groups are usually called, the likeliest first.
_USUAL = ("type", "annot", "state", "cluster", "leiden", "louvain")
#: With more labels than this, a column is not taken for the groups unless it is named.
_MOST = 64


def groups_in(obs: "DataFrame", options: Namespace) -> str | None:
    """The column that --groups names, or else one that is called as such columns usually are."""
    from mfot_lightning.single_cell.days import labels_of

    if options.groups is not None:
        labels_of(obs, options.groups)  # which refuses it before any training
        return options.groups
    found = (
        name
        for word in _USUAL
        for name in obs.columns.drop(options.time, errors="ignore")
        if re.search(rf"(?<!geno)(?<!pheno){word}", name, re.IGNORECASE)
        and not name.startswith("mfot_")
        and obs[name].dtype.kind != "f"
        and 1 < obs[name].nunique() <= _MOST
    )
    return next(found, None)


def write(options: Namespace, solution: Solution, folder: Path, seed: int) -> None:
    from mfot_lightning.single_cell import Cells

    source = Path(options.tables[0]).expanduser()
    copy, groups = f"{source.stem}_mfot.h5ad", options.groups
    with annotated.opened(source) as data:
        cells = Cells(solution, data, seed=seed)
        cells.annotate(groups)
        written = ownership.write(folder, copy, data.write_h5ad)
        drawn = {"flow": cells.flow(EMBEDDING, groups)} if EMBEDDING in data.obsm else {}
    print(f"Cells:    {written}")
    if groups is None:
        print("          It has no fates. Name a column of cell types with --groups.")
    else:
        table, drawn["sankey"] = cells.transitions(groups).reset_index(), cells.sankey(groups)
        fates = ownership.write(folder, TRANSITIONS, lambda file: results.write_csv(file, [table]))
        print(f"Fates:    {fates}")
    for name, figure in drawn.items():
        content = encoding.still(figure, "png", options.dpi)
        ownership.write_bytes(folder, f"{FIGURES}/{name}.png", content)
