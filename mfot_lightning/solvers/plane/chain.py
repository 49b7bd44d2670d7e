"""The optimal Markov chain on one lattice."""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.anderson import Anderson
from mfot_lightning.solvers.plane.ends import Marginal
from mfot_lightning.solvers.plane.lattice import NOTHING, Window, resampled
from mfot_lightning.solvers.plane.transition import MOST_KILLING, Transition

#: The most that one update of the crowd's rate changes log m, in nats.
_LARGEST_UPDATE = 1.0
#: The change in log m over which the slope of the crowd's first variation is taken.
_NUDGE = 0.01
#: The least log of a mass at a free end, which double precision still holds.
_EMPTIEST_AT_END = -600.0
#: The shares of a step at a free end that are tried.
_SHARES = [0.5**k for k in range(12)]
#: The most steps that Anderson's method remembers, and the most numbers in all of them.
_DEPTH, _REMEMBERED = 10, 4e7
#: A mixed step is taken back if it leaves the residual this many times the least so far.
_SETBACK = 3.0


def _log(masses: Tensor) -> Tensor:
    return masses.log().clamp_min(NOTHING)


def _normalised(weights: Tensor) -> Tensor:
    return weights.flatten().log_softmax(0).view_as(weights).clamp_min(_EMPTIEST_AT_END)


def _centred(values: Tensor, masses: Tensor) -> Tensor:
    return values - (masses * values).sum()


class MarkovChain:
    """Paths x_0, ..., x_N on `windows`, with a probability in proportion to

        a(x_0) e^-ahead_0(x_0) prod P(x_k -> x_k+1) e^-(V_k + W_k)(x_k) / N b(x_N) e^psi(x_N),

    where a and b are the ends, V is the fixed rate, and ahead_0 makes the first marginal a. At the
    optimum the last is b, and each W_k is the first variation of the crowd's terms.

    With a terminal cost, its fixed terms stand for -log b, and -psi is the first variation of the
    others. `b` is then the last marginal, once it has been measured.
    """

    def __init__(
        self,
        transition: Transition,
        ends: list[Marginal],
        windows: list[Window],
        guess: "MarkovChain | None",
    ) -> None:
        self.transition, self.rates = transition, transition.rates
        self.windows, self.steps = windows, len(windows) - 1
        self.a, self.b = (transition.masses(ends[i], windows[-i]) for i in (0, 1))
        self.log_b = transition.last(ends[1], windows[-1])
        self.is_free = not self.rates.problem.target
        self.V = [transition.rate(k / self.steps, window) for k, window in enumerate(windows)]
        self._varied = [windows[-1], *(windows[1:-1] if self.rates.of_crowd else ())]
        self.unknowns = self.a.new_zeros(
            sum(each.size for each in self._varied), dtype=torch.float32
        )
        if guess is not None:
            psi, *W = self._parts(self.unknowns)
            psi.copy_(guess.psi_on(windows[-1]))
            for k, rate in enumerate(W, 1):
                rate[:] = guess.crowd_rate_on(k / self.steps, windows[k])
        self.residual, self.iterations, self._share = math.inf, 0, 1.0
        self._damping: dict[int, Tensor] = {}

    def _parts(self, unknowns: Tensor) -> list[Tensor]:
        """psi, and W at the inner times if there is a crowd."""
        pieces = unknowns.split([window.size for window in self._varied])
        return [piece.view(each.shape) for piece, each in zip(pieces, self._varied, strict=True)]

    def psi_on(self, window: Window) -> Tensor:
        return resampled(self.psi, self.windows[-1], window)

    def crowd_rate_on(self, s: float, window: Window) -> Tensor | float:
        if not self.rates.of_crowd:
            return 0.0
        place = min(max(s * self.steps, 1), self.steps - 1)
        k = min(int(place), self.steps - 2)
        old, new = (resampled(self.W[i - 1], self.windows[i], window) for i in (k, k + 1))
        return torch.lerp(old, new, place - k)

    def _take(self, unknowns: Tensor) -> None:
        self.unknowns = unknowns
        self.psi, *self.W = self._parts(unknowns)

    def killing(self, k: int) -> Tensor:
        """The nats that a whole step at time k costs."""
        rate = self.V[k] + self.W[k - 1] if self.W and 0 < k < self.steps else self.V[k]
        return (rate / self.steps).clamp_max_(MOST_KILLING)

    def _look_ahead(self) -> None:
        """For each time before the last, log of the weight of all the ways to go on."""
        self.ahead: list[Tensor] = []
        weights = self.log_b + self.psi
        for k in reversed(range(self.steps)):
            self.ahead.append(
                self.transition.step(weights, self.windows[k + 1], self.windows[k], True)
            )
            weights = self.ahead[-1] - self.killing(k)
        self.ahead.reverse()

    def _go_forward(self) -> Iterator[tuple[int, Tensor]]:
        """Times from 1, with log of the weight of all the ways there. W may change meanwhile."""
        weights = _log(self.a) - self.ahead[0]
        for k in range(1, self.steps + 1):
            behind = self.transition.step(weights, self.windows[k - 1], self.windows[k], False)
            yield k, behind
            weights = behind - self.killing(k)

    def _log_masses(self, k: int, behind: Tensor) -> Tensor:
        weights = behind + self.ahead[k] - self.killing(k)
        return weights.flatten().log_softmax(0).view_as(weights)

    def _sweep(self, renew: bool) -> Tensor:
        """Update each W in turn, and then psi, in place. Returns the weighted changes."""
        self._look_ahead()
        residual = torch.empty_like(self.unknowns)
        of_psi, *of_W = self._parts(residual)
        for k, behind in self._go_forward():
            if self.W and k < self.steps:
                of_W[k - 1].copy_(self._update_crowd(k, self._log_masses(k, behind), renew))
        if self.is_free:
            of_psi.copy_(self._update_end(behind, renew))
        else:
            self.psi += (change := _centred(-behind - self.psi, self.b))
            of_psi.copy_(self.b.sqrt() * change)
        return residual

    def _arrive(self, behind: Tensor) -> Tensor:
        """Set `b` to the last marginal, and return its log."""
        self.b = (log_m := _normalised(behind + self.log_b + self.psi)).exp()
        return log_m

    def _update_end(self, behind: Tensor, renew: bool) -> Tensor:
        """A Newton step on -psi = the first variation, which for a relative entropy is exact.

        It is shortened until it pays, since a cost of the mean or a kernel would overshoot.
        """
        log_m, crowd = self._arrive(behind), partial(self.rates.crowd_at_end, self.windows[-1])
        variation, more = (crowd(log_m, denser)[1] for denser in (0, _NUDGE))
        change = _centred(-variation - self.psi, self.b) / (1 + (more - variation).abs() / _NUDGE)

        def cost(share: float) -> float:
            new = _normalised(log_m + share * change)
            return (new.exp() * (new - behind - self.log_b + crowd(new)[0])).sum().item()

        if renew:
            self._share = min(_SHARES, key=cost)
        self.psi += self._share * change
        # Where the mass would go counts too: a crowd in one cell has no residual of its own.
        return ((self.b + _normalised(log_m + change).exp()) / 2).sqrt() * change

    def _update_crowd(self, k: int, log_m: Tensor, renew: bool) -> Tensor:
        """A Newton step on W_k = the first variation at m_k, which W_k itself thins out."""
        s, window, m = k / self.steps, self.windows[k], log_m.clamp_min(-MOST_KILLING).exp()
        variation = self.rates.crowd(s, window, log_m)[1]
        if renew:
            slope = (self.rates.crowd(s, window, log_m + _NUDGE)[1] - variation) / _NUDGE
            self._damping[k] = (1 / (1 + slope.abs() / self.steps)).float()
        most = _LARGEST_UPDATE * self.steps
        change = (self._damping[k] * _centred(variation - self.W[k - 1], m)).clamp_(-most, most)
        self.W[k - 1] += change
        return (m / self.steps).sqrt() * change

    def optimise(self, tolerance: float, limit: int) -> None:
        """Sweep, with Anderson's acceleration, until the residual is under so many nats."""
        anderson = Anderson(min(_DEPTH, max(3, int(_REMEMBERED / len(self.unknowns)))))
        best = plain = guess = self.unknowns
        least = math.inf
        while self.iterations < limit and not self.residual < tolerance:
            self.iterations += 1
            self._take(guess.clone())
            residual = self._sweep(renew=not anderson.is_mixing)
            size = residual.norm().item()
            if anderson.is_mixing and not size < _SETBACK * least:
                anderson.forget()
                guess, least = plain, math.inf
                continue
            if size < self.residual:
                best, self.residual = self.unknowns, size
            plain, least = self.unknowns, min(least, size)
            guess = anderson.next(plain, residual)
        self._take(best)
        self._damping.clear()
        self._measure()

    def _measure(self) -> None:
        """The marginals, and the cost in nats with its parts. Its error is of second order."""
        self._look_ahead()
        inner, self.at_end, last = [], 0.0, self.windows[-1]
        for k, behind in self._go_forward():
            if k < self.steps:
                inner.append(self._log_masses(k, behind).float())
            elif self.is_free:
                cost = self.rates.crowd_at_end(last, self._arrive(behind))[0] - self.log_b
                self.at_end = (self.b * cost).sum().item()
        self.log_masses = [_log(self.a).float(), *inner, _log(self.b).float()]
        value = (self.b * (self.log_b + self.psi)).sum() - (self.a * self.ahead[0]).sum()
        self.moving, self.fixed, self.crowd = value.item(), 0.0, 0.0
        for k, log_m in enumerate(each.double() for each in self.log_masses):
            m, is_end = log_m.clamp_min(-2 * MOST_KILLING).exp(), k in (0, self.steps)
            dt = (0.5 if is_end else 1) / self.steps
            self.moving -= 0.0 if is_end else (m * self.killing(k)).sum().item()
            self.fixed += dt * (m * self.V[k].clamp_max(MOST_KILLING * self.steps)).sum().item()
            if self.W:
                rate = self.rates.crowd(k / self.steps, self.windows[k], log_m)[0]
                self.crowd += dt * (m * rate).sum().item()

    def draw_steps(self, k: int, n: int, rng: torch.Generator) -> tuple[Tensor, Tensor]:
        """Where (n, 2) some of the chain's paths are at the times k and k + 1."""
        here, there = self.windows[k : k + 2]
        is_last = k + 1 == self.steps
        weights = self.log_b + self.psi if is_last else self.ahead[k + 1] - self.killing(k + 1)
        total = self.log_masses[k].flatten().double().exp().cumsum(0)
        chosen = torch.searchsorted(total, sampling.sobol(n, 1, rng)[:, 0] * total[-1])
        start = torch.stack(torch.unravel_index(chosen, here.shape), 1) + chosen.new_tensor(
            here.low
        )
        end = self.transition.draw_step(start, weights, here, there, rng)
        return here.cell * start.double(), here.cell * end.double()

    @property
    def cost(self) -> float:
        return self.moving + self.fixed + self.crowd + self.at_end
