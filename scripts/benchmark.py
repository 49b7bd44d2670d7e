"""Measure time to accuracy and peak memory, with each contender in a process of its own, in turn.

    make peers
    python scripts/benchmark.py
    python scripts/benchmark.py --only recipes/dgm scaling/lq_100d/direct

    recipes    each method's defaults against its paper recipe, to the paper's control error
    deepxde    DGM against DeepXDE, to the best control error that DeepXDE reaches
    torchcfm   DGM against torchcfm's bridge matcher, in the time that DGM takes
    samples    "auto" beside torchcfm and POT's Sinkhorn, on samples with a known control
    cells      the same on measured cells, with a snapshot left out; it needs --data FOLDER
    shapes     "auto" against the reference, on rings, moons and a picture
    large      "auto" and its report in 1,000 dimensions, and on a million points
    congestion "auto" and its report on a congested crowd, in 1 to 20 dimensions
    rooms      the grid method at its defaults, at doors
    refining   its error, time and memory as its cells shrink
    overhead   the full Lightning step against the same arithmetic in a bare loop
    tenfold    a step with ten times the particles, time steps or collocation points
    scaling    LQ in 2, 10, 50 and 100 dimensions

Times are on the wall clock, without imports and checks of accuracy, so use a quiet machine. Each
case is saved in results/benchmark/ as it ends, over its previous result. It needs Linux or macOS.
"""

import importlib.metadata
import importlib.util
import platform
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from benchmarking import contests, tables
from benchmarking.contests import CASES, PEERS, Settings
from benchmarking.isolation import ContenderError
from common import options
from common.output import read_json, write_json

_LIMITS = {
    "our_seconds": "the cap on our side of a contest",
    "margin": "cut a paper's recipe off at 5 to 20 times our time, by method, times this",
    "floor_seconds": "but no less than this",
    "ceiling_seconds": "and no more than this",
    "deepxde_seconds": "DeepXDE's time on each problem",
    "torchcfm_seconds": "torchcfm's time on samples and on cells",
    "scaling_seconds": "the cap in 100-D; 50-D gets a half, 10-D a quarter and 2-D an eighth",
    "repeats": "how often each side of the overhead contest runs",
}


def _path(folder: Path, name: str) -> Path:
    return folder / f"{name.replace('/', '-')}.json"


def _peers(names: Sequence[str]) -> set[str]:
    return {PEERS[contest] for name in names if (contest := name.partition("/")[0]) in PEERS}


def _measure(name: str, settings: Settings) -> contests.Result:
    try:
        result = CASES[name](settings)
    except ContenderError as error:
        result = {"failure": str(error)}
    packages = ["mfot-lightning", "torch", "lightning", "pot", *_peers([name])]
    versions = {package: importlib.metadata.version(package) for package in packages}
    context = {"settings": asdict(settings), "versions": versions, "platform": platform.platform()}
    return {"case": name} | context | result


def main(argv: Sequence[str] | None = None) -> int:
    parser = options.make_parser(__doc__)
    for key, text in _LIMITS.items():
        kind = options.count if key == "repeats" else options.positive
        text = f"{text}; default: {getattr(Settings, key):g}"
        parser.add_argument(f"--{key.replace('_', '-')}", type=kind, metavar="N", help=text)
    parser.add_argument("--data", metavar="FOLDER", help="the cells' files; see docs/benchmarks.md")
    args = parser.parse_args(argv)
    names = options.select(parser, CASES, args.only or (contests.QUICK if args.quick else ()))
    if args.list:
        print("\n".join(names))
        return 0
    given = {key: getattr(args, key) for key in _LIMITS if getattr(args, key) is not None}
    if any(value > 1e5 for value in given.values()):
        parser.error("a limit may be at most 100000")
    limits = (contests.QUICK_SETTINGS if args.quick else {}) | given
    settings = Settings(args.seed, args.threads, args.quick, data=args.data, **limits)
    folder = args.results / ("quick/benchmark" if args.quick else "benchmark")
    if not args.tables:
        if args.data is None and any(name.startswith("cells") for name in names):
            if args.only:
                parser.error("the cells need --data FOLDER; docs/benchmarks.md says where they are")
            names = [name for name in names if not name.startswith("cells")]
        for peer in _peers(names):
            if not importlib.util.find_spec(peer):
                parser.error(f"{peer} is not installed; run `make peers`, or choose with --only")
        for name in names:
            start = time.perf_counter()
            write_json(_path(folder, name), _measure(name, settings))
            print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    results = {name: saved for name in names if (saved := read_json(_path(folder, name)))}
    print(tables.page(results))
    return 1 if any("failure" in result for result in results.values()) else 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("Interrupted. --tables prints the cases that have ended.", file=sys.stderr)
        sys.exit(130)
