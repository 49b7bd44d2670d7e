"""A run replaces only what it wrote, finishes after a resume, and speaks to any console."""

import io
import os
import shlex
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import runs
from support.runs import FLAGS

import mfot_lightning as mfot
from mfot_lightning.callbacks import monitors
from mfot_lightning.cli import main, results
from mfot_lightning.errors import CheckpointError
from mfot_lightning.figures import standard
from mfot_lightning.io import console, ownership, writing

pytestmark = pytest.mark.usefixtures("small_results")
SOLVE = ["solve", "a.csv", "b.csv", "--method", "direct", *FLAGS, "--model.iterations=2"]


@pytest.fixture(autouse=True)
def tables(monkeypatch):
    monkeypatch.setattr(results, "page_of", lambda solutions: b"the page")
    x = np.random.default_rng(0).normal(size=(60, 1))
    x[4] = 999
    for name, points in (("a.csv", x), ("b.csv", x[5:] + 2)):
        pd.DataFrame(points, columns=["经度"]).to_csv(name, index=False)


def test_files_that_were_there_are_kept_and_a_warning_comes_once(capsys):
    theirs = {
        name: f"my {name}" for name in ("config.yaml", "moved.csv", "report.html", "report.json")
    }
    for name, content in theirs.items():
        Path(name).write_text(content)
    assert main([*SOLVE, "--folder", "."]) == 0
    assert {name: Path(name).read_text() for name in theirs} == theirs
    assert len(pd.read_csv("moved_2.csv")) == 60 and Path("report_2.json").exists()
    said = "".join(capsys.readouterr())
    assert "Page:     report_2.html" in said and ".py" not in said
    assert said.count("far from the rest") == 1 and "(a.csv), row 6 lies" in said
    assert mfot.load(".").info["inputs"] == ["a.csv", "b.csv"]


def test_a_run_replaces_its_own_file_until_the_user_edits_it():
    folder = Path("run")
    assert ownership.write_bytes(folder, "a.txt", b"1") == folder / "a.txt"
    assert ownership.write_bytes(folder, "a.txt", b"2") == folder / "a.txt"
    (folder / "a.txt").write_text("edited")
    for content in (b"3", b"4"):
        assert ownership.write_bytes(folder, "a.txt", content).read_bytes() == content
    assert sorted(path.name for path in folder.glob("a*")) == ["a.txt", "a_2.txt"]
    assert (folder / "a.txt").read_text() == "edited"


def test_a_solver_keeps_a_report_and_a_figure_that_were_there(monkeypatch):
    monkeypatch.setattr(standard, "encoded_figures", lambda _: {"density.png": b""})
    Path("figures").mkdir()
    for name in ("report.json", "figures/density.png"):
        Path(name).write_text("mine")
    monitors.write_figures(mfot.solve(runs.problem(), "reference", folder="."), Path())
    assert Path("report.json").read_text() == Path("figures/density.png").read_text() == "mine"
    assert Path("figures/density_2.png").exists()


def test_a_run_of_an_earlier_release_keeps_its_names():
    for name in ("solution.ckpt", "report.json", "notes.txt"):
        Path(name).write_text("old")
    places = [ownership.place(Path(), name).name for name in ("report.json", "notes.txt")]
    assert places == ["report.json", "notes_2.txt"]


@pytest.mark.parametrize("ledger", ["", '{"config.yaml": "ab', "[1]", "null"])
def test_a_damaged_ledger_leaves_every_file_to_the_user(ledger):
    for name in ("solution.ckpt", "config.yaml"):
        Path(name).write_text("mine")
    Path(ownership.LEDGER).write_text(ledger)
    assert ownership.write_bytes(Path(), "config.yaml", b"new").name == "config_2.yaml"
    assert Path("config.yaml").read_text() == "mine"


def test_a_file_appears_whole_or_not_at_all():
    def half(scratch):
        scratch.write_text("half")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ownership.write(Path("run"), "x.csv", half)
    assert not list(Path("run").iterdir())


class Interrupt(runs.Watch):
    is_armed = True

    def __init__(self):
        super().__init__(1 if Interrupt.is_armed else None, runs.send(signal.SIGINT))


@pytest.mark.parametrize("how", ["as printed", "by solve"])
def test_a_resumed_solve_writes_the_moved_points_and_the_page(how, capsys, monkeypatch):
    command = [*SOLVE, "--folder", "my run", f"--trainer.callbacks+={__name__}.Interrupt"]
    assert main(command) == 128 + signal.SIGINT and not Path("my run/moved.csv").exists()
    monkeypatch.setattr(Interrupt, "is_armed", False)
    printed = shlex.split(capsys.readouterr().err.splitlines()[-1])[1:]
    assert main(printed if how == "as printed" else [*command, "--ckpt_path", "last"]) == 0
    assert len(pd.read_csv("my run/moved.csv")) == 60 and Path("my run/report.html").exists()
    assert not list(Path("my run").glob("*_2.*"))


def test_too_many_agents_are_refused_with_the_size(capsys, monkeypatch):
    mfot.solve(runs.problem(), "reference").save("s.ckpt")
    assert main(["predict", "s.ckpt", "--agents", "1000000000"]) == 2
    assert "1,000,000,000 rows" in capsys.readouterr().err
    assert main(["predict", "s.ckpt", "--agents", "10000000", "--steps", "10000000"]) == 2
    assert "1,600,000.2 GB" in capsys.readouterr().err and not Path("paths.npz").exists()


def test_a_console_in_cp1252(monkeypatch):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    console.show("σ")
    assert main(SOLVE) == 0
    out.seek(0)
    assert out.read().startswith("\\u03c3\nCoordinates: \\u7ecf\\u5ea6")


def test_commands_are_quoted_as_windows_splits_them(monkeypatch):
    words = ["--folder", r"C:\my runs\a"]
    monkeypatch.setattr(sys, "platform", "win32")
    assert console.command_line(words) == r'--folder "C:\my runs\a"'


def test_a_folder_that_refuses_files_is_tried_once(monkeypatch):
    """On Windows, `tempfile` takes a PermissionError for a name in use, and tries another."""
    tried = []

    def refuse(path, *_, **__):
        tried.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="no permission"):
        patch.setattr("os.open", refuse)
        patch.setattr("tempfile._os", SimpleNamespace(**vars(os) | {"name": "nt"}))
        patch.setattr("tempfile.TMP_MAX", 50)
        writing.make_folder(Path("locked"))
    assert len(tried) == 1
