"""Read points from a sheet of an .xlsx, .xls or .ods workbook, through pandas."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfot_lightning.errors import ProblemError, suggestion, warn
from mfot_lightning.io import cells, choosing, files, sheets
from mfot_lightning.io.request import Request, Table

#: The rows that are merged into one cell, and its first column.
Span = tuple[slice, int]
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_MERGED = re.compile(rb'mergeCell ref="(\w+:\w+)"')
#: A cell with a formula, and with no result or else 0: its place, its type and that 0.
_FORMULA = re.compile(rb'<c r="(\w+)"([^<>]*)><f[^<>]*>(?:[^<]*</f>)?(?:<v ?/>|<v>(0?)</v>)?</c>')


def _xlsx_spans(book: Any, name: str, path: Path) -> Iterator[Span]:
    """Also warns of formulas that were never calculated. openpyxl's quick mode shows neither."""
    from openpyxl.utils import range_boundaries

    with zipfile.ZipFile(path) as archive:
        asks = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")  # its 0 is a stand-in
        xml = archive.read(book[name]._worksheet_path)
    found = _FORMULA.findall(xml) if b"<f" in xml else []
    if idle := [at for at, kind, zero in found if (asks if zero else b't="str"' not in kind)]:
        warn(
            f"{path} has {len(idle):,} formulas that were never calculated, from cell "
            f"{idle[0].decode()} on. They count as empty or as 0, and empty rows are left out. "
            "Open it in a spreadsheet program, and save it."
        )
    for left, top, _, bottom in map(range_boundaries, map(bytes.decode, _MERGED.findall(xml))):
        yield slice(top - 1, bottom), left - 1


def _xls_spans(book: Any, name: str, path: Path) -> Iterator[Span]:
    for top, bottom, left, _ in book.sheet_by_name(name).merged_cells:
        yield slice(top, bottom), left


def _ods_spans(book: Any, name: str, path: Path) -> Iterator[Span]:
    from odf.table import Table as Sheet
    from odf.table import TableRow

    def count(element: Any, what: str) -> int:
        return int(element.attributes.get((element.qname[0], f"number-{what}"), 1))

    [sheet] = (each for each in book.getElementsByType(Sheet) if each.getAttribute("name") == name)
    top = 0
    for row in sheet.getElementsByType(TableRow):
        left = 0
        for cell in (each for each in row.childNodes if hasattr(each, "qname")):
            if (height := count(cell, "rows-spanned")) > 1:
                yield slice(top, top + height), left
            left += count(cell, "columns-repeated")
        top += count(row, "rows-repeated")


@dataclass(frozen=True)
class Format:
    """pandas' `engine`, the `package` that brings it, its options, and what finds merged cells."""

    engine: str
    package: str
    options: dict[str, Any]
    spans: Callable[[Any, str, Path], Iterator[Span]]


def format_of(path: Path, magic: bytes) -> Format | None:
    """That of a workbook, by its content."""
    if magic.startswith(_OLD_EXCEL):
        return Format(
            "xlrd", "xlrd", {"formatting_info": True, "logfile": io.StringIO()}, _xls_spans
        )
    found = None
    with suppress(zipfile.BadZipFile, OSError, ValueError), zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            found = Format("openpyxl", "openpyxl", {}, _xlsx_spans)
        elif "content.xml" in archive.namelist():
            found = Format("odf", "odfpy", {}, _ods_spans)
        size = sum(member.file_size for member in archive.infolist())
    if found:
        files.check_size(path, size)
    return found


def _has_numbers(head: Any) -> bool:
    return any(cells.is_number(str(cell)) for cell in head.to_numpy().flat)


def _chosen(book: Any, key: Any, source: str) -> str:
    names = book.sheet_names
    if key is None and len(names) > 1:
        heads = {name: book.parse(name, header=None, nrows=choosing.MOST_ROWS) for name in names}
        if len(names := [name for name in names if _has_numbers(heads[name])] or names[:1]) > 1:
            raise ProblemError(f"{source} has the sheets {names}. Choose one with key=.")
    if key is not None and str(key) not in names:
        raise ProblemError(
            f"{source} has no sheet {key!r}.{suggestion(key, names)} It has {names}."
        )
    return names[0] if key is None else str(key)


def _fill_down(merged: np.ndarray) -> None:
    """A merged cell (n, 1) counts for each of its rows. pandas writes some spans too long."""
    for k in range(1, merged.size):
        if merged[k, 0] != "":
            break
        merged[k] = merged[0]


def _holds_data(row: list[Any]) -> bool:
    filled = [cell for cell in row if not isinstance(cell, str) or cells.trimmed(cell)]
    return len(filled) > 1 or (bool(filled) and not sheets.COMMENT.match(str(filled[0])))


def read(path: Path, kind: Format, request: Request) -> Table:
    """A formula gives the value that it had when the workbook was saved."""
    import pandas as pd  # which is slow to load

    request.allow(source := str(path), "key", "header", "decimal")
    with (
        files.reading_with(path, kind.engine, "excel", "a workbook", kind.package),
        path.open("rb") as file,
        pd.ExcelFile(file, kind.engine, engine_kwargs=kind.options) as book,
    ):
        name = _chosen(book, request.key, source)
        values = book.parse(name, header=None, dtype=object, na_filter=False).to_numpy(copy=True)
        for rows, column in kind.spans(book.book, name, path):
            _fill_down(values[rows, column : column + 1])
    kept = np.flatnonzero([*map(_holds_data, values.tolist())])
    return sheets.read(iter([sheets.Rows(1 + kept, values[kept].tolist())]), request, source)
