"""The density m and the adjoint u as networks, and the control that they imply."""

import copy
import math
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from mfot_lightning import checks
from mfot_lightning.networks.bodies import BODIES, Inputs, QuadraticHead, VectorField
from mfot_lightning.networks.layers import chebyshev_with_slope, parameters_of
from mfot_lightning.networks.paths import AS_IS, GaussianPaths, PathDensity, PathState, Widening
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.jets import Calculus, Jet, as_matrix
from mfot_lightning.numerics.linalg import constant
from mfot_lightning.problem import Problem, scales
from mfot_lightning.problem.crowd import FieldCrowd
from mfot_lightning.problem.hamiltonian import Hamiltonian, Population

#: The share of the horizon at each end within which the bodies can change as much as in the rest.
#: A crowd that gets in its own way sends a thin front ahead far sooner than noise spreads it.
_EDGE, _CROWDED_EDGE = 0.04, 0.01
#: The points of a quadrature of the crowd.
_NODES = 256
#: First weights this many times smaller keep the whole domain in the activations' linear range.
_FLATTER = 20


@dataclass(frozen=True)
class Place:
    """What both networks need to know about n points; see `FieldNetworks.locate`."""

    inputs: Inputs
    y: Tensor
    base: PathDensity | None
    bubble: Tensor


class FieldNetworks(Policy):
    """u = unit (body + quadratic head), and log m = base + bubble(t) body.

    Args:
        network: "mlp", "residual" or "dgm".
        width: neurons per layer.
        depth: hidden layers.
        time_terms: Chebyshev terms of the quadratic head and the base; 0 leaves the head out.
        base: build m on Gaussian paths between the ends, and let the coordinates follow them.
            Without it the body alone gives m, and the ends are not built in.
        cap: without a base, make m = cap sigmoid(body).
        pinned: the body vanishes at each given end, so that m is the base there.
        paths: see `GaussianPaths`.
        crowded: for a problem that depends on m. Both fields are then largely functions of it,
            which small networks of x alone cannot follow, so the bodies also take the base's log
            density. They can also change faster near the ends.
    """

    kind = "fields"
    origin: Tensor
    length: Tensor
    unit: Tensor
    node_normals: Tensor

    def __init__(
        self,
        problem: Problem,
        network: str,
        width: int,
        depth: int,
        time_terms: int,
        base: bool,
        cap: float | None,
        pinned: bool,
        seed: int,
        paths: int | None = None,
        crowded: bool = False,
    ) -> None:
        super().__init__()
        self.hamiltonian, units = Hamiltonian(problem, check=False), scales.measure(problem)
        self.dim, self.horizon, self.is_free = problem.dim, problem.horizon, not problem.target
        #: How much wider than the base to draw points: enough to see the tails in any dimension.
        self.widening: Widening = ((0.7, 1 + 0.3 / self.dim**0.5), (0.3, 1 + 2 / self.dim**0.75))
        self.terms = max(checks.count(time_terms, "time_terms", 0), 1)
        self.cap = None if cap is None else checks.number(cap, "density_cap", 0, strict=True)
        self.base = (
            GaussianPaths(problem, units, self.terms + self.is_free, paths) if base else None
        )
        self.pinned, self.edge = pinned and base, _CROWDED_EDGE if crowded else _EDGE
        self.options: dict[str, Any] = {
            "network": checks.choice(network, "network", BODIES),
            "width": checks.count(width, "width"),
            "depth": checks.count(depth, "depth"),
            **{"time_terms": time_terms, "base": base, "cap": cap, "pinned": pinned, "seed": seed},
            "paths": len(self.base.weights) if self.base else None,
            "crowded": crowded and base,
        }
        self.register_buffer("origin", units.means.mean(0))
        self.register_buffer("length", units.length if base else units.box.diff(dim=0)[0] / 8)
        # Between the cost of the whole way and that of a move by the population's width.
        self.register_buffer(
            "unit", (units.cost * (self.length / units.reach).square().mean()).sqrt()
        )
        rng = sampling.generator(seed)
        self.m, self.u = self._body(1, rng), self._body(1, rng)
        self.register_buffer("node_normals", sampling.matched_normal(_NODES, self.dim + 1, rng))
        self.head = QuadraticHead(self.dim, time_terms) if time_terms else None

    @property
    def problem(self) -> Problem:
        """The Hamiltonian holds it, so that copies of the networks share it."""
        return cast(Problem, self.hamiltonian.problem)

    def _body(self, outputs: int, rng: torch.Generator) -> Any:
        sizes = (4 if self.base else 2, self.options["width"], self.options["depth"], outputs)
        body = BODIES[self.options["network"]](self.dim, *sizes, rng)
        if self.options["crowded"]:
            body.entry.add_crowd(rng)
        return body

    def flatten(self) -> None:
        """Make both bodies start as nearly polynomials in x, whose tails follow from the middle.

        Otherwise u levels off where there is little mass, and the agents there are given up.
        """
        for body in (self.m, self.u):
            body.entry.space.data /= _FLATTER
        self.unit *= _FLATTER

    def vector_field(self, outputs: int, rng: torch.Generator) -> VectorField:
        """A further network of the same make, on the same inputs."""
        terms = self.options["time_terms"] if self.base else 0
        return VectorField(self._body(outputs, rng), self.dim, outputs, terms)

    def twin(self) -> nn.ModuleDict:
        """An independent copy of the networks of u."""
        return copy.deepcopy(nn.ModuleDict({"body": self.u, "head": self.head}))  # type: ignore[dict-item]

    def bytes_per_point(self) -> float:
        """About how much memory differentiating the residuals at one point takes."""
        layers = self.options["depth"] * (4 if self.options["network"] == "dgm" else 1)
        size = 160 * self.numbers_per_point() * layers
        return size + (0 if self.hamiltonian.problem.is_local else 100 * _NODES * self.dim)

    def numbers_per_point(self) -> int:
        """The size of a layer's state at one point: a value, d/dt, a gradient and two traces."""
        return (self.dim + 4) * self.options["width"]

    def density_parameters(self) -> list[nn.Parameter]:
        return parameters_of(self.m, self.base)

    def gaussian_parameters(self) -> list[nn.Parameter]:
        return parameters_of(self.base, self.head)

    def adjoint_parameters(self) -> list[nn.Parameter]:
        return parameters_of(self.u, self.head)

    def _in_time(self, t: Tensor) -> tuple[Tensor, Tensor, PathState | None]:
        """The bodies' time features, the Chebyshev basis and the paths."""
        s = t.reshape(-1) / self.horizon
        per_time = constant([1, 1 / self.horizon], s)[:, None]
        one = torch.ones_like(s)
        values, slopes = [one, 2 * s - 1], [0 * s, 2 * one]
        if self.base:  # flows change fastest near the ends
            since, until = s + self.edge, 1 - s + self.edge
            values += [since.log() / 2 + 0.5, until.log() / 2 + 0.5]
            slopes += [0.5 / since, -0.5 / until]
        features = torch.stack([torch.stack(values, -1), torch.stack(slopes, -1)], 1) * per_time
        fading = 1 / (1 + torch.arange(self.terms, dtype=s.dtype, device=s.device))
        basis = chebyshev_with_slope(s, self.terms) * per_time * fading
        features, basis = features.to(self.m.last), basis.to(self.m.last)
        if self.base is None:
            return features, basis, None
        arch, arch_rate = (
            z.to(basis)[:, None] for z in (4 * s * (1 - s), (4 - 8 * s) / self.horizon)
        )
        bent = torch.stack([arch * basis[:, 0], arch * basis[:, 1] + arch_rate * basis[:, 0]], 1)
        if self.is_free:  # one more term, which alone moves the end
            bent = torch.cat([bent, (torch.stack([s, one], 1)[..., None] * per_time).to(bent)], 2)
        return features, basis, self.base.state(s, bent)

    def _bubble(self, t: Tensor) -> Tensor:
        """A factor (n, 2) with its d/dt, which is 0 at each given end and soon near 1."""
        s, edge = t.reshape(-1) / self.horizon, self.edge / 2
        rise, fall = s / (s + edge), (1 - s) / (1 - s + edge)
        rate = edge * (fall / (s + edge) ** 2 - rise / (1 - s + edge) ** 2) / self.horizon
        if self.is_free:
            fall, rate = 1 + 0 * s, edge / (s + edge) ** 2 / self.horizon
        return torch.stack([rise * fall, rate], 1).to(self.m.last)

    def locate(self, t: Tensor, x: Tensor, fixed_frame: bool = False) -> Place:
        """Rescale points (n, d). With `fixed_frame`, no gradient flows through the coordinates."""
        features, basis, paths = self._in_time(t)
        y = ((x - self.origin) / self.length).to(features)
        z, z_rate, shrink = y, torch.zeros_like(y), torch.ones_like(y[:1])
        base = seen = None
        if self.base and paths:
            base = PathDensity(self.base, paths, y, self.length)
            seen = PathDensity(self.base, paths.detach(), y, self.length) if fixed_frame else base
            centre, log_width = self.base.frame(seen.state)
            shrink = (-log_width[:, 0]).exp()
            z = (y - centre[:, 0]) * shrink
            z_rate = -centre[:, 1] * shrink - z * log_width[:, 1]
        stretch = shrink / self.length.to(y)
        inputs = Inputs(torch.stack([z, z_rate], 1), stretch, features, basis, seen)
        return Place(inputs, y, base, self._bubble(t))

    def _correction(self, place: Place, calculus: Calculus) -> Tensor:
        h = self.m(place.inputs, calculus)
        if self.base:
            return h
        if self.cap is not None:
            return calculus.shift(calculus.activate(h, "log_sigmoid"), math.log(self.cap))
        return calculus.shift(h, -(8 * self.length).log().sum().to(h)[None])  # uniform at first

    def log_m(self, place: Place) -> Tensor:
        """log m (n,) alone."""
        value = self._correction(place, Calculus(self.dim, None))[:, 0, 0]
        if place.base:
            value = value * place.bubble[:, 0] if self.pinned else value
            value = value + place.base.value
        return value.double()

    def base_flow(self, place: Place, nu: Tensor) -> tuple[Tensor, Tensor]:
        """log density (n,) and drift (n, d) of the base, which solve the Fokker-Planck equation."""
        assert place.base
        score = place.base.gradient.double()
        return place.base.value.double(), place.base.velocity() + score @ as_matrix(nu)

    def log_m_jet(self, place: Place, nu: Tensor) -> Jet:
        """log m with its derivatives; the one trace is tr(nu Hessian), for an operator nu."""
        calculus = Calculus(self.dim, [nu.to(place.y)])
        jet = calculus.jet(self._correction(place, calculus))
        jet = (jet.times(*place.bubble.unbind(1)) if self.pinned else jet).to(self.length)
        return jet + place.base.jet([nu]).to(self.length) if place.base else jet

    def u_jet(self, place: Place, operators: list[Tensor], twin: Any = None) -> Jet:
        """u with its derivatives, and tr(M Hessian) for each operator M; or those of a `twin`."""
        body, head = (self.u, self.head) if twin is None else (twin["body"], twin["head"])
        operators = [operator.to(place.y) for operator in operators]
        calculus = Calculus(self.dim, operators)
        jet = calculus.jet(body(place.inputs, calculus))
        jet = jet + head(place.inputs, operators) if head else jet
        return jet.to(self.length).times(self.unit)

    def u_value(self, place: Place) -> Tensor:
        """u (n,) alone."""
        u = self.u(place.inputs, Calculus(self.dim, None))[:, 0, 0]
        return (u + self.head(place.inputs, []).value if self.head else u).double() * self.unit

    def p(self, place: Place) -> Tensor:
        """The gradient of u (n, d) alone."""
        p = self.u.gradient(place.inputs)
        return (p + self.head(place.inputs, []).gradient if self.head else p).double() * self.unit

    @torch.no_grad()
    def propose(
        self, t: Tensor, normal: Tensor, widening: Widening = AS_IS
    ) -> tuple[Tensor, Tensor]:
        """Points (n, d) from the widened base, given normals (n, d + 1), and their log density.

        Without a base they are uniform on the default domain.
        """
        if self.base is None:
            x = self.origin + self.length * 8 * (torch.special.ndtr(normal[:, :-1]) - 0.5)
            return x, -(8 * self.length).log().sum().expand(x.shape[0])
        paths = self._in_time(t)[2]
        assert paths
        y = self.base.sample(paths, normal, widening)
        log_proposal = PathDensity(self.base, paths, y, self.length).widened(widening)
        return self.origin + self.length * y, log_proposal.double()

    def carry(self, t: Tensor, normal: Tensor) -> Tensor:
        """Points of the base, as in `propose`, with gradients to its weights."""
        paths = self._in_time(t)[2]
        assert self.base and paths
        return self.origin + self.length * self.base.sample(paths, normal, AS_IS)

    def log_density(self, t: Tensor, x: Tensor) -> Tensor:
        return self.log_m(self.locate(t, x))

    def control(self, t: Tensor, x: Tensor) -> Tensor:
        coupling = self.hamiltonian.control_coupling
        if t.ndim and coupling - {"density"} and not torch.compiler.is_exporting() and len(t) > 256:
            parts = zip(t.split(256), x.split(256), strict=True)  # each time has its own nodes
            return torch.cat([self.control(*part) for part in parts])
        place = self.locate(t, x)
        log_m = self.log_m(place) if "density" in coupling else torch.zeros_like(x[:, 0])
        nodes, weights = x.detach()[:1], torch.ones_like(x[:1, 0])
        if coupling - {"density"}:
            population = self.population(t.reshape(-1))
            nodes, weights = population.x, population.weights
        crowd = FieldCrowd(x[:, None], log_m[:, None], nodes, weights)
        H = self.hamiltonian.at(t.reshape(-1, 1), x[:, None], crowd)
        return H.control(self.p(place)[:, None]).squeeze(1)

    def population(self, times: Tensor) -> Population:
        """A quadrature of the learned flow at each of the times."""
        t, shape = times.repeat_interleave(_NODES), (-1, _NODES, self.dim)
        x, log_proposal = self.propose(t, self.node_normals.repeat(times.shape[0], 1))
        place = self.locate(t, x)
        log_m = self.log_m(place).view(shape[:2])
        weights = (log_m - log_proposal.view(shape[:2])).softmax(1)
        return Population(times[:, None], x.view(shape), weights, log_m, self.p(place).view(shape))
