"""HTML that is escaped unless it was made here."""

import base64
import hashlib
import html
import io
from collections.abc import Callable, Iterable
from importlib import resources

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from mfot_lightning.figures import layout, style

_VOID = {"img", "input", "meta", "source"}
_LONGEST = 2000
#: CSS pixels to a figure's inch: at full size, and at the least that keeps its text legible.
_FULL, _LEAST = 104, 72
#: Those of a stacked figure at most; and in pixels, the page's margins and its greatest width.
_STACKED, _MARGINS, _WIDEST = 130, 48, 1200


class Html(str):
    """Markup that is safe as it stands."""


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In an attribute's name, a last `_` is dropped and others become `-`."""
    pairs = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    inside = "".join(c if isinstance(c, Html) else html.escape(shortened(c)) for c in children)
    return Html(f"<{name}{pairs}>" + ("" if name in _VOID else f"{inside}</{name}>"))


def shortened(value: object, longest: int = _LONGEST) -> str:
    text = str(value)
    return text if len(text) <= longest else text[: longest - 1] + "…"


def data_address(pixels: np.ndarray, lossless: bool = False) -> str:
    """An RGB or RGBA picture of bytes as a `data:` address."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "webp", quality=40 if lossless else 86, lossless=lossless)
    return "data:image/webp;base64," + base64.b64encode(buffer.getvalue()).decode()


def rendered(figure: Figure) -> str:
    figure.set_dpi(min(200, 1900 / figure.get_figwidth(), 16000 / figure.get_figheight()))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return data_address(np.asarray(canvas.buffer_rgba())[..., :3])


def key_to(notes: list[str]) -> Html:
    """The words behind a figure's `style.footnotes`, for which the browser has fonts."""
    words = " · ".join(f"[{k}] {shortened(each, 200)}" for k, each in enumerate(notes, 1))
    return tag("p", words, class_="note") if notes else Html()


def picture(draw: Callable[[], Figure | None], description: str) -> Html:
    """A figure that shrinks while it is legible, and then has its panels stacked."""
    with style.footnotes() as notes:
        wide = draw()
        with layout.stacked():
            narrow = draw()
    assert wide is not None and narrow is not None
    room = wide.get_figwidth() * _LEAST
    source = tag(
        "source",
        media=f"(max-width:{min(room + _MARGINS, _WIDEST):.0f}px)",
        srcset=rendered(narrow),
        width=round(narrow.get_figwidth() * _STACKED),
        height=round(narrow.get_figheight() * _STACKED),
    )
    width, height = (round(side * _FULL) for side in wide.get_size_inches())
    image = tag("img", src=rendered(wide), alt=description, width=width, height=height)
    return Html(tag("picture", source, image) + key_to(notes))


def document(title: str, parts: Iterable[Html]) -> str:
    """The whole page. Its policy lets the browser run our one script and fetch nothing."""
    css, script = (
        resources.files(__package__).joinpath(name).read_text("utf-8")
        for name in ("page.css", "player.js")
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = (
        "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'; base-uri 'none'; form-action 'none'"
    )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{shortened(title, 80)} · mfot report"),
        tag("style", Html(css)),
    )
    main = tag("main", tag("h1", "Mean field optimal transport report"), *parts)
    body = tag("body", main, tag("script", Html(script)))
    return "<!doctype html>\n" + tag("html", head, body, lang="en") + "\n"
