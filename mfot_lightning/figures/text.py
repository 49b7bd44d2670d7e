"""Users' words in a figure, drawn as written."""

from functools import lru_cache

from matplotlib import font_manager
from matplotlib.text import Text

_FAMILY, _LONGEST = "DejaVu Sans", 36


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


def write(text: Text, words: str) -> None:
    """Set a text with no markup. A long one loses its middle; a missing glyph shows its code."""
    if len(words) > _LONGEST:
        words = f"{words[: _LONGEST // 3]}…{words[-_LONGEST * 2 // 3 + 1 :]}"
    words = "".join(c if c.isprintable() else " " for c in words)
    families = {c: _FAMILY if c.isascii() else _family_with(c) for c in words}
    text.set_text("".join(c if families[c] else ascii(c)[1:-1] for c in words))
    text.set_fontfamily(list(dict.fromkeys([_FAMILY, *filter(None, families.values())])))
    text.set_parse_math(False)
    text.set_usetex(False)
