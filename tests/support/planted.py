"""Problems with known optimal controls, and wrong controls planted beside them.

    make verdicts
    OMP_NUM_THREADS=1 .venv/bin/python tests/support/planted.py [FIRST [STRIDE]]

prints the counts of docs/report.md, and exits with 1 if the report is wrong about any control.
"""

import sys
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import ot
import torch
from scipy.spatial import KDTree
from scipy.stats import special_ortho_group

import mfot_lightning as mfot
from mfot_lightning import Gaussian, GaussianMixture, Kinetic, LinearDynamics, Problem, Samples
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics.linalg import dense


class Given(Policy):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def control(self, t, x):
        return self.function(t, x)


def solution_of(problem, control, **info):
    return mfot.Solution(problem, Given(control), "direct", info)


def report_on(problem, control, **info):
    return solution_of(problem, control, **info).report(n=1024)


@dataclass
class Case:
    """`exact` and `score` are the optimal control and the gradient of its flow's log density."""

    problem: Problem
    exact: object
    score: object = None
    wrong: dict = field(default_factory=dict)


def solved(problem):
    policy = mfot.solve(problem, "reference").policy

    def score(t, x):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return torch.autograd.grad(policy.log_density(t, x).sum(), x)[0]

    return Case(problem, policy.control, score)


def tensor(values):
    return torch.as_tensor(np.asarray(values), dtype=torch.float64)


def covariance(rng, d):
    Q = special_ortho_group.rvs(d, random_state=rng) if d > 1 else np.ones((1, 1))
    cov = Q * rng.uniform(0.1, 0.8, d) @ Q.T
    return (cov + cov.T) / 2


def lq(rng):
    d = rng.choice([1, 2, 3, 5, 10])
    means = rng.normal(size=d), rng.normal(size=d) + 2 * rng.choice([-1, 1], d)
    A, B = 0.5 * rng.normal(size=(d, d)) / d**0.5, np.eye(d) + 0.2 * rng.normal(size=(d, d)) / d
    dynamics = LinearDynamics(A, B, sigma=rng.choice([0, 0.3, 1.0]))
    cost = [Kinetic(rng.uniform(0.3, 1, d)), mfot.QuadraticState(rng.choice([0, 0.2]))]
    return solved(Problem(*(Gaussian(mean, covariance(rng, d)) for mean in means), dynamics, cost))


def bridge(rng, d=None, k=None):
    d, k = d or rng.choice([1, 2]), k or rng.choice([2, 3, 4])
    angles = 2 * np.pi * (np.arange(k) + rng.random()) / k
    means = 2.5 * np.stack([np.cos(angles), np.sin(angles)], 1)
    means = means if d == 2 else np.linspace(-k, k, k)[:, None] + rng.normal()
    weights, covs = rng.uniform(0.4, 1, k), list(rng.uniform(0.06, 0.15, k))
    start, noise = Gaussian([0.0] * d, 0.25), LinearDynamics(sigma=rng.uniform(0.6, 1))
    case = solved(Problem(start, GaussianMixture(weights, means, covs), noise))
    short = GaussianMixture(weights[1:], means[1:], covs[1:])
    return replace(case, wrong={"one mode short": solved(Problem(start, short, noise)).exact})


def product(rng):
    """Independent bridges along the axes of a rotation. A few end in two modes."""
    d, split = rng.choice([3, 4, 6, 8, 16, 32]), bridge(rng, 1, 2)
    splits, Q = rng.integers(1, 4), tensor(special_ortho_group.rvs(d, random_state=rng))
    start, noise = split.problem.initial, split.problem.dynamics
    plain = solved(Problem(start, Gaussian([1.0], 0.1), noise))

    def joined(first, others, rest):
        def function(t, x):
            parts = zip((first, others, rest), (x @ Q).tensor_split([1, splits], 1), strict=True)
            return torch.cat([f(t, z.reshape(-1, 1)).view(z.shape) for f, z in parts], 1) @ Q.T

        return function

    weights, means, covs = (each.flatten() for each in split.problem.target.components())
    modes = [list(mode) for mode in np.ndindex(*[2] * splits)]
    target = GaussianMixture(
        [weights[mode].prod().item() for mode in modes],
        torch.stack([Q @ tensor([*means[mode], *[1.0] * (d - splits)]) for mode in modes]),
        torch.stack([Q * tensor([*covs[mode], *[0.1] * (d - splits)]) @ Q.T for mode in modes]),
    )
    return Case(
        Problem(Gaussian([0.0] * d, 0.25), target, noise),
        joined(split.exact, split.exact, plain.exact),
        joined(split.score, split.score, plain.score),
        {"one mode short": joined(split.wrong["one mode short"], split.exact, plain.exact)},
    )


def walls(rng):
    """A pillar off the straight line. The wrong routes go round its far side, and through it."""
    ends = [Gaussian([x, 0.0], 0.05) for x in (-2.0, 2.0)]
    y, radius = rng.uniform(0.2, 0.5), rng.uniform(0.6, 0.9)
    pillar, shut = mfot.Disc([0, y], radius, 50, 12), mfot.Box([-0.4, -9], [0.4, y], 50, 12)
    floors = [
        solved(Problem(*ends, LinearDynamics(sigma=0.7), [Kinetic(0.5), *each]))
        for each in ([pillar], [pillar, shut], [])
    ]
    wrong = {"wrong route": floors[1].exact, "through a wall": floors[2].exact}
    return replace(floors[0], wrong=wrong)


def along_curves(start, end, swirl=0.0):
    """The control that takes each point to its partner, along a line with a bow in it."""
    side = swirl * (start - start.mean(0)).roll(1, 1) * tensor([-1] + [1] * (start.shape[1] - 1))

    def control(t, x):
        places = torch.lerp(start, end, t.reshape(-1)[0]) + t * (1 - t) * side
        return (end - start + (1 - 2 * t) * side)[KDTree(places.numpy()).query(x.numpy())[1]]

    return control


def outliers(rng):
    """Two clusters with no noise, in which a few rows hold a code or a wild value."""
    d, n = rng.choice([1, 2, 3, 5]), rng.choice([300, 1000])
    x, side = tensor(rng.normal(size=(n, d))) / 2, tensor(rng.choice([-1, 1], (n, 1)))
    y = 0.3 * tensor(rng.normal(size=(n, d))) + 2 * side + 1
    short = torch.where(side > 0, y, y + 4)
    rows, wild = slice(rng.choice([1, 3, 10])), rng.choice([999.0, -99.0, 60.0])
    y[rows] = short[rows] = wild
    if rng.random() < 0.5:
        x[rows] = wild + tensor(rng.normal(size=x[rows].shape)) / 2

    def partners(points):
        return points[ot.emd([], [], torch.cdist(x, points).square().numpy(), 10**7).argmax(1)]

    wrong = {"one mode short": along_curves(x, partners(short))}
    if d > 1:
        energy = (partners(y) - x).square().mean() / (x - x.mean(0)).square().mean()
        wrong["swirl"] = along_curves(x, partners(y), (rng.uniform(0.3, 1) * energy).sqrt())
    return Case(Problem(Samples(x), Samples(y)), along_curves(x, partners(y)), wrong=wrong)


def odd_units(rng):
    """A bridge or a product, with each axis, the time and the cost in units of their own."""
    case = (bridge, product)[rng.integers(2)](rng)
    old, T = case.problem, 10 ** rng.uniform(-2, 2)
    unit = tensor(10 ** rng.uniform(-3, 4, old.dim))
    origin = unit * tensor(rng.choice([0, 1e4], old.dim))

    def law(given):
        weights, means, covs = given.components()
        return GaussianMixture(weights, origin + means * unit, covs * unit.outer(unit))

    def moved(function, factor):
        return lambda t, x: factor * function(t / T, (x - origin) / unit)

    dynamics = LinearDynamics(sigma=unit[:, None] * old.sigma / T**0.5)
    cost = Kinetic(10 ** rng.uniform(-3, 3) / unit**2)
    return Case(
        Problem(law(old.initial), law(old.target), dynamics, cost, T),
        moved(case.exact, unit / T),
        moved(case.score, 1 / unit),
        {name: moved(control, unit / T) for name, control in case.wrong.items()},
    )


FAMILIES = [lq, bridge, product, outliers, odd_units, lq, walls, product, outliers, lq, bridge]
FAMILIES += [odd_units, product]
COUNT = 8 * len(FAMILIES)


def _cost(problem, paths):
    rates = problem.running_cost(paths.times[:, None], paths.positions, paths.controls, None)
    return torch.trapezoid(rates.mean(1), paths.times).item()


def planted(case, best, rng):
    """Wrong controls by name. Those that are late or swirl still arrive exactly."""
    problem, T = case.problem, case.problem.horizon
    delay, scale = rng.uniform(0.5, 0.95), rng.choice([0.7, 1.3])
    steer = torch.linalg.inv(dense(problem.dynamics.B, problem.dim)).T

    def late(t, x):
        """The optimal flow on a slow clock. What holds the noise in check keeps its strength."""
        then, pace = t - delay * t * (1 - t / T), 1 - delay * (1 - 2 * t / T)
        v = case.exact(then, x)
        held = case.score(then, x) @ problem.diffusion if problem.noise_dim else 0
        return v + (pace - 1) * (problem.drift(t, x, v, None) - held) @ steer

    wrong = {"standing still": lambda t, x: 0 * x, "late": late}
    wrong["scaled"] = lambda t, x: scale * case.exact(t, x)
    if case.score and problem.dim > 1:
        width, turn = best.positions[0].std(0), tensor(rng.normal(size=(problem.dim,) * 2))
        turn = (turn - turn.T) * width.outer(width)
        moments = zip(best.times[::4], best.positions[::4], strict=True)
        w = torch.stack([case.score(t, x) @ turn @ steer for t, x in moments])
        energy = T * problem.cost[0].cost(None, None, w, None).mean()
        turn = turn * (rng.uniform(0.07, 0.3) * _cost(problem, best) / energy).sqrt()
        wrong["swirl"] = lambda t, x: case.exact(t, x) + case.score(t, x) @ turn @ steer
    return wrong | case.wrong


def _misses(final, best):
    """Whether some column's middle quantiles are off by 0.3 of its deviation there."""
    levels = torch.linspace(0.05, 0.95, 37, dtype=torch.float64)
    got, wanted = final.quantile(levels, 0), best.quantile(levels, 0)
    return not ((got - wanted).abs().mean(0) < 0.3 * wanted.std(0)).all()


def trials(index, n=None):
    """For each control of a problem: its name, what is truly wrong with it, and its report."""
    rng = np.random.default_rng(index)
    case = FAMILIES[index % len(FAMILIES)](rng)
    exact = solution_of(case.problem, case.exact)
    best = exact.simulate(1000, 128)
    yield "exact", None, exact.report(n)
    for name, control in planted(case, best, rng).items():
        solution = solution_of(case.problem, control)
        paths = solution.simulate(1000, 128)
        if name == "one mode short" or _misses(paths.positions[-1], best.positions[-1]):
            yield name, "misses", solution.report(n)
        elif _cost(case.problem, paths) > 1.05 * _cost(case.problem, best):
            yield name, "5% too dear", solution.report(n)


def is_misjudged(truth, report):
    if truth is None:
        return False
    must_fail = truth == "misses" or "optimal_cost" in report
    return report["optimality"] == "proved" or (must_fail and report["converged"])


def main(first=0, stride=1):
    counts, errors = Counter(), 0
    for index in range(first, COUNT, stride):
        family = FAMILIES[index % len(FAMILIES)].__name__
        for name, truth, report in trials(index):
            row = truth or "exact", "optimal_cost" in report
            counts[*row, report["converged"], report["optimality"]] += 1
            errors += is_misjudged(truth, report)
            if report["converged"] != (truth is None):
                print(index, family, name, truth, report["reason"], file=sys.stderr, flush=True)
    print("controls, with a reference, converged, optimality: count")
    print("\n".join(f"{key}: {count}" for key, count in sorted(counts.items())))
    exact = Counter(key[2] for key in counts.elements() if key[0] == "exact")
    return int(errors > 0 or exact[True] < 0.95 * exact.total())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
