"""One table gives the same points, names, weights, warnings and errors in every format."""

import bz2
import gzip
import lzma
import re
import sys
import warnings
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import mfot_lightning as mfot
from mfot_lightning import ProblemError, Samples
from mfot_lightning.io import files

X, Y = [0.25, -1.5, 2.125, 3.75, 0.1, 7.3], [1250.5, -0.4, 10.1, 1.1, 2.5, -3.25]
BOTH, DAYS = [list(row) for row in zip(X, Y, strict=True)], [0, 2, 2, 5, 0, 2]


def written(name, method, **options):
    def write(frame):
        getattr(frame, method)(name, index=False, **options)
        return name

    return write


FORMS = {
    "csv": written("t.csv", "to_csv"),
    "german csv": written("t.csv", "to_csv", sep=";", decimal=","),
    "gzip": written("t.csv.gz", "to_csv"),
    "excel": written("t.xlsx", "to_excel"),
    "parquet": written("t.parquet", "to_parquet"),
    "frame": lambda frame: frame,
    "arrow": lambda frame: pa.Table.from_pandas(frame),
}
form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def table(**before):
    return pd.DataFrame(before | {"x": X, "y": Y})


@form
@pytest.mark.filterwarnings("error::UserWarning")
def test_words_an_unnamed_index_and_weights_are_no_coordinates(form):
    extra = {
        "Unnamed: 0": range(6),
        "id": [f"P{k}" for k in range(6)],
        "weight": [3, 1, 0, 0, 0, 0],
    }
    law = Samples(form(table(**extra)), weights="weight")
    assert (law.columns, law.points.tolist()) == (("x", "y"), BOTH)
    assert law.weights.tolist() == pytest.approx([0.75, 0.25, 0, 0, 0, 0])


@form
@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"id": [4, 9, 1, 7, 3, 2]}, r"'id' looks like a row's label.*columns=\['x', 'y'\]"),
        ({"weight": X}, "weights='weight'"),
        ({"on": pd.date_range("2024-03-01", periods=6)}, "'on' holds '2024-03-01"),
        ({"z": [1.5, None, 1, 1, 1, 1]}, "column 'z': the number is missing"),
        ({"z": ["1", "2", "lost", "1", "1", "1"]}, "column 'z': 'lost' is not a number"),
    ],
)
def test_the_same_columns_are_refused(form, extra, message):
    with pytest.raises(ProblemError, match=message):
        Samples(form(table(**extra)))


@form
@pytest.mark.parametrize(
    ("name", "values"),
    [("cell_id", [1043, 2210, 87, 5, 9, 1]), ("day", DAYS), ("TrackID", DAYS), ("count", DAYS)],
)
def test_a_doubtful_column_is_named_with_the_fix_and_kept(form, name, values):
    data = form(table(**{name: values}))
    with pytest.warns(UserWarning, match=rf"'{name}'.*columns=\['x', 'y'\]"):
        assert Samples(data).columns == (name, "x", "y")
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert Samples(data, columns=[name, "x"]).dim == 2


@pytest.mark.filterwarnings("error")
def test_measurements_raise_no_doubt():
    rng = np.random.default_rng(0)
    names = ["time", "step_length", "T_cell", "grid", "pseudotime", "CD4", "sample mean"]
    frame = pd.DataFrame(rng.normal(size=(50, 7)), columns=names).assign(z=0)
    assert Samples(frame).dim == 8
    assert Samples(pd.DataFrame({"row": [3, 1], "col": [2, 5]})).dim == 2


def test_numbers_in_order_are_doubted_whatever_their_name():
    rows = np.column_stack([np.arange(12) // 4, np.random.default_rng(0).normal(size=12)])
    np.savetxt("t.txt", rows, fmt="%g")
    with pytest.warns(UserWarning, match=r"column 0 .* whole numbers in order.*columns=\[1\]"):
        Samples("t.txt")


def test_tracks_whose_header_is_the_last_comment():
    Path("t.txt").write_text("# fps: 25\n# id frame x/m y/m\n1\t0\t0.37\t2.00\n1\t1\t0.47\t1.79\n")
    assert Samples("t.txt", columns=["x/m", "y/m"]).points.tolist() == [[0.37, 2], [0.47, 1.79]]
    with pytest.warns(UserWarning, match=r"'(id|frame)'.*columns=\['x/m', 'y/m'\]"):
        assert Samples("t.txt").dim == 4


def test_a_row_of_dashes_under_the_header_holds_units():
    Path("t.csv").write_text("label,east,north\n,-,-\nStation,0.25,1250.5\nMarket,-1.5,-0.4\n")
    law = Samples("t.csv")
    assert (law.columns, law.points.tolist()) == (("east", "north"), BOTH[:2])


def test_a_frame_with_y_before_x_keeps_its_order_and_says_so():
    with pytest.warns(UserWarning, match="y before x"):
        assert Samples(table()[["y", "x"]]).columns == ("y", "x")


@form
@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_are_selected_by_value(form):
    frame = table(day=np.divide(DAYS, 4), kind=list("abaabb"))
    frame.loc[0, "x"] = None  # which is no fault in a row that is not kept
    data = form(frame)
    assert Samples(data, where={"day": 0.5}).points.tolist() == [BOTH[i] for i in (1, 2, 5)]
    law = Samples(data, [[1], [3]], where={"Day": ["0.5", 1.25], "kind": "a"})
    assert (law.points.tolist(), law.weights.tolist()) == (BOTH[2:4], pytest.approx([0.25, 0.75]))
    with pytest.raises(ProblemError, match="'day' is never 3. Its values are 0, 0.5, 1.25"):
        Samples(data, where={"day": 3})
    with pytest.raises(ProblemError, match="meets all of where"):
        Samples(data, where={"day": 1.25, "kind": "b"})


def test_where_in_arrays_archives_and_single_precision():
    np.savez("t.npz", points=BOTH, day=DAYS, kind=list("abaabb"))
    frame = table(day=np.float32(DAYS) / 10)
    for law in (
        Samples(np.column_stack([BOTH, DAYS]), where={-1: 5}),
        Samples("t.npz", key="points", where={"day": 5}),
        Samples("t.npz", key="points", where={"day": [0, 5], "kind": "a"}, weights=[0, 1]),
        Samples(frame, where={"day": 0.5}),
    ):
        assert law.moments()[0].tolist() == BOTH[3]
    assert len(Samples(frame, where={"day": 0.2}).points) == 3
    for where in ("day == 2", {"day": []}):
        with pytest.raises(ProblemError, match="where"):
            Samples(frame, where=where)


@form
@pytest.mark.parametrize("wording", ["{}", "day {}", "{}h", "D-{}"])
def test_snapshots_with_worded_times_and_weights(form, wording):
    data = form(table(when=[wording.format(day) for day in DAYS], mass=[1, 1, 1, 1, 3, 2]))
    problem = mfot.Problem.from_snapshots(data, "when", weights="mass")
    assert list(problem.laws) == [0, 2, 5] and problem.columns == ("x", "y")
    assert problem.laws[2].weights.tolist() == [0.25, 0.25, 0.5]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["1m", "2d"], "cannot be put in order"),
        (["early", "late"], "ordered categories"),
        (["01/02/2024", "01/03/2024"], "the day may come before the month or after it"),
        ([1, None], r"row 1 \(counting from 0\) is missing"),
    ],
)
def test_times_that_are_not_clear_are_refused(times, message):
    with pytest.raises(ProblemError, match=message):
        mfot.Problem.from_snapshots(table(when=times * 3), "when")


def test_snapshots_in_several_tables_are_matched_by_name():
    frame = table().set_axis(["east", "north"], axis=1)
    problem = mfot.Problem.from_snapshots({1: frame[["north", "east"]], 0: frame})
    assert problem.target.points.tolist() == BOTH


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_text_and_its_limits(library, monkeypatch):
    packed = library.compress(table().to_csv(index=False).encode() + b"\n" * 5000)
    Path("t.any").write_bytes(packed)
    assert mfot.read_points("t.any").tolist() == BOTH
    Path("cut.any").write_bytes(packed[:-9])
    with pytest.raises(ProblemError, match="damaged or cut short"):
        Samples("cut.any")
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(ProblemError, match="the limit is"):
        Samples("t.any")


def test_a_workbook_with_titles_units_and_several_sheets():
    book = openpyxl.Workbook()
    for row in [
        ["Survey"],
        [],
        [None, "x", "y"],
        [None, "[m]", "[m]"],
        *([None, *p] for p in BOTH),
    ]:
        book.active.append(row)
    book.create_sheet("empty")
    book.create_sheet("notes").append(["Read me"])
    book.save("t.xlsx")
    law = Samples("t.xlsx")
    assert (law.columns, law.points.tolist()) == (("x", "y"), BOTH)
    book.create_sheet("later").append([1.5, 2.5])
    book.save("t.xlsx")
    with pytest.raises(ProblemError, match=r"\['Sheet', 'later'\]. Choose one with key="):
        Samples("t.xlsx")
    assert mfot.read_points("t.xlsx", key="later").tolist() == [[1.5, 2.5]]


def cells(kind=scipy.sparse.csr_matrix):
    obs = pd.DataFrame({"day": pd.Categorical(DAYS), "size": [1, 1, 1, 1, 1, 2], "u": Y, "v": X})
    values = np.column_stack([X, Y, np.zeros(6)])
    return anndata.AnnData(
        kind(values),
        obs.set_axis([f"cell{k}" for k in range(6)]),
        pd.DataFrame(index=["a", "b", "c"]),
        obsm={"X_pca": 2 * values},
        layers={"raw": kind(3 * values)},
    )


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("is_file", [False, True])
def test_anndata(kind, is_file):
    data, rows = cells(kind), np.array(BOTH)[[1, 2, 5]]
    if is_file:
        data.write_h5ad(data := "cells.h5ad")
    for options, names, expected in [
        ({"columns": ["b", "a"]}, ("b", "a"), rows[:, ::-1]),
        ({"key": "X_pca", "columns": [0, 1]}, ("X_pca_0", "X_pca_1"), 2 * rows),
        ({"columns": ["X_pca_1"]}, ("X_pca_1",), 2 * rows[:, 1:]),
        ({"key": "raw", "columns": "a"}, ("a",), 3 * rows[:, :1]),
        ({"columns": ["v", "u"]}, ("v", "u"), rows),
    ]:
        law = Samples(data, "size", where={"day": 2}, **options)
        assert (law.columns, law.points.tolist()) == (names, expected.tolist())
        assert law.weights.tolist() == [0.25, 0.25, 0.5]
    assert Samples(data).points[:, :2].tolist() == BOTH
    with pytest.raises(ProblemError, match="Did you mean X_pca"):
        Samples(data, key="pca")


def test_too_many_genes_are_refused_with_the_arrays_to_choose():
    data = anndata.AnnData(scipy.sparse.csr_matrix((6, 20_000)), obsm={"X_pca": np.array(BOTH)})
    with pytest.raises(ProblemError, match=r"20,000 columns.*\['X_pca'\] of obsm with key="):
        Samples(data)
    assert Samples(data, columns=["7", "9"]).dim == 2


@pytest.mark.parametrize(
    ("write", "module", "extra"),
    [
        (lambda: FORMS["excel"](table()), "openpyxl", "excel"),
        (lambda: FORMS["parquet"](table()), "pyarrow.dataset", "parquet"),
        (lambda: cells().write_h5ad("t.h5ad") or "t.h5ad", "anndata", "anndata"),
    ],
)
def test_a_damaged_file_and_a_missing_extra_are_named(write, module, extra, monkeypatch):
    path = Path(write())
    Path(f"cut{path.suffix}").write_bytes(path.read_bytes()[:-200])
    with pytest.raises(ProblemError, match="damaged or cut short"):
        Samples(f"cut{path.suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ProblemError, match=re.escape(f'pip install ".[{extra}]"')):
        Samples(path)
