"""What all figures of one problem share: the agents, the reference, the window and the names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.figures import smoothing
from mfot_lightning.figures.smoothing import finite_rows
from mfot_lightning.numerics import sampling, sde
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Obstacle, Samples
from mfot_lightning.problem.laws.samples import ENOUGH, effective_points
from mfot_lightning.reference import find_reference
from mfot_lightning.simulation import paths
from mfot_lightning.simulation.masses import resampled
from mfot_lightning.simulation.simulator import RUN_AWAY
from mfot_lightning.solution import Solution

#: A flow is kept at this many equal intervals of time.
FRAMES = 48
#: Figures show at most this many coordinates.
MOST_COORDINATES = 6
#: The frames of density snapshots, and of the control.
SNAPSHOTS = tuple(FRAMES * k // 4 for k in range(5))
MOMENTS = (FRAMES // 8, FRAMES // 2, FRAMES * 7 // 8)

#: A plan is shown whole if it is at most so many times as wide as the flow.
_PLAN = 2.5
#: In an animation, an agent whose mass is above this share of all is always shown.
_HEAVY = 0.95

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Frames:
    """`positions` (FRAMES + 1, n, d) and `controls` (.., k), NaN where an agent has run away.

    `at_snapshots` holds the positions (n, d) at the time of each of the problem's laws. With
    growth, those and `crowd` are resampled to have equal masses. Otherwise that is `positions`.
    """

    solution: Solution
    positions: np.ndarray
    controls: np.ndarray
    at_snapshots: dict[float, np.ndarray]
    crowd: np.ndarray
    masses: np.ndarray | None = None

    @property
    def dots(self) -> np.ndarray:
        """The positions. With growth, an agent shows while its mass is above its own level."""
        if self.masses is None:
            return self.positions
        levels = np.random.default_rng(0).random(self.masses.shape[1])
        is_shown = self.masses > levels * np.nanquantile(self.masses, _HEAVY)
        return np.where(is_shown[..., None], self.positions, np.nan)


def finite_or_nan(values: torch.Tensor) -> np.ndarray:
    """An array that is safe to square: NaN stands for whatever is not."""
    values = values.detach().double()
    return values.where(values.abs() < RUN_AWAY, torch.nan).numpy()


@computing(gradients=False)
def simulate(solution: Solution, agents: int, seed: int) -> Frames:
    """Follow the control. Solutions of one problem start from the same points."""
    problem, rng = solution.problem, sampling.generator(seed, -11)
    frames = sde.time_grid(problem.horizon, FRAMES)
    wanted = torch.cat([frames, frames.new_tensor([*problem.laws])])
    wanted, places = wanted.unique(return_inverse=True)
    start, times = problem.initial.even_sample(agents, rng), paths.whole_grid(solution, FRAMES)
    found = paths.sample(solution, start, times, wanted, rng)
    x, v = (finite_or_nan(each[places]) for each in (found.positions, found.controls))
    crowd, count, masses = x, len(frames), None
    if found.masses is not None:
        masses = finite_or_nan(found.masses[places][:count])
        crowd = finite_or_nan(torch.stack([*map(resampled, found.positions, found.masses)])[places])
    at_snapshots = dict(zip(problem.laws, crowd[count:], strict=True))
    return Frames(solution, x[:count], v[:count], at_snapshots, crowd[:count], masses)


def symbol(letter: str, index: int, count: int) -> str:
    return letter if count == 1 else letter + str(index + 1).translate(_SUBSCRIPTS)


def extent(clouds: Sequence[np.ndarray], tail: float = 0.002) -> np.ndarray | None:
    """Corners (2, d) of a box around all but the tails of each cloud (n, d), if any has points."""
    usable = [x for x in map(finite_rows, clouds) if len(x)]
    if not usable:
        return None
    boxes = np.stack([np.quantile(x, [tail, 1 - tail], axis=0) for x in usable])
    return np.stack([boxes[:, 0].min(0), boxes[:, 1].max(0)])


def inside(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Whether (...) points (..., d) are in the box (2, d)."""
    return np.all((points >= box[0]) & (points <= box[1]), -1)


def widened(box: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The box (2, d) about the same centre, with sides of at least `spans`."""
    half = np.maximum(box[1] - box[0], spans) / 2
    return box.mean(0) + np.stack([-half, half])


def _sides(box: np.ndarray) -> np.ndarray:
    """The box's sides; one with no length borrows the longest."""
    sides, size = box[1] - box[0], np.abs(box).max(0)
    real = sides > 1e-12 * size + 1e-100
    return np.where(real, sides, np.maximum(sides[real].max(initial=0) or 1.0, 1e-9 * size))


class Scene:
    """Named solutions of one problem, simulated once for all their figures.

    Args:
        solutions: by the names that their panels carry.
        reference: what to compare them with. True looks for a reference solution, unless one is
            among `solutions`; False leaves it out.
        agents: how many to simulate; by default 4096, or fewer in many dimensions.
    """

    def __init__(
        self,
        solutions: Mapping[str, Solution],
        reference: Solution | bool = True,
        agents: int | None = None,
        seed: int = 0,
    ) -> None:
        given = [*solutions.values(), *([reference] if isinstance(reference, Solution) else [])]
        shapes = {(s.problem.dim, s.problem.control_dim, s.problem.horizon) for s in given}
        if not solutions or len(shapes) > 1:
            raise ProblemError(
                "A Scene needs one or more solutions with the same dimensions and horizon; make "
                "one Scene for each problem."
            )
        self.problem = problem = given[0].problem
        if agents is None:
            agents = min(max(2**17 // (problem.dim + problem.control_dim), 256), 4096)
        agents = checks.count(agents, "agents", 16)
        found = reference if isinstance(reference, Solution) else None
        if reference is True and all("optimal_cost" not in each.info for each in given):
            found = find_reference(problem)
        self.times = np.linspace(0, problem.horizon, FRAMES + 1)
        #: The same times as the user counts them.
        self.clock = self.times + problem.start_time
        self.flows = {str(name): simulate(each, agents, seed) for name, each in solutions.items()}
        self.reference = None if found is None else simulate(found, agents, seed)
        #: Points of each of the problem's laws, by its time.
        self.given = {
            t: finite_or_nan(law.even_sample(agents, sampling.generator(seed, -12)))
            for t, law in problem.laws.items()
        }
        self.target = self.given.get(problem.horizon)
        self._smoothed: dict[tuple[int, int, tuple[int, ...]], np.ndarray] = {}

    @property
    def with_reference(self) -> list[tuple[str, Frames]]:
        return [*self.flows.items(), *([("reference", self.reference)] if self.reference else [])]

    @cached_property
    def labels(self) -> list[str]:
        for law in (self.problem.initial, self.problem.target):
            if isinstance(law, Samples) and law.columns:
                return list(law.columns)
        return [symbol("x", i, self.problem.dim) for i in range(self.problem.dim)]

    @property
    def start(self) -> np.ndarray:
        return next(iter(self.flows.values())).positions[0]

    @property
    def _later(self) -> list[np.ndarray]:
        """Points of each later law; and of the first run's end, if that is free."""
        final = next(iter(self.flows.values())).positions[-1]
        free = [np.where(np.isfinite(final), final, self.start)] * (self.target is None)
        return list(self.given.values())[1:] + free

    @cached_property
    def coordinates(self) -> list[int]:
        """Those to show: all of a few, or else the ones whose marginals change most."""
        first, later = np.sort(self.start, 0), np.sort(self._later, 1)
        change = (np.abs(first - later).mean(1) / (first.std(0) + later.std(1) + 1e-100)).max(0)
        order = np.argsort(-change.round(1), kind="stable")
        return sorted(order[:MOST_COORDINATES].tolist())

    @cached_property
    def window(self) -> np.ndarray:
        """Corners (2, d) around the ends, and around every run that does not stray very far."""
        laws = [self.start, *self._later]
        ends = extent(laws)
        assert ends is not None
        reach = 3 * _sides(ends).max() if self.problem.dim == 2 else 0.0
        limits = widened(ends, np.maximum(7 * _sides(ends), reach))
        flows = [flow.positions[::2] for _, flow in self.with_reference]
        near = [each for each in flows if inside(each, limits).mean(1).min() > 0.5]
        box = extent([*laws, *(x for each in near for x in each)])
        box = np.clip(ends if box is None else box, *limits)
        sides = _sides(box)
        for term in self.problem.cost:  # show the whole of an obstacle, if that takes little room
            if isinstance(term, Obstacle):
                corners = np.concatenate([box, term.bounds().double().numpy()])
                if (np.ptp(corners, axis=0) < 1.4 * sides).all():
                    box = np.stack([corners.min(0), corners.max(0)])
        if self.problem.domain is not None:  # and the whole plan, unless the crowd is lost in it
            plan = self.problem.domain.bounds().numpy()
            box = plan if (_sides(plan) < _PLAN * sides.max()).all() else box
        sides = 1.12 * _sides(box)
        if self.problem.dim == 2 and sides.max() < 12 * sides.min():
            sides = np.maximum(sides, sides[::-1] * [0.9, 0.5])
        return widened(box, sides)

    @property
    def to_scale(self) -> bool:
        """Whether the two coordinates of a plane are alike enough to be drawn in the same units."""
        sides = self.window[1] - self.window[0]
        return len(sides) == 2 and bool(sides.max() < 2.001 * sides.min())

    @property
    def aspect(self) -> float:
        """A panel's height over its width."""
        sides = self.window[1] - self.window[0]
        return float(sides[1] / sides[0]) if self.to_scale else 0.7

    def when(self, frame: int) -> str:
        return f"t = {self.clock[frame]:.{3 + 2 * bool(self.clock[0])}g}"

    @cached_property
    def _row_shares(self) -> dict[float, float]:
        """The mass of one row, at each time whose law is a sample and not a few exact points."""
        rows = {t: effective_points(law) for t, law in self.problem.laws.items()}
        return {t: 1 / count for t, count in rows.items() if count >= ENOUGH}

    def clumps(self, t: float, axes: Sequence[int]) -> smoothing.Clumps:
        """How agents bunch at this time, around the rows of data that they start or end at."""
        first, own = self._row_shares.get(0.0, 0.0), self._row_shares.get(t, 0.0)
        noise = self.problem.sigma.square().sum(1).sqrt().numpy()[axes]
        return smoothing.Clumps(own or first, noise * (0.0 if own else t**0.5))

    @torch.no_grad()
    def density(
        self, flow: Frames, frame: int, axes: Sequence[int], own: bool = False
    ) -> np.ndarray:
        """The marginal in these axes, on the window's cells.

        It is smoothed from the agents, except with `own` for any solver that has a density, and
        for a reference solution in up to two dimensions. That too is smoothed if a law is a sample,
        whose every row it would show as a speck. Smoothing would go through walls, so in a domain
        it is `Solution.density`.
        """
        box, solution = self.window[:, axes], flow.solution
        if self.problem.domain is not None and len(axes) == self.problem.dim:
            x = smoothing.mesh(box)
            m = solution.density(self.clock[frame], x.flatten(0, -2))
            return np.nan_to_num(finite_or_nan(m.view(x.shape[:-1])))
        is_exact = solution.method == "reference" and not any(self._row_shares.values())
        if (own or is_exact) and len(axes) == self.problem.dim:
            x = smoothing.mesh(box)
            t = x.new_tensor(self.times[frame])
            if (log_m := solution.policy.log_density(t, x.flatten(0, -2))) is not None:
                return np.nan_to_num(finite_or_nan(log_m.exp().view(x.shape[:-1])))
        if (key := (id(flow), frame, tuple(axes))) not in self._smoothed:
            clumps = self.clumps(float(self.times[frame]), list(axes))
            self._smoothed[key] = smoothing.density(flow.crowd[frame][:, axes], box, clumps)
        return self._smoothed[key].copy()

    @torch.no_grad()
    def target_density(self, axes: Sequence[int]) -> np.ndarray:
        law, box = self.problem.target, self.window[:, axes]
        if law is None or self.target is None:
            raise ProblemError("The problem has no target to draw; use density at the last frame.")
        if law.has_density and len(axes) == law.dim:
            x = smoothing.mesh(box)
            m = np.nan_to_num(
                finite_or_nan(law.log_density(x.flatten(0, -2)).exp().view(x.shape[:-1]))
            )
            if abs(m.mean() * np.prod(box[1] - box[0]) - 1) < 0.1:  # the cells resolve it
                return m
        return smoothing.density(self.target[:, axes], box)
