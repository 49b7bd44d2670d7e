"""The `mfot` command. It checks its flags before it imports a command, and with that PyTorch."""

import io
import os
import pkgutil
import signal
import sys
import warnings
from collections.abc import Sequence

from mfot_lightning import __version__
from mfot_lightning.cli import status
from mfot_lightning.cli.options import COMMANDS, parse
from mfot_lightning.errors import MFOTError, NonFiniteLossError, each_warning_once, suggestion
from mfot_lightning.numerics import memory


def _usage() -> str:
    lines = [f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items()]
    opening = ["usage: mfot COMMAND [options]", "", "Mean field optimal transport.", ""]
    closing = ["", "Try: mfot solve before.csv after.csv, or mfot COMMAND --help"]
    return "\n".join(opening + lines + closing)


def _tell(message: object) -> None:
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(f"mfot: {message}", file=sys.stderr)


def _dispatch(arguments: list[str]) -> int:
    name = arguments[0] if arguments else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"mfot-lightning {__version__}" if name == "--version" else _usage())
        return status.OK if arguments else status.REFUSED
    if name not in COMMANDS:
        raise MFOTError(
            f"There is no command {name!r}.{suggestion(name, COMMANDS)} The commands are "
            f"{', '.join(COMMANDS)}."
        )
    options = parse(name, arguments[1:])
    command = pkgutil.resolve_name(f"{__name__}.{COMMANDS[name][0]}:{name}")
    with warnings.catch_warnings(), each_warning_once():
        warnings.showwarning = lambda message, *_, **__: _tell(message)
        return command(options)


def _has_other_ranks() -> bool:
    dist = sys.modules.get("torch.distributed")
    return dist is not None and dist.is_available() and dist.is_initialized()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name that cp1252 lacks, say
    owns_group = not _has_other_ranks()
    try:
        return _dispatch(list(sys.argv[1:] if arguments is None else arguments))
    except SystemExit as stop:  # after --help
        if not isinstance(stop.code, int):
            raise
        return stop.code
    except KeyboardInterrupt:
        print("mfot: interrupted.", file=sys.stderr)
        return status.of_signal(signal.SIGINT)
    except (MFOTError, OSError) as error:
        if os.environ.get("LOCAL_RANK", "0") == "0" or not _has_other_ranks():  # once a machine
            print(f"mfot: {error}", file=sys.stderr)
        return status.DIVERGED if isinstance(error, NonFiniteLossError) else status.REFUSED
    except (MemoryError, RuntimeError) as error:
        if not memory.has_run_out(error):
            raise
        print("mfot: out of memory. Use fewer points, agents or steps.", file=sys.stderr)
        return status.REFUSED
    finally:
        if owns_group and _has_other_ranks():
            sys.modules["torch.distributed"].destroy_process_group()
