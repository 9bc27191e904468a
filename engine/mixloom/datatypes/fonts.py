"""Installed fonts for letters that a figure's own font lacks, as in Chinese or Korean."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_PLAIN_WORDS = ("sans", "gothic", "hei", "regular")  # in a file's name: it suits a plot


def with_fallback_fonts(drawing: Any) -> None:
    """Give each text of a matplotlib figure or axes the further fonts that its letters need."""
    from matplotlib import font_manager  # slow to import
    from matplotlib.text import Text

    for text in drawing.findobj(Text):
        if (letters := text.get_text()).isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        missing = (each for each in letters if each > "~" and not own.get_char_index(ord(each)))
        found = filter(None, map(_font_with, missing))
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *found])))


_used: list[Any] = []


@cache
def _font_with(letter: str) -> str | None:
    from matplotlib import font_manager

    for font in _used:
        if font.get_char_index(ord(letter)):
            return str(font.family_name)
    for path in _installed():
        with suppress(OSError, RuntimeError):  # a font that cannot be read
            if (font := font_manager.get_font(path)).get_char_index(ord(letter)):
                font_manager.fontManager.addfont(path)  # its list may be older than the font
                _used.append(font)
                return str(font.family_name)
    return None


@cache
def _installed() -> list[str]:
    from matplotlib import font_manager

    def rank(path: str) -> tuple[int, str]:
        return -sum(word in Path(path).name.lower() for word in _PLAIN_WORDS), path

    return sorted(font_manager.findSystemFonts(), key=rank)
