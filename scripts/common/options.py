"""The options of both scripts."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path


def positive(text: str) -> float:
    if not (value := float(text)) > 0:
        raise argparse.ArgumentTypeError(f"must be above 0; got {text}")
    return value


def count(text: str) -> int:
    return int(positive(str(int(text))))


def seed(text: str) -> int:
    if (value := int(text)) < 0:
        raise argparse.ArgumentTypeError(f"must be 0 or more; got {text}")
    return value


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--only",
        nargs="+",
        action="extend",
        default=[],
        metavar="PATTERN",
        help="run what matches any pattern: a word of a name, or words joined by / that must all "
        "be in it",
    )
    parser.add_argument("--list", action="store_true", help="print the names, and run nothing")
    parser.add_argument("--tables", action="store_true", help="tabulate what is saved, only")
    parser.add_argument("--quick", action="store_true", help="a smoke test, saved under quick/")
    parser.add_argument("--seed", type=seed, default=0, help="default: 0")
    parser.add_argument("--threads", type=count, default=1, help="PyTorch's threads; default: 1")
    parser.add_argument("--results", type=Path, default=Path("results"), help="default: results")
    return parser


def select(
    parser: argparse.ArgumentParser, names: Iterable[str], patterns: Sequence[str]
) -> list[str]:
    """The names that match any pattern, or all without one. A pattern must match something."""
    words = {name: set(name.split("/")) for name in names}
    wanted = {pattern: set(pattern.split("/")) for pattern in patterns}
    for pattern, parts in wanted.items():
        if not any(parts <= each for each in words.values()):
            parser.error(f"--only {pattern} matches nothing; --list prints the names")
    return [n for n in words if not wanted or any(parts <= words[n] for parts in wanted.values())]
