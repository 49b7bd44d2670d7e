"""Problems as plain data: exact round trips, and nothing run without trust."""

import importlib
import io
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from torch import distributions as D

from mfot_lightning import problem as parts
from mfot_lightning.errors import CheckpointError, ProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Gaussian, Kinetic, Problem, probe
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.laws import torch_distribution
from mfot_lightning.storage import catalogue
from mfot_lightning.storage.building import from_plain
from mfot_lightning.storage.saving import to_plain, unsaved

START, END = Gaussian([0, 0], 1), Gaussian(np.array([2, 1]), torch.tensor([0.1, 0.7]))
MODULE = """
from pathlib import Path
from mfot_lightning import problem as parts

Path(__file__).with_name("imported").touch()

def hill(x):
    return x[..., 0] ** 2

class Keeps(parts.StateCost):
    def __init__(self, first, /, *rest, **named):
        self.given = first, rest, named
    def state_cost(self, t, x, crowd):
        return hill(x)

class Line(parts.Samples):
    def __init__(self, n):
        super().__init__([[i, i] for i in range(n)])

class Short(parts.Problem):
    def __init__(self, n):
        super().__init__(Line(n), Line(n + 1), horizon=0.1)
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """The name of a module that can be imported, and leaves a file behind if it is."""
    (tmp_path / "plain_user_code.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield "plain_user_code"
    sys.modules.pop("plain_user_code", None)


def stored(problem):
    file = io.BytesIO()
    torch.save(to_plain(problem), file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_same(a, b):
    assert (a.horizon, a.term_names) == (b.horizon, b.term_names)
    assert torch.equal(a.sigma, b.sigma)
    assert (repr(a.growth), a.start_time) == (repr(b.growth), b.start_time)
    t, x = probe.points(a, 3, 16)
    assert torch.equal(x, probe.points(b, 3, 16)[1])
    v, crowd = sampling.normal((3, 16, a.control_dim), sampling.generator(0)), ParticleCrowd(x)
    assert torch.equal(a.drift(t, x, v, crowd), b.drift(t, x, v, crowd))
    assert torch.equal(a.cost_terms(t, x, v, crowd), b.cost_terms(t, x, v, crowd))
    for one, other in ((a.initial, b.initial), (a.target, b.target)):
        assert all(map(torch.equal, one.moments(), other.moments()))
        if one.has_density:
            assert torch.equal(one.log_density(x), other.log_density(x))


def test_every_built_in_part_returns_exactly_without_trust_or_its_files(tmp_path):
    table, picture = tmp_path / "a.csv", tmp_path / "a.png"
    table.write_text("x,1e3,w\n0.1,0.2,0.1\n0.3,0.5,0.7\n0.9,0.4,0.3\n")
    Image.fromarray(np.array([[0, 200, 90], [255, 31, 255]], np.uint8)).save(picture)
    kernels = [getattr(parts, name)(1.3) for name in catalogue.short_names(parts.RadialKernel)]
    cost = [
        Kinetic(np.float32(0.3)),
        parts.Congestion(0.5, 0.1, 1, 0.2),
        parts.QuadraticState(range(1, 3), 0.1),
        parts.Aversion(1),
        parts.Waiting(2),
        parts.Entropy(np.int64(2)),
        parts.Potential(kernels[0]),
        parts.Attraction([[0, 0], [1, 1]], times=(0, 1)),
        parts.Ellipse([0, 0], [1, 2], 10),
        parts.Box([0, 0], [1, 1]),
        parts.Polygon([[0, 0], [1 / 3, 0.1], [0.2, 1]], invert=True),
        parts.Quadric([0, 0], 1, 1),
        parts.Mask(picture, [0, 0], [1, 1]),
        parts.MovingObstacle(parts.Disc([0, 0], 1), [0, 1], [[0, 0], [1, 1]]),
        parts.RelativeEntropy(END, 0.3),
        parts.Hill(Gaussian([1], 2), -1),
        *map(parts.Interaction, kernels),
    ]
    dynamics = parts.LinearDynamics(0.1, [[1], [2]], 0.2, [0.3, 0.4])
    mixture = parts.GaussianMixture([0.1, 0.7], [[0, 0], [1, 1]], [0.3, np.eye(2)])
    points = parts.Samples(table, "w", header=True)
    problems = [
        Problem(points, parts.ImageDensity(picture), dynamics, cost, 0.7),
        Problem(mixture, parts.Uniform([0, 0], [1, 2])),
        Problem(START, END, domain=parts.Domain(parts.Disc([0, 0], 9)), max_density=9),
        Problem(points, END, growth=parts.Growth(prior=[0.1, 0.2, 0.3]), start_time=4),
    ]
    saved = [stored(problem) for problem in problems]
    table.unlink()
    picture.unlink()
    for problem, data in zip(problems, saved, strict=True):
        assert unsaved(data) == []
        assert_same(problem, from_plain(data, trust=False))
    assert from_plain(saved[0], trust=False).initial.columns == ("x", "1e3")
    assert all(f"'mfot_lightning.{name}'" in str(saved) for name in catalogue.short_names(object))


def test_nothing_is_made_on_the_default_device_or_with_the_default_type():
    def build():
        cost = [
            Kinetic(1),
            parts.Mask([[0, 1]], [0, 0], [1, 1]),
            parts.MovingObstacle(parts.Ellipse([0, 0], [1, 2], 10), [0, 1], [[0, 0], [1, 1]]),
            parts.Attraction([0.1, 0.2]),
        ]
        ends = parts.Samples([[0.1, 0.2], [0.3, 0.7]]), parts.ImageDensity([[0.1, 0.3]])
        return from_plain(to_plain(Problem(*ends, cost=cost)), trust=False)

    usual, previous = build(), torch.get_default_dtype()
    torch.set_default_dtype(torch.bfloat16)
    try:
        with torch.device("meta"):
            assert_same(usual, build())
    finally:
        torch.set_default_dtype(previous)


def example(family):
    if family is D.Independent:
        return D.Independent(D.Normal(torch.zeros(2), 1.0), 1)
    if family is D.MixtureSameFamily:
        return family(D.Categorical(logits=torch.arange(7.0) / 3), D.Normal(torch.arange(7.0), 1.0))
    special = {"probs": 0.3, "low": 0.0, "total_count": 4.0}
    given = {
        name: torch.full((2,), special.get(name, 5.1))
        for name in torch_distribution.FAMILIES[family]
    }
    return family(
        **given | {name: torch.eye(2) for name in {"scale_tril", "cov_factor"} & {*given}}
    )


@pytest.mark.parametrize("family", [f for f in torch_distribution.FAMILIES if f is not D.Cauchy])
def test_torch_families_return_exactly_without_trust(family):
    problem = Problem(example(family), example(family))
    assert_same(problem, from_plain(stored(problem), trust=False))


def test_changing_an_argument_later_does_not_change_what_is_saved():
    mean = np.zeros(2)
    problem = Problem(Gaussian(mean, 1), END)
    mean += 5
    assert_same(problem, from_plain(stored(problem), trust=False))


def test_users_code_and_the_types_of_its_arguments_return_with_trust(module, tmp_path):
    own = importlib.import_module(module)
    named = {"text": "1e3", "map": {1: [None], "class_path": "a"}, "path": tmp_path, "f": own.hill}
    keeps = own.Keeps((1, 2.5), np.arange(3, dtype=np.int16), START, **named)
    problem = Problem(own.Line(3), END, cost=[Kinetic(1), keeps, parts.Potential(own.hill)])
    again = from_plain(stored(problem), trust=True)
    assert_same(problem, again)
    first, (array, law), got = again.cost[1].given
    assert (first, array.dtype, type(law), got) == ((1, 2.5), np.int16, Gaussian, named)
    assert type(from_plain(stored(own.Short(2)), trust=True)) is own.Short


def test_what_cannot_be_named_is_marked_and_explained(module):
    class Local(parts.Aversion):
        pass

    def in_a_script(x):
        return x[..., 0]

    in_a_script.__module__, in_a_script.__qualname__ = "__main__", "in_a_script"
    keeps = importlib.import_module(module).Keeps(object())
    functions = map(parts.Potential, (lambda x: x[..., 0], in_a_script))
    bent = D.TransformedDistribution(D.Normal(torch.zeros(2), 1.0), D.ExpTransform())
    data = stored(Problem(bent, END, cost=[Kinetic(1), Local(1), keeps, *functions]))
    assert [name.split()[0].removeprefix("problem.") for name in unsaved(data)] == [
        "initial",
        "cost[1]",
        "cost[2].first",
        "cost[3].function",
        "cost[4].function",
    ]
    for trust in (False, True):
        with pytest.raises(CheckpointError, match=r"<lambda>.*mfot.load\(path, problem=\.\.\.\)"):
            from_plain(data, trust=trust)


@pytest.mark.parametrize(
    "change",
    [
        {"class_path": "plain_user_code.Short", "init_args": {"n": 2}},
        {"initial": {"class_path": "plain_user_code.Line", "init_args": {"n": 2}}},
        {"initial": "plain_user_code:Line"},
        {"dynamics": {"plain_user_code.Line": None}},
        {"cost": {"Potential": {"function": "plain_user_code.hill"}}},
        {"cost": {"Interaction": {"kernel": {"function_path": "plain_user_code.hill"}}}},
        {"cost": {"Kinetic": {"R": [{"class_path": "plain_user_code.Keeps"}]}}},
        {"horizon": {"plain_type": "tuple", "value": [{"function_path": "plain_user_code.hill"}]}},
        {"horizon": {"function_path": "mfot_lightning.storage.imports.load"}},
        {"initial": {"class_path": "torch.distributions.utils.torch.load"}},
        {"initial": {"Samples": {"points": "private.csv"}}},
        {"initial": {"Samples": {"points": {"plain_type": "str", "value": "private.csv"}}}},
        {"initial": {"ImageDensity": {"image": {"file_path": "private.png"}}}},
        {"cost": {"Mask": {"image": "private.png", "low": [0, 0], "high": [1, 1]}}},
    ],
)
def test_without_trust_nothing_is_imported_or_read(module, tmp_path, change):
    data = to_plain(Problem(START, END)) | change if "class_path" not in change else change
    before = set(sys.modules)
    with pytest.raises(
        CheckpointError, match=r"would (import and run|read the file) '.*trust=True"
    ):
        from_plain(data, trust=False, base=tmp_path)
    assert set(sys.modules) == before and not (tmp_path / "imported").exists()


def test_even_with_trust_only_the_right_kind_of_class_is_called(tmp_path):
    data = to_plain(Problem(START, END))
    call = {"class_path": "os.mkdir", "init_args": {"path": str(tmp_path / "made")}}
    for change in ({"initial": call}, {"horizon": call}, {"cost": "Gaussian"}):
        with pytest.raises(ProblemError, match="is not a subclass of mfot"):
            from_plain(data | change, trust=True)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    "junk",
    [
        None,
        3,
        "x",
        [],
        {},
        {1: 2},
        {"class_path": []},
        torch.ones(2),
        {"plain_type": 1, "value": 2},
    ],
)
def test_damaged_data_gets_a_plain_error(junk):
    data = to_plain(Problem(START, END))
    for damaged in (junk, data | {"initial": junk}, data | {"cost": [junk]}):
        with pytest.raises(ProblemError):
            from_plain(damaged, trust=False)
