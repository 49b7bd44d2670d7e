"""The page in Chromium, as on a phone and on a desktop."""

from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
from playwright.sync_api import expect
from support.browser import DESKTOP, PHONE, browsing
from support.solutions import direct

from mfot_lightning import figures
from mfot_lightning.figures.page import tables, write_page
from mfot_lightning.problem import Problem, Samples

MARKUP = "</title><script>document.title='run'</script><img src=x onerror=alert(1)>$^$"
NAMES = [MARKUP, "a_long_name_" * 8]
#: The width in inches of a figure whose panels are stacked, and its smallest letters in points.
STACKED, LETTERS = 4.0, 9


@pytest.fixture(scope="module")
def address(chromium, tmp_path_factory):
    points = np.random.default_rng(0).normal(size=(60, 2))
    problem = Problem(Samples(points, names=[MARKUP, "=1+1"]), Samples(points + [4, 0]))
    report = {"converged": True, "optimality": "proved", "reason": MARKUP, "w2": 1.234e-05}
    report |= {"cost": 12345.6, "cost_stderr": 0.012, "cost_terms": {NAMES[1]: 1.0, MARKUP: -2.0}}
    path = tmp_path_factory.mktemp("page") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "Scene", partial(figures.Scene, reference=False, agents=64))
        patch.setattr(tables, "judged", lambda _: report)
        write_page(dict.fromkeys(NAMES, direct(problem)), path)
    return path.as_uri()


@contextmanager
def opened(chromium, address, screen):
    """The page, which must raise no error, open no dialog and ask for nothing while it is used."""
    with browsing(chromium, screen) as page:
        faults, asked = [], []
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address)
        expect(page.locator(".controls span")).to_contain_text("t = ")
        yield page
    assert not faults
    assert [url for url in asked if not url.startswith("data:")] == [address]


def boxes(page, selector):
    return [each.bounding_box() for each in page.locator(selector).all()]


def assert_fits(page, width):
    assert page.evaluate("document.documentElement.scrollWidth") == width
    for box in boxes(page, "img, canvas, table, .card, .badge, .controls > *"):
        assert 0 <= box["x"] < box["x"] + box["width"] <= width
    for image in page.locator("img").all():  # each has loaded, and is not stretched
        natural = image.evaluate("image => image.naturalWidth / image.naturalHeight")
        box = image.bounding_box()
        assert box["width"] / box["height"] == pytest.approx(natural, rel=0.01)


def drawn(page):
    return page.locator("canvas").first.evaluate("canvas => canvas.toDataURL()")


def test_the_page_on_a_phone_and_on_a_desktop(chromium, address):
    with opened(chromium, address, PHONE | {"reduced_motion": "reduce"}) as page:
        assert_fits(page, 360)
        for image in page.locator("img").all():
            assert image.evaluate("image => image.currentSrc == image.previousSibling.srcset")
            assert image.bounding_box()["width"] / STACKED * LETTERS / 72 >= 10
        assert min(box["height"] for box in boxes(page, "button, input")) >= 44
        slider, before = page.get_by_label("Time"), drawn(page)
        assert slider.bounding_box()["width"] > 300
        expect(page.get_by_role("button")).to_have_text("Play")
        slider.tap(position={"x": slider.bounding_box()["width"] - 2, "y": 4})
        expect(page.locator(".controls span")).to_have_text("t = 1")
        assert drawn(page) != before

        assert page.locator(".card h4").all_inner_texts() == NAMES
        assert page.locator("figcaption").all_inner_texts() == NAMES
        assert page.title().startswith(MARKUP)
        assert (page.locator("script").count(), page.locator("img").count()) == (1, 3)

    with opened(chromium, address, DESKTOP) as page:
        assert_fits(page, 1280)
        assert all(box["width"] > 800 for box in boxes(page, "img"))
        assert len({box["y"] for box in boxes(page, "canvas")}) == 1
        button, clock = page.get_by_role("button"), page.locator(".controls span")
        expect(button).to_have_text("Pause")
        page.get_by_label("Time").press("End")
        page.get_by_label("Time").press("Home")
        expect(button).to_have_text("Play")
        expect(clock).to_have_text("t = 0")
        before = drawn(page)
        button.click()
        expect(clock).not_to_have_text("t = 0")
        button.click()
        expect(button).to_have_text("Play")
        assert drawn(page) != before
