"""Regenerate the paper's tables and figures, from its recipes and from the defaults.

    python scripts/reproduce.py
    python scripts/reproduce.py --only defaults paper/dgm

A run is named RECIPE/PROBLEM/METHOD. Under results/reproduce/seed-SEED/ are

    tables.md                            from every run that has ended
    figures/RECIPE/PROBLEM_*.png         density, control and each method's losses
    RECIPE/PROBLEM/METHOD/solution.ckpt  beside result.json and checkpoints/last.ckpt

Runs that have ended are skipped and others resume, as does a capped run under a higher cap. Delete
a run's folder to repeat it. Processes may share the folder if their runs do not overlap.
"""

import sys
from collections.abc import Sequence

import torch
from common import options
from reproduction import figures, plan, tables
from reproduction.training import Limits, complete

from mfot_lightning.errors import MFOTError
from mfot_lightning.io.writing import write_bytes

QUICK_STEPS, QUICK_AGENTS = 3, 128


def main(argv: Sequence[str] | None = None) -> int:
    parser = options.make_parser(__doc__)
    parser.add_argument(
        "--max-seconds",
        type=options.positive,
        default=float("inf"),
        help="the cap on each run of a paper's recipe, resumed or not; default: none",
    )
    args = parser.parse_args(argv)
    patterns = args.only or (plan.QUICK if args.quick else ())
    runs = [plan.RUNS[name] for name in options.select(parser, plan.RUNS, patterns)]
    if args.list:
        print("\n".join(run.name for run in runs))
        return 0
    torch.set_num_threads(args.threads)
    root = args.results / ("quick/reproduce" if args.quick else "reproduce") / f"seed-{args.seed}"
    steps, agents = (QUICK_STEPS, QUICK_AGENTS) if args.quick else (None, None)
    runs, failures = [] if args.tables else runs, 0
    for run in runs:
        cap = args.max_seconds if run.recipe == "paper" else float("inf")
        try:
            limits = Limits(cap, steps, agents)
            outcome = complete(run, root / run.name, args.seed, args.threads, limits)
        except MFOTError as error:
            outcome, failures = f"failed: {error}", failures + 1
        print(f"{run.name}: {outcome}", file=sys.stderr, flush=True)
    page = tables.page(root, args.seed)
    write_bytes(root / "tables.md", page.encode())
    print(page)
    for recipe, case in dict.fromkeys((run.recipe, run.case) for run in runs):
        figures.draw(root, recipe, case, args.seed, agents)
    print(f"The results are in {root}.", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Interrupted. The same command continues from here.", file=sys.stderr)
        sys.exit(130)
