"""Read points from a sheet of an Excel workbook, by the rules of a text table."""

from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

from mfot_lightning.errors import ProblemError, suggestion
from mfot_lightning.io import cell_rows, files
from mfot_lightning.io.cell_rows import Row
from mfot_lightning.io.request import Request, Table
from mfot_lightning.io.text_tables import COMMENT

#: The part of an archive that makes it a workbook.
MARK = "xl/workbook.xml"


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs write wrong ones
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        row = ["" if value is None else str(value) for value in values]
        if any(row) and not (COMMENT.match(row[0]) and not any(row[1:])):
            yield number, row


def _sheet(book: Any, key: Any, source: str) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if key is None:
        filled = [name for name, sheet in sheets.items() if any(_rows(sheet))]
        if len(filled) > 1:
            raise ProblemError(f"{source} has the sheets {filled}. Choose one with key=.")
        key = (filled or [*sheets])[0]
    if str(key) not in sheets:
        raise ProblemError(
            f"{source} has no sheet {key!r}.{suggestion(key, sheets)} It has {[*sheets]}."
        )
    return sheets[str(key)]


def read(path: Path, request: Request) -> Table:
    """A formula gives the value that it had when the workbook was saved."""
    request.allow(source := str(path), "key", "header")
    with (
        files.reading_with(path, "openpyxl", "excel", "an Excel workbook") as openpyxl,
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        rows = _rows(_sheet(book, request.key, source))
        first = list(islice(rows, cell_rows.FIRST_ROWS))
        shape = cell_rows.find_layout(first, request.header, [], source)
        return cell_rows.read(chain(first, rows), shape, request, source)
