"""Problems in YAML: the shipped ones, and users' own."""

import math
import sys
from pathlib import Path

import pytest
import torch
from torch.nn.functional import softplus

from mfot_lightning.errors import ProblemError
from mfot_lightning.numerics import sampling
from mfot_lightning.problem import Obstacle
from mfot_lightning.storage.building import from_plain
from mfot_lightning.storage.config import anchor_paths, read_problem, read_yaml
from mfot_lightning.storage.saving import to_plain

SHIPPED = Path(__file__).parents[2] / "configs" / "problems"
ENDS = """problem:
  initial: {Gaussian: {mean: [0], cov: 1}}
  target: {Gaussian: {mean: [2], cov: 1}}
"""
OWN_CODE = """
from mfot_lightning.problem import Dynamics

def hill(x):
    return HEIGHT * x[..., 0]

class Wind(Dynamics):
    def __init__(self, speed, notes):
        self.speed, self.notes = speed, notes.read_text()
    def drift(self, t, x, v, crowd):
        return v + self.speed
"""


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8"):
        (tmp_path / "my.yaml").write_text(text, encoding)
        return read_problem(tmp_path / "my.yaml")

    return write_and_read


@pytest.fixture
def project(tmp_path):
    def make(name, height):
        folder = tmp_path / name
        folder.mkdir()
        (folder / "beside_config.py").write_text(OWN_CODE.replace("HEIGHT", str(height)))
        (folder / "start.csv").write_text(f"x\n{height}\n")
        (folder / "my.yaml").write_text(
            "problem:\n"
            "  initial: {Samples: {points: start.csv}}\n"
            "  target: {Gaussian: {mean: [2], cov: 1}}\n"
            "  dynamics: {beside_config.Wind: {speed: 1e-3, notes: {file_path: start.csv}}}\n"
            "  cost: {Kinetic: {R: 1}, Potential: {function: beside_config.hill}}\n"
        )
        return folder / "my.yaml"

    yield make
    sys.modules.pop("beside_config", None)


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.yaml")), ids=lambda path: path.stem)
def test_a_shipped_config_is_a_described_problem_that_needs_no_trust(path):
    title, source = path.read_text("utf-8").splitlines()[:2]
    assert title.startswith("# ") and source.startswith("# Source: ")
    assert list(read_yaml(path)) == ["problem"]
    assert from_plain(to_plain(read_problem(path)), trust=False).dim


def walls(name, x, y):
    if name == "s_tunnel":
        return 1500 * sum(softplus(90 - 20 * (x - 5 * s) ** 2 - (y - 6 * s) ** 2) for s in (1, -1))
    if name == "v_neck":
        return 3000 * softplus(y**2 - 5 * x**2 - 0.36)
    discs = ((6, 6), (6, -6), (-6, -6))
    return 1500 * sum(softplus(100 * (1.5 - torch.hypot(x - a, y - b))) for a, b in discs)


@pytest.mark.parametrize("name", ["s_tunnel", "v_neck", "mixture"])
def test_the_crowd_problems_have_the_published_walls(name):
    x = 6 * sampling.normal((5000, 2), sampling.generator(0))
    terms = read_problem(SHIPPED / f"{name}.yaml").cost
    total = sum(term.state_cost(x[:, 0], x, None) for term in terms if isinstance(term, Obstacle))
    assert torch.allclose(total, walls(name, *x.T), rtol=1e-10, atol=1e-9)


def test_the_mixture_ends_evenly_on_a_circle():
    means = read_problem(SHIPPED / "mixture.yaml").target.components()[1]
    angles = torch.arange(8, dtype=torch.float64) * math.pi / 4
    assert torch.allclose(means, 16 * torch.stack([angles.cos(), angles.sin()], 1))


@pytest.mark.parametrize(
    "text",
    [
        "  dynamics: {sigma: 1e-1}\n  cost: {Kinetic: {R: 2e0}}",
        "  dynamics: {LinearDynamics: {sigma: 0.1}}\n  cost: [{mfot.Kinetic: {R: 2}}]",
        "  dynamics: {class_path: LinearDynamics, init_args: {sigma: 0.1}}\n"
        "  cost: {class_path: mfot_lightning.Kinetic, init_args: {R: 2}}",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_form_gives_the_same_problem(read, text, encoding):
    problem = read(ENDS + text, encoding)
    assert (problem.sigma.item(), problem.cost[0].R.item()) == (0.1, 2)


def test_a_torch_distribution_and_a_bare_kernel_name(read):
    text = ENDS.replace("Gaussian: {mean: [2], cov: 1}", "torch.distributions.Laplace: {LAW}")
    text = text.replace("LAW", "loc: 2, scale: 0.5")
    problem = read(text + "  cost: {Kinetic: {R: 1}, Interaction: {kernel: RationalKernel}}")
    assert [value.item() for value in problem.target.moments()] == [2, 0.5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ENDS + "  horizn: 2", "does not take 'horizn'. Did you mean horizon.*initial, target"),
        (ENDS + "  dynamics: {sgima: 1}", "problem.dynamics: .*Did you mean sigma.*A, B, A_bar"),
        (ENDS + "  dynamics: {LinearDynamic: {A: 1}}", "Did you mean LinearDynamics"),
        (ENDS + "  cost: [{Kinetic: {R: 1}}, {Disk: {}}]", r"cost\[1\]: .*Did you mean Disc"),
        (ENDS + "  cost: {Disc: {centre: [0], radius: 1}}", "Did you mean center"),
        (ENDS + "  cost: {Disc: {center: [0]}}", "problem.cost.Disc: Disc needs radius"),
        (ENDS + "  cost: {Kinetic: 0.5}", r"must be given by name \(R\)"),
        (ENDS + "  cost:\n  - Kinetic:\n    R: 1", "indented under the name"),
        (ENDS + "  cost: {class_path: Kinetic, args: {}}", "not take .args.. It takes R"),
        (ENDS + "  cost: {Interaction: {kernel: gaussian}}", "Did you mean GaussianKernel"),
        (ENDS + "  cost: {Potential: {function: absent.hill}}", "absent.hill cannot be imported"),
        (ENDS + "  cost:\n    Disc: {}\n    Disc: {}", "line 6: Disc is given twice"),
        (ENDS.replace("cov: 1", "cov: -1"), "problem.initial: Gaussian cov must be positive"),
        (ENDS + "horizon: 2", "horizon indented under it"),
        (ENDS + "  cost: &loop [*loop]", "contains itself"),
        (ENDS + "\thorizon: 2", "line 4 is not valid YAML"),
        (ENDS + "  horizon: !!python/name:math.pi", "not valid YAML"),
        ("problem: {horizon: 1}", "Problem needs initial"),
        ("problem: {initial: {Uniform: {low: [0], high: [1]}}}", "a target or a terminal_cost"),
        ("trainer: {}", "top-level key problem"),
        ("just words", "keys and values"),
    ],
)
def test_a_mistake_is_refused_with_its_place(read, text, message):
    with pytest.raises(ProblemError, match=rf"my\.yaml.*{message}"):
        read(text)


def test_files_and_modules_are_found_beside_each_config(project):
    search_path = list(sys.path)
    for height in (3, 4):
        problem = read_problem(project(f"site {height}", height))
        assert problem.initial.points.item() == height
        assert problem.cost[1].function(torch.ones(1)) == height
        assert (problem.dynamics.speed, problem.dynamics.notes) == (0.001, f"x\n{height}\n")
    assert sys.path == search_path


def test_a_module_is_found_in_the_working_directory(project, read, monkeypatch):
    monkeypatch.chdir(project("site", 3).parent)
    problem = read(ENDS + "  cost: {Kinetic: {R: 1}, Potential: {function: beside_config.hill}}")
    assert problem.cost[1].function(torch.ones(1)) == 3


def test_anchored_and_saved_data_need_no_base(project):
    path = project("site", 3)
    config = read_yaml(path) | {"data": {"points": "other.csv"}}
    anchored = anchor_paths(config, path.parent)
    assert anchored["data"] == config["data"] and config["problem"] == read_yaml(path)["problem"]
    assert anchored["problem"] == anchor_paths(anchored["problem"], "elsewhere")
    saved = to_plain(from_plain(anchored["problem"], trust=True))
    del sys.modules["beside_config"]
    assert from_plain(saved, trust=True).dynamics.speed == 0.001
