import base64
import hashlib
import json
from functools import partial
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from support.solutions import AWKWARD, direct, shift

from mfot_lightning import ProblemError, figures
from mfot_lightning.evaluation.report import make_report
from mfot_lightning.figures import style
from mfot_lightning.figures.page import by_problem, write_page
from mfot_lightning.figures.page.animation import animation
from mfot_lightning.problem import Kinetic, Potential, Problem, Samples

pytestmark = pytest.mark.filterwarnings("error")

MARKUP = "\"'><script>x</script><img src=x>$^$"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def all(self, name):
        return [attributes for tag, attributes in self.elements if tag == name]

    @property
    def films(self):
        return [json.loads(each["data-film"]) for each in self.all("div") if "data-film" in each]


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "Scene", partial(figures.Scene, agents=64))

    def write(solutions, report):
        monkeypatch.setattr("mfot_lightning.solution.make_report", report)
        write_page(solutions, tmp_path / "new" / "report.html")
        return Page((tmp_path / "new" / "report.html").read_text("utf-8"))

    return write


def test_runs_stand_side_by_side_with_their_real_reports(page_of):
    runs = {"first": direct(shift(1)), "second": AWKWARD["nan 1-D"]()}
    page = page_of(runs, lambda solution, n, seed: make_report(solution, 128))
    assert len(page.all("article")) == 1
    assert len(page.films[0]["runs"]) == len(page.all("canvas")) == 3
    assert page.texts.count("✗ Not converged") == 2
    report = runs["first"].report()
    shown = [report["reason"], f"{report['cost']:.5g}", f"{report['optimal_cost']:.5g}"]
    assert {*shown, "reference", "Kinetic", "not finite"} <= set(page.texts)


def test_strings_stay_text_and_nothing_is_fetched(page_of):
    solution = direct(shift(1), steps=MARKUP, time_steps=MARKUP, history={MARKUP: [[0, 1.0]]})
    solution.method = MARKUP
    report = {"cost": 1.0, "w2": MARKUP, "cost_terms": {MARKUP: -1.0}}
    report |= {"converged": True, "reason": MARKUP + "\ud800"}
    page = page_of({MARKUP: solution}, lambda *_: report)
    assert MARKUP in page.texts
    assert "✓ Converged" in page.texts
    assert page.all("script") == [{}]
    assert [each["src"][:11] for each in page.all("img")] == ["data:image/"] * 4
    assert not page.all("link") + page.all("a")
    script = next(text for text in page.texts if text.startswith('"use strict"'))
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    assert f"script-src 'sha256-{digest}'" in page.all("meta")[1]["content"]


def test_different_problems_get_their_own_parts_even_without_a_report(page_of, monkeypatch):
    def damaged(*_):
        raise ProblemError("bad info")

    monkeypatch.setattr(figures, "Scene", partial(figures.Scene, reference=False))
    page = page_of({"line": direct(shift(1)), "plane": direct(shift(2, B=[[1], [1]]))}, damaged)
    assert [each["href"][1:] for each in page.all("a")] == [a["id"] for a in page.all("article")]
    assert [film["curve"] for film in page.films] == [True, False]
    assert sum("(bad info)" in text for text in page.texts) == 2


def test_problems_are_grouped_by_what_they_state():
    wells = [shift(1, [Kinetic(1), Potential(lambda x, k=k: k * x[..., 0])]) for k in (1, 2, 1)]
    problems = [shift(1), shift(1, sigma=0.4), shift(1), wells[0], wells[1], wells[2]]
    groups = by_problem(dict(zip("abcdef", map(direct, problems), strict=True)))
    assert ["".join(group) for group in groups] == ["ac", "b", "df", "e"]


def test_the_film_holds_the_agents_and_the_moving_ground():
    scene = figures.Scene({"a": AWKWARD["busy floor"]()}, False, 64)
    (film,) = Page(animation(scene)).films
    codes = np.frombuffer(base64.b64decode(film["runs"][0]), "<u2").reshape(-1, 64, 2)
    seen, (low, high) = codes < 65535, scene.window
    assert seen.mean() > 0.95
    assert abs(low + codes / 65534 * (high - low) - scene.flows["a"].positions)[seen].max() < 1e-3
    assert len(film["ground"]) == len(film["colours"]) == len(codes)
    assert film["ground"][0] != film["ground"][-1]


def test_a_page_needs_a_solution(tmp_path):
    with pytest.raises(ProblemError, match="one or more solutions"):
        write_page({}, tmp_path / "report.html")


def test_a_page_names_its_files_explains_a_negative_gap_and_needs_no_font(page_of, monkeypatch):
    monkeypatch.setattr(style, "_family_with", lambda character: None)
    Path("a.csv").write_text("经度\n" + "".join(f"{k / 8}\n" for k in range(8)), "utf-8")
    solution = direct(Problem(Samples("a.csv"), Samples("a.csv")))
    report = {"converged": True, "cost": 1.99, "cost_stderr": 0.02, "optimal_cost": 2, "gap": -0.01}
    text = " ".join(page_of({"run": solution}, lambda *_: report).texts)
    assert "From a.csv" in text and "[1] 经度" in text and "u7ecf" not in text
    assert "within the cost's sampling error of ± 0.02" in text


def test_a_few_agents_are_drawn_larger_than_many():
    def radius(count):
        points = Samples(np.random.default_rng(0).normal(size=(count, 2)))
        scene = figures.Scene({"run": direct(Problem(points, points))}, False, 512)
        return Page(animation(scene)).films[0]["radius"]

    assert radius(6) > 8 > radius(500) > 3
