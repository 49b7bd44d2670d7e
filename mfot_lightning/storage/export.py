"""The control as a `torch.export` program, which runs without this package."""

import copy
import itertools
from functools import reduce
from operator import add
from pathlib import Path

import torch
from torch import Tensor, nn

from mfot_lightning.errors import UnsupportedProblemError
from mfot_lightning.io.writing import write_atomically
from mfot_lightning.networks.fields import FieldNetworks
from mfot_lightning.numerics.modes import computing
from mfot_lightning.problem import Congestion, CostTerm, Crowd, Kinetic, StateCost, probe, scales
from mfot_lightning.problem.costs.quadratic import Quadratic
from mfot_lightning.problem.hamiltonian import Hamiltonian, PointwiseHamiltonian
from mfot_lightning.simulation import region
from mfot_lightning.simulation.process import ControlledProcess

_ADVICE = (
    "Write the cost terms that depend on the control with torch operations only, and with no "
    'branch on a tensor\'s value or length; or use the "direct" method, which always exports.'
)


class _Maximiser(Hamiltonian):
    """The part of H that decides the control, so obstacles and dynamics need not be traceable."""

    def __init__(self, whole: Hamiltonian) -> None:
        vars(self).update(vars(whole))
        self.terms = [term for term in self.problem.cost if type(term).cost is not StateCost.cost]
        self.unit = scales.measure(self.problem).control

    def _expansion(self, term: CostTerm, t: Tensor, x: Tensor, crowd: Crowd) -> Quadratic:
        """Autograd cannot be exported, but differences are exact for a quadratic."""
        k, unit = self.problem.control_dim, self.unit
        if type(term) in (Kinetic, Congestion):
            return term.quadratic(t, x, crowd, k)

        def f(v: Tensor) -> Tensor:
            return term.cost(t, x, v.expand(*t.shape, k), crowd)

        steps, rest = unit.diag().unbind(), f(0 * unit)
        ahead = [f(step) for step in steps]
        linear = torch.stack([(a - f(-step)) / 2 for a, step in zip(ahead, steps, strict=True)], -1)
        entries = [
            (f(steps[i] + steps[j]) - ahead[i] - ahead[j] + rest) / 2
            for i, j in itertools.product(range(k), repeat=2)
        ]
        matrix = torch.stack(entries, -1).unflatten(-1, (k, k))
        return Quadratic(matrix=matrix / unit / unit[:, None], linear=linear / unit)

    def at(self, t: Tensor, x: Tensor, crowd: Crowd) -> PointwiseHamiltonian:
        t = t.expand(x.shape[:-1])
        cost = reduce(add, (self._expansion(term, t, x, crowd) for term in self.terms))
        return PointwiseHamiltonian(cost, torch.zeros_like(x), self.B, self.mobility, self.limit)


class _Control(nn.Module):
    """`Solution.control` without its checks. It works on a copy, which tracing may change."""

    def __init__(self, solution: ControlledProcess) -> None:
        super().__init__()
        self.policy, self.horizon = copy.deepcopy(solution.policy), solution.problem.horizon
        self.start_time = solution.problem.start_time
        self.region = None if self.policy.is_global else region.of(solution)
        for part in self.policy.modules():
            if isinstance(part, FieldNetworks):
                part.hamiltonian = _Maximiser(part.hamiltonian)
        for tensor in itertools.chain(self.policy.parameters(), self.policy.buffers()):
            tensor.data = tensor.data.clone(memory_format=torch.contiguous_format)  # no views

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        y = x.double() if self.region is None else x.double().clamp(self.region[0], self.region[1])
        return self.policy.control(
            (t.double() - self.start_time).clamp(0, self.horizon), y
        ).type_as(x)


def _points(solution: ControlledProcess, n: int) -> tuple[Tensor, Tensor]:
    t, x = probe.points(solution.problem, 3, 8)
    chosen = torch.arange(n, dtype=torch.long, device="cpu") * 7 % 24
    return t.reshape(-1)[chosen], x.flatten(0, 1)[chosen]


def _trace(solution: ControlledProcess) -> torch.export.ExportedProgram:
    n = {0: torch.export.Dim.DYNAMIC}
    example = tuple(each.float() for each in _points(solution, 11))
    program = torch.export.export(_Control(solution), example, dynamic_shapes=(n, n), strict=False)
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)  # which names the author's folders
        if "_assert_tensor_metadata" in str(node.target):  # which would fix the inputs' dtype
            program.graph.erase_node(node)
    program.graph_module.recompile()
    return program


def _agrees(program: torch.export.ExportedProgram, solution: ControlledProcess) -> bool:
    control, (t, x) = program.module(), _points(solution, 24)
    expected = solution.policy.control(t, x)
    t = t + solution.problem.start_time
    slack = 1e-4 * expected.nan_to_num(0, 0, 0).abs().max().item()
    return all(
        torch.allclose(control(t[:n], x[:n]), expected[:n], 1e-4, slack, equal_nan=True)
        for n in (1, 24)
    )


@computing(gradients=False)
def export(solution: ControlledProcess, path: str | Path) -> None:
    """Write v(t, x), to be run as `torch.export.load(path).module()(t, x)`.

    It takes t (n,) and x (n, d) in any float dtype, and gives (n, k) in the dtype of x. Times are
    clamped to the horizon, and points as in `solution.control`. It is compared with that
    before it is written.
    """
    try:
        program = _trace(solution)
        agrees = _agrees(program, solution)
    except Exception as error:  # a user's code can fail to trace in any way
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]:.200}"
        raise UnsupportedProblemError(
            f"torch.export cannot trace this control ({cause}). {_ADVICE}"
        ) from error
    if not agrees:
        raise UnsupportedProblemError(f"The traced control differs from the solution's. {_ADVICE}")
    write_atomically(path, lambda file: torch.export.save(program, file))
