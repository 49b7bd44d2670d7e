"""What the three methods share: ranks, logging, the best solution so far, and checkpoints."""

import copy
import inspect
import math
import time
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import lightning as L
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import Tensor

from mfot_lightning import storage
from mfot_lightning.data.collocation import CollocationDataModule
from mfot_lightning.data.particles import ParticleDataModule
from mfot_lightning.data.stream import as_problem
from mfot_lightning.errors import CheckpointError, NonFiniteLossError, ProblemError
from mfot_lightning.evaluation.report import make_report
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import memory
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem import Problem, checks, scales
from mfot_lightning.problem.plain import from_plain, to_plain
from mfot_lightning.solution import Solution

_STATE = ("iteration", "finished", "best_score", "seconds", "facts", "history")
_HISTORY_POINTS = 400


def _described(callback: L.Callback) -> dict[str, Any]:
    """A callback's class, and its numeric arguments if it keeps them under their own names."""
    cls = type(callback)
    given = {name: getattr(callback, name, None) for name in inspect.signature(cls).parameters}
    numbers = {name: value for name, value in given.items() if type(value) in (int, float, bool)}
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": numbers}


class MethodModule(L.LightningModule):
    """One `training_step` is one iteration, and one step of the Trainer, in every method.

    Gradients are averaged over ranks here, not by DDP's hooks, which cannot serve alternating
    losses or a Gauss-Newton step. Subclasses set `policy` and call `prepare`.
    """

    method: ClassVar[str]
    #: What a resumed run needs besides weights and optimisers: plain data or dataclasses.
    resumable: ClassVar[tuple[str, ...]] = ()
    #: The options that a resumed run may change.
    adjustable: ClassVar[tuple[str, ...]] = ("iterations", "learning_rate", "tolerance")
    policy: Policy

    def __init__(self, problem: Problem | Mapping[str, Any], options: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.problem = as_problem(problem)
        self.options = {
            name: storage.plain_option(value, name)
            for name, value in options.items()
            if name not in ("self", "problem", "__class__")
        }
        self.seed = checks.count(self.options["seed"], "seed", 0)
        storage.require_room_for_weights(self.options)
        self.scales = scales.measure(self.problem)
        self.ranks: Ranks = ALONE
        self.iteration, self.finished, self.best_score = 0, False, math.inf
        self.facts: dict[str, Any] = {}
        self.history: dict[str, list[list[float]]] = {}
        self.seconds, self._clock, self._log_interval = 0.0, 0.0, 1
        self._unlogged: dict[str, Tensor | float] = {}
        self._validation_limit: float | None = None

    def prepare(self, dtype: torch.dtype) -> None:
        """Give the weights their precision and set aside a place for the best policy."""
        self.best = self._copy_of(self.policy).requires_grad_(False)
        for parameter in self.parameters():
            parameter.data = parameter.data.to(dtype)

    def _copy_of(self, policy: Policy) -> Policy:
        return copy.deepcopy(policy, {id(self.problem): self.problem})  # which may hold a data set

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        """Bytes for one iteration, a description of the job, and what to make smaller."""
        raise NotImplementedError

    def check_trainer(self, trainer: L.Trainer) -> None:
        """Refuse the Trainer's settings that these methods cannot honour."""
        strategy = trainer.strategy
        if trainer.precision not in ("32-true", "64-true"):
            raise ProblemError(
                f"Precision {trainer.precision} is too coarse for these methods; use 32-true or "
                "64-true."
            )
        if strategy.root_device.type == "mps":
            raise ProblemError('Apple\'s MPS has no float64; use accelerator="cpu".')
        forks = getattr(strategy.launcher, "_start_method", None) is not None
        if forks or (trainer.world_size > 1 and not isinstance(strategy, DDPStrategy)):
            raise ProblemError(
                "This strategy would not bring the whole state of training back. On several "
                'devices, use strategy="ddp" from a script, or the mfot command.'
            )
        if trainer.min_steps or trainer.min_epochs:
            raise ProblemError(
                "A method stops when it has settled, whatever min_steps and min_epochs say. "
                "Leave them out, and set the method's tolerance to 0 to train for longer."
            )

    def check_data(self, data: Any) -> None:
        """Refuse another method's data module, and batches that would exhaust the memory."""
        wanted = ParticleDataModule if self.method == "direct" else CollocationDataModule
        if not isinstance(data, wanted):
            raise ProblemError(f"Train {type(self).__name__} with a {wanted.__name__} as its data.")
        memory.require(*self.memory_needed(data))

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        self.check_trainer(trainer)
        self.ranks = Ranks(trainer.global_rank, trainer.world_size)
        self._log_interval = max(1, trainer.log_every_n_steps)  # type: ignore[attr-defined]
        if stage != "fit":
            return
        self.check_data(getattr(trainer, "datamodule", None))
        trainer.num_sanity_val_steps = 0
        if isinstance(trainer.val_check_interval, float):  # a stream has no end of an epoch
            self._validation_limit, trainer.limit_val_batches = trainer.limit_val_batches, 0

    def teardown(self, stage: str) -> None:
        if self._validation_limit is not None:
            self.trainer.limit_val_batches, self._validation_limit = self._validation_limit, None

    def on_train_start(self) -> None:
        self._clock = time.perf_counter() - self.seconds
        if self.finished:
            self.trainer.should_stop = True

    @property
    def will_log(self) -> bool:
        """Whether this iteration is logged: all at first, and at last every `log_every_n_steps`."""
        return (self.iteration + 1) % min(self._log_interval, 1 + self.iteration // 100) == 0

    def training_step(self, batch: Any, batch_idx: int) -> None:
        due = self.will_log
        for tag, value in self.iterate(batch).items():
            self._unlogged[tag] = value.detach() if isinstance(value, Tensor) else value
        self.iteration += 1
        self.seconds = time.perf_counter() - self._clock
        if due or self.finished:
            self._log_latest()
        if self.finished:
            self.trainer.should_stop = True

    def on_train_epoch_end(self) -> None:
        self._log_latest()

    def iterate(self, batch: Any) -> dict[str, Tensor | float]:
        """One iteration of the method. Returns the figures to log, by tag."""
        raise NotImplementedError

    def _log_latest(self) -> None:
        """Log the mean over ranks of each tag's latest figure. `self.log` would be far slower."""
        if figures := self._unlogged:
            self._unlogged, values = {}, self.agreed(*figures.values())
            tensors = torch.tensor(values, dtype=torch.float64, device=self.device)
            self.trainer.callback_metrics.update(zip(figures, tensors, strict=True))
            self.record(dict(zip(figures, values, strict=True)))

    def record(self, figures: Mapping[str, float]) -> None:
        """Send figures to the loggers, and keep a thinned history for the HTML report."""
        for logger in self.trainer.loggers:
            logger.log_metrics(dict(figures), self.iteration)
        for tag, value in figures.items():
            curve = self.history.setdefault(tag, [])
            curve.append([self.iteration, float(value)])
            if len(curve) > _HISTORY_POINTS:
                del curve[1::2]

    def agreed(self, *values: Tensor | float) -> list[float]:
        """Means over ranks, so that a decision based on them is the same on all."""
        floats = [value.item() if isinstance(value, Tensor) else value for value in values]
        if self.ranks.size == 1:
            return floats
        return self.ranks.mean(
            torch.tensor(floats, dtype=torch.float64, device=self.device)
        ).tolist()

    def require_finite(self, terms: Mapping[str, Tensor]) -> None:
        for name, value in zip(terms, self.agreed(*terms.values()), strict=True):
            if not math.isfinite(value):
                raise NonFiniteLossError(
                    f"{name} is {value} at step {self.iteration}. Check that the cost and the "
                    "drift and their gradients are finite everywhere, or lower the learning rate."
                )

    def descend(self, optimiser: Any, loss: Tensor, name: str, clip: float | None = None) -> float:
        """One step on the ranks' mean of `loss`. Returns the gradient's norm before clipping."""
        parameters = [p for group in optimiser.param_groups for p in group["params"]]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        flat = self.ranks.mean(torch.cat([gradient.flatten() for gradient in gradients]))
        norm = flat.norm()
        self.require_finite({name: loss, f"The gradient of {name}": norm})
        if clip is not None and norm > clip:
            flat *= clip / norm
        pieces = flat.split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        optimiser.step()
        return norm.item()

    def keep(self, policy: Policy, score: float, slack: float = 0.0) -> None:
        """Make `policy` the solution, unless its score is worse than the best by over `slack`."""
        if score <= self.best_score + slack:
            self.best.load_state_dict(policy.state_dict())
            self.best_score = min(score, self.best_score)

    @torch.inference_mode(False)
    def solution(self) -> Solution:
        """The best solution so far, as an independent copy on the CPU."""
        policy = self.best if math.isfinite(self.best_score) else self.policy
        run = {"steps": self.iteration, "finished": self.finished, "seconds": self.seconds}
        info = copy.deepcopy({**run, "history": self.history, **self.facts})
        return Solution(self.problem, self._copy_of(policy).cpu(), self.method, info)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        figures = make_report(self.solution()).numbers()
        tagged = {f"eval/{key}": value for key, value in figures.items()}
        self.log_dict(tagged, batch_size=1, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Tensor]:
        """The fields of `Paths`, from the batch's points (n, d) or from the initial law."""
        return vars(self.solution().simulate(start=batch if isinstance(batch, Tensor) else None))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state: dict[str, Any] = {name: getattr(self, name) for name in _STATE + self.resumable}
        training = {
            "model": self.options,
            "data": getattr(getattr(self.trainer, "datamodule", None), "options", {}),
            "callbacks": [_described(each) for each in getattr(self.trainer, "callbacks", ())],
            "precision": self.trainer.precision,
            "state": {k: asdict(v) if is_dataclass(v) else v for k, v in state.items()},  # type: ignore[arg-type]
        }
        checkpoint[storage.KEY] = storage.pack(self.solution()) | {"training": training}

    def check_resume(self, checkpoint: Mapping[str, Any], precision: str) -> None:
        """Refuse to continue a checkpoint's run with a change that could not take effect."""
        training = storage.training_of(checkpoint, self.method)
        for name, value in self.options.items():
            if name not in self.adjustable and (old := training["model"].get(name, value)) != value:
                raise CheckpointError(
                    f"The checkpoint has {name}={old!r}, which cannot become {value!r} in a "
                    f"resumed run. Start a new run, or change only {', '.join(self.adjustable)} "
                    "and the data's options."
                )
        if training.get("precision") == "64-true" != precision:
            raise CheckpointError("The checkpoint has precision 64-true; resume it with the same.")
        if not storage.same_data(checkpoint[storage.KEY]["problem"], to_plain(self.problem)):
            raise CheckpointError(
                "The checkpoint is for a different problem. Resume with the problem as it was "
                "written then, or start a new run."
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self.check_resume(checkpoint, self.trainer.precision)
        training = storage.training_of(checkpoint, self.method)
        for name in set(_STATE + self.resumable) & set(training["state"]):
            current: Any = getattr(self, name)
            value = training["state"][name]
            if hasattr(current, "budget"):  # it follows the option `iterations`
                value = value | {"budget": current.budget}
            setattr(self, name, type(current)(**value) if is_dataclass(current) else value)  # type: ignore[misc]
        old, new = training["model"], self.options
        if any(old.get(name) != new.get(name) for name in ("iterations", "tolerance")):
            self.finished = False
        for optimiser in checkpoint.get("optimizer_states", ()):
            for group in optimiser["param_groups"]:
                if group["lr"] == old.get("learning_rate"):
                    group["lr"] = new["learning_rate"]
        stored = checkpoint["state_dict"]
        for name, parameter in self.named_parameters():
            if name in stored and stored[name].dtype == torch.float64:
                parameter.data = parameter.data.double()

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path,
        map_location: torch.device | str | None = None,
        *,
        trust: bool = False,
        problem: Problem | None = None,
    ) -> Self:
        """The module that wrote a training checkpoint. `trust` and `problem` are as in `load`."""
        checkpoint = storage.read(checkpoint_path)
        options = storage.training_of(checkpoint, cls.method)["model"]
        with storage.restoring():
            problem = problem or from_plain(checkpoint[storage.KEY]["problem"], trust=trust)
            module = cls(problem, **options)
            module.on_load_checkpoint(checkpoint)
            module.load_state_dict(checkpoint["state_dict"])
        return module if map_location is None else module.to(map_location)
