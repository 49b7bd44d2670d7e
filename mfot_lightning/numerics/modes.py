"""Compute in the same way whatever modes of PyTorch the caller is in."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from mfot_lightning.numerics import threads


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend `torch.autocast`, whose 16 bits are too coarse for residuals and controls."""
    with ExitStack() as stack:
        for device in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def computing(gradients: bool) -> Iterator[None]:
    """For a job of many small operations, which may turn gradients on where it needs them."""
    with (
        torch.inference_mode(False),
        torch.set_grad_enabled(gradients),
        full_precision(),
        threads.for_work(),
    ):
        yield
