"""Ask each method whether it takes an example of each kind of problem.

python scripts/methods_table.py   renews the table in docs/methods.md, which a test checks
"""

import re
from pathlib import Path

import torch
from torch import Tensor

import mfot_lightning as mfot
from mfot_lightning import methods

PAGE = Path(__file__).resolve().parents[1] / "docs" / "methods.md"
TABLE = re.compile(r"(?m)^\| a problem with .*\n(?:\|.*\n)+")
NAMES = ("bridge", "direct", "dgm", "admm", "grid")


class Current(mfot.Dynamics):
    def drift(self, t: Tensor, x: Tensor, v: Tensor, crowd: mfot.Crowd) -> Tensor:
        return v + x.sin()


class Patchy(mfot.LinearDynamics):
    def diffusion(self, t: Tensor, x: Tensor) -> Tensor:
        return torch.diag_embed(0.4 + 0.1 * x.tanh())


class Quartic(mfot.CostTerm):
    def cost(self, t: Tensor, x: Tensor, v: Tensor, crowd: mfot.Crowd) -> Tensor:
        return v.pow(4).sum(-1)


def examples() -> dict[str, mfot.Problem]:
    """Each changes one thing about the first."""
    ends = [mfot.Gaussian([x, 0.0], 0.1) for x in (0.0, 2.0)]
    plain = mfot.Problem(*ends, mfot.LinearDynamics(sigma=0.4))
    points = [mfot.Samples(law.sample(200, torch.Generator().manual_seed(0))) for law in ends]
    floor, door = mfot.Box([-2, -2], [4, 2]), mfot.Box([3.5, -0.5], [4, 0.5])

    def costing(term: mfot.CostTerm) -> mfot.Problem:
        return plain.replace(cost=[mfot.Kinetic(0.5), term])

    kernel = mfot.Interaction(mfot.GaussianKernel(0.5))
    return {
        "Gaussian ends, in up to three dimensions": plain,
        "more dimensions": mfot.Problem(*(mfot.Gaussian([x] * 4, 0.1) for x in (0.0, 2.0))),
        "[`Samples`](own-data.md) as ends": plain.replace(initial=points[0], target=points[1]),
        "[snapshots](snapshots.md)": plain.replace(snapshots={0.5: mfot.Gaussian([1, 1], 0.1)}),
        "[a terminal cost](terminal-cost.md)": plain.replace(terminal_cost=mfot.Attraction([2, 0])),
        "a cost of place, or [an obstacle](own-cost.md)": costing(mfot.Disc([1, 0], 0.3)),
        "a drift that depends on place": plain.replace(dynamics=Current(0.4)),
        "a convex cost of the density": plain.replace(cost=mfot.Congestion(0.5, 0.1, 1.0)),
        "a cost of the crowd's mean": costing(mfot.QuadraticState(0, 1)),
        "a kernel between agents": costing(kernel),
        "a cost that is not quadratic in the control": costing(Quartic()),
        "[a top speed](agents.md#a-limit-on-the-control)": plain.replace(
            controls=mfot.Disc([0, 0], 4)
        ),
        "a box for the control": plain.replace(controls=mfot.Box([-4, -1], [4, 1])),
        "[noise that varies](agents.md#noise-that-varies) with place": plain.replace(
            dynamics=Patchy()
        ),
        "[growth](cells.md#growth)": plain.replace(growth=mfot.Growth(1.0, [1, 2])),
        "[a game](games.md#games) with `Aversion`": costing(mfot.Aversion(1.0)).replace(
            equilibrium="nash"
        ),
        "[a `Domain`](rooms.md)": plain.replace(domain=mfot.Domain(floor)),
        "[exits](games.md#exits)": costing(mfot.Waiting(1.0)).replace(
            domain=mfot.Domain(floor, exits=[door]), terminal_cost=[]
        ),
        "[`max_density`](rooms.md#a-limit-on-the-density)": plain.replace(max_density=3.0),
    }


def table() -> str:
    known = methods.table()
    rows = [["a problem with", *(f'`"{name}"`' for name in NAMES)], ["---"] * (len(NAMES) + 1)]
    for words, problem in examples().items():
        rows.append([words, *("no" if known[name].objection(problem) else "yes" for name in NAMES)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text("utf-8")), "utf-8")
