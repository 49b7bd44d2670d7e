"""Problems whose ends are points: made up with a known answer, or public measurements of cells."""

import math
from dataclasses import dataclass
from pathlib import Path

import torch
from common import products
from PIL import Image, ImageDraw
from torch import Tensor

import mfot_lightning as mfot
from benchmarking.accuracy import POINTS, TIMES, Truth
from mfot_lightning.numerics import sampling

#: The points at each end of a made-up problem.
SAMPLES = 8000


def _drawn(law: mfot.Distribution, n: int, key: int) -> mfot.Samples:
    return mfot.Samples(law.sample(n, sampling.generator(key)))


def sampled(problem: mfot.Problem, n: int = SAMPLES) -> mfot.Problem:
    """The same problem, between independent samples of its ends."""
    ends = _drawn(problem.initial, n, 1), _drawn(problem.target, n, 2)
    return mfot.Problem(*ends, problem.dynamics)


def product(dim: int) -> mfot.Problem:
    """From a Gaussian to four unequal modes, along axes that `products.axes` turns."""
    sides = torch.tensor([[0.3, -2.0, 0.16], [0.7, 1.5, 0.09]], dtype=torch.float64)
    pairs, axes = sides[torch.cartesian_prod(*[torch.arange(2)] * 2)], products.axes([1.0] * dim)
    means = torch.nn.functional.pad(pairs[..., 1], (0, dim - 2), value=1.0) @ axes.T
    covs = axes * torch.nn.functional.pad(pairs[..., 2], (0, dim - 2), value=0.1)[:, None] @ axes.T
    target = mfot.GaussianMixture(pairs[..., 0].prod(1), means, covs)
    return mfot.Problem(mfot.Gaussian([0.0] * dim, 0.25), target, mfot.LinearDynamics(sigma=0.7))


@torch.no_grad()
def product_truth(dim: int) -> Truth:
    exact = products.solve(product(dim), [1.0] * dim)
    paths = exact.simulate(POINTS, 4 * TIMES)
    times, points, controls = paths.times[2::4], paths.positions[2::4], paths.controls[2::4]
    return Truth(1.0, exact.info["optimal_cost"], times.tolist(), points.numpy(), controls.numpy())


def _along(curve: Tensor, width: float) -> mfot.Distribution:
    return mfot.GaussianMixture([1.0] * len(curve), curve, width**2)


def _arc(turns: float, radius: float) -> Tensor:
    angles = 2 * math.pi * turns * (torch.arange(round(64 * turns)) + 0.5) / round(64 * turns)
    return radius * torch.stack([angles.cos(), angles.sin()], 1)


def _letters() -> mfot.Distribution:
    """An O and a T."""
    draw = ImageDraw.Draw(image := Image.new("L", (96, 96)))
    draw.ellipse((6, 22, 48, 74), outline=255, width=10)
    draw.rectangle((54, 22, 92, 31), 255)
    draw.rectangle((68, 22, 78, 74), 255)
    return mfot.ImageDensity(torch.tensor(list(image.tobytes())).view(96, 96), (-3, -3), (3, 3))


def shape(name: str, sigma: float) -> mfot.Problem:
    """From a Gaussian to two "rings" or a "picture", or from one ring to two "moons"."""
    initial: mfot.Distribution = mfot.Gaussian([0.0, 0.0], 0.5)
    moon = _arc(0.5, 2.0) - torch.tensor([1.0, 0.5])
    if name == "moons":
        initial, target = _along(_arc(1, 3.5), 0.25), _along(torch.cat([moon, -moon]), 0.2)
    else:
        rings = torch.cat([_arc(1, 1.2), _arc(1, 2.8)])
        target = _along(rings, 0.18) if name == "rings" else _letters()
    return mfot.Problem(initial, target, mfot.LinearDynamics(sigma=sigma))


def large(dim: int, n: int) -> mfot.Problem:
    """From a Gaussian to six modes. The points are float32, as measurements usually are."""
    rng = sampling.generator(0)
    centres = 6 * torch.nn.functional.normalize(torch.randn(6, dim, generator=rng))
    initial = mfot.Samples(torch.randn(n, dim, generator=rng))
    modes = centres[torch.randint(6, (n,), generator=rng)]
    target = mfot.Samples(modes.add_(torch.randn(n, dim, generator=rng), alpha=0.7))
    return mfot.Problem(initial, target, mfot.LinearDynamics(sigma=0.5))


@dataclass(frozen=True)
class Cells:
    """Three snapshots, of which the middle one is never shown to a contender.

    `files` matches each snapshot's .npy file, and `table` is a CSV file of all, time first.
    """

    times: tuple[int, int, int]
    horizon: float
    sigma: float
    files: str
    table: str = ""

    def read(self, folder: Path) -> tuple[mfot.Problem, Tensor]:
        """The problem between the outer two, and the points of the middle one."""
        if self.table and (folder / self.table).is_file():
            rows = mfot.read_points(folder / self.table)
            first, unseen, last = (rows[rows[:, 0] == t, 1:] for t in self.times)
        else:
            first, unseen, last = (mfot.read_points(self._file(folder, t)) for t in self.times)
        dynamics = mfot.LinearDynamics(sigma=self.sigma)
        ends = mfot.Samples(first), mfot.Samples(last)
        return mfot.Problem(*ends, dynamics, horizon=self.horizon), unseen

    def _file(self, folder: Path, t: int) -> Path:
        for path in sorted(folder.glob(self.files.format(t))):
            return path
        wanted = " or ".join(filter(None, [self.files.format(t), self.table]))
        raise FileNotFoundError(f"{folder} has no {wanted}; docs/benchmarks.md says where it is.")


CELLS = {
    "cite_50d": Cells((2, 3, 4), 1.0, 2.035, "*cite*50_day*{}.npy"),
    "emt_10d": Cells((1, 2, 3), 2.0, 0.05, "emt*_t{}.npy", "emt.csv"),
}
