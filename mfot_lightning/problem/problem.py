"""The mean field optimal transport problem."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, UnsupportedProblemError, refuse_unknown
from mfot_lightning.numerics.linalg import dense
from mfot_lightning.problem import (
    feasibility,
    forecast,
    groups,
    probe,
    scales,
    snapshot_tables,
    time_shift,
)
from mfot_lightning.problem.controls import control_set
from mfot_lightning.problem.costs.obstacles import Box, Disc
from mfot_lightning.problem.costs.terms import CostTerm, Kinetic
from mfot_lightning.problem.crowd import ParticleCrowd
from mfot_lightning.problem.domain import Domain
from mfot_lightning.problem.dynamics import (
    Dynamics,
    LinearDynamics,
    has_own_diffusion,
    require_stated_noise,
)
from mfot_lightning.problem.growth import Growth, StatedGrowth, natural_price
from mfot_lightning.problem.laws import samples
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples, usual_noise
from mfot_lightning.problem.laws.torch_distribution import TorchDistribution
from mfot_lightning.problem.model import CONSTRAINTS, Condition, Model, headed_for
from mfot_lightning.problem.part import Part, moved
from mfot_lightning.problem.restricted import uncut, within
from mfot_lightning.problem.snapshot_tables import require_same_coordinates
from mfot_lightning.problem.structure import Structure

_CPU = torch.device("cpu")
#: The arguments of a problem that each of its legs has too; and all of them.
_SHARED = (*CONSTRAINTS, "equilibrium")
PARTS = (
    "initial", "target", "dynamics", "cost", "horizon", "snapshots", "terminal_cost", *_SHARED,
    "growth", "start_time",
)  # fmt: skip
#: Those that a table of snapshots leaves open.
BESIDE_TABLES = ("dynamics", "cost", "growth", *_SHARED)


def _expect(value: Any, kind: type, name: str, example: str) -> Any:
    if not isinstance(value, kind):
        raise ProblemError(
            f"{name} must be a {kind.__name__}, such as {example}; got {value!r:.80}."
        )
    return value


def _end(value: Any, name: str) -> Distribution:
    if isinstance(value, torch.distributions.Distribution):
        value = TorchDistribution(value)
    law = _expect(value, Distribution, name, "Gaussian(mean, cov) or Samples(points)")
    probe.distribution(law, name)
    return law


def _snapshots(given: Any, initial: Distribution, horizon: float) -> dict[float, Distribution]:
    laws = {}
    for when, law in _expect(given, Mapping, "snapshots", "{0.5: Samples(points)}").items():
        t = checks.number(when, "The time of a snapshot")
        if not 0 < t < horizon or t in laws:
            raise ProblemError(
                f"There is a snapshot at t = {t:g}, but each needs a time of its own between 0 and "
                f"the horizon, {horizon:g}. Set horizon, or use Problem.from_snapshots."
            )
        laws[t] = _end(law, role := f"the snapshot at t = {t:g}")
        require_same_coordinates(initial, laws[t], role)
    return dict(sorted(laws.items()))


def _require_one_end(target: Any, terminal_cost: Any) -> None:
    if target is None and terminal_cost is None:
        raise ProblemError(
            "The problem needs a target or a terminal_cost. To leave the end free and unpaid, give "
            "terminal_cost=[]."
        )
    if target is not None and terminal_cost not in (None, [], ()):
        raise ProblemError(
            "The problem has both a target and a terminal_cost, but a target fixes what that cost "
            "would be. Leave one out. For a soft target, add RelativeEntropy(target, weight) to "
            "the terminal_cost."
        )


def _terms(given: Any, name: str, example: str) -> tuple[CostTerm, ...]:
    listed = given if isinstance(given, list | tuple) else [given]
    return tuple(moved(_expect(term, CostTerm, name, example), _CPU) for term in listed)


class Problem(Model, Part):
    """Find the feedback control v(t, x) that steers a population at the least cost:

        minimise   E ∫ f(t, X, v, crowd) dt   over the time from 0 to the horizon,
        where      dX = drift(t, X, v, crowd) dt + σ dW,   X(0) ~ initial,   X(horizon) ~ target.

    With a terminal cost g in place of the target, E g(X(horizon), crowd) is added to the cost.

    Args:
        initial: the population's law at time 0.
        target: the law that it must have at the horizon.
        dynamics: the drift and the noise; by default dX = v dt.
        cost: the terms that add up to f; by default `Kinetic(0.5)`.
        horizon: the final time.
        snapshots: laws that the population must have on the way, by their times.
        terminal_cost: the terms that add up to g. None of them may depend on the control.
        domain: where agents may be. Its walls reflect them, and each law is cut to it.
        max_density: what the density may never exceed. The whole population has mass 1.
        equilibrium: "social" for a planner, who minimises the mean cost. With "nash", each agent
            minimises its own cost and takes the crowd as given. A target is then met by a toll.
        controls: a `Box` or a `Disc` in which the control must stay. A disc round 0 is a top speed.
        growth: lets agents divide and die. Each law then says how the mass is shared at its time.
        start_time: what your clock reads at the start, such as the first day. Solutions take and
            give times on that clock. The arguments here, and their functions, count from 0.

    Every part is tried on a few points here, so a mistake is refused before any training.

    Examples:
        >>> from mfot_lightning import Gaussian, solve
        >>> shift = Problem(Gaussian([0.0], 1.0), Gaussian([2.0], 1.0))
        >>> round(solve(shift, "reference").info["optimal_cost"], 6)  # ½ 2²
        2.0
    """

    def __init__(
        self,
        initial: Distribution | torch.distributions.Distribution,
        target: Distribution | torch.distributions.Distribution | None = None,
        dynamics: Dynamics | None = None,
        cost: Sequence[CostTerm] | CostTerm | None = None,
        horizon: float = 1.0,
        snapshots: Mapping[float, Any] | None = None,
        terminal_cost: Sequence[CostTerm] | CostTerm | None = None,
        domain: Domain | None = None,
        max_density: float | None = None,
        equilibrium: str = "social",
        controls: Box | Disc | None = None,
        growth: Growth | None = None,
        start_time: float = 0.0,
    ) -> None:
        self.start_time = checks.number(start_time, "start_time")
        _require_one_end(target, terminal_cost)
        self.equilibrium = checks.choice(equilibrium, "equilibrium", ("social", "nash"))
        self.initial = _end(initial, "initial")
        self.target = None if target is None else _end(target, "target")
        if self.target is not None:
            require_same_coordinates(self.initial, self.target, "target")
        self.dim = self.initial.dim
        self.horizon = checks.number(horizon, "horizon", 0, strict=True)
        self.snapshots = _snapshots(
            {} if snapshots is None else snapshots, self.initial, self.horizon
        )
        self._constrain(domain, max_density)

        dynamics = LinearDynamics() if dynamics is None else dynamics
        _expect(dynamics, Dynamics, "dynamics", "LinearDynamics(sigma=1)")
        require_stated_noise(dynamics)
        self.dynamics = moved(dynamics, _CPU)
        self.dynamics.check(self.dim)
        self.control_dim = self.dynamics.control_dim or self.dim
        self.controls, self.control_set = controls, control_set(controls, self.control_dim)
        self._measure_noise()

        cost = Kinetic(0.5) if cost is None else cost
        self.cost = _terms(cost, "Each cost term", "Kinetic(R=0.5)")
        terminal_cost = () if terminal_cost is None else terminal_cost
        self.terminal_cost = _terms(terminal_cost, "Each terminal_cost term", "QuadraticState(1)")
        for term in (*self.cost, *self.terminal_cost):
            term.check(self.dim, self.control_dim)
        guess = headed_for(self, self.target or self.initial)  # a forecast needs parts that work
        drift, *self.term_dependences = probe.dynamics_and_cost(guess)
        at_end = probe.terminal_cost(guess)
        is_selfish = self.equilibrium == "nash"
        self.end = Condition(
            self.horizon, self.target, self.terminal_cost, at_end, self.control_dim, is_selfish
        )

        self.drift_coupling = drift.crowd
        self.cost_coupling = frozenset().union(*(term.crowd for term in self.term_dependences))
        self.growth = None if growth is None else self._stated(growth)
        names = ["initial", "target" if self.target else "terminal_cost", "dynamics", "cost"]
        names += ["horizon", "snapshots"] if self.snapshots else ["horizon"]
        names += [*self.constraints, *["equilibrium"] * is_selfish]
        names += [name for name in ("growth", "start_time") if getattr(self, name)]
        stated = {name: getattr(self, name) for name in names}
        stated |= {name: uncut(stated[name]) for name in ("initial", "target") if name in stated}
        if self.snapshots:
            stated["snapshots"] = {t: uncut(law) for t, law in self.snapshots.items()}
        self._save_as(Problem, **stated)

    def _stated(self, growth: Growth) -> StatedGrowth:
        _expect(growth, Growth, "growth", "Growth(R=1, masses=[1, 2])")
        if what := self.obstacle_to_growth:
            raise UnsupportedProblemError(f"No method takes growth with {what}. Leave one out.")
        units, root = scales.measure(self), self.horizon**0.5
        price = natural_price(self.laws, units.reach / root, units.noise / root)
        return StatedGrowth(growth, self.laws, price)

    def _measure_noise(self) -> None:
        self.noise_varies = has_own_diffusion(self.dynamics)
        if self.noise_varies:
            guess = headed_for(self, self.target or self.initial)
            self.sigma, self.noise_dim = probe.typical_noise(guess)
        else:
            self.sigma = dense(self.dynamics.sigma, self.dim)
            self.noise_dim = self.sigma.shape[1] if self.sigma.any() else 0
        self.diffusion = self.sigma @ self.sigma.T / 2

    def _constrain(self, domain: Domain | None, max_density: float | None) -> None:
        """Cut the laws to the domain, and refuse what no control could meet."""
        if domain is not None:
            _expect(domain, Domain, "domain", "Domain(Box(low, high), walls=[...])")
            if domain.dim != self.dim:
                raise ProblemError(
                    f"The domain has {domain.dim} coordinates, and initial has {self.dim}; give "
                    "them the same."
                )
            if domain.exits and (self.target or self.snapshots):
                raise ProblemError(
                    "Agents leave by the domain's exits, so the crowd cannot have a target or "
                    "snapshots. Give terminal_cost=[], and add Waiting(weight) to the cost."
                )
        if max_density is not None:
            max_density = checks.number(max_density, "max_density", 0, strict=True)
        self.domain, self.max_density = domain, max_density
        laws = {}

        def cut(law: Distribution, name: str) -> Distribution:
            laws[name] = within(law, domain, name)
            if max_density is not None:
                feasibility.require_room(max_density, laws[name], name)
            return laws[name]

        self.initial = cut(self.initial, "the initial law")
        self.snapshots = {
            t: cut(m, f"the snapshot at t = {t:g}") for t, m in self.snapshots.items()
        }
        self.target = self.target and cut(self.target, "the target")
        if domain is not None:
            feasibility.require_routes(domain, laws)

    @classmethod
    def from_snapshots(
        cls,
        data: Any,
        time: Any = None,
        *,
        columns: Any = None,
        key: Any = None,
        own_times: bool = False,
        bins: int | None = None,
        **options: Any,
    ) -> Self:
        """The problem of passing through laws at several times.

        Args:
            data: laws, arrays or files by their times; or one table, as an array, a data frame, a
                file or an AnnData.
            time: for a table, the name or the position of its column of times, or a time for each
                row. In an AnnData it is a column of `obs`. Times may also be dates, durations,
                ordered categories, or worded as in "day 2".
            columns: the coordinates, by name or by position; by default all the other columns.
            key: the array of an .npz file, the sheet of a workbook, or the array of an AnnData's
                `obsm`, such as "X_pca".
            own_times: whether solutions use the data's times. Otherwise they count from the first.
            bins: for a time that varies from row to row, such as a pseudotime, the number of
                snapshots to make. They have about as many rows each, and those rows' mean time.
            **options: the problem's `dynamics`, `cost`, `domain`, `max_density`, `controls`,
                `equilibrium` and `growth`; and `weights`, `where` and the options for text, as in
                `Samples`. `dynamics="auto"` is noise on the data's own scale. `growth="auto"` is
                `Growth()` if groups that are well apart change their shares, and otherwise none.

        Examples:
            >>> days = Problem.from_snapshots([[2, 0.1], [2, 0.3], [3, 1.2], [7, 2.0]], time=0)
            >>> days.horizon, list(days.snapshots)
            (5.0, [1.0])
        """
        refuse_unknown(options, [*BESIDE_TABLES, *samples.OPTIONS], "Problem.from_snapshots")
        parts = {name: options.pop(name) for name in BESIDE_TABLES if name in options}
        options |= {"columns": columns, "key": key}
        laws, parts["growth"] = snapshot_tables.read(data, time, bins, parts.get("growth"), options)
        laws = {t: _end(law, f"the law at t = {t:g}") for t, law in laws.items()}
        (first, initial), *inner, (last, target) = laws.items()
        for t, law in laws.items():
            require_same_coordinates(initial, law, f"the law at t = {t:g}")
        if parts.get("dynamics") == "auto":
            parts["dynamics"] = LinearDynamics(sigma=usual_noise(laws))
        if parts["growth"] == "auto":
            parts["growth"] = Growth() if groups.show_growth(laws) else None
        parts["snapshots"] = {t - first: law for t, law in inner}
        parts["start_time"] = first if checks.flag(own_times, "own_times") else 0.0
        return cls(initial, target, horizon=last - first, **parts)

    @classmethod
    def from_cells(
        cls, data: Any, time: Any = None, *, noise: float | None = None, **options: Any
    ) -> Self:
        """`from_snapshots` with what suits cells: noise, the data's own times, and growth="auto".

        The coordinates of an AnnData are its "X_pca", if it has that and `X` is wider.

        Args:
            data: as in `from_snapshots`.
            time: likewise.
            noise: σ. By default it comes from the data's own scale; `choose_noise` may do better.
            **options: as in `from_snapshots`, such as `growth=Growth(prior="proliferation")`.

        Examples:
            >>> days = Problem.from_cells([[2, 0.1], [2, 0.3], [4, 1.2], [4, 2.0]], time=0)
            >>> days.start_time, days.horizon, days.noise_dim
            (2.0, 2.0, 1)
        """
        if noise is not None and "dynamics" in options:
            raise ProblemError("dynamics has a sigma of its own; leave out noise.")
        if options.get("key") is options.get("columns") is None:
            options["key"] = snapshot_tables.usual_key(data)
        options.setdefault("growth", "auto")
        options.setdefault("own_times", True)
        if noise is not None:
            options["dynamics"] = LinearDynamics(sigma=checks.number(noise, "noise", 0))
        options.setdefault("dynamics", "auto")
        return cls.from_snapshots(data, time, **options)

    @property
    def conditions(self) -> dict[float, Condition]:
        """What holds at the start, at each snapshot and at the horizon, by its time, in order."""
        given = {0.0: self.initial, **self.snapshots}
        return {t: Condition(t, law) for t, law in given.items()} | {self.horizon: self.end}

    @property
    def laws(self) -> dict[float, Distribution]:
        """Every law that the population must have, by its time, in order."""
        return {t: each.law for t, each in self.conditions.items() if each.law is not None}

    @property
    def columns(self) -> tuple[str, ...] | None:
        """The names of the coordinates, if the `Samples` at some time have them."""
        named = (law.columns for law in self.laws.values() if isinstance(law, Samples))
        return next(filter(None, named), None)

    @cached_property
    def destination(self) -> Distribution:  # type: ignore[override]
        """The target; or else a rough forecast of the final law, for scales and first guesses."""
        if self.target is not None:
            return self.target
        return self.legs[-1].destination if self.snapshots else forecast.final_law(self)

    @property
    def structure(self) -> Structure:
        """What kind of problem this is, which decides the methods and bounds that apply."""
        return Structure(self)

    def replace(self, **parts: Any) -> "Problem":
        """The same problem with these arguments changed.

        Examples:
            >>> from mfot_lightning import Aversion, Gaussian
            >>> planned = Problem(Gaussian([0.0], 1.0), terminal_cost=Aversion(1.0))
            >>> planned.replace(equilibrium="nash").equilibrium
            'nash'
        """
        own = {name: getattr(self, name) for name in PARTS}
        refuse_unknown(parts, own, "Problem.replace")
        own |= {name: uncut(own[name]) for name in ("initial", "target")}
        own["snapshots"] = {t: uncut(law) for t, law in self.snapshots.items()}
        if parts.get("target") is not None:  # each kind of end takes the other's place
            own["terminal_cost"] = None
        elif parts.get("terminal_cost") is not None:
            own["target"] = None
        return Problem(**own | parts)

    def between(self, start: float, end: float) -> "Problem":
        """The problem from one of `conditions` to a later one, and no other. It starts at t = 0."""
        given = self.conditions
        if not (start in given and end in given and start < end):
            raise ProblemError(
                f"start and end must be two of the times {[*given]}, in order; got {start!r} and "
                f"{end!r}."
            )
        t, x = probe.points(headed_for(self, [*self.laws.values()][-1]), 3, 22)
        v, crowd = x.new_ones((*t.shape, self.control_dim)), ParticleCrowd(x)

        @torch.no_grad()
        def later(part: Any, function: Callable[..., Tensor]) -> Any:
            is_timed = start > 0 and probe.uses_time(lambda now: function(now, x, v, crowd), t)
            return time_shift.shifted(part, start) if is_timed else part

        cost, last = ([later(f, f.cost) for f in terms] for terms in (self.cost, given[end].terms))
        dynamics = later(self.dynamics, self.dynamics.drift)
        if self.noise_varies and dynamics is self.dynamics:
            dynamics = later(dynamics, lambda now, *_: self.dynamics.diffusion(now, x))
        parts = {name: getattr(self, name) for name in _SHARED}
        parts |= {"terminal_cost": last, "growth": self.growth and self.growth.between(start, end)}
        return Problem(self.laws[start], given[end].law, dynamics, cost, end - start, **parts)

    @cached_property
    def _legs(self) -> tuple["Problem", ...]:
        return tuple(self.between(*times) for times in pairwise(self.conditions))

    @property
    def legs(self) -> tuple["Problem", ...]:
        """The problem from each condition to the next. Their optima, in turn, are this one's."""
        return self._legs if self.snapshots else (self,)


def altered(problem: Problem, **parts: Any) -> Problem:
    """`problem.replace`, which declines if that is not valid, as when a cost is NaN there."""
    try:
        return problem.replace(**parts)
    except ProblemError as error:
        raise UnsupportedProblemError(f"a simpler problem cannot be stated: {error}") from error


def on_leg(problem: Problem, times: tuple[float, float], text: str) -> str:
    """A text about the leg between these times, with them named if there are others."""
    first, last = (problem.start_time + t for t in times)
    return f"From t = {first:g} to {last:g}: {text}" if problem.snapshots else text
