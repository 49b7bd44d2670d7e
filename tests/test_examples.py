"""The gallery: its scripts, and the script that runs them."""

import re
import runpy
from pathlib import Path

import pytest
from PIL import Image
from support.marks import slow_except
from support.scripts import script_module

import mfot_lightning as mfot
from mfot_lightning.api import solve
from mfot_lightning.evaluation import report

gallery = script_module("gallery")
SCRIPTS = sorted(gallery.ROOT.glob("examples/*.py"))
NAMES, QUICK = [script.stem for script in SCRIPTS], ("cells",)
LINK = "[examples/toy.py](../examples/toy.py)"
TOY = """
from PIL import Image

Image.new("RGB", (30, 20), "red").save("toy.png")
print("cost        1.23456\\ncost_terms  Kinetic 1\\noptimality  unknown")
print("converged   {}\\nreason      It is a toy.")
"""


def printed_by(name, capsys):
    runpy.run_path(str(gallery.ROOT / "examples" / f"{name}.py"), run_name="__main__")
    with Image.open(f"{name}.png") as picture:
        assert len(picture.convert("L").getcolors()) > 20
    return capsys.readouterr().out


@pytest.mark.parametrize("name", slow_except(NAMES, *QUICK))
def test_example_converges(name, capsys):
    verdicts = re.findall(r"^converged +(\w+)", printed_by(name, capsys), re.MULTILINE)
    assert set(verdicts) == {"True"}


@pytest.mark.parametrize("name", sorted({*NAMES} - {*QUICK}))
@pytest.mark.slow
def test_a_slow_example_runs_to_its_picture_on_two_steps(name, monkeypatch, capsys, small_results):
    def solve_briefly(problem, method, **options):
        if problem.confines:
            return solve(problem, "grid", max_cells=1)
        brief = {"routes": False} if method == "direct" else {}
        return solve(problem, method, max_steps=2, **options | brief)

    monkeypatch.setitem(vars(mfot), "solve", solve_briefly)
    monkeypatch.setattr(report, "_weigh", lambda *_: {})  # references, bounds and rivals
    monkeypatch.setattr(report, "MAX_STEPS", 32)
    assert "cost_terms" in printed_by(name, capsys)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_example_is_in_the_gallery_as_converged(script):
    page = (gallery.ROOT / "docs/gallery.md").read_text("utf-8")
    link = re.escape(f"[examples/{script.name}](../examples/{script.name})")
    assert re.search(f"^{link} takes .* is converged", page, re.MULTILINE)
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
