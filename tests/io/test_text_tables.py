"""Text files as people save them give the points of a clean file, or an error that says where."""

import numpy as np
import pytest

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import text_tables
from mfot_lightning.io.points import read_points
from mfot_lightning.problem import Samples

POINTS = [[0.5, 1.25], [-2.75, 3.0], [1234.5, -0.125]]
BODY = "0.5,1.25\n-2.75,3\n1234.5,-0.125\n"
CLEAN = "x,y\n" + BODY
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return save


WITH_HEADER = {
    "clean": CLEAN,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "blanks": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " ,\xa0"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas in quotes": 'x,y\n"0,5","1,25"\n"-2,75",3\n"1234,5","-0,125"\n',
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "german thousands": GERMAN.replace("1234,5", "1.234,5"),
    "french thousands": GERMAN.replace("1234,5", "1\u202f234,5"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "exponents": CLEAN.replace("1234.5", "1.2345E+03"),
    "title": "Positions at 9:00\n\n" + CLEAN,
    "padded title": "Survey 2024,\n,\n" + CLEAN,
    "title with a comma": "Positions, first day\n" + CLEAN,
    "title with a number": "Year,2024\n" + CLEAN,
    "units": "x,y\n[m],[m]\n" + BODY,
    "units that are dashes": "x,y\n-,-\n" + BODY,
    "units of speed": "x,y\nm/s,\xb5m\xb2\n" + BODY,
    "header in a comment, between tabs": "# fps: 25\n# x y\n" + BODY.replace(",", "\t"),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.split()),
    "comments": "# made today\n" + CLEAN.replace("3\n", "3\n# checked, 2 times\n"),
    "numpy header": "# x y\n" + BODY.replace(",", " "),
    "unnamed index": ",x,y\n7,0.5,1.25\n3,-2.75,3\n9,1234.5,-0.125\n",
    "index saved twice": "Unnamed: 0,x,y\n0,0.5,1.25\n1,-2.75,3\n2,1234.5,-0.125\n",
    "row names from R": '"x" "y"\n"1" 0.5 1.25\n"2" -2.75 3\n"3" 1234.5 -0.125\n',
    "words": 'who,x,y,note\nAl,0.5,1.25,"a,\nb"\nBo,-2.75,3,\nCy,1234.5,-0.125,late\n',
}


@pytest.mark.parametrize("name", WITH_HEADER)
@pytest.mark.filterwarnings("error")
def test_a_saved_form_gives_the_clean_points_and_names(saved, name):
    law = Samples(saved(WITH_HEADER[name]))
    assert law.points.tolist() == POINTS
    assert law.columns == ("x", "y")


@pytest.mark.parametrize(
    "content", [BODY, "A title\n" + BODY, BODY.replace(",", ";").replace(".", ",")]
)
def test_a_file_without_a_header_loses_no_row(saved, content):
    law = Samples(saved(content))
    assert (law.points.tolist(), law.columns) == (POINTS, None)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(saved, encoding):
    path = saved(CLEAN.replace("x,y", "Länge,Höhe"), encoding)
    assert read_points(path, ["Länge", "Höhe"]).tolist() == POINTS


def test_another_code_page_changes_only_the_names(saved):
    path = saved(CLEAN.replace("x,y", "длина,высота"), "cp1251")
    assert read_points(path).tolist() == POINTS
    with pytest.raises(ProblemError, match="pass encoding="):
        read_points(path, "длина")
    assert read_points(path, "длина", encoding="cp1251").shape == (3, 1)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\n1,5\n2,25\n", {}, [[1.5], [2.25]]),
        ("1,5\n2,05\n", {}, [[1.5], [2.05]]),
        ("1,5\n2,25\n", {"decimal": ","}, [[1.5], [2.25]]),
        ("1,5\n2,25\n", {"delimiter": ","}, [[1, 5], [2, 25]]),
        ("x,y\n1,5\n2,25\n", {}, [[1, 5], [2, 25]]),
        ("1,5\n2,-25\n", {}, [[1, 5], [2, -25]]),
        ("1,5\n2,250\n", {}, [[1, 5], [2, 250]]),
        ("100 200\n300 400\n", {}, [[100, 200], [300, 400]]),
        ("x;y\n1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ("x;y\n1.234;2\n", {"decimal": "."}, [[1.234, 2]]),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", {}, [[0.5, 1.5], [2.5, 3.5]]),
        ("0,1\n0.5,1.5\n", {"header": True}, [[0.5, 1.5]]),
        ("0,1\n0.5,1.5\n", {"header": False}, [[0, 1], [0.5, 1.5]]),
        ("7,8\n\nx,y\n0.5,1.5\n", {"header": 3}, [[0.5, 1.5]]),
        ("0.5,1.5", {}, [[0.5, 1.5]]),
        ("x,y\n1,2\n1,2\n0,0\n", {}, [[1, 2], [1, 2], [0, 0]]),
    ],
)
def test_evidence_or_an_option_settles_the_reading(saved, content, options, expected):
    assert read_points(saved(content), **options).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",3", ","), "row 3, column 'y': the number is missing"),
        (CLEAN.replace(",3", ""), "row 3, column 'y': the number is missing"),
        (CLEAN.replace("0.5,1.25", "NA,NA"), "row 2, column 'x': the number is missing"),
        (CLEAN.replace("0.5,1.25", "lost,lost"), "row 2, column 'x': 'lost' is not a number"),
        (CLEAN.replace("-2.75", "#N/A"), "row 3, column 'x': the number is missing"),
        (CLEAN.replace("-2.75", "1e999"), "row 3, column 'x': '1e999' is not a number"),
        (CLEAN.replace("-2.75", "1_0"), "row 3, column 'x': '1_0' is not a number"),
        ("Title\n\n" + CLEAN.replace(",3", ",3 m"), "row 5, column 'y': '3 m' is not a number"),
        (BODY.replace("1.25", "abc"), r"row 1, column 1 \(counting from 0\): 'abc'"),
        ("size\nabout 0.5\n1.5\n2.5\n", "row 2, column 'size': 'about 0.5'"),
        (
            "n,x,y\na,0.5,(1.5)\nb,(0.5),(2.5)\nc,(1.5),0.5\n",
            r"row 2, column 'y': '\(1.5\)' is not",
        ),
        (CLEAN + CLEAN, "row 5, column 'x': 'x' is not a number"),
        (CLEAN.replace(",3", ",3,4"), "row 3 has 3 cells, but the header has 2"),
        ("x,y\n0,5,1,25\n2,75,3,5\n", "row 2 has 4 cells, but the header has 2"),
        (GERMAN.replace("-2,75", "-2.75"), "row 3, column 'x'.*decimal mark"),
        ("x;y\n1.234;2\n", "row 2, column 'x'.*decimals or thousands"),
        ("x\ty\n1,234\t2\n", "row 2, column 'x'.*decimals or thousands"),
        ("1,5\n2,25\n", "row 1: '1,5' may be two whole numbers"),
        ("0,1\n0.5,1.5\n", "row 1: 0, 1 may be a point"),
        ("id,x\n4,0.5\n7,1.5\n", r"column 'id'.*columns=\['x'\]"),
        ("".join(f"{i},0.5\n" for i in range(6)), r"row's label.*columns=\[1\]"),
        ("x,weight\n0.5,1\n", "weights='weight'"),
        ("y,x\n" + BODY, "y before x"),
        ("x,y\n0.5,1.5 m\n1.5,2.5 m\n", "row 2, column 'y' holds '1.5 m'"),
        ("who,x\nAl,0.5\nBo,1.5\nTotal,2\n", "row 4 is labelled 'Total'"),
        ('x,note\n0.5,"open\n1.5,b\n2.5,c\n', "row 2: a quotation mark"),
        ("x,y\n", "no rows of numbers"),
        ("\n\n", "no rows of numbers"),
        (b"\xef\xbb\xbf", "no rows of numbers"),
        ("", "is empty"),
        (b"\x80\x04\x95\x01\x00\x00\x00", "not a text table"),
    ],
)
def test_a_fault_is_refused_with_its_place(saved, content, message):
    with pytest.raises(ProblemError, match=rf"points\.csv.*{message}"):
        read_points(saved(content))


def test_columns_and_weights_by_name_or_position(saved):
    path = saved("id;X (m);count;Y\n1;0,5;3;1\n2;1,5;0;2\n3;2,5;1;3\n")
    for columns, weights in ((["y", "x  (M)"], "Count"), ([-1, 1], 2)):
        law = Samples(path, weights, columns)
        assert law.points.tolist() == [[1, 0.5], [2, 1.5], [3, 2.5]]
        assert (law.weights.tolist(), law.columns) == ([0.75, 0, 0.25], ("Y", "X (m)"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["lenght"]}, "no column 'lenght'. Did you mean length"),
        ({"columns": [4]}, "no column 4: it has 4"),
        ({"columns": ["a"]}, "2 columns called 'a'"),
        ({"columns": [0, "length"]}, "twice"),
        ({"columns": []}, "columns must be a list"),
        ({"weights": "w"}, "row 2, column 'w': the weight -1 is negative"),
        ({"delimiter": "tab"}, "delimiter must be one character"),
        ({"decimal": "comma"}, "decimal must be"),
        ({"encoding": "ansi-ish"}, "encoding 'ansi-ish' is unknown"),
        ({"header": 0}, "header .* at least 1"),
        ({"header": 9}, "header=9"),
        ({"key": "a"}, "key applies to an .npz file"),
    ],
)
def test_a_wrong_option_is_refused(saved, options, message):
    with pytest.raises(ProblemError, match=message):
        Samples(saved("length,a,a,w\n0.5,1,2,-1\n"), **options)


def test_a_long_file_is_exact_and_a_late_fault_has_the_right_row(saved, monkeypatch):
    monkeypatch.setattr(text_tables, "_CELLS_AT_ONCE", 64)
    points = np.random.default_rng(0).normal(size=(1000, 2))
    points[:500] = points[:500].round()  # the decimal mark shows only late
    lines = [f"{x:.17g};{y:.17g}".replace(".", ",") for x, y in points]
    assert np.array_equal(read_points(saved("\n".join(lines))).numpy(), points)
    lines[900] = "1;"
    with pytest.raises(ProblemError, match="row 901, column 1"):
        read_points(saved("\n".join(lines)))


def test_limits(saved, monkeypatch):
    monkeypatch.setattr(checks, "MAX_DIM", 4)
    monkeypatch.setattr(checks, "MAX_ROWS", 5)
    assert read_points(saved("a,b,c,d\n" + "0.5,1,1,1\n" * 5)).shape == (5, 4)
    with pytest.raises(ProblemError, match="5 coordinates, and the limit is 4"):
        read_points(saved("0.5,1,1,1,1\n"))
    with pytest.raises(ProblemError, match="limits are 5 rows"):
        read_points(saved("0.5,1\n" * 6))


def test_a_missing_file_suggests_its_neighbour(saved):
    folder = saved(CLEAN).parent
    with pytest.raises(ProblemError, match="no file .*point.csv. Did you mean points.csv"):
        read_points(folder / "point.csv")
    with pytest.raises(ProblemError, match="not a regular file"):
        read_points(folder)
