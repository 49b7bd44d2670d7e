"""Runs every example in the docs and the docstrings, with training cut to a few steps.

A block with `title="name"` is written to that file. Other `python` and `bash` blocks run in order,
in an empty folder for each page.
"""

import doctest
import importlib
import json
import pkgutil
import re
import shlex
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect
from support.browser import DESKTOP, PHONE, browsing
from support.marks import slow_except
from support.scripts import script_module

import mfot_lightning
from mfot_lightning import figures, initializers
from mfot_lightning.api import folders
from mfot_lightning.cli import main
from mfot_lightning.evaluation import report
from mfot_lightning.initializers import BrownianBridges
from mfot_lightning.solvers import dispatch
from mfot_lightning.solvers.base import Solver
from mfot_lightning.solvers.grid import solver as grid_solver

ROOT = Path(__file__).parents[1]
SITE = ROOT / "build" / "site"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = (
    "cli.md",
    "games.md",
    "first-problem.md",
    "results.md",
    "own-cost.md",
    "methods.md",
    "agents.md",
    "terminal-cost.md",
)
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def run_commands(text):
    for line in filter(str.strip, text.replace("\\\n", " ").splitlines()):
        words = shlex.split(line, comments=True)
        if words[:1] == ["mfot"]:
            assert main(words[1:]) == 0, line
        else:
            subprocess.run(["bash", "-e", "-c", line], check=True)


@pytest.mark.parametrize(
    "page",
    slow_except(PAGES, *(page for page in PAGES if page.name not in SLOW_PAGES)),
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PL_TRAINER_MAX_STEPS", "2")
    monkeypatch.setattr(report, "AGENTS", 256)
    monkeypatch.setattr(report, "STEPS", 32)
    monkeypatch.setattr(report, "MAX_STEPS", 32)
    monkeypatch.setitem(grid_solver._CELLS, 2, 1)
    monkeypatch.setattr(folders, "write_figures", lambda *_: True)
    monkeypatch.setattr(initializers, "defaults", lambda *_: [BrownianBridges()])  # the quickest
    monkeypatch.setattr(Solver, "known", dict(dispatch.every_solver()))  # which a page may add to
    names = {"__name__": "__main__"}
    for language, title, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "bash":
            run_commands(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_docstring_examples():
    modules = pkgutil.walk_packages(mfot_lightning.__path__, "mfot_lightning.")
    names = [module.name for module in modules if not module.name.endswith("__main__")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_api_reference_lists_every_public_name_once():
    listed = script_module("manual").NAME.findall((ROOT / "docs/api.md").read_text("utf-8"))
    public = [*mfot_lightning.__all__, *(f"figures.{name}" for name in figures.__all__)]
    public += [f"initializers.{name}" for name in initializers.__all__]
    assert len(listed) == len(set(listed)) and set(public) <= set(listed)
    released = json.loads((ROOT / "tests/released/interface.json").read_text("utf-8"))["names"]
    names = {path.partition(":")[2].partition(".")[0] for path in released}
    assert not names - {name.rpartition(".")[2] for name in listed}


class Markup(HTMLParser):
    """A built page's text, its anchors, and the addresses that a browser would fetch for it."""

    def __init__(self, file):
        super().__init__()
        self.text, self.ids, self.fetched = "", set(), []
        self.feed(file.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.ids.add(given.get("id"))
        self.fetched += filter(None, [given.get("href" if tag == "link" else "src")])

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def site():
    done = subprocess.run(
        [sys.executable, ROOT / "scripts/manual.py"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return {file.relative_to(SITE).as_posix(): Markup(file) for file in SITE.rglob("*.html")}


@pytest.mark.parametrize("screen", [PHONE, DESKTOP], ids=["phone", "desktop"])
@pytest.mark.slow
def test_the_site_fits_and_is_searched_from_a_folder(site, chromium, screen):
    with browsing(chromium, screen) as page:
        for name in ("index.html", "api.html", "benchmarks.html", "methods.html"):
            page.goto((SITE / name).as_uri())
            width = page.evaluate("document.documentElement.scrollWidth")
            assert width <= screen["viewport"]["width"]
        page.keyboard.press("Control+k")
        page.get_by_role("combobox").fill("exploitability")
        expect(page.locator("a[href*='games.html'] mark").first).to_be_visible(timeout=60_000)


def test_the_table_of_methods_is_what_the_methods_say():
    script = script_module("methods_table")
    assert script.TABLE.search(script.PAGE.read_text("utf-8"))[0] == script.table()


@pytest.mark.slow
def test_site_is_whole_and_needs_no_other_host(site):
    named = [(mfot_lightning, name) for name in mfot_lightning.__all__ if name != "__version__"]
    for home, name in [*named, *((figures, name) for name in figures.__all__)]:
        assert f"{getattr(home, name).__module__}.{name}" in site["api.html"].ids
    assert ">>> Disc(center=[0, 0], radius=2.0)" in site["api.html"].text
    for script in ROOT.glob("examples/*.py"):
        assert script.read_text("utf-8").strip() in site["gallery.html"].text
        assert script.read_text("utf-8").strip() in site[f"source/examples/{script.name}.html"].text
    assert "make test" in site["index.html"].text
    fetched = [address for page in site.values() for address in page.fetched]
    assert fetched and not [address for address in fetched if urlsplit(address).netloc]
