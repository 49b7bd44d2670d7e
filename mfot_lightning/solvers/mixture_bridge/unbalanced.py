"""The fit of a bridge whose ends may be reweighted, after Gazdieva et al., "Light Unbalanced OT".

The bridge's drift is the gradient of a height f(t, x). Growth at the rate 2 f / λ is then optimal,
and the bridge joins the initial law times exp(f / λ) to the target times exp(−f / λ). In place of
the two means of f in the balanced loss stand λ log E exp(f / λ) and −λ log E exp(−f / λ).
"""

from dataclasses import dataclass, replace

from torch import Tensor

from mfot_lightning.numerics.ranks import ALONE
from mfot_lightning.solvers.mixture_bridge.fitting import Descent
from mfot_lightning.solvers.mixture_bridge.potential import Cloud, MixturePotential, arrivals

#: No point is reweighted by more than e to this power, so none grows over 150 times as much as the
#: usual one. A mixture's tails are light, and an outlier would otherwise take all the weight.
FURTHEST = 2.5


@dataclass(frozen=True)
class Unbalance:
    """`firmness` is λ, and `shift` (d,) the way between the points at which the ends are centred.

    Every rank sums over all points, since each one's weight depends on all the others'.
    """

    firmness: float
    shift: Tensor

    def fixed(self, cloud: Cloud, sign: int) -> Tensor:
        """The part (n,) of the height that no parameter changes. The start has the sign 1."""
        x, shift = cloud.points, self.shift.to(cloud.points)
        last = shift.square().sum() / 2 * (sign < 0)
        return (x @ shift - sign * x.square().sum(1) / 2).double() + last

    def heights(
        self, potential: MixturePotential, start: Cloud, end: Cloud, noise: float, heat: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """f at the points of both ends."""
        slope, shifts, levels = (each.to(start.cov) for each in potential)
        sides = [
            (start, 1, slope, (shifts, levels)),
            (end, -1, slope.inverse(), arrivals(MixturePotential(slope, shifts, levels))),
        ]
        first, last = (
            replace(cloud, ranks=ALONE).assign(*planes, heat).heights
            + sign * (cloud.points @ bowl.to(cloud.points) * cloud.points).sum(1) / 2
            + self.fixed(cloud, sign)
            for cloud, sign, bowl, planes in sides
        )
        return first, last - noise * slope.logdet() / 2

    def soft_mean(self, cloud: Cloud, heights: Tensor, sign: int) -> tuple[Tensor, Tensor]:
        """±λ log E exp(±f / λ), and its gradient (n,) in the heights, which is the new weights.

        Past `FURTHEST` from the mean, the exponential goes on as a straight line.
        """
        weights = cloud.weights.double() / cloud.weights.sum()
        mean = weights @ heights
        u = sign * (heights - mean) / self.firmness
        slopes = u.clamp_max(FURTHEST).exp()
        total = weights @ (slopes * (1 + (u - FURTHEST).clamp_min(0)))
        new = weights * (1 + (slopes - weights @ slopes) / total)
        return mean + sign * self.firmness * total.log(), new

    def _both(
        self, potential: MixturePotential, start: Cloud, end: Cloud, noise: float, heat: float
    ) -> tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
        first, last = self.heights(potential, start, end, noise, heat)
        return self.soft_mean(start, first, 1), self.soft_mean(end, last, -1)

    def reweighted(
        self, potential: MixturePotential, start: Cloud, end: Cloud, noise: float, heat: float = 1.0
    ) -> tuple[Cloud, Cloud]:
        """The two laws that the bridge is to join, each with mass 1."""
        (_, first), (_, last) = self._both(potential, start, end, noise, heat)
        return start.weighted(first), end.weighted(last)

    def loss(self, potential: MixturePotential, start: Cloud, end: Cloud, noise: float) -> float:
        (first, _), (last, _) = self._both(potential, start, end, noise, 1.0)
        return (first - last).item()


class UnbalancedDescent(Descent):
    """Its variables and its shrunk covariances are those of the ends as they are reweighted now."""

    #: The weights answer a turn by undoing a part of it, so a whole one would swing to and fro.
    turn = 0.4

    def __init__(
        self,
        potential: MixturePotential,
        start: Cloud,
        end: Cloud,
        noise: float,
        heat: float,
        unbalance: Unbalance,
    ) -> None:
        super().__init__(
            potential, *unbalance.reweighted(potential, start, end, noise, heat), noise, heat
        )
        self.unbalance, self.sides = unbalance, {}
        for sign, cloud, now, axes in (
            (1, start, self.start, self.frame),
            (-1, end, self.end, self.unframe.T),
        ):
            squares = (cloud.points @ axes.to(cloud.points)).square().double()
            squares = squares - now.weights.double() @ squares  # their mean is in the traces
            self.sides[sign] = replace(cloud, ranks=ALONE), squares, unbalance.fixed(cloud, sign)

    def mixed(self, sign: int, planes: Tensor, levels: Tensor, gains: Tensor) -> Tensor:
        cloud, squares, fixed = self.sides[sign]
        assigned = cloud.assign(planes.detach(), levels.detach(), self.heat)
        bowl = sign * squares @ gains**sign / 2
        value, weights = self.unbalance.soft_mean(
            cloud, assigned.heights + bowl.detach() + fixed, sign
        )
        mass, sums = assigned.sums(weights.to(cloud.weights))
        linear = mass @ levels + (sums * planes).sum() + weights @ bowl
        return value + linear - linear.detach()
