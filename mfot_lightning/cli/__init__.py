"""The `mfot` command."""

import os
import signal
import sys
from collections.abc import Callable, Sequence

import torch.distributed as dist

from mfot_lightning import __version__
from mfot_lightning.api.trainers import quiet
from mfot_lightning.cli import status, tools
from mfot_lightning.cli.evaluate import Test, Validate
from mfot_lightning.cli.fit import Fit
from mfot_lightning.cli.predict import Predict
from mfot_lightning.errors import MFOTError, NonFiniteLossError
from mfot_lightning.problem import checks

_COMMANDS: dict[str, tuple[Callable[[list[str]], int], str | None]] = {
    **{cls.name: (cls.main, cls.__doc__) for cls in (Fit, Validate, Test, Predict)},
    **{tool.__name__: (tool, tool.__doc__) for tool in (tools.report, tools.export, tools.configs)},
}


def _usage() -> str:
    lines = [f"  {name:<10}{summary}" for name, (_, summary) in _COMMANDS.items()]
    opening = ["usage: mfot COMMAND [options]", "", "Mean field optimal transport.", ""]
    closing = ["", "Try: mfot fit --config lq_1d --config direct, or mfot COMMAND --help"]
    return "\n".join(opening + lines + closing)


def _dispatch(arguments: list[str]) -> int:
    name = arguments[0] if arguments else "--help"
    if name in ("-h", "--help", "--version"):
        print(f"mfot-lightning {__version__}" if name == "--version" else _usage())
        return status.OK if arguments else status.REFUSED
    if name not in _COMMANDS:
        raise MFOTError(
            f"There is no command {name!r}.{checks.suggestion(name, _COMMANDS)} The commands are "
            f"{', '.join(_COMMANDS)}."
        )
    with quiet():
        return _COMMANDS[name][0](arguments[1:])


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    owns_group = dist.is_available() and not dist.is_initialized()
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
        if os.environ.get("LOCAL_RANK", "0") == "0":  # once on each machine
            print(f"mfot: {error}", file=sys.stderr)
        return status.DIVERGED if isinstance(error, NonFiniteLossError) else status.REFUSED
    finally:
        if owns_group and dist.is_initialized():
            dist.destroy_process_group()
