"""Users' words in a figure, drawn as written."""

import textwrap
from functools import lru_cache

from matplotlib import font_manager
from matplotlib.text import Text

_FAMILY = "DejaVu Sans"
#: The most letters in a line and lines in a text, and the letters that fit an inch at 10 points.
LONGEST, _LINES, _PER_INCH = 36, 3, 12


@lru_cache(maxsize=1024)
def _family_with(character: str) -> str | None:
    """An installed font that can draw the character, with matplotlib's own first."""
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last Resort")
    ]
    for font in sorted(fonts, key=lambda font: (font.name != _FAMILY, font.name)):
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # the font was removed after matplotlib listed it
            continue
    return None


def write(text: Text, words: str, inches: float | None = None) -> None:
    """Set a text with no markup, in one line or in a few that are so many inches long.

    A long one loses its middle, and a missing glyph shows its code.
    """
    width = LONGEST if inches is None else max(int(inches * _PER_INCH), 12)
    most = width if inches is None else min(_LINES * width * 5 // 6, 2 * LONGEST)
    if len(words) > most:
        words = f"{words[: most // 3]}…{words[-most * 2 // 3 + 1 :]}"
    words = "".join(c if c.isprintable() else " " for c in words)
    words = textwrap.fill(words, width)
    families = {c: _FAMILY if c.isascii() else _family_with(c) for c in words}
    text.set_text("".join(c if families[c] else ascii(c)[1:-1] for c in words))
    text.set_fontfamily(list(dict.fromkeys([_FAMILY, *filter(None, families.values())])))
    text.set_parse_math(False)
    text.set_usetex(False)
