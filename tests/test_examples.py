"""The gallery: its scripts, with training cut to a few steps, and the script that runs them."""

import runpy
from pathlib import Path

import pytest
from PIL import Image
from support.scripts import script_module

import mfot_lightning as mfot
from mfot_lightning.api import solve
from mfot_lightning.evaluation import report

gallery = script_module("gallery")
SCRIPTS = sorted(gallery.ROOT.glob("examples/*.py"))
LINK = "[examples/toy.py](../examples/toy.py)"
TOY = """
from PIL import Image

Image.new("RGB", (30, 20), "red").save("toy.png")
print("cost        1.23456\\ncost_terms  Kinetic 1\\noptimality  unknown")
print("converged   {}\\nreason      It is a toy.")
"""


def solve_briefly(problem, method, **options):
    """Two steps, and no search for routes, which takes longer than all the rest."""
    brief = {"routes": False} if method == "direct" else {}
    return solve(problem, method, max_steps=2, **options | brief)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_prints_a_verdict_and_draws(script, monkeypatch, capsys, small_results):
    monkeypatch.setitem(vars(mfot), "solve", solve_briefly)
    monkeypatch.setattr(report, "_weigh", lambda *_: {})  # references, bounds and rivals
    monkeypatch.setattr(report, "MAX_STEPS", 32)
    runpy.run_path(str(script), run_name="__main__")
    assert "\nconverged " in capsys.readouterr().out
    with Image.open(f"{script.stem}.png") as picture:
        assert len(picture.convert("L").getcolors()) > 20


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_is_in_the_gallery(script):
    page = (gallery.ROOT / "docs/gallery.md").read_text("utf-8")
    assert f"\n[examples/{script.name}](../examples/{script.name}) takes " in page
    assert f"](gallery/{script.stem}.png)" in page
    assert (gallery.ROOT / f"docs/gallery/{script.stem}.png").stat().st_size <= gallery.MOST_BYTES


def toy_gallery(root, script):
    for name, text in {"examples/toy.py": script, "docs/gallery.md": f"# A\n{LINK} old\n"}.items():
        (root / name).parent.mkdir()
        (root / name).write_text(text)
    return gallery.main([], root), Path("docs/gallery.md").read_text()


@pytest.mark.parametrize("converged, words", [(True, "is converged"), (False, "is **not** conv")])
def test_gallery_takes_the_picture_and_the_verdict(tmp_path, converged, words):
    status, page = toy_gallery(tmp_path, TOY.format(converged))
    assert status == (0 if converged else 1)
    assert page.startswith(f"# A\n{LINK} takes ") and words in page
    assert page.endswith('the cost 1.23 and the optimality "unknown".\n')
    with Image.open("docs/gallery/toy.png") as picture:
        assert picture.convert("RGB").getcolors() == [(600, (255, 0, 0))]


def test_gallery_shows_an_error_and_keeps_the_page(tmp_path, capsys):
    assert toy_gallery(tmp_path, "1 / 0") == (1, f"# A\n{LINK} old\n")
    assert "ZeroDivisionError" in capsys.readouterr().out


def test_gallery_refuses_an_unknown_name(capsys):
    with pytest.raises(SystemExit):
        gallery.main(["maze", "mase"])
    assert "there is no example mase" in capsys.readouterr().err
