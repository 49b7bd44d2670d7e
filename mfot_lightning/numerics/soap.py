"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient statistics."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.numerics.linalg import identity

_MOMENTUM, _MEMORY, _REFRESH = 0.9, 0.98, 10


def _eigenbasis(statistics: Tensor) -> Tensor:
    full = statistics.double()
    ridge = 1e-12 * full.trace() + 1e-60
    return torch.linalg.eigh(full + ridge * identity(len(full), full)).eigenvectors.to(statistics)


class Soap(torch.optim.Optimizer):
    """For parameters that are matrices or vectors. It undoes correlations between features."""

    def __init__(self, parameters: Iterable[Any], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        direction = self._direction(parameter.grad, self.state[parameter])
                        parameter.sub_(direction.view_as(parameter), alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
        g = gradient.reshape(-1, gradient.shape[-1])
        if not state:
            state.update(count=0, first=torch.zeros_like(g), second=torch.zeros_like(g))
            state.update(rows=g @ g.T, columns=g.T @ g)
            state.update(left=identity(g.shape[0], g), right=identity(g.shape[1], g))
        count = state["count"] = state["count"] + 1
        state["rows"].addmm_(g, g.T, beta=_MEMORY, alpha=1 - _MEMORY)
        state["columns"].addmm_(g.T, g, beta=_MEMORY, alpha=1 - _MEMORY)
        if count % (_REFRESH * (1 + max(g.shape) // 200)) == 0:
            left, right = _eigenbasis(state["rows"]), _eigenbasis(state["columns"])
            turn_left, turn_right = (left.T @ state["left"]) ** 2, (state["right"].T @ right) ** 2
            state.update(left=left, right=right, second=turn_left @ state["second"] @ turn_right)
        left, right = state["left"], state["right"]
        state["first"].lerp_(g, 1 - _MOMENTUM)
        state["second"].lerp_((left.T @ g @ right).square_(), 1 - _MEMORY)
        size = (state["second"] / (1 - _MEMORY**count)).sqrt_()
        size += 1e-4 * size.max() + 1e-20
        return left @ (left.T @ state["first"] @ right / size) @ right.T / (1 - _MOMENTUM**count)


OPTIMISERS: dict[str, Any] = {"soap": Soap, "adam": torch.optim.Adam}
