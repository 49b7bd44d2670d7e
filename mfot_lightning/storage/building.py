"""Build a problem from plain data: a checkpoint's, or a config's."""

import inspect
import json
import os
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from mfot_lightning.errors import CheckpointError, ProblemError, refuse_unknown, suggestion
from mfot_lightning.io import files, points
from mfot_lightning.io.configs import name_and_arguments
from mfot_lightning.problem.costs.kernels import RadialKernel
from mfot_lightning.problem.costs.obstacles import Box, Disc
from mfot_lightning.problem.costs.terms import CostTerm
from mfot_lightning.problem.domain import Domain
from mfot_lightning.problem.dynamics import Dynamics
from mfot_lightning.problem.growth import Growth
from mfot_lightning.problem.laws import torch_distribution
from mfot_lightning.problem.laws.distributions import Distribution
from mfot_lightning.problem.laws.samples import Samples
from mfot_lightning.problem.part import Part
from mfot_lightning.problem.problem import BESIDE_TABLES, PARTS, Problem
from mfot_lightning.storage import catalogue, imports
from mfot_lightning.storage.saving import NUMBER_AS_TEXT, unsaved

Kind = tuple[type, ...]
_LAW: Kind = (Distribution, torch.distributions.Distribution)
_ANY: Kind = (Part, torch.distributions.Distribution)
_P = inspect.Parameter


def located(path: Any, base: Path | None) -> Path:
    """A path from a config, which is relative to the config's folder."""
    return (base or Path()) / os.path.expanduser(path)  # noqa: PTH111


def law_in_full(data: Any, base: Path | None) -> Any:
    """In the place of a law, a file's name stands for the `Samples` in it."""
    is_file = isinstance(data, str) and (
        Path(data).suffix.lower() in points.SUFFIXES
        or (data not in catalogue.CLASSES and os.path.isfile(located(data, base)))  # noqa: PTH113
    )
    return {"Samples": {"points": data}} if is_file else data


def domain_in_full(data: Any) -> Any:
    """In the place of a domain, its arguments stand for it, and so does its outline's file."""
    data = {"outline": data} if isinstance(data, str) else data
    return {"Domain": data} if isinstance(data, dict) and {"outline", "walls"} & set(data) else data


def growth_in_full(data: Any) -> Any:
    """In the place of a `Growth`, its arguments stand for it."""
    is_bare = isinstance(data, dict) and not {"Growth", "class_path"} & set(data)
    return {"Growth": data} if is_bare else data


def _signature(cls: type[Any]) -> list[inspect.Parameter]:
    if cls.__init__ is object.__init__:
        return []
    return list(inspect.signature(cls.__init__).parameters.values())[1:]


def _check_arguments(cls: type, given: Any, where: str) -> None:
    parameters = _signature(cls)
    named = [p for p in parameters if p.kind not in (_P.VAR_POSITIONAL, _P.VAR_KEYWORD)]
    if not isinstance(given, dict):
        raise ProblemError(
            f"{where}: the arguments of {cls.__name__} must be given by name "
            f"({', '.join(p.name for p in named)}), as in {{name: value}}; got {given!r:.80}."
        )
    if all(p.kind is not _P.VAR_KEYWORD for p in parameters):
        valid = [p.name for p in parameters]
        for key in (key for key in given if key not in valid):
            raise ProblemError(
                f"{where}: {cls.__name__} does not take {key!r}.{suggestion(key, valid)} "
                f"It takes {', '.join(valid) or 'no arguments'}."
            )
    if missing := [p.name for p in named if p.default is p.empty and p.name not in given]:
        raise ProblemError(f"{where}: {cls.__name__} needs {' and '.join(missing)}.")


def _call(cls: type, arguments: dict[str, Any]) -> Any:
    if not issubclass(cls, Part):
        return torch_distribution.build(cls, arguments)
    parameters, named = _signature(cls), dict(arguments)
    has_rest = any(p.kind is _P.VAR_POSITIONAL and p.name in named for p in parameters)
    positional: list[Any] = []
    for p in parameters:
        if p.kind is _P.VAR_POSITIONAL:
            positional += named.pop(p.name, ())
        elif p.kind is _P.POSITIONAL_ONLY or (has_rest and p.kind is _P.POSITIONAL_OR_KEYWORD):
            positional.append(named.pop(p.name, p.default))
    return cls(*positional, **named)


@dataclass(frozen=True)
class _Builder:
    trust: bool
    base: Path | None

    def _require_trust(self, action: str, where: str) -> None:
        if not self.trust:
            raise CheckpointError(
                f"Opening this checkpoint would {action} (for {where}). If you trust whoever made "
                "it, pass trust=True (--trust on the command line); or supply the problem "
                "yourself with mfot.load(path, problem=...)."
            )

    def _code(self, name: Any, kind: Kind, where: str) -> Any:
        if not isinstance(name, str):
            raise ProblemError(f"{where}: expected a name such as module.name; got {name!r:.80}.")
        if name in catalogue.CLASSES:
            return catalogue.CLASSES[name]
        short = name.removeprefix("mfot_lightning.").removeprefix("mfot.")
        if "." not in short and ":" not in short:
            known = catalogue.short_names(kind)
            offer = f" The built-in ones are {', '.join(known)}." if known else ""
            raise ProblemError(
                f"{where}: there is no {name!r}.{suggestion(short, known)}{offer} "
                "Name your own code as module.name."
            )
        self._require_trust(f"import and run {name!r:.200}", where)
        try:
            return imports.load(name, self.base)
        except ProblemError as error:
            raise ProblemError(f"{where}: {error}") from error.__cause__

    def part(self, data: Any, kind: Kind, where: str) -> Any:
        """A part from `{class_path: Name, init_args: {...}}`, `{Name: {...}}` or `Name`."""
        data = law_in_full(data, self.base) if kind is _LAW else data
        name, given = name_and_arguments(data, lambda key, value: True)
        if name is None:
            raise ProblemError(
                f"{where} must name one part, as in {{Name: {{argument: value}}}}, with the "
                f"arguments indented under the name; got {data!r:.80}. The built-in ones are "
                f"{', '.join(catalogue.short_names(kind))}."
            )
        cls = self._code(name, kind, where)
        if not (isinstance(cls, type) and issubclass(cls, kind)):
            raise ProblemError(
                f"{where}: {name} is not a subclass of mfot.{kind[0].__name__}. Derive it from "
                f"that, or use one of {', '.join(catalogue.short_names(kind))}."
            )
        return self.instance(cls, given, where)

    def instance(self, cls: type, given: Any, where: str) -> Any:
        _check_arguments(cls, given, where)
        arguments = {
            key: self._argument(cls, key, value, f"{where}.{key}") for key, value in given.items()
        }
        try:
            return _call(cls, arguments)
        except ProblemError as error:
            raise type(error)(f"{where}: {error}") from error.__cause__
        except Exception as error:
            raise ProblemError(
                f"{where}: {cls.__name__} raised {type(error).__name__}: {error}"
            ) from error

    def _argument(self, cls: type, key: str, data: Any, where: str) -> Any:
        if cls is Problem and key not in ("horizon", "max_density", "equilibrium", "start_time"):
            if data is None and key != "initial":
                return None
            if key in ("initial", "target"):
                return self.part(data, _LAW, where)
            if key == "domain":
                return self.part(domain_in_full(data), (Domain,), where)
            if key == "controls":
                return self.part(data, (Box, Disc), where)
            if key == "growth":
                return self.part(growth_in_full(data), (Growth,), where)
            if key == "snapshots":
                return self._snapshots(data, where)
            return self._dynamics(data, where) if key == "dynamics" else self._cost(data, where)
        role = catalogue.role(cls, key)
        if role in (FunctionType, RadialKernel):
            return self._function(data, () if role is FunctionType else (RadialKernel,), where)
        if role is not None:
            return self.part(data, _LAW if role is Distribution else (role,), where)
        if cls is Samples and key == "where":  # which holds a table's own names and values
            return data
        value = self._value(data, where)
        return self._files(value, where) if key in getattr(cls, "file_arguments", ()) else value

    def of_table(self, given: dict[str, Any]) -> Problem:
        """From the arguments of `Problem.from_snapshots`: those that read are under "table"."""
        table, where = given["table"], "problem.table"
        if not isinstance(table, dict) or "points" not in table:
            raise ProblemError(f"{where} needs a file, as in {{points: cells.csv, time: day}}.")
        parts = {
            key: value if value == "auto" else self._argument(Problem, key, value, f"problem.{key}")
            for key, value in given.items()
            if key != "table"
        }
        options = {key: value for key, value in table.items() if key != "points"}
        later = {key: parts.pop(key) for key in parts.keys() - set(BESIDE_TABLES)}
        refuse_unknown(later, PARTS, "problem")
        try:
            read = Problem.from_snapshots(self._files(table["points"], where), **options, **parts)
            return read.replace(**later) if later else read
        except ProblemError as error:
            raise type(error)(f"{where}: {error}") from error.__cause__

    def _files(self, value: Any, where: str) -> Any:
        """An argument that may be a file, or a list that may hold files."""
        if isinstance(value, list | tuple) and any(map(files.is_path, value)):
            return [self._files(each, where) for each in value]
        if files.is_path(value):
            self._require_trust(f"read the file {str(value)!r:.200}", where)
            return located(value, self.base) if isinstance(value, str) else value
        return value

    def _snapshots(self, data: Any, where: str) -> dict[Any, Any]:
        if not isinstance(data, dict):
            raise ProblemError(
                f"{where} must hold laws by their times, as in {{0.5: {{Samples: ...}}}}."
            )
        pairs = data["value"] if data.get("plain_type") == "dict" else data.items()
        return {t: self.part(law, _LAW, f"{where}.{t}") for t, law in pairs}

    def _dynamics(self, data: Any, where: str) -> Any:
        if isinstance(data, dict) and not any(
            key in ("class_path", *catalogue.CLASSES) or "." in str(key) or isinstance(item, dict)
            for key, item in data.items()
        ):
            data = {"LinearDynamics": data}
        return self.part(data, (Dynamics,), where)

    def _cost(self, data: Any, where: str) -> list[Any]:
        if isinstance(data, dict) and "class_path" not in data:
            return [self.part({k: v}, (CostTerm,), f"{where}.{k}") for k, v in data.items()]
        terms = data if isinstance(data, list) else [data]
        return [self.part(term, (CostTerm,), f"{where}[{i}]") for i, term in enumerate(terms)]

    def _function(self, data: Any, kind: Kind, where: str) -> Any:
        if isinstance(data, dict) and set(data) == {"function_path"}:
            data = data["function_path"]
        if isinstance(data, str) and not isinstance(code := self._code(data, kind, where), type):
            return code
        return self.part(data, kind or (Part,), where)

    def _value(self, data: Any, where: str) -> Any:
        if isinstance(data, str):
            return float(data) if NUMBER_AS_TEXT.fullmatch(data) else data
        if isinstance(data, list | tuple):
            return [self._value(item, where) for item in data]
        if not isinstance(data, dict):
            return data
        if set(data) == {"function_path"}:
            return self._code(data["function_path"], (), where)
        if set(data) == {"file_path"} and isinstance(data["file_path"], str):
            self._require_trust(f"read the file {data['file_path']!r:.200}", where)
            return located(data["file_path"], self.base)
        if set(data) == {"plain_type", "value"}:
            return self._typed(data["plain_type"], data["value"], where)
        if "class_path" in data or (len(data) == 1 and next(iter(data)) in catalogue.CLASSES):
            return self.part(data, _ANY, where)
        return {key: self._value(item, f"{where}.{key}") for key, item in data.items()}

    def _typed(self, name: Any, value: Any, where: str) -> Any:
        if name == "str" and isinstance(value, str):
            return value
        if name == "ndarray" and isinstance(value, Tensor):
            return value.detach().numpy()
        if name == "names" and isinstance(value, str):
            return json.loads(value)
        if name == "tuple" and isinstance(value, list):
            return tuple(self._value(value, where))
        if name == "dict" and isinstance(value, list):
            return dict(self._value(value, where))
        raise ProblemError(f"{where}: {value!r:.80} cannot be read as a {name!r:.20}.")


def from_plain(data: Any, *, trust: bool, base: Path | None = None) -> Problem:
    """Build the problem that `to_plain` saved, or that a config holds under `problem:`.

    Args:
        data: the arguments of `Problem`.
        trust: whether the data may name code to import and files to read. Without it, only the
            classes in the catalogue are called, and anything else raises `CheckpointError`.
        base: the folder that relative paths and modules are looked for in.
    """
    builder = _Builder(trust, None if base is None else Path(base))
    try:
        if missing := unsaved(data):
            raise CheckpointError(
                f"This problem was saved without {', '.join(missing)}, which no module exports by "
                "name. Build the problem again and call mfot.load(path, problem=...)."
            )
        name, given = name_and_arguments(data) if isinstance(data, dict) else (None, data)
        if name not in (None, "Problem", "mfot.Problem", "mfot_lightning.Problem"):
            return builder.part(data, (Problem,), "problem")
        if isinstance(given, dict) and "table" in given:
            return builder.of_table(given)
        return builder.instance(Problem, given, "problem")
    except RecursionError:
        raise ProblemError("The problem's data contains itself, or is nested too deeply.") from None
    except (ProblemError, CheckpointError):
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise ProblemError(f"The problem's data is damaged: {error}") from error
