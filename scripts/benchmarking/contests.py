"""Who runs against whom, and for how long. Each case returns plain data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from common import printed

from benchmarking import (
    congestion,
    datasets,
    ours,
    overhead,
    peer_deepxde,
    peer_torchcfm,
    rooms,
    samples,
)
from benchmarking.accuracy import Truth, find_truth
from benchmarking.isolation import isolated
from benchmarking.problems import make_problem

Result = dict[str, Any]
#: With `--margin 1`, a paper's recipe is cut off at so many times the time of the defaults.
SLOWER = {"direct": 5, "dgm": 20, "admm": 10}
#: By dimension, the share of `Settings.scaling_seconds` that a run may take.
SCALING_SHARES = {2: 0.125, 10: 0.25, 50: 0.5, 100: 1.0}
OVERHEAD_STEPS = {"direct": 160, "dgm": 12, "admm": 200}
#: Dimensions, and points at each end.
LARGE = ((1000, 10_000), (50, 1_000_000))
#: The problem, the method, the option that grows, and its lower value.
TENFOLD = (
    ("lq_1d", "direct", "particles", 1000),
    ("congestion_1d", "direct", "particles", 1000),
    ("congestion_1d_kernel", "direct", "particles", 1000),
    ("s_tunnel", "direct", "particles", 1000),
    ("lq_1d", "direct", "time_steps", 12),
    ("lq_1d", "dgm", "points", 1024),
    ("lq_1d", "admm", "points", 1024),
)


@dataclass(frozen=True)
class Settings:
    """benchmark.py's options describe these."""

    seed: int = 0
    threads: int = 1
    quick: bool = False
    our_seconds: float = 60.0
    margin: float = math.inf
    floor_seconds: float = 20.0
    ceiling_seconds: float = 900.0
    deepxde_seconds: float = 180.0
    scaling_seconds: float = 160.0
    repeats: int = 2
    torchcfm_seconds: float = 60.0
    data: str | None = None

    def run(self, job: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return isolated(partial(job, *arguments, **options), self.threads, timeout=600)

    def race(self, job: Callable[..., Result], name: str, cap: float, *arguments: Any) -> Result:
        """The timeout is for a step that never ends; the cap is only seen between steps."""
        call = partial(job, name, _truth(name, self.threads), self.seed, cap, *arguments)
        return isolated(call, self.threads, timeout=2 * cap + 120)

    def slower_cap(self, ratio: float, seconds: float) -> float:
        return min(max(self.margin * ratio * seconds, self.floor_seconds), self.ceiling_seconds)


@cache
def _truth(name: str, threads: int) -> Truth:
    """Found in a process of its own, so that the reference solver is in nobody's memory."""
    return isolated(lambda: find_truth(make_problem(name)), threads, timeout=600)


def against_recipe(name: str, method: str, settings: Settings) -> Result:
    goal = printed.FIGURES[name, method]["control_error"]
    first = settings.race(ours.race, name, settings.our_seconds, method, goal)
    cap = settings.slower_cap(SLOWER[method], first["seconds"])
    second = settings.race(ours.race, name, cap, f"paper/{method}", goal)
    return {"goal": goal, "ours": first, "theirs": second}


def against_deepxde(name: str, settings: Settings) -> Result:
    theirs = settings.race(peer_deepxde.race, name, settings.deepxde_seconds)
    theirs["reached"], goal = theirs["best_at"], theirs["best_error"]
    mine = settings.race(ours.race, name, settings.our_seconds, "dgm", goal)
    return {"goal": goal, "ours": mine, "theirs": theirs}


def against_torchcfm(name: str, settings: Settings) -> Result:
    mine = settings.race(ours.race, name, settings.our_seconds, "dgm")
    theirs = {
        variant: settings.race(peer_torchcfm.race, name, mine["seconds"], variant)
        for variant in peer_torchcfm.VARIANTS
    }
    return {"ours": mine, "theirs": theirs}


def against_bare_loop(method: str, settings: Settings) -> Result:
    """The two take turns, and the fastest of each counts."""
    steps = 2 if settings.quick else OVERHEAD_STEPS[method]
    turns = [
        [
            settings.run(job, "lq_1d", method, settings.seed, steps)
            for job in (overhead.with_lightning, overhead.bare)
        ]
        for _ in range(settings.repeats)
    ]
    full, bare = (min(each, key=lambda run: run["seconds"]) for each in zip(*turns, strict=True))
    return {"steps": steps, "lightning": full, "bare": bare}


def scaling(dim: int, method: str, settings: Settings) -> Result:
    cap, agents = SCALING_SHARES[dim] * settings.scaling_seconds, 128 if settings.quick else 2048
    return settings.race(ours.settle, f"lq_{dim}d", cap, method, agents)


def tenfold(name: str, method: str, option: str, low: int, settings: Settings) -> Result:
    low, steps = (max(2, low // 16), 1) if settings.quick else (low, 3)
    fixed = {"warm_start": 0} if method == "direct" else {}
    small, large = (
        settings.run(ours.step_cost, name, method, settings.seed, steps, **fixed, **{option: size})
        for size in (low, 10 * low)
    )
    return {"sizes": [low, 10 * low], "small": small, "large": large}


def on_samples(dim: int, settings: Settings) -> Result:
    truth, cap = settings.run(datasets.product_truth, dim), settings.torchcfm_seconds
    run = partial(settings.run, samples.known, dim=dim, truth=truth, seed=settings.seed, cap=cap)
    return {"runs": {name: run(name=name) for name in samples.CONTENDERS}}


def on_cells(data: str, settings: Settings) -> Result:
    arguments = data, Path(settings.data or ""), settings.seed, settings.torchcfm_seconds
    return {
        "runs": {name: settings.run(samples.cells, name, *arguments) for name in samples.CONTENDERS}
    }


def alone(job: Callable[..., Result], arguments: tuple[Any, ...], settings: Settings) -> Result:
    return settings.run(job, *arguments, settings.seed)


def _cases() -> dict[str, Callable[[Settings], Result]]:
    cases = {f"recipes/{n}/{m}": partial(against_recipe, n, m) for n, m in printed.FIGURES}
    cases |= {f"deepxde/{n}": partial(against_deepxde, n) for n in ("lq_1d", "congestion_1d")}
    cases |= {f"torchcfm/{n}": partial(against_torchcfm, n) for n in ("split_1d", "bridge_10d")}
    cases |= {f"samples/product_{dim}d": partial(on_samples, dim) for dim in (2, 32)}
    cases |= {f"cells/{data}": partial(on_cells, data) for data in datasets.CELLS}
    for row in product(("rings", "moons", "picture"), (0.4, 0.0), ("densities", "points")):
        cases["shapes/{}/sigma_{:g}/{}".format(*row)] = partial(alone, samples.shape, row)
    cases |= {"large/{}d/{}".format(*row): partial(alone, samples.large, row) for row in LARGE}
    for dim in congestion.DIMENSIONS:
        cases[f"congestion/{dim}d"] = partial(alone, congestion.solved, (dim,))
    for name in rooms.OPTIMA:
        cases[f"rooms/{name}"] = partial(alone, rooms.solved, (name, None))
    for size in rooms.CELL_SIZES:
        cases[f"refining/door_jam/{size:.2g}"] = partial(alone, rooms.solved, ("door_jam", size))
    cases |= {f"overhead/{m}": partial(against_bare_loop, m) for m in printed.METHODS}
    cases |= {f"tenfold/{'/'.join(row[:3])}": partial(tenfold, *row) for row in TENFOLD}
    for dim in SCALING_SHARES:
        cases |= {f"scaling/lq_{dim}d/{m}": partial(scaling, dim, m) for m in printed.METHODS}
    return cases


#: By name, whose first word is the contest.
CASES = _cases()
#: The package that each contest needs.
PEERS = {"deepxde": "deepxde", "torchcfm": "torchcfm", "samples": "torchcfm", "cells": "torchcfm"}
#: What `--quick` runs unless `--only` says otherwise, and its caps.
QUICK = ("recipes/lq_1d/dgm", "overhead/admm", "tenfold/lq_1d/particles", "scaling/lq_2d/direct")
QUICK_SETTINGS = dict.fromkeys(("our_seconds", "ceiling_seconds", "deepxde_seconds"), 0.5)
QUICK_SETTINGS |= {"scaling_seconds": 2.0, "repeats": 1}
