"""The base of the data modules: batches that depend on the seed and the iteration only."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import lightning as L
import torch

from mfot_lightning import checks
from mfot_lightning.errors import ProblemError, undefined
from mfot_lightning.numerics import sampling
from mfot_lightning.numerics.ranks import Ranks
from mfot_lightning.problem import Problem
from mfot_lightning.storage.building import from_plain


def as_problem(problem: Problem | Mapping[str, Any]) -> Problem:
    """A problem, from itself or from the plain data in a checkpoint."""
    if isinstance(problem, Mapping):
        return from_plain(problem, trust=False)
    if not isinstance(problem, Problem):
        raise ProblemError(f"problem must be a Problem; got {problem!r:.80}.")
    return problem


class Stream:
    """Endless batches. Having a length keeps Lightning from drawing ahead of the module."""

    def __init__(self, source: "StreamDataModule") -> None:
        self.source = source

    def __len__(self) -> int:
        return 10**9

    def __iter__(self) -> Iterator[Any]:
        return map(self.source.next_batch, itertools.count())

    def state_dict(self) -> dict[str, Any]:
        """The iteration is all the state there is, and the module keeps that."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class StreamDataModule(L.LightningDataModule):
    """Draws the whole batch from (seed, iteration) and gives each rank its own share of it.

    So a resumed run sees the batches of an unbroken one, and the number of devices does not
    change the result.
    """

    def __init__(self, problem: Problem | Mapping[str, Any], seed: int) -> None:
        super().__init__()
        self.problem, self.seed = as_problem(problem), checks.count(seed, "seed", 0)

    def save_options(self, **options: Any) -> None:
        """Note the checked arguments. Lightning would refuse to log a seed beside the module's."""
        self.options = options | {"seed": self.seed}
        self.save_hyperparameters(dict(self.options), logger=False)

    def draw(self, module: Any, rng: torch.Generator) -> Any:
        """A whole batch for the module's next iteration, or for None. It has `share(ranks)`."""
        raise undefined(type(self), "draw")

    def leg_of(self, module: Any) -> Problem:
        return self.problem.legs[getattr(module, "leg", 0)]

    def next_batch(self, count: int) -> Any:
        """The batch for the iteration that is being trained, or else the one after `count`."""
        training = self.trainer is not None and self.trainer.state.status == "running"
        module: Any = self.trainer.lightning_module if self.trainer and training else None
        rng = sampling.generator(self.seed, count if module is None else module.iteration)
        return self.draw(module, rng).share(self.ranks)

    @property
    def ranks(self) -> Ranks:
        return Ranks(self.trainer.global_rank, self.trainer.world_size) if self.trainer else Ranks()

    def require_even_shares(self, total: int, name: str, group: int = 1) -> None:
        size = self.ranks.size
        if total % (size * group):
            raise ProblemError(
                f"{name} is {total}, which {size} processes cannot share equally; "
                f"use {total + -total % (size * group)}."
            )

    def train_dataloader(self) -> Stream:
        return Stream(self)

    def val_dataloader(self) -> list[int]:
        """Evaluation simulates its own population, so one token batch is enough."""
        return [0]

    test_dataloader = predict_dataloader = val_dataloader
