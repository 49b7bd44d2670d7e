"""The augmented Lagrangian of DeepADMM on one batch: the paper's three losses.

    L(u, q, lambda) = F(u) + G(q) - <lambda, Lambda u - q> + r/2 |Lambda u - q|^2.

Lambda u, q and lambda are stacked as (n, 1 + d). Densities are held divided by the density that
the points were drawn with, so that each integral is a mean and nothing underflows in many
dimensions.

A terminal cost g makes the horizon one more slice of points. There Lambda u is -u, the Hamiltonian
is -g, and lambda is m.
"""

import torch
from torch import Tensor

from mfot_lightning.data.collocation import CollocationBatch
from mfot_lightning.methods.collocation import at_horizon, inside
from mfot_lightning.networks.bodies import VectorField
from mfot_lightning.networks.fields import FieldNetworks, Place
from mfot_lightning.networks.residuals import Points
from mfot_lightning.numerics import derivatives
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import proximal
from mfot_lightning.problem.scales import Scales

#: The norm's weight is this share of the sampling density, plus the rest of m. With much less, u
#: is left too free along a crowd's thin front, and agents overshoot there. Errors of further
#: networks enter lambda times that weight, so with them it is lower.
_FLOOR, _FLOOR_WITH_NETWORKS = 0.8, 0.5
#: The most that m may be over the sampling density, lest one point rule the batch.
_MOST_WEIGHT = 50.0
#: Above this log of that ratio, the loss of m grows linearly, for the same reason.
_LINEAR_ABOVE = 4
#: The drift's error is weighted by 1 / (2 m + this), which stays finite where there is no mass.
_THIN = 0.1
#: Where lambda's drift is a network, the gradient weighs this much more in the norm. That network
#: lags, and only the penalty damps the swings of u about it.
_FIRMER = 8
#: The outskirts are where m is under this share of the sampling density.
_OUTSKIRTS = 0.02
#: The weight of their HJB residual. Much more bends u where the crowd is.
_OUTSKIRTS_WEIGHT = 0.0005
#: The q-step ends at a Newton step in log m under this, whose square is about the error left. It
#: stays within this reach of lambda's log m, which is all that one update can use, and starts no
#: further than the last number below the log of the sampling density.
_Q_TOLERANCE, _Q_REACH, _Q_START = 0.03, 8, 5


def _join(first: Tensor, rest: Tensor) -> Tensor:
    return torch.cat([first[:, None], rest], 1)


def _ratio(fields: FieldNetworks, log_ratio: Tensor) -> Tensor:
    return log_ratio.exp().clamp_max(_MOST_WEIGHT) if fields.base else log_ratio.exp()


def _divergence(log_ratio: Tensor, wanted: Tensor) -> Tensor:
    m, capped = wanted.clamp_min(0), log_ratio.clamp_max(_LINEAR_ABOVE)
    # A q network's errors can ask for a negative m. Clipping those would create mass.
    return capped.exp() * (1 + log_ratio - capped) - wanted * log_ratio + torch.xlogy(m, m) - m


class _FreeEnd:
    """What a terminal cost adds. Its q is always the pointwise minimiser."""

    @torch.no_grad()
    def __init__(self, L: "Lagrangian", points: Points, r: float, floor: float) -> None:
        fields, end = L.fields, L.problem.end
        self.fields, (self.x, self.log_proposal) = fields, at_horizon(fields, points, L.batch)
        self.inside, place = inside(L.batch.box, self.x), self._place()
        log_m, a, proposal = fields.log_m(place), -fields.u_value(place), self.log_proposal.exp()
        m = _ratio(fields, log_m - self.log_proposal)
        self.r = r * (floor + (1 - floor) * m) / fields.unit if fields.base else r / proposal
        self.pull = -m
        if L.by_base:
            self.pull += _ratio(fields, fields.base_flow(place, L.nu)[0] - self.log_proposal)
        guess = torch.maximum(log_m, self.log_proposal - _Q_START)
        self.q = proximal.end_step(
            end, self.x, a - m / self.r, self.r * proposal, guess, _Q_TOLERANCE, _Q_REACH
        )
        self.wanted = m - self.r * (a - self.q)

    def _place(self) -> Place:
        t = self.x.new_full((), self.fields.horizon)
        return self.fields.locate(t, self.x, fixed_frame=True)

    def u_loss(self) -> Tensor:
        a = -self.fields.u_value(self._place())
        loss = self.pull * a + self.r / 2 * (a - self.q) ** 2
        return (self.inside * loss).mean() / self.fields.unit

    def lambda_loss(self) -> Tensor:
        log_ratio = self.fields.log_m(self._place()) - self.log_proposal
        if self.fields.base:
            return (self.inside * _divergence(log_ratio, self.wanted)).mean()
        return (self.inside * (log_ratio.exp() - self.wanted) ** 2 * self.log_proposal.exp()).mean()


class Lagrangian:
    """Holds the batch's points, and the frozen copy `previous` of lambda at them.

    With a base, the norm is rescaled and weighted by the mass, which makes r a pure number and the
    method work in many dimensions. Without one it is the paper's plain L2 norm.
    """

    def __init__(
        self,
        fields: FieldNetworks,
        flux: VectorField | None,
        batch: CollocationBatch,
        points: Points,
        units: Scales,
        r: float,
    ) -> None:
        self.fields, self.flux, self.batch = fields, flux, batch
        self.hamiltonian = fields.hamiltonian
        (self.t, self.x), self.log_proposal = points.flat, points.log_proposal.flatten()
        self.problem, self.spacing = fields.problem, points.spacing.flatten()
        self.nu, horizon = constant(self.hamiltonian.nu, self.x), self.problem.horizon
        reach, unit = constant(units.reach, self.x), fields.unit
        #: The natural sizes of the components of q, and of the drift.
        firmer = _FIRMER**0.5 if flux is not None and fields.base else 1
        self.q_unit = torch.cat([(unit / horizon)[None], unit.sqrt() / (reach * firmer)])
        self.speed = reach * unit.sqrt() / horizon

        self.place = fields.locate(self.t, self.x, fixed_frame=True)
        self.base_multiplier: Tensor | None = None
        self.base_drift: Tensor | float = 0.0
        if fields.base:
            with torch.no_grad():
                log_base, self.base_drift = fields.base_flow(self.place, self.nu)
            self.base_multiplier = self._multiplier(log_base, self.base_drift)
        self.Lu = self.operator()
        self.log_m, self.drift = self.flow()
        self.previous = self._multiplier(self.log_m, self.drift).detach()
        floor = _FLOOR if flux is None else _FLOOR_WITH_NETWORKS
        self.by_base = fields.base is not None and batch.box is None
        self.end = _FreeEnd(self, points, r, floor) if fields.is_free else None
        if fields.base:
            self.weight = floor + (1 - floor) * self.previous[:, :1]
            self.r = r * self.weight * unit / horizon / self.q_unit**2
        else:
            self.weight = (-self.log_proposal).exp()[:, None]
            self.r = r * self.weight.expand_as(self.previous)

    def _multiplier(self, log_m: Tensor, drift: Tensor) -> Tensor:
        m = _ratio(self.fields, log_m - self.log_proposal)
        return _join(m, m[:, None] * drift)

    def integral(self, values: Tensor) -> Tensor:
        """Over time and space, in units of the adjoint's size."""
        return (self.spacing * values).mean() * self.problem.horizon / self.fields.unit

    def operator(self, twin: torch.nn.Module | None = None) -> Tensor:
        """Lambda u = (du/dt + tr(nu Hess u), grad u), for the current weights of u or a twin."""
        u = self.fields.u_jet(self.place, [self.nu], twin)
        return _join(u.rate + u.traces[:, 0], u.gradient)

    def flow(self, moved: bool = False) -> tuple[Tensor, Tensor]:
        """log m and the drift of lambda = (m, m drift). `moved`: its weights have changed."""
        place = self.fields.locate(self.t, self.x, fixed_frame=True) if moved else self.place
        log_m = self.fields.log_m(place)
        if self.flux is not None:
            return log_m, self.base_drift + self.speed * self.flux(place.inputs)
        H = self.hamiltonian.in_field(self.t, self.x, log_m.detach())
        return log_m, H.drift(self.Lu[:, 1:].detach()).detach()

    def u_loss(self, Lu: Tensor, q: Tensor) -> Tensor:
        """F(u) - <lambda, Lambda u> + r/2 |Lambda u - q|^2.

        The base solves the Fokker-Planck equation, so F(u) is <base, Lambda u> plus what the base
        misses at the ends. Sampling it at the same points cancels most of the noise.
        """
        pull, by_base = -self.previous, self.by_base
        if by_base and self.base_multiplier is not None:
            pull = pull + self.base_multiplier
        loss = self.integral((pull * Lu + self.r / 2 * (Lu - q) ** 2).sum(1))
        if self.fields.base:
            loss = loss + self.outskirts_loss(Lu)
        loss = loss + self.end.u_loss() if self.end else loss
        if by_base and self.fields.pinned:
            return loss
        for sign, time, x in zip((-1, 1), self.problem.laws, self.batch.ends, strict=False):
            t = x.new_full((), time)
            value = self._u(t, x) * inside(self.batch.box, x)
            if by_base:
                fitted, _ = self.fields.propose(t.expand(len(x)), self.batch.normal[:, 0])
                value = value - self._u(t, fitted)
            loss = loss + sign * value.mean() / self.fields.unit
        return loss

    def outskirts_loss(self, Lu: Tensor) -> Tensor:
        """The HJB residual where there is hardly any mass; large ones count only linearly.

        There L asks only for an inequality, which leaves u too free to bring stragglers back.
        """
        H = self.hamiltonian.in_field(self.t, self.x, derivatives.tracked(self.log_m.detach()))
        miss = (H.marginal(Lu[:, 1:]) - Lu[:, 0]) / self.q_unit[0]
        outside = _OUTSKIRTS / (_OUTSKIRTS + self.previous[:, 0])
        size = miss.hypot(miss.new_ones(())) - 1
        return _OUTSKIRTS_WEIGHT * (self.spacing * outside * size).mean()

    def _u(self, t: Tensor, x: Tensor) -> Tensor:
        return self.fields.u_value(self.fields.locate(t, x, fixed_frame=True))

    def best_q(self, Lu: Tensor) -> Tensor:
        """The pointwise minimiser of G(q) + <lambda, q> + r/2 |Lambda u - q|^2."""
        shifted, r = Lu.detach() - self.previous / self.r, self.r * self.log_proposal.exp()[:, None]
        guess = torch.maximum(self.log_m.detach(), self.log_proposal - _Q_START)
        a, b = shifted[:, 0], shifted[:, 1:]
        q = proximal.q_step(
            self.hamiltonian, self.t, self.x, a, b, r[:, 0], r[:, 1:], guess, _Q_TOLERANCE, _Q_REACH
        )
        return _join(q.q1, q.q2)

    def q_loss(self, Lu: Tensor, q: Tensor) -> Tensor:
        """G(q) + <lambda, q> + r/2 |Lambda u - q|^2, for a finite G."""
        K = proximal.conjugate(self.hamiltonian, self.t, self.x, q[:, 0], q[:, 1:])
        rest = (self.previous * q + self.r / 2 * (Lu.detach() - q) ** 2).sum(1)
        return self.integral(rest - K / self.log_proposal.exp())

    def distance(self, a: Tensor, b: Tensor) -> Tensor:
        """r/2 |a - b|^2."""
        return self.integral((self.r / 2 * (a - b) ** 2).sum(1))

    def next_multiplier(self, Lu: Tensor, q: Tensor) -> Tensor:
        return (self.previous - self.r * (Lu - q)).detach()

    def lambda_loss(self, log_m: Tensor, drift: Tensor, wanted: Tensor) -> Tensor:
        """The distance from lambda to `wanted`: with a base, m's is Kullback-Leibler."""
        at_end = self.end.lambda_loss() if self.end else 0.0
        if self.fields.base is None:
            squares = (self._multiplier(log_m, drift) - wanted).square().sum(1)
            return (self.spacing * squares * self.log_proposal.exp()).mean() + at_end
        m, loss = wanted[:, 0].clamp_min(0), _divergence(log_m - self.log_proposal, wanted[:, 0])
        if self.flux is not None:
            miss = (m[:, None] * drift - wanted[:, 1:]) / self.speed
            loss = loss + miss.square().sum(1) / (2 * m + _THIN)
        return (self.spacing * loss).mean() + at_end

    def mean_square(self, difference: Tensor) -> Tensor:
        """The squared norm of a difference of two q, without r; rescaled if there is a base."""
        difference = difference.detach() / self.q_unit if self.fields.base else difference.detach()
        return (self.spacing * (self.weight * difference**2).sum(1)).mean()
