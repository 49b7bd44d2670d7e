"""Progress bars, and messages that neither tear them nor fail on Windows."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from mfot_lightning.numerics import watch


def notify(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def show(text: object) -> None:
    """Print it, with escapes for what the console cannot encode, as Windows' may not."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(str(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def command_line(words: Iterable[object]) -> str:
    """Quoted for this system's shell."""
    join = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    return join(list(map(str, words)))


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
