"""Birth and death: what they cost, and what is expected of them."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError
from mfot_lightning.io import rows
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.regression import Smoother
from mfot_lightning.problem.costs.terms import takes_time
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples
from mfot_lightning.problem.part import Part, beside

#: So many points of a law give the mean of the prior over it.
_POINTS = 2**13
#: No total changes more than e to this power times between two laws, by the prior or as given.
_MOST_FOLDS = 20.0
#: No variance counts as less than the noise's over this. To steer into a point costs without limit.
_NARROWEST = 100


class Growth(Part):
    """Agents divide and die. Mass grows at a rate g(t, x), which is chosen along with the control:

        ∂m/∂t + div(m drift) − div(ν ∇m) = g m,   at the further cost   ∫∫ R (g − prior)² m dx dt

    Args:
        R: the price of growth beside that of moving. By default, a group grows rather than take
            agents from one that is as far away as the data are wide.
        masses: the total at the time of each law, in order. Only their ratios count. If they are
            unknown, they are taken to be what the prior predicts, and rates are relative.
        prior: the rate that costs nothing. It is a number; a function of x or of (t, x), as in
            `Potential`; or values for the rows of `Samples`, which are smoothed into a function.
            Those are a Series by the rows' names; a list with the values of each law; or an array
            with those of the laws in turn. In `Problem.from_snapshots` an array is in the table's
            order, and a text names its column.

    A crowd that stands still and quadruples has √mass linear in time, so its rate begins at 2:

    >>> from mfot_lightning import Gaussian, Problem, solve
    >>> still = Gaussian([0.0], 1.0)
    >>> problem = Problem(still, still, growth=Growth(R=1.0, masses=[1, 4]))
    >>> round(solve(problem, "bridge", progress=False).growth(0.0, [[0.5]]).item(), 1)
    2.0
    """

    def __init__(self, R: float | None = None, masses: Any = None, prior: Any = 0.0) -> None:
        self.R = None if R is None else checks.number(R, "Growth R", 0, strict=True)
        self.masses = None if masses is None else _ratios(masses)
        self.prior = checks.number(prior, "Growth prior") if _is_number(prior) else prior


def _is_number(prior: Any) -> bool:
    is_other = callable(prior) or isinstance(prior, str | list | tuple)
    return not is_other and np.ndim(prior) == 0


def _ratios(masses: Any) -> list[float]:
    if isinstance(masses, Mapping) or rows.is_series(masses):
        masses = [mass for _, mass in sorted(masses.items())]
    totals = checks.vector(masses, "Growth masses")
    if not (totals > 0).all():
        raise ProblemError(f"Growth masses must all be above 0; got {totals.tolist()!r:.80}.")
    return (totals / totals[0]).tolist()


def _of_rows(given: Any, law: Distribution, t: float) -> Tensor | None:
    """The prior's values (n,) for one law, with NaN for those that are missing."""
    if given is None:
        return None
    if not isinstance(law, Samples):
        raise ProblemError(
            f"Growth prior has values for rows, but the law at t = {t:g} is no Samples. Give a "
            "number or a function."
        )
    given = given.points if isinstance(given, Samples) else given
    given = given.detach().cpu().numpy() if isinstance(given, Tensor) else given
    try:
        values = np.array(rows.matched(given, law.index, "Growth prior"), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"Growth prior must hold numbers ({error}).") from None
    if values.size != len(law.points) or np.isinf(values).any():
        raise ProblemError(
            f"Growth prior needs a finite value, or NaN, for each of the {len(law.points):,} rows "
            f"at t = {t:g}; got shape {values.shape}."
        )
    return None if np.isnan(values).all() else torch.from_numpy(values.ravel())


def is_flat(prior: Any) -> bool:
    """Whether it is an array with a value for each row."""
    if isinstance(prior, list | tuple):
        return all(map(np.isscalar, prior))
    return isinstance(prior, np.ndarray | Tensor) and prior.ndim == 1


def _by_law(prior: Any, laws: Mapping[float, Distribution]) -> list[Tensor | None]:
    if rows.is_series(prior):
        names = [getattr(law, "index", None) for law in laws.values()]
        found = [None if i is None else rows.places(i, prior.index, "Growth prior") for i in names]
        prior = [None if i is None else prior.iloc[i].where(i >= 0).to_numpy() for i in found]
    elif is_flat(prior):
        sizes = np.cumsum([len(getattr(law, "points", ())) for law in laws.values()])
        if len(prior) in sizes:  # the rows of the first laws, in turn
            prior = [
                each if len(each) else None for each in np.split(np.asarray(prior), sizes[:-1])
            ]
    if not isinstance(prior, list | tuple) or len(prior) != len(laws):
        raise ProblemError(
            f"Growth prior must be a number, a function, a Series by the rows' names, or a list "
            f"with the values of each of the {len(laws)} laws; got {prior!r:.60}. For a column of "
            "a table, use Problem.from_snapshots."
        )
    values = [_of_rows(given, law, t) for given, (t, law) in zip(prior, laws.items(), strict=True)]
    if all(each is None for each in values):
        raise ProblemError(
            "Growth prior has a value for no row. A Series is matched by name, so it needs the "
            "index of the table that the rows came from."
        )
    return values


class _Later:
    """A function of (t, x) on a clock that starts `delay` later."""

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], delay: float) -> None:
        self.function, self.delay = function, delay

    def __call__(self, t: Tensor, x: Tensor) -> Tensor:
        return self.function(t + self.delay, x)


class StatedGrowth(Growth):
    """A `Growth` between given laws, with nothing left open. It is what a problem holds."""

    R: float
    masses: list[float]
    prior: Any

    def __init__(self, given: Growth, laws: Mapping[float, Distribution], price: float) -> None:
        self.laws, self.R, self.prior = dict(laws), given.R or price, given.prior
        if not (isinstance(self.prior, float) or callable(self.prior)):
            self.prior = _by_law(self.prior, laws)
        predicted = self._predicted()
        self.masses = given.masses or np.exp(np.cumsum([0, *predicted])).tolist()
        if len(self.masses) != len(laws):
            raise ProblemError(
                f"Growth masses must be the total at each of the {len(laws)} times that have a "
                f"law, with the first; got {len(self.masses)} numbers."
            )
        if np.abs(np.diff(np.log(self.masses))).max() > _MOST_FOLDS:
            raise ProblemError(
                f"Growth masses {self.masses!r:.80} change over e^{_MOST_FOLDS:g} times from one "
                "law to the next. Give them all in one unit."
            )

    def __repr__(self) -> str:
        return repr(Growth(**self.arguments()))

    def __deepcopy__(self, _: Any) -> "StatedGrowth":
        return self  # which never changes, and may hold a data set

    def arguments(self) -> dict[str, Any]:
        return {"R": self.R, "masses": self.masses, "prior": self.prior}

    def _predicted(self) -> list[float]:
        """The log of each total over the last, if agents grow for half the time as at each end."""
        found = []
        for pair in pairwise(self.laws):
            halves = []
            for t, sign in zip(pair, (1, -1), strict=True):
                x = self.laws[t].even_sample(_POINTS, sampling.generator(0))
                folds = self.prior_at(x.new_tensor(t), x).detach() * (pair[1] - pair[0])
                if not folds.abs().median() < _MOST_FOLDS or not folds.isfinite().all():
                    raise ProblemError(
                        f"Growth prior is not finite at t = {t:g}, or would change the mass over "
                        f"e^{_MOST_FOLDS:g} times before the next law. It is a rate in the "
                        "problem's unit of time: log(2) doubles the mass in one unit."
                    )
                halves.append((sign * folds / 2).logsumexp(0).item())
            found.append(halves[0] - halves[1])
        return found

    @cached_property
    def _smoothed(self) -> dict[float, Smoother]:
        each = zip(self.laws.items(), self.prior, strict=True)
        return {t: Smoother(law.points, y) for (t, law), y in each if y is not None}  # type: ignore[attr-defined]

    def prior_at(self, t: Tensor, x: Tensor) -> Tensor:
        """The prior (...) at points (..., d). Values for rows change evenly between their times."""
        t = t.expand(x.shape[:-1])
        if isinstance(self.prior, float):
            return torch.full_like(x[..., 0], self.prior)
        if callable(self.prior):
            prior = beside(x, self.prior)
            value = prior(t, x) if takes_time(prior) else prior(x)
            return checks.returned(value, "Growth prior", t.shape, x).to(x)
        (before, smoother), *later = self._smoothed.items()
        value = smoother(x)
        for when, smoother in later:
            value = value.lerp(smoother(x), ((t - before) / (when - before)).clamp(0, 1).to(x))
            before = when
        return value

    def cost(self, t: Tensor, x: Tensor, g: Tensor) -> Tensor:
        """The cost rate (...) for each unit of mass."""
        return self.R * (g - self.prior_at(t, x)).square()

    @property
    def folds(self) -> float:
        """The log of the last total over the first."""
        return math.log(self.masses[-1])

    def between(self, start: float, end: float) -> Growth:
        """From one law to a later one, with the time counted from the former."""
        first, last = (list(self.laws).index(t) for t in (start, end))
        prior = self.prior
        if isinstance(prior, list):
            prior = [prior[first], prior[last]]
            prior = _Later(self.prior_at, start) if prior[0] is prior[1] is None else prior
        elif callable(prior) and start and takes_time(prior):
            prior = _Later(prior, start)
        return Growth(self.R, [self.masses[first], self.masses[last]], prior)


def natural_price(laws: Mapping[float, Distribution], reach: Tensor, noise: Tensor) -> float:
    """The default R. In a unit of time, moving by `reach` (d,) costs 1, and noise adds `noise`.

    With the cost |v|² / 2, growth is cheaper than moving further than about √(2R). Its square is
    half the largest mean square, along any line, of the way from one law to the next. But R is no
    less than half the cost of a leg times its length, or the crowd would die off to save on
    steering against the noise. That cost is taken as between Gaussians, coordinate by coordinate.
    """
    prices = []
    for (t, before), (later, after) in pairwise(laws.items()):
        (one, first), (other, last) = before.moments(), after.moments()
        ways = (first + last + (other - one).outer(other - one)) / reach.outer(reach)
        spread = (noise**2 * (later - t)).clamp_min(torch.finfo(noise.dtype).tiny ** 0.25)
        first, last = (cov.diagonal().maximum(spread / _NARROWEST) for cov in (first, last))
        slope = last / ((first * last + spread**2 / 4).sqrt() + spread / 2)
        moves = first * (1 - 2 * slope) + last - spread * (1 + slope.log()) + (other - one) ** 2
        prices.append(max(torch.linalg.eigvalsh(ways)[-1], (moves / reach**2).sum()).item() / 2)
    return float(np.mean(prices)) or 1.0
