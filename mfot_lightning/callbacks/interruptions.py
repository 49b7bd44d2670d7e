"""Turn Ctrl-C and SIGTERM into a stop between two iterations, on all ranks at once."""

import signal
import threading
from typing import Any

import lightning as L

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Aborted(BaseException):
    """A second Ctrl-C. Lightning would turn a `KeyboardInterrupt` into `sys.exit`."""


class Interruptions(L.Callback):
    """Ends `fit` normally after the current iteration, so that the checkpoint is exact.

    Attributes:
        received: the signal that stopped the run, or None.
    """

    def __init__(self) -> None:
        self.received: signal.Signals | None = None

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        # Lightning's own handler talks to the other ranks in mid-step, which can hang them. It
        # puts the original handlers back when `fit` ends.
        self.listen()

    def listen(self) -> dict[signal.Signals, Any]:
        """Take over the signals, if this thread may. Returns their former handlers."""
        self.received = None
        is_main = threading.current_thread() is threading.main_thread()
        return {number: signal.signal(number, self._note) for number in _SIGNALS if is_main}

    def _note(self, number: int, frame: Any) -> None:
        if number == self.received == signal.SIGINT:
            raise Aborted
        self.received = signal.Signals(number)

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        shares = pl_module.mean_over_ranks(*(float(self.received == number) for number in _SIGNALS))
        for number, share in zip(_SIGNALS, shares, strict=True):
            if share > 0:
                self.received, trainer.should_stop = number, True
