"""What is wrong with a problem itself, which no training can mend."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise, product

import torch
from torch import Tensor
from torch.nn.functional import normalize

from mfot_lightning.errors import NoOptimumError, UnsupportedProblemError, warn
from mfot_lightning.evaluation import outliers
from mfot_lightning.evaluation.arrival import TOLERANCE
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.linalg import identity
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Polygon, Problem, groups, linear_quadratic, probe, scales
from mfot_lightning.problem.controls import limited
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.domain import off_the_floor
from mfot_lightning.problem.laws.samples import ENOUGH, cannot_spread, effective_points
from mfot_lightning.problem.problem import altered, on_leg
from mfot_lightning.problem.snapshot_tables import warn_of_other_names
from mfot_lightning.solvers.lq import LinearQuadratic, riccati

#: So many points of an end show where it is.
_LOOKED_AT = 256
#: Quantiles at these levels are taken of so many points, and are off by this many deviations.
_LEVELS, _COMPARED, _CHANCE = (0.05, 0.25, 0.5, 0.75, 0.95), 4096, 0.1
#: They are taken along the way between the means, and along so many axes.
_AXES = 4
#: Controls and states are tried at so many times their usual size, to see what has no limit.
_FAR = 1e6
_COLLAPSE = (
    "The cost has no minimum: it falls without limit as the crowd packs more tightly. Make the "
    "weight of the term that rewards density positive, or add a cost that grows faster with it."
)


def _too_few_points(problem: Problem) -> str | None:
    if problem.noise_dim or not cannot_spread(*problem.ends):
        return None
    count = round(effective_points(problem.initial))
    return (
        f"The population starts from only {count} point{'s' * (count != 1)}, and points cannot "
        "spread without noise, so the target cannot be reached exactly. Give the dynamics a sigma "
        "above 0, or start from more points."
    )


def _noise_into_points(problem: Problem) -> str | None:
    if not problem.noise_dim:
        return None
    variances, noise = problem.destination.moments()[1].diagonal(), scales.measure(problem).noise
    flat = (variances < 1e-12 * noise**2).nonzero()[:, 0].tolist()
    if not flat and effective_points(problem.destination) >= ENOUGH / 5:
        return None
    where = f"has no width in coordinate {flat[0]}" if flat else "is a few points"
    return (
        f"The target {where}, and noise cannot be steered into a point at a finite cost, so the "
        "population can only come near it. Give the target some width, or set sigma to 0 there."
    )


def _linear_drift(problem: Problem) -> linear_quadratic.Expansion:
    try:
        return problem.structure.expansion()
    except UnsupportedProblemError:  # which may be for its cost alone
        free = altered(problem, target=problem.destination, cost=None)
        return free.structure.expansion()


def _unsteered(problem: Problem) -> str | None:
    """For a linear drift, by Kalman's matrix: the directions that no control reaches run free."""
    if problem.growth:  # with which mass need not travel to arrive
        return None
    d, T, units = problem.dim, problem.horizon, scales.measure(problem)
    model, length = _linear_drift(problem), units.length
    A, A_bar = (T * block * length / length[:, None] for block in model.slope.split(d, 1)[:2])
    reached = model.slope[:, 2 * d :] * T * units.control / length[:, None]
    for _ in range(d):
        axes, sizes, _ = torch.linalg.svd(reached)
        rank = int((sizes > 1e-9 * sizes[0]).sum())
        if rank == d:
            return None
        reached = torch.cat([axes[:, :rank], A @ axes[:, :rank], A_bar @ axes[:, :rank]], 1)
    rest, laws = axes[:, rank:].T / length, problem.ends
    (start, cov), (end, wanted) = (law.moments() for law in laws)
    A, A_bar = (axes[:, rank:].T @ each @ axes[:, rank:] for each in (A, A_bar))
    push = torch.cat([A + A_bar, T * rest @ model.offset[:, None]], 1)
    mean = torch.linalg.matrix_exp(torch.cat([push, 0 * push[:1]]))[:-1]
    mean = mean[:, :-1] @ rest @ (start - end) + mean[:, -1]
    noise = 2 * T * rest @ problem.diffusion @ rest.T
    both = torch.linalg.matrix_exp(
        torch.cat([torch.cat([-A, noise], 1), torch.cat([0 * A, A.T], 1)])
    )
    grown = both[len(A) :, len(A) :].T  # Van Loan's formula for the noise that builds up
    cov = grown @ (rest @ cov @ rest.T @ grown.T + both[: len(A), len(A) :])
    widths = [each.diagonal().clamp_min(0).sqrt() for each in (cov, rest @ wanted @ rest.T)]
    misses = mean.hypot(widths[0] - widths[1]) / widths[1].clamp_min(TOLERANCE)
    noise = sum(1 / count for count in map(effective_points, laws) if count >= ENOUGH) ** 0.5
    if misses.max() < 2 * TOLERANCE + 3 * noise:
        return None
    i = int(axes[:, rank + int(misses.argmax())].abs().argmax())
    return (
        "The control cannot steer the state in every direction, and along one, nearest to "
        f"coordinate {i}, it does not end as the target does. So the target cannot be reached. "
        "Give B more columns, or change the target."
    )


def _top_speeds(problem: Problem, lines: Tensor) -> Tensor:
    """The fastest drift (lines,) along each of these directions (lines, d), anywhere."""
    units = scales.measure(problem)
    at, ahead = probe.wide(problem, _FAR * units.control), lines @ problem.structure.B
    controls = [at.v * k for k in (1, -1, _FAR**-0.5, 1 / _FAR)]
    controls += [*_FAR * units.control.max() * normalize(ahead)]
    drifts = (
        problem.drift(at.t, x, limited(v.expand_as(at.v), problem.control_set), at.crowd)
        for x, v in product((at.x, at.x.mean((0, 1)).lerp(at.x, _FAR)), controls)
    )
    return torch.stack([(b @ lines.T).nan_to_num(0).amax((0, 1)) for b in drifts]).amax(0)


def _too_slow(problem: Problem) -> str | None:
    """Whether the control's limit, or a drift that saturates, leaves the crowd short.

    Along any line, no quantile gets further than noise alone and the fastest drift take it.
    """
    structure = problem.structure
    is_unlimited = problem.controls is None and structure.is_affine and structure.is_fully_actuated
    if is_unlimited or problem.growth:
        return None
    units, rng, T = scales.measure(problem), sampling.generator(0), problem.horizon
    start, end = (law.even_sample(_COMPARED, rng) for law in problem.ends)
    gap, axes = units.means[1] - units.means[0], identity(problem.dim, start)
    axes = axes[(gap.abs() / units.deviations[1]).argsort(descending=True)[:_AXES]]
    lines = normalize(torch.cat([gap[None], axes, -axes]))
    noise = T**0.5 * sampling.normal((_COMPARED, problem.sigma.shape[1]), rng) @ problem.sigma.T
    left_alone, needed = (start + noise) @ lines.T, end @ lines.T
    if problem.noise_varies or problem.domain:  # whose spread is not that of this noise
        ways = (gap @ lines.T)[None]
    else:
        levels = start.new_tensor(_LEVELS)
        ways = needed.quantile(levels, 0) - left_alone.quantile(levels, 0)
    reach = T * _top_speeds(problem, lines).clamp_min(0)
    allowed = 2 * TOLERANCE * needed.std(0) + _CHANCE * left_alone.std(0)
    if not (short := (ways.amax(0) - reach - allowed) / allowed.clamp_min(1e-300)).max() > 0:
        return None
    k = int(short.nan_to_num(0).argmax())
    along = ", ".join(f"{each:.2g}" for each in (lines[k] + 0).tolist()[:_AXES])
    return (
        f"Within the horizon, no control moves an agent by more than {reach[k]:.3g} in the "
        f"direction ({along}{', ...' * (problem.dim > _AXES)}), and part of the crowd must move by "
        f"{ways[:, k].max():.3g}, so the target cannot be reached. Lengthen the horizon, or allow "
        "a faster drift."
    )


def _off_the_floor(problem: Problem) -> str | None:
    """Whether most of an end is outside a floor that is given as a penalty."""
    floors = [term for term in problem.cost if isinstance(term, Polygon) and term.invert]
    for floor, (t, law) in product(floors, problem.laws.items()):
        x = law.even_sample(_LOOKED_AT, sampling.generator(0))
        if floor.weight > 0 and (share := floor.contains(x).double().mean()) > 0.5:
            what = f"{share:.0%} of the {'target' if t else 'initial law'} is outside the floor"
            return off_the_floor(what, x, torch.stack(floor.starts.aminmax(dim=0)))
    return None


def _collapse(problem: Problem) -> str | None:
    """Squeeze the crowd ever tighter, against the noise, and see whether that pays ever more."""
    if "density" not in problem.cost_coupling or problem.is_game:
        return None
    units, (t, x) = scales.measure(problem), probe.points(problem, 3, 8)
    squeeze = x.new_tensor([1e-4, 1e-8, 1e-12])[:, None] ** min(1, 20 / problem.dim)
    log_m = -(squeeze * units.length).log().sum(1, keepdim=True).expand_as(t)
    v = units.control * (units.noise / units.length).square().mean() / squeeze[..., None]
    crowd = FieldCrowd(x, log_m, x, torch.full_like(t, 1 / t.shape[1]))
    rates = problem.running_cost(t, x, v.expand(*t.shape, -1), crowd).mean(1)
    falls = -rates.diff() * problem.horizon
    if not falls[1] > 0.9 * falls[0] > units.cost:
        return None
    return _COLLAPSE


def _collapse_at_the_end(problem: Problem) -> str | None:
    """The same for a terminal cost. Against noise, each nat of squeezing costs 2 R sigma^2."""
    if "density" not in problem.end.coupling or problem.is_game:
        return None
    units, x = scales.measure(problem), probe.points(problem, 3, 8)[1][-1].expand(3, -1, -1)
    nats = x.new_tensor([10.0, 20.0, 30.0])[:, None].expand(x.shape[:-1])
    crowd = FieldCrowd(x, nats - units.length.log().sum(), x, torch.full_like(nats, 1 / x.shape[1]))
    price = 2 * (units.noise / units.reach).square().min()
    falls = -(problem.end.costs(x, crowd).sum(0) + price * nats).mean(1).diff()
    return _COLLAPSE if falls[1] > 0.9 * falls[0] > 0 else None


def _endless_detour(problem: Problem) -> str | None:
    model = problem.structure.expansion()
    if model.weight[: 2 * problem.dim].any() or problem.end.terms:
        try:
            LinearQuadratic.solve(problem)
        except NoOptimumError as error:
            return str(error) if str(error) == riccati.NO_MINIMUM else None
    return None


#: Each test, and whether it is about reaching a target.
_TESTS: dict[Callable[[Problem], str | None], bool] = {
    _off_the_floor: False, _too_few_points: True, _unsteered: True, _too_slow: True,
    _collapse: False, _collapse_at_the_end: False, _endless_detour: False, _noise_into_points: True,
}  # fmt: skip


@computing(gradients=False)
def impossibility(problem: Problem) -> str | None:
    """Why the problem has no optimum, and what to change; or None if no reason is seen."""
    for test in (test for test, needs in _TESTS.items() if problem.target or not needs):
        with probe.unless_declined():  # most apply to some problems only
            if cause := test(problem):
                return cause
    return None


def odd_rows(problem: Problem, briefly: bool = False) -> list[str]:
    times = (problem.start_time + t for t in problem.snapshots)
    roles = ["initial", *(f"the snapshot at t = {t:g}" for t in times), "target"]
    laws = list(problem.laws.values())
    neighbours = [problem.legs[0].destination, *laws[:-1]]
    return list(
        filter(None, map(partial(outliers.describe, briefly=briefly), laws, roles, neighbours))
    )


def lost_growth(problem: Problem) -> list[str]:
    """A sentence if any solution has to mimic growth, and the problem could have it instead."""
    if problem.growth or problem.obstacle_to_growth:
        return []
    spans = zip(pairwise(problem.laws), pairwise(problem.laws.values()), strict=True)
    for times, laws in spans:
        if share := groups.crossing(*laws):
            text = (
                f"It carries {share:.0%} of the mass between groups that are well apart. If groups "
                "grow or shrink instead, as cells do, give the problem growth=Growth()."
            )
            return [on_leg(problem, times, text)]
    return []


def warn_about(problem: Problem) -> None:
    warn_of_other_names(problem.laws)
    legs = zip(pairwise(problem.conditions), problem.legs, strict=True)
    causes = [on_leg(problem, times, cause) for times, leg in legs if (cause := impossibility(leg))]
    for text in causes + odd_rows(problem):
        warn(text)
