"""Pointwise derivatives by autograd, for cheap functions whose rows are independent."""

import torch
from torch import Tensor


def tracked(x: Tensor) -> Tensor:
    """A tensor to differentiate against, which keeps any graph behind `x`."""
    return x.view_as(x) if x.requires_grad else x.detach().clone().requires_grad_()


def gradient(y: Tensor, x: Tensor) -> Tensor:
    """dy/dx row by row, itself differentiable; zero where y does not depend on x."""
    if not y.requires_grad:
        return torch.zeros_like(x)
    (result,) = torch.autograd.grad(y.sum(), x, create_graph=True, allow_unused=True)
    return torch.zeros_like(x) if result is None else result


def jacobian(y: Tensor, x: Tensor) -> Tensor:
    """(..., outputs, inputs) for y (..., outputs) and x (..., inputs)."""
    return torch.stack([gradient(column, x) for column in y.unbind(-1)], -2)


def divergence(y: Tensor, x: Tensor) -> Tensor:
    return jacobian(y, x).diagonal(dim1=-2, dim2=-1).sum(-1)
