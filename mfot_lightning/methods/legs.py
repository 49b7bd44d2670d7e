"""Training through snapshots. With whole laws at each, the optimum is the chain of the legs' own.

So a module solves one leg at a time. When that has finished, it keeps the leg's solution and
becomes a new module for the next, within the same run.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import lightning as L

from mfot_lightning.solution import Solution
from mfot_lightning.storage import checkpoints

#: What a module keeps from leg to leg, besides all that Lightning gave it.
_OF_THE_RUN = {
    "whole", "solved", "ranks", "history", "seconds",
    "_clock", "_log_interval", "_process", "_unlogged", "_validation_limit",
}  # fmt: skip
#: Where PyTorch keeps a module's networks and tensors.
_TENSORS = {"_modules", "_parameters", "_buffers", "_non_persistent_buffers_set"}


def module_for(module: Any, leg: int) -> Any:
    """A new module with the same options, for one leg alone."""
    return type(module)(module.whole.legs[leg], **module.options)


def later_modules(module: Any) -> Iterator[Any]:
    return (module_for(module, leg) for leg in range(module.leg + 1, len(module.whole.legs)))


def _become(module: Any, twin: Any) -> None:
    kept = (vars(L.LightningModule()).keys() | _OF_THE_RUN) - _TENSORS
    own = {name: value for name, value in vars(module).items() if name in kept}
    vars(module).clear()
    vars(module).update(vars(twin) | own)


def _next_module(module: Any, leg: int) -> Any:
    twin = module_for(module, leg)
    if module._trainer is not None:
        twin = module.trainer.precision_plugin.convert_module(twin)
    return twin.to(module.device)


def move_on(module: Any) -> None:
    """Keep the solution of the leg that has finished, and begin the next."""
    twin = _next_module(module, module.leg + 1)
    twin.check_data(module.data_module)
    module.solved.append(module.leg_solution())
    _become(module, twin)
    module.trainer.strategy.setup_optimizers(module.trainer)


def restore(module: Any, entry: Mapping[str, Any]) -> None:
    """Go to the leg that a checkpoint's run had reached, with the solutions of those before it."""
    leg = entry["training"].get("leg", 0)
    if leg != module.leg:
        _become(module, _next_module(module, leg))
    solved: tuple[Solution, ...] = ()
    if leg:
        solved = checkpoints.unpack(entry, module.whole, module.declared.advice).legs
    module.solved = list(solved[:leg])
