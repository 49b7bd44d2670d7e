"""Labels, times and typed cells keep their meaning, however a table is written."""

import datetime
import warnings
from pathlib import Path

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
import zarr

import mfot_lightning as mfot
from mfot_lightning import ProblemError, Samples, checks
from mfot_lightning.problem import part
from mfot_lightning.storage import checkpoints

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS = [[0.5, 1.25], [-2.75, 3.5], [1.234, -0.125], [7.5, 2.25]]


def text(content, name="t.csv"):
    Path(name).write_text(content, "utf-8")
    return name


def sheet(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


def as_xls(frame, name):
    book = xlwt.Workbook()
    page = book.add_sheet("a")
    for i, row in enumerate([frame.columns, *frame.to_numpy(object).tolist()]):
        for j, cell in enumerate(row):
            page.write(i, j, cell)
    book.save(name)


def as_text(frame, rng):
    delimiter, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")][
        rng.integers(5)
    ]
    content = frame.to_csv(
        sep=delimiter,
        decimal=decimal,
        index=bool(rng.integers(2)),
        quoting=int(rng.integers(2)),
        lineterminator=str(rng.choice(["\n", "\r\n", "\r"])),
    )
    above = rng.choice(["", "A title\n\n", "# made today\n", "#plan: hall.xml\n"])
    content = above + content.replace("-", str(rng.choice(["-", "\N{MINUS SIGN}"])))
    Path("t.txt").write_bytes(content.encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))))
    return "t.txt"


def saved(write, name):
    return lambda frame, rng: (write(frame, name), name)[1]


WAYS = [
    *[as_text] * 5,
    saved(pd.DataFrame.to_excel, "t.xlsx"),
    saved(pd.DataFrame.to_excel, "t.ods"),
    saved(as_xls, "t.xls"),
    saved(pd.DataFrame.to_parquet, "t.parquet"),
    lambda frame, rng: frame.convert_dtypes(),
    lambda frame, rng: frame.convert_dtypes(dtype_backend="pyarrow"),
    lambda frame, rng: frame.astype(object),
    lambda frame, rng: frame.astype(str),
]
WORDINGS = [int, float, "day {}".format, "{} h".format, lambda day: f"2024/03/{day + 11}"]


@pytest.mark.parametrize("seed", range(3 * len(WAYS)))
def test_one_table_written_in_many_ways_gives_the_same_snapshots(seed):
    rng = np.random.default_rng(seed)
    x = (rng.normal(size=(24, 2)) * 10.0 ** rng.integers(-2, 5)).round(6)
    day, mass = rng.permutation(np.repeat([0, 2, 5], 8)), rng.integers(1, 9, 24)
    when = [WORDINGS[seed % len(WORDINGS)](each) for each in day.tolist()]
    columns = {
        "east": x[:, 0],
        "north": x[:, 1],
        "when": when,
        "mass": mass,
        "who": list("ab" * 12),
    }
    data = WAYS[seed % len(WAYS)](
        pd.DataFrame({k: columns[k] for k in rng.permutation([*columns]).tolist()}), rng
    )
    problem = mfot.Problem.from_snapshots(data, "when", columns=["east", "north"], weights="mass")
    assert list(problem.laws) == [0, 2, 5]
    for t, law in problem.laws.items():
        assert np.array_equal(law.points, x[day == t])
        assert np.allclose(law.weights, mass[day == t] / mass[day == t].sum())
    some = Samples(data, "mass", where={"when": when[0], "who": "a"})
    order = [["east", "north"].index(name) for name in some.columns]
    assert np.array_equal(some.points, x[::2][day[::2] == day[0]][:, order])


def times_of(*values, form=lambda frame: frame):
    column = values[0] if len(values) == 1 else pd.Series(values)
    frame = pd.DataFrame({"when": column, "x": np.arange(len(column)) + 0.5})
    problem = mfot.Problem.from_snapshots(form(frame), "when", own_times=True)
    by_row = {law.points[0].item(): problem.start_time + t for t, law in problem.laws.items()}
    return [by_row[x] for x in sorted(by_row)]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["Day \N{MINUS SIGN}3", "Day \N{MINUS SIGN}1", "Day +2"], [-3, -1, 2]),
        (["D\N{MINUS SIGN}1", "D0"], [-1, 0]),
        (["1 day", "2 Days", "10days"], [1, 2, 10]),
        (["E8.5", "E10"], [8.5, 10]),
        ([".5h", "1,5 h"], [0.5, 1.5]),
        (["48h", "1d", "1 W"], [2, 1, 7]),
        (["2024-03-01", "2024-02-27"], [3, 0]),
        (["27/02/2024", "01/03/2024"], [0, 3]),
        (["03/01/2024", "02/27/2024"], [3, 0]),
        (["01.02.2024", "01.03.2024"], [0, 29]),
        (["March 2024", "April 2024"], [0, 31]),
        ([datetime.date(2024, 2, 27), datetime.date(2024, 3, 1)], [0, 3]),
        (list(pd.to_timedelta([1, 3], unit="D")), [1, 3]),
    ],
)
def test_times(values, expected):
    assert times_of(*values) == expected
    assert times_of(*values, form=lambda frame: text(frame.to_csv(index=False))) == expected


@pytest.mark.parametrize(
    ("column", "expected", "word"),
    [
        (pd.to_datetime(["2024-03-01 10:00:00", "2024-03-01 10:01:30"]), [0, 90], "in seconds"),
        (pd.to_timedelta([0, 36], unit="h"), [0, 1.5], "in days"),
        ([20240227, 20240301], [0, 3], "taken as dates"),
        (pd.Categorical(["late", "early"], ["early", "mid", "late"], True), [2, 0], "stages"),
    ],
)
def test_a_unit_that_is_chosen_is_named(column, expected, word):
    with pytest.warns(UserWarning, match=word):
        assert times_of(column) == expected


def test_times_in_sheets_in_intervals_as_keys_and_in_where():
    first, last = datetime.datetime(2024, 2, 27), datetime.datetime(2024, 3, 1)
    path = sheet(["on", "x"], [last, 0.5], [first, 1.5])
    assert mfot.Problem.from_snapshots(path, "on").horizon == 3
    assert mfot.Problem.from_snapshots({last: POINTS, first: POINTS}).horizon == 3
    assert times_of(pd.cut([0.1, 0.9], [0, 0.5, 1])) == [0.25, 0.75]
    frame = pd.DataFrame({"on": [last, first], "x": [0.5, 1.5]})
    for data in (path, frame, text(frame.to_csv(index=False))):
        for asked in (pd.Timestamp(last), "2024-03-01", last.date(), np.datetime64("2024-03-01")):
            assert Samples(data, where={"on": asked}).points.tolist() == [[0.5]]


def test_labels_that_are_one_number_stay_apart():
    frame = pd.DataFrame({"cluster": ["1.1", "1.10", "2"], "x": [0.5, 1.5, 2.5]})
    assert Samples(frame, where={"cluster": "1.10"}).points.tolist() == [[1.5]]
    with pytest.warns(UserWarning, match=r"The rows with \['1.1'\] are kept"):
        law = Samples(text(frame.to_csv(index=False)), where={"cluster": "1.1"})
    assert law.points.tolist() == [[0.5]]
    with pytest.warns(UserWarning, match="one value or several"):
        assert len(Samples(frame, where={"cluster": 1.1}).points) == 2
    ids = frame.assign(cluster=[2**60, 2**60 + 1, 5])
    assert Samples(text(ids.to_csv(index=False)), where={"cluster": 2**60 + 1}).points.item() == 1.5


def test_a_typed_cell_is_never_guessed_at():
    mixed = sheet(["x", "y"], ["0,5", 1.25], [-2.75, "3,5"], [1.234, -0.125], ["7,5", 2.25])
    assert Samples(mixed).points.tolist() == POINTS
    with pytest.raises(ProblemError, match="decimals or thousands"):
        Samples(sheet(["x"], ["1,234"], [0.5]))
    assert Samples("t.xlsx", decimal=",").points.tolist() == [[1.234], [0.5]]
    with pytest.raises(ProblemError, match="'1,234' is not a number"):
        Samples(pd.DataFrame({"x": [0.5, "1,234"]}))
    assert Samples(pd.DataFrame(POINTS, columns=["#cells", "b"])).columns == ("#cells", "b")


ROWS = "".join(f"{i * 7 % 9},{i}.5,1.{i}5\n" for i in range(9))


@pytest.mark.parametrize(
    ("content", "options", "word"),
    [
        ("whoever,x,y\n" + ROWS, {}, "'whoever' holds whole numbers"),
        ("2019,2020\n0.1,0.2\n0.3,0.4\n0.5,0.1\n", {}, "names of the columns"),
        ("2019,2020\n1,2\n3,4\n5,1\n", {}, "names of the columns"),
        ("name,x,y\n# 1,0.1,0.2\nz,0.4,0.6\n", {}, "1 lines that look like data.*row 2"),
        (
            'x,note\n0.5,"open\n1.5,b\n2.5,c"\n3.5,d\n',
            {"columns": "x"},
            "2 lines that look like data",
        ),
        ("day,x\n1,0.5\n,1.5\n2,2.5\n", {"where": {"day": 1}}, "'day' is empty in 1 of the rows"),
    ],
)
def test_what_may_be_misread_is_named(content, options, word):
    with pytest.warns(UserWarning, match=word):
        Samples(text(content), **options)


def test_a_header_below_other_comments_and_above_units():
    content = "# run: a\n#plan: hall.xml\n\n# Person\tX\tY\n# -\tm\tm\n" + ROWS.replace(",", "\t")
    assert Samples(text(content), columns=["Y", "X"]).points[1].tolist() == [1.15, 1.5]


def test_one_label_that_is_a_number():
    frame = pd.DataFrame({"stop": ["Market", "7", "School", "Quay"], "x": [0.5, 1.5, 2.5, 3.5]})
    for data in (frame, text(frame.to_csv(index=False))):
        with pytest.raises(ProblemError, match=r"'Market' and also the number 7.*columns=\['x'\]"):
            Samples(data)


@pytest.mark.parametrize("name", ["m.xlsx", "m.ods", "m.xls"])
def test_a_merged_cell_counts_for_each_of_its_rows(name):
    if name == "m.xls":
        book = xlwt.Workbook()
        page = book.add_sheet("a")
        for i, row in enumerate([["x", "y"], *POINTS]):
            page.write(i, 1, row[0]), page.write(i, 2, row[1])
        for top, bottom, cell in [(0, 0, "day"), (1, 2, 0), (3, 4, 1)]:
            page.write_merge(top, bottom, 0, 0, cell)
        book.save(name)
    else:
        index = pd.MultiIndex.from_product([[0, 1], ["a", "b"]], names=["day", "cell"])
        pd.DataFrame(POINTS, index, ["x", "y"]).to_excel(name)
    assert Samples(name, columns=["x", "y"], where={"day": 1}).points.tolist() == POINTS[2:]


def test_formulas_that_were_never_calculated_and_errors_in_cells():
    with pytest.warns(UserWarning, match="2 formulas that were never calculated, from cell A3"):
        Samples(sheet(["x", "y"], POINTS[0], ["=A2+1", "=B2+1"], POINTS[1]))
    with pytest.raises(ProblemError, match="row 3, column 'x': the number is missing"):
        Samples(sheet(["x", "y"], POINTS[0], ["#N/A", "#DIV/0!"], POINTS[1]))


@pytest.mark.parametrize(
    "names", [["north (m)", "east (m)"], ["North/m", "East/m"], ["north_m", "east_m"]]
)
def test_columns_are_matched_whatever_their_units(names):
    first = pd.DataFrame(POINTS, columns=["east", "north"])
    last = first[["north", "east"]].set_axis(names, axis=1)
    assert mfot.Problem.from_snapshots({0: first, 1: last}).target.points.tolist() == POINTS
    with pytest.raises(ProblemError, match="in the order"):
        mfot.Problem(Samples(first), Samples(last))


def test_a_name_that_only_begins_alike_is_not_taken():
    with pytest.raises(ProblemError, match="has no column 'x'"):
        Samples(pd.DataFrame(POINTS, columns=["x_min", "x_max"]), columns=["x"])


def test_a_column_called_file_is_not_where_the_table_came_from():
    law = Samples(pd.DataFrame(POINTS, columns=["file", "x"]))
    assert list(part.files_of(mfot.Problem(law, Samples(text("file,x\n0.5,1.5\n"))))) == ["t.csv"]


def test_other_names_and_other_units_get_a_word():
    first = pd.DataFrame(POINTS, columns=["a (m)", "b (m)"])
    for names in (["a (km)", "b (km)"], ["CD34", "GATA1"]):
        with pytest.warns(UserWarning, match="are taken to stand for"):
            mfot.Problem.from_snapshots({0: first, 1: first.set_axis(names, axis=1)})


def test_a_checkpoint_with_columns_that_are_now_refused_still_opens():
    problem = mfot.Problem(*(Samples(POINTS, names=["a", "b"]) for _ in range(2)))
    entry = checkpoints.describe(problem)
    [arguments] = [x for x in entry["problem"]["target"].values() if isinstance(x, dict)]
    arguments["names"] = ["b (m)", "a (m)"]
    with pytest.warns(UserWarning, match="paired in order"):
        assert checkpoints.problem_of(entry, False).target.points.tolist() == POINTS


def test_names_in_levels_and_names_that_are_numbers():
    keys = pd.MultiIndex.from_tuples([("pos", "x"), ("pos", "y"), ("day", "")])
    frame = pd.DataFrame(np.column_stack([POINTS, [0, 0, 1, 1]]), columns=keys)
    frame.to_parquet("t.parquet")
    for data in (frame, "t.parquet"):
        assert mfot.Problem.from_snapshots(data, "day").columns == ("pos_x", "pos_y")
        law = Samples(data, columns=[("pos", "y")], where={("day", ""): 1})
        assert law.points.tolist() == [[-0.125], [2.25]]
    years = pd.DataFrame(POINTS, columns=[2019, 2020])
    assert Samples(years, columns=[2020]).columns == ("2020",)
    indexed = years.set_axis(pd.Index([0, 0, 3, 3], name="day"))
    assert mfot.Problem.from_snapshots(indexed, "day").horizon == 3


def test_folders_of_parquet_and_zarr():
    frame = pd.DataFrame(POINTS, list("abcd"), ["x", "y"]).assign(day=[0, 0, 3, 3])
    frame.to_parquet("parts", partition_cols=["day"])
    with warnings.catch_warnings(action="ignore"):
        anndata.AnnData(np.array(POINTS), frame[["day"]]).write_zarr("cells.zarr")
        zarr.save("plain.zarr", np.column_stack([POINTS, frame.day]))
    for data, time in (("parts", "day"), ("cells.zarr", "day"), ("plain.zarr", 2)):
        problem = mfot.Problem.from_snapshots(data, time)
        assert (problem.horizon, problem.target.points.tolist()) == (3, POINTS[2:])
    assert list(Samples("parts", where={"day": 3}).index) == ["c", "d"]


def test_the_limit_on_parquet_counts_the_columns_that_are_read(monkeypatch):
    pd.DataFrame(np.ones((10, 30)) / 2).add_prefix("g").to_parquet("t.parquet")
    monkeypatch.setattr(checks, "MAX_VALUES", 100)
    monkeypatch.setattr(checks, "MAX_DIM", 5)
    with pytest.raises(ProblemError, match="limit"):
        Samples("t.parquet")
    assert Samples("t.parquet", columns=["g7", "g3"]).columns == ("g7", "g3")


@pytest.mark.parametrize(
    ("asked", "kept"), [("1.234", 0.5), ("1,234", 1.5), (1.234, 1.5), (1234, 0.5)]
)
def test_where_keeps_one_reading_of_text_that_has_two(asked, kept):
    file = text("x;dose\n0,5;1.234\n1,5;1,234\n2,5;7,5\n")
    with warnings.catch_warnings(record=True, action="always") as said:
        points = Samples(file, columns=["x"], where={"dose": asked}).points
    assert points.tolist() == [[kept]]
    assert any("one value or several" in str(each.message) for each in said) == isinstance(
        asked, str
    )
