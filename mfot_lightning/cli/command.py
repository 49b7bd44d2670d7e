"""What fit, validate, test and predict share: layers of configs under a LightningCLI."""

import argparse
import re
from pathlib import Path
from typing import Any, ClassVar, NoReturn

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from mfot_lightning.api import recipes
from mfot_lightning.cli import overrides
from mfot_lightning.errors import ProblemError
from mfot_lightning.problem import Problem, checks
from mfot_lightning.problem.plain import from_plain

_KEYS = ("problem", *recipes.KEYS, "ckpt_path", "folder", "strict")


class PlainParser(argparse.ArgumentParser):
    """Refuses with one message and no usage."""

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. `{self.prog} --help` lists the options.")


def _add_sources(parser: Any, repeated: dict[str, Any]) -> None:
    text = "A shipped config's name, or a path. Give it several times: later ones win."
    parser.add_argument("-c", "--config", dest="configs", metavar="CONFIG", help=text, **repeated)
    # Under its own name, LightningCLI would open the file and import what it names.
    text = "A checkpoint, or a run's folder."
    parser.add_argument("--ckpt_path", dest="checkpoint", metavar="PATH", help=text)
    text = "Let the checkpoint import the code that it names."
    parser.add_argument("--trust", action="store_true", help=text)


def _layers(names: list[str], arguments: list[str]) -> tuple[recipes.Config, list[str]]:
    """The merged configs with any --problem options, and the arguments that are left."""
    config = recipes.merged({}, {})
    for name in names:
        later = recipes.read(name, _KEYS)
        if "problem" in later:
            later["problem"] = overrides.merged_problem(config.get("problem"), later["problem"])
        config = recipes.merged(config, later)
    rest, words = [], iter(arguments)
    for word in words:
        option, equals, text = word.partition("=")
        if option.partition(".")[0] != "--problem":
            rest.append(re.sub(r"^--(model|data)\.init_args\.", r"--\1.", word))
            continue
        if not (text := text if equals else next(words, "")):
            raise ProblemError(f"{option} needs a value, as in --problem.horizon 2.")
        config["problem"] = overrides.overridden(config.get("problem"), option, text)
    return config, rest


class Command(LightningCLI):
    """Reads the configs and the checkpoint's path first, since they decide which options exist.

    Attributes:
        given: the configs, merged.
        config: the options after parsing, where the command line wins over `given`.
    """

    name: ClassVar[str]

    def __init__(self, arguments: list[str]) -> None:
        first = PlainParser(f"mfot {self.name}", add_help=False, allow_abbrev=False)
        _add_sources(first, {"action": "append", "default": []})
        if self.name == "fit":  # jsonargparse would take this option for its own
            first.add_argument("--print_config", action="store_true")
        sources, arguments = first.parse_known_args(arguments)
        self.given, arguments = _layers(sources.configs, arguments)
        path = sources.checkpoint if sources.checkpoint is not None else self.given.get("ckpt_path")
        self.ckpt_path = None if path is None else Path(str(path))
        self.trust: bool = sources.trust
        self.print_only: bool = getattr(sources, "print_config", False)
        self.preset = self.options_from_configs()
        super().__init__(
            args=arguments,
            run=False,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    @classmethod
    def main(cls, arguments: list[str]) -> int:
        return cls(arguments).execute()

    def options_from_configs(self) -> dict[str, Any]:
        """The values that `given` and the checkpoint set, by the parser's names."""
        return {}

    def execute(self) -> int:
        """Do the command's work, and return the exit status."""
        raise NotImplementedError

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = LightningArgumentParser(
            prog=f"mfot {self.name}",
            usage="%(prog)s [options]",
            description=self.__doc__ or "",
            epilog="--problem.KEY VALUE changes the problem, as in --problem.dynamics.sigma 0.5.",
            exit_on_error=False,
            allow_abbrev=False,
        )
        _add_sources(parser, {})
        return parser

    def add_default_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        names, text = ("--seed", "--seed_everything"), "The seed of all that is random."
        parser.add_argument(
            *names, dest="seed_everything", type=int, default=0, metavar="N", help=text
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        """Only `fit` has a model, data and a Trainer to set."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        known = [key for action in parser._actions for key in action.option_strings]
        known = [key for key in known if key not in ("--model", "--data", "--trainer")]
        for option in (word.partition("=")[0] for word in args if word.startswith("--")):
            if not any(option == key or option.startswith(f"{key}.") for key in known):
                raise ProblemError(
                    f"{self.name} has no option {option}.{self.hint(option, known)} "
                    f"`mfot {self.name} --help` lists the options."
                )
        try:
            self.config = parser.parse_args(args, parser.parse_object(self.preset))
        except argparse.ArgumentError as error:
            raise ProblemError(
                f"{brief(error)} `mfot {self.name} --help` lists the options."
            ) from None
        if checks.count(self.config["seed_everything"], "seed", 0) >= 2**32:
            raise ProblemError(f"seed must be below {2**32}.")

    def hint(self, option: str, known: list[str]) -> str:
        same = [key for key in known if key.rpartition(".")[2] == re.split(r"[-.]", option)[-1]]
        return f" Did you mean {same[0]}?" if same else checks.suggestion(option, known)

    def given_problem(self) -> Problem | None:
        """The problem of the configs and the command line. Like a script, it may import code."""
        if (plain := self.given.get("problem")) is None:
            return None
        has_ends = isinstance(plain, dict) and plain.keys() & {"initial", "class_path"}
        if self.ckpt_path is not None and not has_ends:
            raise ProblemError(
                "The problem in a checkpoint cannot be changed in part. Leave out the problem's "
                "options, or give the whole problem with --config."
            )
        return from_plain(plain, trust=True)


def brief(error: Exception) -> str:
    """jsonargparse's account of a bad value, without its tour of the types that it tried."""
    text = re.sub(r"<class '([\w.]+)'>|typing\.Literal", lambda m: m[1] or "", str(error))
    key, lines = re.match(r'Parser key "(.+?)":\s*', text), text.splitlines()
    reasons = [line.strip(" -.") for line in lines if line.lstrip().startswith("- ")]
    reason = reasons[0] if reasons else " ".join(text[key.end() if key else 0 :].split())
    return f"{f'--{key[1]}: ' if key else ''}{reason.rstrip('.')}."
