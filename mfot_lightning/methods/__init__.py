"""The table of methods: those that are trained, declared here, and every `Solver`."""

import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from mfot_lightning.problem import Problem
    from mfot_lightning.solvers.base import Method


@dataclass(frozen=True)
class Trained:
    """Classes are named as "module:Class", so that the command lists them without PyTorch.

    Attributes:
        name: what `solve`, `--config` and checkpoints call it.
        summary: one line for `mfot configs`.
        module: its `MethodModule`, which says whether it takes a problem.
        data: its `StreamDataModule`.
        policy: the `Policy` of its solutions.
        advice: what the report suggests if a run has settled on a control that fails a check.
        callbacks: its default callbacks, whose arguments are kept in checkpoints.
    """

    name: str
    summary: str
    module: str
    data: str
    policy: str
    advice: str
    callbacks: tuple[str, ...] = ()

    def load(self, role: Literal["module", "data", "policy"]) -> Any:
        return pkgutil.resolve_name(getattr(self, role))

    @property
    def class_name(self) -> str:
        return self.module.partition(":")[2]


_TRAINED = (
    Trained(
        name="direct",
        summary="Simulate particles under a control network, and descend their cost",
        module="mfot_lightning.methods.direct.module:DirectControlModule",
        data="mfot_lightning.data.particles:ParticleDataModule",
        policy="mfot_lightning.networks.control:ControlNetwork",
        advice="Raise width, particles or max_time_steps, or try another seed.",
        callbacks=(
            "mfot_lightning.methods.direct.annealing:AlphaAnnealing",
            "mfot_lightning.methods.direct.annealing:PenaltyAnnealing",
        ),
    ),
    Trained(
        name="dgm",
        summary="The Deep Galerkin Method: least squares on the HJB and Fokker-Planck equations",
        module="mfot_lightning.methods.dgm.module:DGMModule",
        data="mfot_lightning.data.collocation:CollocationDataModule",
        policy="mfot_lightning.networks.fields:FieldNetworks",
        advice=(
            'Raise points or width, widen the domain, or use "direct", above all for sharp edges.'
        ),
    ),
    Trained(
        name="admm",
        summary="DeepADMM: alternate on the augmented Lagrangian of the dual problem",
        module="mfot_lightning.methods.admm.module:DeepADMMModule",
        data="mfot_lightning.data.collocation:CollocationDataModule",
        policy="mfot_lightning.networks.fields:FieldNetworks",
        advice='Raise iterations, points or width, widen the domain, or use "direct".',
    ),
    Trained(
        name="bridge",
        summary="Fit a bridge between samples or densities in closed form, with no simulation",
        module="mfot_lightning.methods.bridge.module:BridgeModule",
        data="mfot_lightning.data.ends:EndsDataModule",
        policy="mfot_lightning.solvers.mixture_bridge.growing:BridgePolicy",
        advice='Raise components or points, or use "direct", above all if the noise is uneven.',
    ),
)
TRAINED = {method.name: method for method in _TRAINED}
DEFAULT = TRAINED["direct"]


def table() -> dict[str, type["Method"]]:
    """Every method, trained or not, by its name."""
    from mfot_lightning.solvers.dispatch import every_solver

    return {name: method.load("module") for name, method in TRAINED.items()} | every_solver()


def alternatives(problem: "Problem") -> str:
    """A sentence that names the methods that take a problem, or else says why the closest don't."""
    named = {name: each for name, each in table().items() if "/" not in name}
    reasons = {name: each.objection(problem) for name, each in named.items()}
    if able := [f'the "{name}"' for name, reason in reasons.items() if not reason]:
        return f"Use {' or '.join(able)} method."
    closest = (name for name, each in named.items() if not each.ignored(problem))
    return " ".join(f'Nor can the "{name}" method: {reasons[name]}.' for name in closest)


def named(name: object) -> Trained | None:
    """The trained method with this name, or whose module this is a config's name for."""
    package, _, last = str(name).rpartition(".")
    if package.partition(".")[0] not in ("", "mfot", "mfot_lightning"):
        return None
    return next((each for each in _TRAINED if last in (each.name, each.class_name)), None)


def __getattr__(name: str) -> Any:
    if (method := named(name)) and name == method.class_name:
        return method.load("module")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
