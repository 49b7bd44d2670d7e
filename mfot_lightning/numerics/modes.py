"""Compute in the same way whatever modes of PyTorch the caller is in, on the threads that pay.

Threads wait for each other after every operation. On small tensors they gain little, and when
another program holds a core, each wait lasts a time slice: training gets many times slower.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import torch
from threadpoolctl import ThreadpoolController

#: The numbers in a layer's state that each thread needs before its share of an operation outlasts
#: a time slice. docs/devices.md has the measurements.
WORK_PER_THREAD = 2**20
_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")
#: PyTorch does not say whether a count is its own default, so the first one seen is a ceiling.
_MOST = min(torch.get_num_threads(), os.cpu_count() or 1)
_held = threading.local()


@cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's pools, which PyTorch's setting does not reach."""
    return ThreadpoolController().select(user_api="blas")


def _chosen_by_user() -> bool:
    if (count := getattr(_held, "count", None)) is not None:
        return torch.get_num_threads() != count
    return torch.get_num_threads() != _MOST or any(map(os.environ.get, _VARIABLES))


@contextmanager
def threads_for(work: float = 0, processes: int = 1) -> Iterator[None]:
    """Use the threads that `work` numbers can keep busy, unless the user has chosen a count.

    That work and the machine are shared by `processes`. An inner use never lowers the count.
    """
    outer = getattr(_held, "count", None)
    count = max(1, min(int(work / WORK_PER_THREAD), _MOST) // processes)
    if _chosen_by_user() or (outer is not None and count <= outer and processes == 1):
        yield
        return
    before, passes_on = torch.get_num_threads(), processes > 1 and _VARIABLES[0] not in os.environ
    try:
        if passes_on:  # to the other ranks, for which Lightning would divide all the cores
            os.environ[_VARIABLES[0]] = str(count)
        with _blas().limit(limits=1):  # a second pool would compete with PyTorch's
            torch.set_num_threads(count)
            _held.count = count
            yield
    finally:
        torch.set_num_threads(before)
        _held.count = outer
        if passes_on:
            del os.environ[_VARIABLES[0]]


def _suspend_tf32(stack: ExitStack) -> None:
    """PyTorch has two switches for it, and fails where they disagree."""
    backends: Any = torch.backends
    newer = {each: each.fp32_precision for each in (backends.cuda.matmul, backends.mkldnn.matmul)}
    if set(newer.values()) <= {"none", "ieee"}:
        return
    for backend, precision in newer.items():
        stack.callback(setattr, backend, "fp32_precision", precision)
    with suppress(RuntimeError):  # which says that the user has set the newer one
        stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")  # which sets both


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend `torch.autocast` and TF32, which are too coarse for residuals and controls."""
    with ExitStack() as stack:
        _suspend_tf32(stack)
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
        threads_for(),
    ):
        yield
