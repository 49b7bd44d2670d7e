"""Progress, the time limit and signals, for work that no Trainer's loop looks after."""

import math
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import lightning as L
from lightning.pytorch.callbacks import Timer

from mfot_lightning.callbacks import Interruptions, Progress
from mfot_lightning.callbacks.interruptions import Aborted
from mfot_lightning.io.console import showing_ticks
from mfot_lightning.numerics import watch


@contextmanager
def solver(name: str, seconds: float | None, progress: bool) -> Iterator[Interruptions]:
    """Watch a solver. What is yielded then knows the signal that stopped it, if one did."""
    signals, end = Interruptions(), time.monotonic() + (math.inf if seconds is None else seconds)
    handlers = signals.listen()

    def is_over() -> bool:
        return signals.received is not None or time.monotonic() > end

    try:
        with showing_ticks(name, is_over, disable=not progress):
            yield signals
    except Aborted:
        raise KeyboardInterrupt from None
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def time_left(trainer: L.Trainer) -> Callable[[], float | None] | None:
    """What tells the seconds that a run has left, if it has a limit."""
    timers = (each for each in trainer.callbacks if isinstance(each, Timer))  # type: ignore[attr-defined]
    return next((timer.time_remaining for timer in timers), None)


def of_trainer(trainer: L.Trainer) -> watch.Watcher:
    """For a long computation within one iteration, such as finding a start."""

    def watcher(words: str) -> bool:
        is_over = False
        for each in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(each, Progress) and each.bar is not None and words:
                each.bar.set_postfix_str(f"start: {words}", refresh=False)
                each.bar.update(0)
            elif isinstance(each, Interruptions):
                is_over |= each.received is not None
            elif isinstance(each, Timer) and (left := each.time_remaining()) is not None:
                is_over |= left <= 0
        return is_over

    return watcher
