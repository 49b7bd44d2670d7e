"""Read points from a Parquet file, or from a folder of them. Only the columns in use are read."""

from pathlib import Path

from mfot_lightning import checks
from mfot_lightning.io import choosing, files, frames
from mfot_lightning.io.gathering import gather
from mfot_lightning.io.request import Request, Table


def read(path: Path, request: Request) -> Table:
    """A folder such as day=2/ gives its files that column."""
    request.allow(source := str(path))
    with files.reading_with(path, "pyarrow.dataset", "parquet", "Parquet") as library:
        data = library.dataset(path, format="parquet", partitioning="hive")
        checks.size(rows := data.count_rows(), 1, source)
        stored = (data.schema.pandas_metadata or {}).get("index_columns", ())
        index = [name for name in stored if isinstance(name, str)]
        fields = [name for name in data.schema.names if name not in index]
        if request.columns is None and not request.names and not request.where:
            checks.size(rows, min(len(fields), checks.MAX_DIM), source)
        head = data.head(choosing.rows_to_look_at(len(fields))).to_pandas()
        head = frames.with_levels(head, request)
        choice = choosing.choose(frames.heading_of(head, source, is_file=True), request)
        asked = {*choice.coordinates, choice.weights, choice.time, *choice.where}
        asked |= {*choice.labels} if request.labels else set()
        wanted = [i for i in range(head.shape[1]) if i in asked]
        checks.size(rows, min(len(wanted), checks.MAX_DIM), source)
        own = [fields[i] for i in wanted if i < len(fields)]
        frame = frames.with_levels(data.to_table(own + index).to_pandas(), request)
    return gather(choice, [frame.set_axis(wanted, axis=1)], request)
