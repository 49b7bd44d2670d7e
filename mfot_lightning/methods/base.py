"""What the methods share: Lightning's hooks, logging, descent, and the best solution so far."""

import copy
import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, ClassVar, Self, TypeVar

import lightning as L
import torch
from torch import Tensor

from mfot_lightning import checks
from mfot_lightning.data.stream import Stream, StreamDataModule, as_problem
from mfot_lightning.errors import (
    NonFiniteLossError,
    ProblemError,
    UnsupportedProblemError,
    undefined,
)
from mfot_lightning.evaluation import diagnosis
from mfot_lightning.evaluation.report import make_report
from mfot_lightning.initializers import first_flow
from mfot_lightning.initializers.base import Flow, Initializer, parse
from mfot_lightning.methods import TRAINED, Trained, alternatives, resuming, trainer_rules
from mfot_lightning.networks.policy import Policy
from mfot_lightning.numerics import memory, watch
from mfot_lightning.numerics.ranks import ALONE, Ranks
from mfot_lightning.problem import Problem, part, scales
from mfot_lightning.simulation.paths import tensors
from mfot_lightning.solution import Solution
from mfot_lightning.solvers.base import Method
from mfot_lightning.storage import checkpoints

#: What one iteration has to log, by tag.
Scalars = dict[str, Tensor | float]
_Policy = TypeVar("_Policy", bound=Policy)
#: Enough points for a smooth curve on the page, and few enough for a small checkpoint.
_HISTORY_POINTS = 400
#: The interval of logging grows by one after each so many iterations, since some runs are short.
_DENSE_LOGGING = 100


class MethodModule(Method, L.LightningModule):
    """One `training_step` is one iteration, and one step of the Trainer, in every method.

    Gradients are averaged over ranks here, not by DDP's hooks, which cannot serve alternating
    losses or a Gauss-Newton step. A subclass defines `build` and `iterate`. With snapshots the
    optimum is the chain of the legs' own, so a module builds itself again for each leg in turn.
    """

    #: Its name in `methods.TRAINED`.
    method: ClassVar[str]
    #: The tags that `iterate` may log. The progress bar shows the first that has a value.
    tags: ClassVar[tuple[str, ...]] = ("loss/total",)
    #: The attributes that a resumed run needs: plain data, dataclasses, or tuples of dataclasses.
    resumable: ClassVar[tuple[str, ...]] = ()
    #: The options that a resumed run may change.
    adjustable: ClassVar[tuple[str, ...]] = ("iterations", "learning_rate", "tolerance")
    policy: Policy

    def __init__(self, problem: Problem | Mapping[str, Any], options: dict[str, Any]) -> None:
        super().__init__()
        self.automatic_optimization = False
        #: The problem as it was given, and the solutions of its legs so far.
        self.whole = as_problem(problem)
        self.solved: list[Solution] = []
        self._start: Solution | None = None
        if reason := self.objection(self.whole):
            raise UnsupportedProblemError(f"{reason} {alternatives(self.whole)}")
        given = options.get("initializer")
        self.initializer = None if given is None else parse(given)
        options = options | ({"initializer": str(self.initializer)} if self.initializer else {})
        self.options = {
            name: checkpoints.plain_option(value, name)
            for name, value in options.items()
            if name not in ("self", "problem", "__class__")
        }
        self.save_hyperparameters(dict(self.options))
        self.seed = checks.count(self.options["seed"], "seed", 0)
        checkpoints.require_room_for_weights(self.options)
        self.take_up(0)
        self.ranks: Ranks = ALONE
        self.history: dict[str, list[list[float]]] = {}
        self.seconds, self._clock, self._log_interval, self._process = 0.0, 0.0, 1, os.getpid()
        self._unlogged: Scalars = {}
        self._validation_limit: float | None = None
        #: Whether its state is that of a checkpoint's run on some other problem.
        self.is_foreign = False
        #: What may stop `find_flow`, which can take far longer than an iteration.
        self.watcher: watch.Watcher | None = None
        #: The seconds that the run has left, if its legs are to share them; and this leg's end.
        self.time_left: Callable[[], float | None] | None = None
        self._left_at_end = -math.inf

    def take_up(self, leg: int) -> None:
        """Make this leg the problem in hand, with no iteration done."""
        self.problem = self.whole.legs[leg]
        self.scales = scales.measure(self.problem)
        self.iteration, self.finished, self.best_score = 0, False, math.inf
        self.facts: dict[str, Any] = {}

    def build(self) -> None:
        """Set `policy` and all else that is of the leg in hand, and then call `prepare`."""
        raise undefined(type(self), "build")

    def go_to(self, leg: int) -> None:
        """Begin this leg afresh, in the run's precision and on its device."""
        self.take_up(leg)
        self.build()
        if self._trainer is not None:
            self.trainer.precision_plugin.convert_module(self)
        self.to(self.device)

    @property
    def declared(self) -> Trained:
        return TRAINED[self.method]

    @property
    def leg(self) -> int:
        return len(self.solved)

    @property
    def total_iterations(self) -> int:
        """The iterations of all legs so far. `iteration` counts those of this one."""
        return self.iteration + sum(leg.info["steps"] for leg in self.solved)

    def iterate(self, batch: Any) -> Scalars:
        """One iteration of the method."""
        raise undefined(type(self), "iterate")

    def start_refusal(self, earlier: Solution) -> str | None:
        """Why this leg's solution of a nearby problem is of no use as a start; or None."""
        return "it makes a start of its own"

    def start_from(self, solution: Solution) -> None:
        """Begin each leg from that of a nearby problem's solution."""
        if reason := next(filter(None, map(self.start_refusal, solution.legs)), None):
            raise UnsupportedProblemError(f"It cannot use start_from, since {reason}.")
        self._start = solution

    @property
    def earlier(self) -> Solution | None:
        """What this leg begins from."""
        return self._start and self._start.legs[self.leg]

    def find_flow(self, candidates: list[Initializer]) -> Flow:
        """That of the first that takes the problem. If any rank is stopped, all are."""
        flow = None
        with suppress(watch.Stopped), watch.watching(self.watcher):
            flow = first_flow(candidates, self.problem, self.seed)
        if self.mean_over_ranks(float(flow is None))[0] or flow is None:
            raise watch.Stopped
        return flow

    def memory_needed(self, data: Any) -> tuple[float, str, str]:
        """Bytes for one iteration, a description of the job, and what to make smaller."""
        return 0, "", ""

    def work(self, data: Any) -> float:
        """The numbers in a layer's state, which decide how many threads are worth having."""
        return 0

    def rebuild(self, state: Mapping[str, Any], shape: Mapping[str, Any]) -> None:
        """Fit a checkpoint with this training state, whose policy has the options `shape`."""

    def prepare(self, dtype: torch.dtype) -> None:
        """Give the weights their precision and set aside a place for the best policy."""
        self.best = self._copy_of(self.policy).requires_grad_(False)
        for parameter in self.parameters():
            parameter.data = parameter.data.to(dtype)

    def _copy_of(self, policy: _Policy) -> _Policy:
        return copy.deepcopy(policy, {id(self.problem): self.problem})  # which may hold a data set

    def check_data(self, data: Any) -> None:
        """Refuse another method's data module, and batches that would exhaust the memory."""
        if not isinstance(data, wanted := self.declared.load("data")):
            raise ProblemError(f"Train {type(self).__name__} with a {wanted.__name__} as its data.")
        memory.require(*self.memory_needed(data))

    @property
    def data_module(self) -> Any:
        """Where the Trainer's batches come from, whether it was given that or only its loader."""
        loader = self.trainer.train_dataloader
        return loader.source if isinstance(loader, Stream) else self.trainer.datamodule  # type: ignore[attr-defined]

    def train_dataloader(self) -> Stream:
        """The default batches, for a Trainer that is given none."""
        return self.declared.load("data")(self.whole, seed=self.seed).train_dataloader()

    val_dataloader = test_dataloader = predict_dataloader = StreamDataModule.val_dataloader

    def configure_callbacks(self) -> list[L.Callback]:
        return [trainer_rules.Machine(), trainer_rules.EarlyStoppingChecks()]

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        trainer_rules.check(trainer, in_new_process=os.getpid() != self._process)
        self.ranks = Ranks(trainer.global_rank, trainer.world_size)
        self._log_interval = max(1, trainer.log_every_n_steps)  # type: ignore[attr-defined]
        if stage == "fit":
            if trainer.is_global_zero:
                diagnosis.warn_about(self.whole)
            trainer.num_sanity_val_steps = 0
            if not trainer_rules.validates(trainer):  # a stream has no end of an epoch
                self._validation_limit, trainer.limit_val_batches = trainer.limit_val_batches, 0

    def teardown(self, stage: str) -> None:
        if self._validation_limit is not None:
            self.trainer.limit_val_batches, self._validation_limit = self._validation_limit, None

    def on_train_start(self) -> None:
        resuming.require_one_problem(self)
        self.data_module.trainer = self.trainer
        part.forget()
        self._clock = time.perf_counter() - self.seconds
        if cut := [k for k, leg in enumerate(self.solved) if not leg.info["finished"]]:
            del self.solved[cut[0] :]  # a resumed run goes back to a leg whose time ran out
            self._begin_leg()
        self._share_time()
        self._move_on_or_stop()

    def _begin_leg(self) -> None:
        self.go_to(self.leg)
        self.check_data(self.data_module)
        self.trainer.strategy.setup_optimizers(self.trainer)

    def _share_time(self) -> None:
        if self.time_left and (left := self.time_left()) is not None:
            self._left_at_end = left * (1 - 1 / (len(self.whole.legs) - self.leg))

    def _has_had_its_time(self) -> bool:
        if not self.iteration or not self.time_left or (left := self.time_left()) is None:
            return False
        return self.mean_over_ranks(left - self._left_at_end)[0] < 0

    def _move_on_or_stop(self) -> None:
        if self.leg + 1 < len(self.whole.legs) and (self.finished or self._has_had_its_time()):
            self.solved.append(self.leg_solution())
            self._begin_leg()
            self._share_time()
        elif self.finished:
            self.trainer.should_stop = True

    def training_step(self, batch: Any, batch_idx: int) -> None:
        interval = min(self._log_interval, 1 + self.iteration // _DENSE_LOGGING)
        try:
            scalars = self.iterate(batch)
        except watch.Stopped:  # while it sought its start, so nothing has changed
            self.trainer.should_stop = True
            return
        for tag, value in scalars.items():
            self._unlogged[tag] = value.detach() if isinstance(value, Tensor) else value
        self.iteration += 1
        self.seconds = time.perf_counter() - self._clock
        if self.iteration % interval == 0 or self.finished:
            self._log_latest()
        self._move_on_or_stop()

    def on_train_epoch_end(self) -> None:
        self._log_latest()

    def _log_latest(self) -> None:
        """Log the mean over ranks of each tag's latest value. `self.log` would be far slower."""
        if scalars := self._unlogged:
            self._unlogged = {}
            self.record(dict(zip(scalars, self.mean_over_ranks(*scalars.values()), strict=True)))

    def record(self, scalars: Mapping[str, float]) -> None:
        """Send values to the loggers and callbacks, and keep a thinned history for the page."""
        tensors = torch.tensor([*scalars.values()], dtype=torch.float64, device="cpu")
        tensors = tensors.to(self.device, non_blocking=True)
        self.trainer.callback_metrics.update(zip(scalars, tensors, strict=True))
        for logger in self.trainer.loggers:
            logger.log_metrics(dict(scalars), self.total_iterations)
        for tag, value in scalars.items():
            curve = self.history.setdefault(tag, [])
            curve.append([self.total_iterations, float(value)])
            if len(curve) > _HISTORY_POINTS:
                del curve[1::2]

    def mean_over_ranks(self, *values: Tensor | float) -> list[float]:
        """Numbers that are the same on all ranks, to decide by. A GPU is waited for once."""
        if self.ranks.size == 1 and not any(map(torch.is_tensor, values)):
            return list(map(float, values))
        each = [
            value.detach().to(self.device, torch.float64).reshape(())
            if isinstance(value, Tensor)
            else torch.full((), value, dtype=torch.float64, device=self.device)
            for value in values
        ]
        return self.ranks.mean(torch.stack(each)).tolist()

    def finite_means(self, terms: Mapping[str, Tensor]) -> list[float]:
        """`mean_over_ranks`, which names the first term that is not finite."""
        values = self.mean_over_ranks(*terms.values())
        for name, value in zip(terms, values, strict=True):
            if not math.isfinite(value):
                raise NonFiniteLossError(
                    f"{name} is {value} at step {self.total_iterations}. Check that the cost and "
                    "the drift and their gradients are finite everywhere, or lower the learning "
                    "rate."
                )
        return values

    def optimiser_at(self, rate: float, index: int = 0) -> Any:
        """One of the optimisers, set to this learning rate."""
        every: Any = self.optimizers()
        optimiser = every[index] if isinstance(every, list) else every
        optimiser.param_groups[0]["lr"] = rate
        return optimiser

    def descend(
        self,
        optimiser: Any,
        loss: Tensor,
        name: str,
        parts: Mapping[str, Tensor] | None = None,
        clip: float = math.inf,
    ) -> float:
        """One step on the ranks' mean of `loss`. Returns the gradient's norm, after clipping.

        If the loss is not finite, the error names the first of its `parts` that is to blame.
        """
        parameters = [p for group in optimiser.param_groups for p in group["params"]]
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        flat = self.ranks.mean(torch.cat([gradient.flatten() for gradient in gradients]))
        norm = flat.norm()
        *_, size = self.finite_means({**(parts or {}), name: loss, f"The gradient of {name}": norm})
        if size > clip:
            flat *= clip / norm
        pieces = flat.split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter)
        optimiser.step()
        return min(size, clip)

    def keep_if_best(self, policy: Policy, score: float, slack: float = 0.0) -> bool:
        """Make `policy` the solution, unless its score is worse than the best by over `slack`."""
        if is_kept := score <= self.best_score + slack:
            self.best.load_state_dict(policy.state_dict())
            self.best_score = min(score, self.best_score)
        return is_kept

    @torch.inference_mode(False)
    def leg_solution(self) -> Solution:
        """The best solution of this leg so far, as an independent copy on the CPU."""
        policy = self._copy_of(self.best if math.isfinite(self.best_score) else self.policy).cpu()
        info = copy.deepcopy({"steps": self.iteration, "finished": self.finished, **self.facts})
        if "settled" in info:  # as far as the last checks show, but the method itself would go on
            info["settled"] = self.finished and info["settled"]
        return Solution(self.problem, policy, self.method, info, self.declared.advice)

    def solution(self) -> Solution:
        """The best solution of the whole problem so far, on the CPU."""
        solution = Solution.joined(self.whole, [*self.solved, self.leg_solution()])
        solution.info |= {"seconds": self.seconds, "history": copy.deepcopy(self.history)}
        return solution

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        numbers = make_report(self.solution()).numbers()
        tagged = {f"eval/{key}": value for key, value in numbers.items()}
        self.log_dict(tagged, batch_size=1, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Tensor]:
        """The tensors of `Paths`, from the batch's points (n, d) or from the initial law."""
        return tensors(self.solution().simulate(start=batch if isinstance(batch, Tensor) else None))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = checkpoints.pack(self.solution())
        checkpoint[checkpoints.KEY] = entry | {"training": resuming.section(self)}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            resuming.check(self, checkpoint, self.trainer.precision)
        resuming.restore(self, checkpoint)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: torch.device | str | None = None,
        hparams_file: str | Path | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        *,
        trust: bool = False,
        problem: Problem | None = None,
        **options: Any,
    ) -> Self:
        """The module that wrote a training checkpoint, with `options` in place of its own.

        `trust` and `problem` are as in `load`. Nothing is unpickled, whatever `weights_only` says.
        """
        module = resuming.loaded(
            cls, checkpoint_path, hparams_file, strict, trust, problem, options
        )
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module
