"""Progress bars, and messages that do not tear them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from mfot_lightning.numerics import watch


def notify(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def new_bar(name: str, **options: Any) -> tqdm:
    in_log_file = not (sys.stderr.isatty() or "ipykernel" in sys.modules)
    how = {"mininterval": 10 if in_log_file else 0.2, "miniters": 0, "dynamic_ncols": True}
    return tqdm(desc=name, file=sys.stderr, **how, **options)


@contextmanager
def showing_ticks(name: str, is_over: Callable[[], bool] = bool, **options: Any) -> Iterator[None]:
    """Show the time and the words of each `watch.tick`, and stop the work once it `is_over`."""
    bar = new_bar(name, bar_format="{desc}: [{elapsed}{postfix}]", **options)

    def watcher(words: str) -> bool:
        if words:
            bar.set_postfix_str(words, refresh=False)
        bar.update()
        return is_over()

    with bar, watch.watching(watcher):
        yield
