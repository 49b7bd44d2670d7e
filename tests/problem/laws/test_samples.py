"""Populations given as points."""

import pickle

import numpy as np
import pytest
import torch

from mfot_lightning.errors import ProblemError
from mfot_lightning.io.points import read_points
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Entropy, Gaussian, Kinetic, Problem, Samples, scales

ROWS = np.array([[3.0, 1.0, 2.0], [0.0, 5.0, 0.0], [1.0, 2.0, 6.0]])


def test_points_keep_their_order_and_weights_are_normalised():
    law = Samples(ROWS, weights=2)
    assert law.points.tolist() == ROWS[:, :2].tolist()
    assert law.weights.tolist() == pytest.approx([0.25, 0, 0.75])
    mean, cov = law.moments()
    assert np.allclose(mean, [1.5, 1.75])
    assert np.allclose(cov, np.cov(ROWS[:, :2].T, aweights=ROWS[:, 2], bias=True))


def test_draws_follow_the_weights_and_never_take_a_weightless_point():
    x = Samples([3.0, 0.0, 1.0], [1, 0, 3]).sample(20_000, sampling.generator(0))
    assert set(x[:, 0].tolist()) == {1.0, 3.0}
    assert (x == 3).double().mean() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("dim", [1, 2])
def test_an_even_sample_covers_shuffled_points_better_than_chance(dim):
    law = Samples(np.random.default_rng(0).random((20_000, dim)))

    def error(draw):
        means = torch.stack([draw(256, sampling.generator(seed)).mean(0) for seed in range(20)])
        return (means - law.moments()[0]).square().mean().sqrt()

    assert error(law.even_sample) < error(law.sample) / 4


def test_a_million_rows_with_many_duplicates(tmp_path):
    np.save(tmp_path / "many.npy", np.random.default_rng(0).integers(0, 9, (10**6, 2), np.int8))
    x = Samples(tmp_path / "many.npy").even_sample(512, sampling.generator(0))
    assert np.allclose(x.mean(0), 4, atol=0.1)


@pytest.mark.parametrize(
    "points",
    [[[1.0, 2.0]], [[1.0, 2.0]] * 5, [[0.0, 7.0], [1.0, 7.0], [2.0, 7.0]]],
    ids=["one point", "duplicates", "constant column"],
)
def test_degenerate_points_make_a_problem_with_finite_scales(points):
    for target in (Samples(points), Gaussian([0, 0], 1)):
        units = scales.measure(Problem(Samples(points), target, cost=[Kinetic(1), Entropy(1)]))
        assert units.length.isfinite().all() and (units.length > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": []}, "empty"),
        ({"points": 1.0}, r"shape \(n, d\)"),
        ({"points": np.zeros((2, 2, 2))}, r"shape \(n, d\)"),
        ({"points": [[1, 2], [3]]}, "equal length"),
        ({"points": [[1, 2], [3, np.nan]]}, r"NaN or infinity at index \[1, 1\]"),
        ({"points": np.ma.masked_equal([1, -999], -999)}, "NaN"),
        ({"points": [1j]}, "real number"),
        ({"points": [1e300]}, "too large"),
        ({"points": np.zeros((2, 5000))}, "limit is 4,096"),
        ({"points": torch.zeros(1).expand(10**6, 10**3)}, "limit is 200,000,000"),
        ({"points": ROWS, "weights": [1, 2]}, "3 rows, but there are 2 weights"),
        ({"points": ROWS, "weights": [0, 0, 0]}, "not all zero"),
        ({"points": ROWS, "weights": [1, -1, 1]}, "zero or positive"),
        ({"points": [1.0, 2.0], "weights": 0}, "no column besides the weights"),
        ({"points": ROWS, "columns": ["x"]}, "no header"),
        ({"points": ROWS, "names": ["x"]}, "3 strings"),
        ({"points": ROWS, "decimal": ","}, "decimal applies to a text file"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ProblemError, match=message):
        Samples(**arguments)


@pytest.mark.parametrize("dtype", ["<f2", ">f8", "u1"])
def test_npy_in_any_real_type_and_order(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.asfortranarray(ROWS.astype(dtype)))
    points = read_points(tmp_path / "a.npy", [2, 0])
    assert (points.dtype, points.tolist()) == (torch.float64, ROWS[:, [2, 0]].tolist())


def test_a_structured_array_has_named_columns(tmp_path):
    np.save(tmp_path / "a.npy", np.rec.fromarrays(ROWS.T, names="x,y,w"))
    law = Samples(tmp_path / "a.npy", "w")
    assert (law.columns, law.points.tolist()) == (("x", "y"), ROWS[:, :2].tolist())


def test_npz(tmp_path):
    path = tmp_path / "a.npz"
    np.savez_compressed(path, ROWS)
    assert read_points(path).tolist() == ROWS.tolist()
    np.savez(path, where=ROWS, mass=[1, 1, 2])
    assert Samples(path, "mass").weights.tolist() == [0.25, 0.25, 0.5]
    assert read_points(path, [1], key="where").tolist() == [[1], [5], [2]]
    with pytest.raises(ProblemError, match=r"\['where', 'mass'\]. Choose the points with key="):
        read_points(path)
    with pytest.raises(ProblemError, match="no array 'were'. Did you mean where"):
        read_points(path, key="were")
    np.savez(path, x=[1, 2], y=[3, 4], z=[5])
    assert read_points(path, ["y", "x"]).tolist() == [[3, 1], [4, 2]]
    with pytest.raises(ProblemError, match="differ in length"):
        read_points(path, ["x", "z"])


class _TouchesWhenUnpickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    objects = np.array([_TouchesWhenUnpickled(tmp_path / "ran")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ProblemError, match="never loaded"):
            Samples(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_a_truncated_file_is_refused(tmp_path, name, save):
    save(tmp_path / name, ROWS)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-30])
    with pytest.raises(ProblemError, match="damaged or cut short"):
        read_points(tmp_path / name)


def test_a_huge_array_is_refused_from_its_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**10, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ProblemError, match="10,000,000,000 rows"):
        read_points(tmp_path / "a.npy")


def test_the_ends_may_differ_in_size_but_not_in_column_order():
    start = Samples([[0, 1], [2, 3]], names=["x", "y"])
    assert Problem(start, Samples([[5, 6]], names=["east", "north"])).dim == 2
    with pytest.raises(ProblemError, match="same columns"):
        Problem(start, Samples([[5, 6]], names=["Y", "X"]))
