"""Refuse a job that cannot fit in memory before it starts."""

import os
from contextlib import suppress
from pathlib import Path

from mfot_lightning.errors import ProblemError, UnsupportedProblemError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """Bytes of memory: MFOT_MEMORY_GB if set, else the machine's, container's or process's."""
    if setting := os.environ.get("MFOT_MEMORY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise ProblemError(f"MFOT_MEMORY_GB must be a number; got {setting!r}.") from None
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError, OSError):  # what is left under `ulimit -v`, on Linux
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(most - pages * resource.getpagesize())
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=16e9)


def has_run_out(error: BaseException) -> bool:
    """PyTorch's allocator on the CPU raises a plain `RuntimeError`, and so do CUDA's libraries."""
    signs = ("DefaultCPUAllocator", "out of memory", "_ALLOC_FAILED")
    return "MemoryError" in type(error).__name__ or any(sign in str(error) for sign in signs)


def require(size: float, job: str, remedy: str) -> None:
    """Decline a job of `size` bytes if that is more than four fifths of the memory."""
    if size > 0.8 * available():
        raise UnsupportedProblemError(
            f"{job} would need about {size / 1e9:,.1f} GB of memory, and there are "
            f"{available() / 1e9:,.1f} GB. Use {remedy}, or set MFOT_MEMORY_GB if there is more."
        )
