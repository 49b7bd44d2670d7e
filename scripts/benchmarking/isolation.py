"""Run a function in a fresh process.

Each process is a fork of the script, which imports but never computes. So all contenders start
alike, and none pays for imports. A peak of memory is the whole process's, imports included.
"""

import contextlib
import importlib
import multiprocessing
import resource
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import torch

#: What the first step of an optimiser would otherwise import, on the clock.
_LAZY_IMPORTS = ("torch._dynamo",)


class ContenderError(Exception):
    """A process raised an error, died or did not answer."""


def peak_megabytes() -> float:
    """The most resident memory that this process has had."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _answer(pipe: Connection, threads: int, job: Callable[[], Any]) -> None:
    torch.set_num_threads(threads)
    try:
        with contextlib.redirect_stdout(sys.stderr):  # stdout is for the tables
            pipe.send((job(), None))
    except Exception as error:
        traceback.print_exc()
        pipe.send((None, f"{type(error).__name__}: {error}"))


def isolated(job: Callable[[], Any], threads: int, timeout: float) -> Any:
    """The result of `job()`, which must be plain data, from a process of its own."""
    for name in _LAZY_IMPORTS:
        importlib.import_module(name)
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(sender, threads, job))
    process.start()
    sender.close()
    try:
        if not receiver.poll(timeout):
            raise ContenderError(f"No answer in {timeout:.0f} s.")
        result, failure = receiver.recv()
    except EOFError:
        process.join()
        raise ContenderError(f"The process died with status {process.exitcode}.") from None
    finally:
        process.kill()
        process.join()
        receiver.close()
    if failure is not None:
        raise ContenderError(failure)
    return result
