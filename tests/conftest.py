import gc
import os
import shutil

import pytest
from support import runs

from mfot_lightning.cli import main


def pytest_collection_finish():
    """The collector would spend an eighth of the time on the objects of imported modules."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that the command's own value is undone
    monkeypatch.delenv("PL_GLOBAL_SEED")


@pytest.fixture
def small_results(request, monkeypatch):
    """A small report and no figures, unless the test asks for `real_results`."""
    if "real_results" not in request.fixturenames:
        runs.skip_results(monkeypatch.setattr)


@pytest.fixture
def real_results():
    """Ask for this to get the whole report and the figures."""


@pytest.fixture
def command(capsys):
    """Runs `mfot`, checks its exit status, and returns what it printed."""

    def call(*words, status=0):
        capsys.readouterr()
        got = main([str(word) for word in words])
        printed = capsys.readouterr()
        assert got == status, printed.err
        return printed

    return call


@pytest.fixture
def fit(command):
    """Runs a tiny `mfot fit` by the direct method."""

    def call(*words, steps=3, status=0):
        tiny = [*runs.FLAGS, "--trainer.max_steps", steps]
        return command("fit", *tiny, *words, status=status)

    return call


@pytest.fixture(scope="session")
def chromium():
    if path := shutil.which("chromium"):
        return path
    stop = pytest.fail if os.environ.get("CI") else pytest.skip
    return stop("chromium is not on PATH; install it, as with `apt install chromium`")
