"""Problems with known optima. Run this file to print the figures of docs/references.md."""

import sys
import time

import numpy as np
import torch

from mfot_lightning import (
    Aversion,
    Congestion,
    Entropy,
    Gaussian,
    GaussianMixture,
    Kinetic,
    LinearDynamics,
    Problem,
    QuadraticState,
    read_problem,
)
from mfot_lightning.api import shipped
from mfot_lightning.numerics import sampling
from mfot_lightning.reference import solve_reference


def lq(d):
    ends = Gaussian([0.0] * d, 1.0), Gaussian([2.0] * d, 0.5)
    return Problem(*ends, LinearDynamics(A=1.0, sigma=1.0))


def lq_general():
    return Problem(
        Gaussian([1.0, -1.0], [[0.6, 0.2], [0.2, 0.4]]),
        Gaussian([-1.0, 2.0], [[0.3, -0.1], [-0.1, 0.5]]),
        LinearDynamics(
            A=[[0.0, 1.0], [-1.0, -0.2]],
            A_bar=[[0.3, 0.0], [0.2, -0.4]],
            B=[[1.0, 0.0], [0.5, 1.0]],
            sigma=[[0.7, 0.0], [0.2, 0.4]],
        ),
        [Kinetic([[0.5, 0.1], [0.1, 0.8]]), QuadraticState([[0.4, 0.1], [0.1, 0.2]], 0.1)],
        horizon=1.5,
    )


def transport():
    return Problem(
        Gaussian([0.0, 0.0], [[1.0, 0.5], [0.5, 0.5]]),
        Gaussian([3.0, 1.0], [[0.3, -0.2], [-0.2, 0.8]]),
    )


def crossing(sigma, *cost, d=1):
    ends = Gaussian([0.0] * d, 0.04), Gaussian([2.0] * d, 0.04)
    return Problem(*ends, LinearDynamics(sigma=sigma), cost)


def split(d=1):
    """Further coordinates stay N(0, 0.25), and add `RESTING` each to the cost."""
    rest = [0.0] * (d - 1)
    covs = [[0.16] + [0.25] * (d - 1), [0.09] + [0.25] * (d - 1)]
    target = GaussianMixture([0.3, 0.7], [[-2.0, *rest], [1.5, *rest]], covs)
    return Problem(Gaussian([0.0] * d, 0.25), target, LinearDynamics(sigma=0.7))


def gaussian_bridge_cost(a, b, noise):
    """The closed form between centred variances a and b, at Kinetic(0.5) over a unit horizon."""
    c = 2 * a * b / (np.sqrt(noise**2 + 4 * a * b) + noise)
    return (a + b - 2 * c - noise - noise * np.log(c / a)) / 2


RESTING = gaussian_bridge_cost(0.25, 0.25, 0.49)

#: Each name's problem, and its optimal cost as computed outside this package.
CASES = {
    "lq_1d": (lambda: lq(1), 2.130153),
    "lq_2d": (lambda: lq(2), 4.260307),
    "lq_10d": (lambda: lq(10), 21.30153),
    "lq_100d": (lambda: lq(100), 213.0153),
    "lq_general_2d": (lq_general, 7.881696),
    "transport_2d": (transport, 5.326751),
    "no_congestion_1d": (lambda: crossing(0.1, Congestion(0.5, 0.1, 0.0)), 2.000312),
    "congestion_1d": (lambda: crossing(0.1, Congestion(0.5, 0.1, 1.0)), 1.39237),
    "aversion_1d": (lambda: crossing(0.5, Kinetic(0.25), Aversion(1.0)), 1.86596),
    "entropy_1d": (lambda: crossing(0.5, Kinetic(0.25), Entropy(1.0)), 0.606441),
    "entropy_2d": (lambda: crossing(0.5, Kinetic(0.25), Entropy(1.0), d=2), 2 * 0.606441),
    "split_1d": (split, 1.000119),
    "split_2d": (lambda: split(2), 1.000119 + RESTING),
}
LQ = [name for name in CASES if name.startswith(("lq", "transport", "no_"))]
LOCAL = ["no_congestion_1d", "congestion_1d", "aversion_1d", "entropy_1d", "split_1d"]
#: Shipped floor plans and their optima, where one was computed outside this package.
WALLS = {
    "pillar": 21.983,
    "u_trap": 30.635,
    "side_door": 26.752,
    "two_doors": 23.573,
    "s_tunnel": None,
    "v_neck": None,
    "mixture": None,
}


def case(name):
    if name in WALLS:
        return read_problem(shipped.find(name)), WALLS[name]
    return CASES[name][0](), CASES[name][1]


def control_gap(solution, exact):
    """The integral over time of E |v - v*|^2, under the flow of `exact`."""
    rng, horizon, gaps = sampling.generator(0), exact.problem.horizon, []
    for t in (np.arange(40) + 0.5) / 40 * horizon:
        x = exact.policy.sample(t, 1000, rng)
        gaps.append((solution.control(t, x) - exact.control(t, x)).square().sum(-1).mean())
    return horizon * torch.stack(gaps).mean().item()


def main():
    runs = {
        "lq": LQ,
        "bridge": ["no_congestion_1d", "split_1d", "split_2d"],
        "quantile": LOCAL,
        "plane": WALLS,
        "grid": [*LOCAL, "entropy_2d"],
    }
    print(
        "| solver | problem | cost | distance from known | reported error | control gap | CPU s |"
    )
    print("|---|---|---|---|---|---|---|")
    for solver in sys.argv[1:] or runs:
        for name in runs[solver]:
            (problem, known), start = case(name), time.process_time()
            solution = solve_reference(problem, solver=solver)
            seconds, info, gap = time.process_time() - start, solution.info, ""
            if problem.dim == 1 and (best := solve_reference(problem)).info["solver"] != solver:
                gap = f"{control_gap(solution, best):.0e}"
            cost = info["optimal_cost"]
            distance = "" if known is None else f"{abs(cost - known):.0e}"
            print(
                f"| {solver} | {name} | {cost:.7g}{'' if info['finished'] else ' (unfinished)'} "
                f"| {distance} | {info['discretisation_error']:.0e} "
                f"| {gap} | {seconds:.2g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
