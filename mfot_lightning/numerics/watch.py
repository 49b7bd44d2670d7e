"""Let whoever began a long computation show its progress, and stop it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Takes a few words on the progress, and says whether to stop.
Watcher = Callable[[str], bool]
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


class Stopped(BaseException):
    """A limit or a signal has ended the computation. Like Ctrl-C, it is no error."""


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Within the block, each `tick` goes to this watcher, or to none."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def tick(progress: str = "") -> None:
    """A long loop calls this about once a second or more. It may raise `Stopped`."""
    if (watcher := _watcher.get()) is not None and watcher(progress):
        raise Stopped
