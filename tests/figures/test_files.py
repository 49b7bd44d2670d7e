"""The files of `save_figures` and `save_animation`, read back."""

import re
import shutil
import subprocess
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image, ImageSequence
from support.solutions import AWKWARD, direct, shift

from mfot_lightning import figures
from mfot_lightning.errors import MFOTError, ProblemError
from mfot_lightning.figures import Scene, encoding, standard
from mfot_lightning.figures.film import Movie
from mfot_lightning.problem import Gaussian, Problem
from mfot_lightning.reference import solve_reference

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def _few_agents(monkeypatch):
    monkeypatch.setattr(standard, "Scene", partial(Scene, agents=128, reference=False))


def test_each_figure_is_written_in_each_format():
    paths = figures.save_figures(direct(shift(1)), "new/folder", ["png", ".PDF", "svg", "pdf"], 50)
    names = [f"{a}.{b}" for a in ("density", "control", "paths") for b in ("png", "pdf", "svg")]
    assert paths == [Path("new/folder", name) for name in names]
    assert set(Path("new/folder").iterdir()) == set(paths)
    with Image.open(paths[0]) as png:
        assert png.width == 6.4 * 50
    for path in paths[1::3]:
        pdf = path.read_bytes()
        assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf
    assert all(ElementTree.parse(path).getroot().tag.endswith("svg") for path in paths[2::3])


def test_vector_files_repeat_and_hold_dense_layers_at_the_resolution(monkeypatch):
    scene = Scene({"a": direct(shift(1))}, False, 128)

    def written(kind, dpi, date):
        monkeypatch.setenv("SOURCE_DATE_EPOCH", date)  # matplotlib's clock
        return encoding.still(figures.paths_figure(scene), kind, dpi)

    assert written("svg", 50, "0") == written("svg", 50, "999999")
    coarse, fine = written("pdf", 50, "0"), written("pdf", 150, "0")
    assert coarse == written("pdf", 50, "999999")
    widths = [max(map(int, re.findall(rb"/Width (\d+)", pdf))) for pdf in (coarse, fine)]
    assert widths == pytest.approx([5 * 50, 5 * 150], rel=0.15)  # the paths are 5 inches long


@pytest.mark.parametrize(
    ("save", "arguments", "message"),
    [
        (figures.save_figures, ("out", ["png", "jpg"]), "one of png, pdf, svg; got 'jpg'"),
        (figures.save_figures, ("out", []), "formats is empty"),
        (figures.save_figures, ("out", 300), "one of png, pdf, svg"),
        (figures.save_figures, ("out", "pdf", 0), "dpi must be from 30 to 1200"),
        (figures.save_figures, ("out", "pdf", "high"), "dpi must be a real number"),
        (figures.save_animation, ("crowd.avi",), "end in .gif or .mp4"),
        (figures.save_animation, ("crowd.gif", 1e5), "dpi must be from"),
        (figures.save_animation, ("crowd.mp4",), "needs the program ffmpeg.*or ask for a .gif"),
    ],
)
def test_bad_requests_are_refused_before_any_simulation(save, arguments, message, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(standard, "Scene", None)
    with pytest.raises(ProblemError, match=message):
        save(direct(shift(1)), *arguments)
    assert not list(Path().iterdir())


def test_a_gif_loops_and_shows_the_crowd_at_a_steady_speed():
    line = Problem(Gaussian([0.0, 0.0], 0.01), Gaussian([4.0, 0.0], 0.01))
    figures.save_animation(solve_reference(line), "new/crowd.GIF", dpi=50)
    with Image.open("new/crowd.GIF") as gif:
        assert gif.info["loop"] == 0 and gif.width == 6.4 * 50
        frames = np.stack([each.convert("RGB") for each in ImageSequence.Iterator(gif)]).astype(int)
    assert len(frames) == 97 and (frames[:, 0, 0] == 255).all()
    coloured = (np.ptp(frames, axis=-1) > 60) & (abs(frames - np.median(frames, 0)).max(-1) > 60)
    places = [np.nonzero(each)[1].mean() for each in coloured[::24]]
    assert np.diff(places) == pytest.approx(np.full(4, np.ptp(places) / 4), abs=3)
    assert np.ptp(places) > 150


@pytest.mark.parametrize("name", ["two controls of one", "busy floor"])
def test_a_moving_obstacle_moves_and_leaves_no_trail(name):
    movie = Movie(Scene({"a": AWKWARD[name]()}, False, 16), 40)
    first, last, again = (np.asarray(movie.draw(share)) for share in (0, 1, 0))
    before, after = ((each == (0xAA, 0xB1, 0xBC)).all(-1) for each in (first, last))
    assert np.nonzero(after & ~before)[1].mean() > np.nonzero(before & ~after)[1].mean() + 20
    assert (first == again).all()


def test_snapshots_are_outlined_in_many_dimensions_with_no_target():
    laws = [Gaussian([x, 0.0, 0.0], 0.04) for x in (0.0, 3.0)]
    problem = Problem(laws[0], snapshots={0.5: laws[1]}, terminal_cost=[])
    legs = [solve_reference(problem.legs[0]), direct(problem.legs[1])]
    movie = Movie(Scene({"a": type(legs[0]).joined(problem, legs)}, False, 128), 40)
    movie.draw(0.5)
    ((outline,),) = movie.ax.collections[0].allsegs
    assert movie.crowd.get_xydata().mean(0) == pytest.approx(outline.mean(0), abs=0.1)


def test_a_failing_ffmpeg_is_quoted_and_the_old_file_stays(monkeypatch):
    Path("ffmpeg").write_text("#!/bin/sh\necho no such encoder >&2\nexit 1\n")
    Path("ffmpeg").chmod(0o755)
    Path("crowd.mp4").write_text("old")
    monkeypatch.setenv("PATH", str(Path.cwd()))
    monkeypatch.setattr(encoding, "PICTURES", 2)
    with pytest.raises(MFOTError, match="no such encoder.*ask for a .gif"):
        figures.save_animation(direct(shift(3)), "crowd.mp4", 30)
    assert Path("crowd.mp4").read_text() == "old"


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")
def test_an_mp4_holds_every_picture():
    figures.save_animation(direct(shift(3)), "crowd.mp4", 33)  # an odd number of pixels wide
    command = ["ffmpeg", "-i", "crowd.mp4", "%d.png"]
    subprocess.run(command, check=True, capture_output=True, stdin=subprocess.DEVNULL)
    assert len(list(Path().glob("*.png"))) == 97
