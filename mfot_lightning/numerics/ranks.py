"""Collective operations over the training processes. With one process they change nothing."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class _Sum(torch.autograd.Function):
    """A sum over ranks. Every rank's loss uses the sum, so the gradients add up too."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        total = x.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient)


@dataclass(frozen=True)
class Ranks:
    """This process's place among `size` processes that hold equal shares of each batch."""

    rank: int = 0
    size: int = 1

    def sum(self, x: Tensor) -> Tensor:
        return x if self.size == 1 else _Sum.apply(x)

    def mean(self, x: Tensor) -> Tensor:
        return x if self.size == 1 else self.sum(x) / self.size

    def gather(self, x: Tensor, dim: int = 0) -> Tensor:
        """Join every rank's share along `dim`, with gradients."""
        if self.size == 1:
            return x
        shares = [x if rank == self.rank else torch.zeros_like(x) for rank in range(self.size)]
        return self.sum(torch.cat(shares, dim))

    def share(self, x: Tensor, dim: int = 0) -> Tensor:
        """This rank's share of a whole batch."""
        return x if self.size == 1 else x.chunk(self.size, dim)[self.rank]


ALONE = Ranks()
