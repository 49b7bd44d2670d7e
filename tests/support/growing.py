"""Optima of problems with growth, by means that share nothing with the package."""

import math

import numpy as np
import pandas as pd
import torch


def optimum_on_a_line(problem, cells=240, steps=24):
    """The least cost in one dimension, with noise and the cost v² / 2, by ascent in the dual.

    The dual value is ∫ u(0) m(0) − ∫ u(T) m(T), where u solves the HJB equation backwards. Its two
    parts are each solved exactly, in turn: moving by Cole and Hopf, and growing as a logistic.
    """
    growth, dt, variance = problem.growth, problem.horizon / steps, problem.sigma.item() ** 2
    ends = [law.moments() for law in problem.ends]
    reach = [mean.item() + k * cov.item() ** 0.5 for mean, cov in ends for k in (-5, 5)]
    x = torch.linspace(min(reach), max(reach), cells, dtype=torch.float64)[:, None]
    first, last = (law.log_density(x).softmax(0) for law in problem.ends)
    last, kernel = last * growth.masses[1], (-((x - x.T) ** 2) / (2 * variance * dt)).log_softmax(1)

    def grow(u, t):
        p = growth.prior_at(torch.tensor(t), x) + 1e-9
        gain = (p * dt / 2).expm1()
        return u * (1 + gain) / (1 + u * gain / (4 * growth.R * p)).clamp_min(1e-9)

    most = growth.prior_at(torch.tensor(0.0), x).max() * problem.horizon + 1e-9
    floor = 4 * growth.R / problem.horizon * most / most.expm1()  # below minus this, u blows up
    free, unit = torch.zeros_like(first, requires_grad=True), (last + 1e-4 / cells).rsqrt() / 100
    optimiser = torch.optim.LBFGS([free], max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        u = final = floor * (unit * free).clamp_max(5).expm1()
        for k in range(steps, 0, -1):
            u = -variance * (kernel - grow(u, (k - 0.25) * dt) / variance).logsumexp(1)
            u = grow(u, (k - 0.75) * dt)
        (value := final @ last - u @ first).backward()
        return value

    optimiser.step(loss)
    return -loss().item()


def point_mass(distance, mass, R, t):
    """One agent's cheapest way in unit time with no noise: its cost, and its place and mass at t.

    It is a straight line on a cone, whose radius is the root of the mass.
    """
    length = 2 * math.sqrt(2 * R)
    end = math.sqrt(mass) * complex(math.cos(distance / length), math.sin(distance / length))
    z = 1 + t * (end - 1)
    return 4 * R * abs(end - 1) ** 2, length * math.atan2(z.imag, z.real), abs(z) ** 2


def two_clusters(n=300, dim=2, seed=0):
    """A table in which A and B stand still from day 3 to day 5, while B doubles."""
    rng, side = np.random.default_rng(seed), np.repeat([-1, 1, -1, 1], [n, n, n, 2 * n])
    points = 0.25 * rng.normal(size=(len(side), dim)) + 2 * np.outer(side, np.eye(dim)[0])
    table = pd.DataFrame(points, [f"c{i}" for i in range(len(side))]).add_prefix("g")
    table["day"], table["kind"] = np.repeat([3, 5], [2 * n, 3 * n]), np.where(side < 0, "A", "B")
    return table.sample(frac=1, random_state=seed)
