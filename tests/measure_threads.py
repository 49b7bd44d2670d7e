"""Training times by number of threads. Give defaults or sizes as the argument, on an idle machine.

Each figure is from a process of its own, since a count of threads is read when PyTorch starts.
"""

import json
import os
import subprocess
import sys
from collections import defaultdict
from contextlib import contextmanager
from itertools import product

TRAIN = """
import json, sys
import mfot_lightning as mfot
from mfot_lightning.api import shipped
name, method, options = json.loads(sys.argv[1])
problem = mfot.read_problem(shipped.find(name))
print(mfot.solve(problem, method, progress=False, **options).info["seconds"])
"""
#: A few seconds of each method at its default size.
DEFAULTS = {
    "DGM": ("congestion_1d", "dgm", {"max_steps": 40}),
    "direct": ("lq_2d", "direct", {"max_steps": 80, "warm_start": 0}),
    "DeepADMM": ("lq_2d", "admm", {"max_steps": 120}),
}
#: Layers whose state holds about 2**16, 2**18, 2**20 and 2**22 numbers.
SIZES = {
    f"2^{power}": (
        "lq_10d",
        "direct",
        {"particles": 2**power // 256, "width": 256, "warm_start": 0, "max_steps": steps},
    )
    for power, steps in ((16, 16), (18, 8), (20, 4), (22, 2))
}


@contextmanager
def other_program(busy):
    with subprocess.Popen([sys.executable, "-c", "while True: pass" if busy else ""]) as other:
        try:
            yield
        finally:
            other.kill()


def seconds(case, threads):
    names = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    variables = {name: value for name, value in os.environ.items() if name not in names}
    if threads is not None:
        variables["OMP_NUM_THREADS"] = str(threads)
    command = [sys.executable, "-c", TRAIN, json.dumps(case)]
    return float(subprocess.check_output(command, env=variables))


def table(cases, rounds):
    """The least of several rounds, since a shared machine's speed drifts."""
    times = defaultdict(list)
    rows = list(product((False, True), (1, None, 2)))
    for _, name, (busy, threads) in product(range(rounds), cases, rows):
        with other_program(busy):
            times[name, busy, threads].append(seconds(cases[name], threads))
    print(f"| other program | threads | {' | '.join(cases)} |\n|{'---|' * (2 + len(cases))}")
    for busy, threads in rows:
        row = " | ".join(f"{min(times[name, busy, threads]):.1f}" for name in cases)
        print(f"| {'busy' if busy else 'none'} | {threads or 'not set'} | {row} |")


if __name__ == "__main__":
    table(*{"defaults": (DEFAULTS, 3), "sizes": (SIZES, 1)}[sys.argv[1]])
