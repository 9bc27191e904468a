"""The font that an author names, and others for the letters that it lacks, as in Chinese."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from mixloom.errors import ModelError, shorten, suggest

DOLLAR = re.compile(r"(?<!\\)\$")
"""One that opens or closes mathematics."""
_PLAIN_WORDS = ("sans", "gothic", "hei", "regular")  # in a file's name: it suits a plot
# These come with matplotlib, so a figure is the same on every machine.
_GENERIC = {"serif": "DejaVu Serif", "sans-serif": "DejaVu Sans", "monospace": "DejaVu Sans Mono"}
_WITH_MATH = {"DejaVu Serif": "dejavuserif", "DejaVu Sans": "dejavusans", "STIXGeneral": "stix"}


def has_math(text: str) -> bool:
    """As matplotlib decides it."""
    dollars = len(DOLLAR.findall(text))
    return dollars > 0 and dollars % 2 == 0


def font_settings(name: str) -> dict[str, Any]:
    """The settings of matplotlib for text in that font, and for mathematics to match."""
    family = _GENERIC.get(name.casefold()) or _installed_family(name)
    if family in _WITH_MATH:
        return {"font.family": [family], "mathtext.fontset": _WITH_MATH[family]}
    pattern = re.sub(r"([-\\:,])", r"\\\1", family)
    shapes = {"rm": "", "it": ":italic", "bf": ":bold", "bfit": ":italic:bold"}
    return {
        "font.family": [family, _GENERIC["sans-serif"]],  # many fonts lack even a minus sign
        "mathtext.fontset": "custom",
        "mathtext.cal": "cmsy10",
        "mathtext.fallback": "stix",
        **{f"mathtext.{name}": pattern + shape for name, shape in shapes.items()},
    }


def _installed_family(name: str) -> str:
    from matplotlib.font_manager import fontManager  # slow to import

    def families() -> dict[str, str]:
        return {font.name.casefold(): font.name for font in fontManager.ttflist}

    if name.casefold() not in families():  # its list may be older than the font
        for path in sorted(set(_installed()) - {font.fname for font in fontManager.ttflist}):
            with suppress(OSError, RuntimeError):  # a font that cannot be read
                fontManager.addfont(path)
    if name.casefold() not in (known := families()):
        hint = suggest(name, [*_GENERIC, *known.values()]) or " Try serif or sans-serif."
        raise ModelError(f"the font {shorten(name, 40)!r} is not installed.{hint}")
    return known[name.casefold()]


def with_fallback_fonts(drawing: Any) -> None:
    """Give each text of a matplotlib figure or axes the further fonts that its letters need."""
    from matplotlib import font_manager  # slow to import
    from matplotlib.text import Text

    for text in drawing.findobj(Text):
        if (letters := text.get_text()).isascii():
            continue
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        missing = (each for each in letters if each > "~" and not own.get_char_index(ord(each)))
        found, given = list(filter(None, map(_font_with, missing))), text.get_fontfamily()
        # Beside mathematics, only the first font is used.
        families = [*found, *given] if has_math(letters) else [*given, *found]
        text.set_fontfamily(list(dict.fromkeys(families)))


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
