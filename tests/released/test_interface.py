"""Programs written against a release must keep working: its names, arguments, flags and configs.

Never remove anything from interface.json. At a release, add to it with `python THIS_FILE`.
"""

import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import lightning as L
import pytest
import yaml

import mfot_lightning as mfot
from mfot_lightning.cli import main

pytestmark = pytest.mark.usefixtures("small_results")
FILE = Path(__file__).with_name("interface.json")
RELEASED = json.loads(FILE.read_text("utf-8"))
#: Every name in the `__all__` of these is public.
PACKAGES = ["", ".api", ".callbacks", ".problem", ".evaluation.figures", ".evaluation.page"]
PACKAGES += [".figures", ".reference"]
#: Paths that the docs, the entry point, or a config's `class_path` may give.
PATHS = [
    "reference:solve_reference",
    "reference:find_reference",
    "problem.hamiltonian:Hamiltonian.in_field",
    "problem.hamiltonian:Hamiltonian.mean_field_term",
    "cli:main",
    "callbacks.annealing:AlphaAnnealing",
    "callbacks.annealing:PenaltyAnnealing",
    "methods.direct:DirectControlModule",
    "methods.dgm:DGMModule",
    "methods.admm:DeepADMMModule",
    "methods.bridge:BridgeModule",
    "figures.page:write_page",
    "data.particles:ParticleDataModule",
    "data.collocation:CollocationDataModule",
]
COMMANDS = ["fit -c direct", "fit -c dgm", "fit -c admm", "validate", "test", "predict"]
COMMANDS += ["report", "export", "configs", "fit -c bridge", "solve"]


def arguments(function):
    """The signature without annotations, as a list such as ["a", "*", "b=1"]."""
    parameters = inspect.signature(function).parameters.values()
    parameters = [p.replace(annotation=p.empty) for p in parameters]
    starred = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    first = next((i for i, p in enumerate(parameters) if p.kind is p.KEYWORD_ONLY), None)
    words = list(map(str, parameters))
    return words if starred or first is None else [*words[:first], "*", *words[first:]]


def methods(cls):
    """Of Lightning's kinds of class, the other methods are hooks or serve the package itself."""
    if issubclass(cls, L.LightningModule | L.LightningDataModule | L.Callback):
        return ["solution", "load_from_checkpoint"] if hasattr(cls, "solution") else []
    own = [each for each in cls.__mro__ if each.__module__.startswith("mfot_lightning")]
    return sorted({name for each in own for name in vars(each) if name[0] != "_"} - {"services"})


def describe(path):
    """The arguments of what `path` names, or None if it is not a function or a class."""
    found = pkgutil.resolve_name(path)
    if isinstance(found, type):
        found = found.__init__
    return arguments(found) if inspect.isfunction(found) or inspect.ismethod(found) else None


def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert main(words) == 0
    return text.getvalue()


def flags(command):
    lines = printed(*command.split(), "--help").splitlines()
    heads = [re.split(r"\s{2,}", line.strip())[0] for line in lines if line.startswith("  -")]
    found = {flag for head in heads for flag in re.findall(r"(?:^|, )(--?[\w.]+)", head)}
    return sorted(flag for flag in found if not flag.startswith("--trainer"))  # Lightning's own


def config_keys(name):
    config = yaml.safe_load(printed("fit", "--config", name, "--print_config"))
    return sorted(
        f"{key}.{name}"
        for key in ("model", "data")
        if key in config
        for name in config[key]["init_args"]
    )


def split(words):
    """The positional arguments, and the others."""
    first = next((i for i, word in enumerate(words) if word[0] == "*"), len(words))
    return words[:first], words[first:]


@pytest.mark.parametrize("package", sorted({path.split(":")[0] for path in RELEASED["names"]}))
def test_released_names_take_the_released_arguments(package):
    for path, then in RELEASED["names"].items():
        if path.split(":")[0] != package:
            continue
        now = describe(path)
        if then is None:
            continue
        (old, old_named), (new, new_named) = split(then), split(now)
        assert len(new) >= len(old), path
        for was, word in zip(old, new, strict=False):  # a required argument may gain a default
            assert was in (word, word.split("=")[0]), path
        assert set(old_named) - {"*"} <= {*new, *new_named}, path
        assert all("=" in word or word[0] == "*" for word in set(now) - set(then)), path


def test_released_modules_are_attributes_before_they_are_imported():
    code = "import mfot_lightning as m; c = m.callbacks; c.annealing, c.evaluation, c.figures"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_public_names_are_those_of_the_release():
    """A new name is a promise: add it here on purpose, until the next release records it."""
    unreleased = {"Cells", "Domain", "Growth", "Waiting", "choose_noise"}
    top = {path.split(":")[1] for path in RELEASED["names"] if path.startswith("mfot_lightning:")}
    assert set(mfot.__all__) == {name for name in top if "." not in name} | unreleased
    assert set(mfot.__all__) <= set(dir(mfot))


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_released_flags_exist(command):
    assert set(RELEASED["flags"][command]) <= set(flags(command))


@pytest.mark.parametrize("name", RELEASED["configs"])
def test_released_configs_exist_with_their_keys(name):
    assert set(RELEASED["configs"][name]) <= set(config_keys(name))


def test_a_released_runs_config_repeats_the_run():
    config = FILE.parent / "fixtures" / "format-1-annealed" / "config.yaml"
    again = yaml.safe_load(printed("fit", "--config", str(config), "--print_config"))
    then = yaml.safe_load(config.read_text())
    for key in ("model", "data"):
        assert again[key]["class_path"] == then[key]["class_path"]
        assert then[key]["init_args"].items() <= again[key]["init_args"].items()
    assert [again[key] for key in ("seed", "problem", "trainer")] == [
        then[key] for key in ("seed", "problem", "trainer")
    ]


def test_every_released_top_level_key_takes_effect():
    Path("first.yaml").write_text(
        "{seed_everything: 3, folder: a, model: {width: 4}, data: {particles: 16}, strict: true, "
        "trainer: {max_steps: 1}}"
    )
    Path("second.yaml").write_text("{ckpt_path: a, folder: b, seed: 3, trainer: {max_steps: 2}}")
    assert main(["fit", "-c", "lq_1d", "-c", "first.yaml"]) == 3
    assert main(["fit", "-c", "second.yaml"]) == 0
    assert mfot.load("b").info["steps"] == 2 and mfot.load("b").policy.options["seed"] == 3


def record():
    paths = [f"mfot_lightning.{path}" for path in PATHS]
    for package in (importlib.import_module(f"mfot_lightning{name}") for name in PACKAGES):
        paths += [f"{package.__name__}:{name}" for name in package.__all__]
    for name in mfot.__all__:
        if home := getattr(getattr(mfot, name), "__module__", None):
            paths.append(f"{home}:{name}")
        if isinstance(cls := getattr(mfot, name), type):
            paths += [f"mfot_lightning:{name}.{method}" for method in methods(cls)]
    configs = [line.split()[0] for line in printed("configs").splitlines() if line[0] == " "]
    now = {
        "names": {path: describe(path) for path in sorted(paths)},
        "flags": {command: flags(command) for command in COMMANDS},
        "configs": {
            name: []
            if "problem:" in printed("fit", "-c", name, "--print_config")
            else config_keys(name)
            for name in configs
        },
    }
    parts = [
        f'"{key}": {{\n'
        + ",\n".join(
            f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in (RELEASED.get(key, {}) | part).items()
        )
        + "\n}"
        for key, part in now.items()
    ]
    FILE.write_text("{\n" + ",\n".join(parts) + "\n}\n", "utf-8")


if __name__ == "__main__":
    record()
