"""Markdown tables and JSON files."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from mfot_lightning.io.writing import write_bytes


def cell(value: Any, spec: str = ".3g") -> str:
    if value is None:
        return "–"
    if isinstance(value, float):
        return format(value, spec)
    return " ".join(str(value).split()).replace("|", r"\|")


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, data: dict[str, Any]) -> None:
    """Write atomically, with null for NaN and infinity."""
    write_bytes(path, f"{json.dumps(_finite(data), indent=1)}\n".encode())


def read_json(path: Path) -> dict[str, Any] | None:
    return json.loads(path.read_text(encoding="utf-8")) if path.is_file() else None
