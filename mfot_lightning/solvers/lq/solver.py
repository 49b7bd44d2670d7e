"""The exact solution from a Gaussian, for a linear drift and a quadratic cost.

The end is a Gaussian target, or a quadratic terminal cost with any positive multiple of log m.

The mean and the deviations from it are two separate regulators. Their paths are matrix
exponentials; only the noise and the cost are integrated, on panels that are halved until smooth.
Deviations do not move the mean, so a game differs only in the mean's regulator.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag, eigvalsh

from mfot_lightning.errors import NoOptimumError, UnsupportedProblemError
from mfot_lightning.numerics import memory
from mfot_lightning.problem import Problem, linear_quadratic
from mfot_lightning.solvers.base import Offer, Result, Solver
from mfot_lightning.solvers.lq import panels, riccati, steering
from mfot_lightning.solvers.lq.riccati import Array, Regulator
from mfot_lightning.solvers.policies import GaussianFlowPolicy, verify_along

_ROUGHNESS, _MISS, _MOST_HALVINGS = 1e-4, 1e-6, 40


@dataclass(frozen=True)
class _Moments:
    """The optimal flow at the panels' nodes, in scaled units. `miss` is in target widths."""

    edges: Array
    Y: Array
    mean: Array
    push: Array
    feedback: Array
    whitening: Array
    rate: Array
    miss: dict[str, float]
    at_end: float

    @property
    def cost(self) -> float:
        return float((panels.weights(self.edges) * self.rate).sum()) + self.at_end

    def rough_panels(self) -> Array:
        tables = (self.mean, self.push, self.feedback, self.whitening, self.rate)
        each = [panels.roughness(table, 1e-6 * np.abs(table).max() + 1e-9) for table in tables]
        return np.max(each, 0) > _ROUGHNESS


class _Scaled:
    """The problem with the final mean near 0, and with widths, horizon and cost of order 1."""

    def __init__(self, problem: Problem) -> None:
        start, cov0 = linear_quadratic.gaussian(problem.initial, "initial")
        end = None if problem.target else problem.structure.end_expansion()
        last = problem.destination
        cov1 = (last.moments() if end else linear_quadratic.gaussian(last, "target"))[1]
        self.expansion = model = problem.structure.expansion()
        d, k, horizon = problem.dim, problem.control_dim, problem.horizon
        noise = 2 * horizon * problem.diffusion.numpy()
        self.length = length = np.sqrt((cov0 + cov1).diagonal().numpy() / 2 + noise.diagonal() / 4)
        self.start = np.append((start - model.origin).numpy() / length, 1.0)
        self.ends = np.stack([cov0.numpy(), cov1.numpy()]) / length / length[:, None]
        self.noise = noise / length / length[:, None]

        # Both are functions of (x, mean, v, 1), and each regulator sees a part of that.
        units = np.concatenate([length, length, np.ones(k + 1)])
        drift = torch.cat([model.slope, model.offset[:, None]], 1).numpy()
        drift = horizon * drift * units / length[:, None]
        weight = block_diag(model.weight.numpy(), 0.0)
        weight[-1, :-1] = weight[:-1, -1] = model.linear.numpy() / 2
        weight = horizon * weight * units * units[:, None]
        x, mean, v, one = np.split(np.eye(len(units)), [d, 2 * d, 2 * d + k], axis=1)
        B = drift @ v
        self.cost_unit = 2 / (B @ np.linalg.solve(v.T @ weight @ v, B.T)).diagonal().max()
        self.constant = horizon * model.constant.item()

        def regulator(state: Array, rows: Array, own: Array | None = None) -> Regulator:
            both, scaled = np.hstack([state, v]), weight / self.cost_unit
            seen = None if own is None else (rows @ own, np.hstack([own, v]).T @ scaled @ both)
            return Regulator(rows @ state, rows @ v, both.T @ scaled @ both, seen)

        self.deviations = regulator(x, drift)
        own = np.hstack([x, one]) if problem.is_game else None
        self.means = regulator(np.hstack([x + mean, one]), np.vstack([drift, 0 * units]), own)

        #: A terminal cost's weight for the mean, and as much of it as steers the mean; and that
        #: for the deviations, with that of log m.
        self.on_mean: Array | None = None
        self.steering: Array | None = None
        self.on_spread: tuple[Array, float] | None = None
        if end:
            units, eye = np.append(units[: 2 * d], 1.0), np.eye(2 * d + 1)
            weight = end.weight.numpy() * units * units[:, None] / self.cost_unit
            both = np.hstack([eye[:, :d] + eye[:, d:-1], eye[:, -1:]])
            own = np.hstack([eye[:, :d], eye[:, -1:]]) if problem.is_game else both
            self.on_mean, self.steering = both.T @ weight @ both, own.T @ weight @ both
            self.on_spread = weight[:d, :d], end.entropy / self.cost_unit

    def _at_end(self, mean: Array, cov: Array) -> float:
        if self.on_mean is None or self.on_spread is None:
            return 0.0
        weight, entropy = self.on_spread
        nats = np.linalg.slogdet(2 * np.pi * np.e * cov)[1] / 2 + np.log(self.length).sum()
        return float(mean @ self.on_mean @ mean + (weight * cov).sum() - entropy * nats)

    def first_edges(self) -> Array:
        """Panels that resolve the dynamics, and the last moments' noise against the target."""
        halvings = math.ceil(math.log2(max(self.means.rate, self.deviations.rate, 3) / 3))
        if halvings > 12:
            raise UnsupportedProblemError(
                "the horizon is over 10,000 times the dynamics' fastest time scale, which is too "
                "stiff. Shorten the horizon, or make A and Q smaller"
            )
        edges = np.linspace(0, 1, 2**halvings + 1)
        blur = eigvalsh(self.noise, self.ends[1])[-1]
        while blur * (1 - edges[-2]) > 16 and edges[-2] < 1 - 1e-12:
            edges = panels.split(edges, slice(-1, None))
        return edges

    def flow(self, edges: Array, guess: Array | None) -> _Moments:
        size = 8 * 16 * panels.ORDER * len(edges) * len(self.start) ** 2
        memory.require(size, f"The LQ solver's {len(edges) - 1} time panels", "a shorter horizon")
        mean, push = steering.steer_mean(
            self.means, riccati.sweep(self.means, edges), edges, self.start, self.steering
        )
        sweep = riccati.sweep(self.deviations, edges)
        Y, left = steering.terminal_weight(
            sweep, edges, self.ends, self.noise, guess, self.on_spread
        )
        cov, feedback = steering.steer_covariance(
            self.deviations, sweep, edges, Y, self.ends[0], self.noise
        )
        d, W = len(self.noise), self.deviations.weight
        closed = W[:d, :d] + (2 * W[:d, d:] + riccati.transposed(feedback) @ W[d:, d:]) @ feedback
        both = np.concatenate([mean, push], -1)
        rate = (closed * cov).sum((-1, -2)) + ((both @ self.means.weight) * both).sum(-1)
        try:
            whitening = np.linalg.inv(np.linalg.cholesky(cov))
        except np.linalg.LinAlgError:  # the panels are still too wide to integrate the noise
            values = np.abs(cov.diagonal(axis1=-2, axis2=-1)) ** -0.5
            whitening = values[..., None] * np.eye(d)
        final = np.linalg.inv(np.linalg.cholesky(self.ends[1]))
        miss = {
            "mean": np.abs(final @ mean[-1, -1, :d]).max() / (1 + 1e-4 * np.abs(mean).max()),
            "covariance": np.abs(final @ cov[-1, -1] @ final.T - np.eye(d)).max(),
        }
        miss = miss if self.on_mean is None else {"covariance": left}
        tables = mean[..., :d], push, feedback, np.tril(whitening), rate
        return _Moments(edges, Y, *tables, miss, self._at_end(mean[-1, -1], cov[-1, -1]))


def _policy(problem: Problem, scaled: _Scaled, flow: _Moments) -> GaussianFlowPolicy:
    mean = panels.powers(flow.mean * scaled.length)
    mean[:, 0] += scaled.expansion.origin.numpy()
    return GaussianFlowPolicy(problem, len(mean), panels.ORDER).filled(
        times=flow.edges * problem.horizon,
        mean=mean,
        push=panels.powers(flow.push),
        feedback=panels.powers(flow.feedback / scaled.length),
        whitening=panels.powers(flow.whitening / scaled.length),
    )


class LinearQuadratic(Solver):
    """The closed form."""

    name, rank = "reference/lq", 1
    keeps = ("equilibrium",)
    finds_global_optimum = True

    @classmethod
    def require(cls, problem: Problem) -> None:
        linear_quadratic.gaussian(problem.initial, "initial")
        if problem.target is None:
            problem.structure.end_expansion()
        else:
            linear_quadratic.gaussian(problem.target, "target")
        problem.structure.expansion()

    @classmethod
    def offer(cls, problem: Problem) -> Offer:
        seconds, why = 0.1 + (problem.dim / 64) ** 3, "the problem has a closed form"
        return Offer(seconds, why, "finishes" if problem.is_game else "proved")

    @classmethod
    def for_report(cls, problem: Problem, patient: bool) -> dict[str, Any] | None:
        return {}

    @staticmethod
    def solve(problem: Problem) -> Result:
        scaled = _Scaled(problem)
        edges = scaled.first_edges()
        coarse = scaled.flow(edges, None)
        for _ in range(_MOST_HALVINGS):
            rough = coarse.rough_panels()
            if not rough.any() or rough.sum() > 32 + len(edges):  # rounding is rough everywhere
                break
            coarse = scaled.flow(panels.split(coarse.edges, rough), coarse.Y)
        flow = scaled.flow(panels.split(coarse.edges), coarse.Y)
        for moment, miss in flow.miss.items():
            if not (miss < _MISS or problem.target):
                raise UnsupportedProblemError("the terminal cost is too stiff for double precision")
            if not miss < _MISS:
                raise NoOptimumError(
                    f"The target cannot be reached: the best control misses its {moment} by "
                    f"{miss:.2g} of its width. B and A do not steer every direction of the state, "
                    "or steer one too weakly for double precision over this horizon. Give B more "
                    "columns, or change the target or the horizon."
                )
        policy = _policy(problem, scaled, flow)
        verify_along(problem, policy)
        unit = float(scaled.cost_unit)
        scale = unit * float(
            (panels.weights(flow.edges) * np.abs(flow.rate)).sum() + abs(flow.at_end)
        )
        return Result(
            policy,
            cost=unit * flow.cost + scaled.constant,
            error=unit * abs(flow.cost - coarse.cost),
            scale=max(scale, 1e-6 * unit),
            facts={"steps": len(flow.edges) - 1},
        )
