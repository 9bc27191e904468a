"""Text in a plot. That of data is always plain; an author's may hold mathematics."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from mixloom.datatypes.fonts import DOLLAR, has_math, with_fallback_fonts
from mixloom.errors import ModelError, shorten

_LONGEST_WITH_MATH = 500  # letters. It cannot be cut short as plain text is, and is slow to read
_WORD = re.compile(r"(?:\\\$|\$(?:\\\$|[^$])*\$|[^ ])+")  # a formula is part of one word
_reads_math = ContextVar("reads_math", default=False)


@contextmanager
def reading_math(wanted: bool) -> Iterator[None]:
    token = _reads_math.set(wanted)
    try:
        yield
    finally:
        _reads_math.reset(token)


def literal(text: object, width: int = 40) -> str:
    """A user's text, kept from being read as mathematics or as a label to leave out."""
    return _as_shown(shorten(str(text), width)).replace("$", r"\$")


def label(text: str, argument: str, width: int = 40) -> str:
    """What the author gave as that argument. If the plot has `math`, `$...$` is mathematics."""
    if not _reads_math.get():
        return literal(text, width)
    text = re.sub(r"\\([lg]e)(?![A-Za-z])", r"\\\1q", text)  # matplotlib lacks LaTeX's short names
    pieces = DOLLAR.split(text)
    if len(pieces) == 1:
        return literal(text.replace(r"\$", "$"), width)
    if fault := _fault_in(text, formulas=pieces[1::2]):
        raise ModelError(f"{argument}: cannot read '{shorten(_as_shown(text), 60)}': {fault}.")
    return _as_shown(text)


def _as_shown(text: str) -> str:
    return " " * text.startswith("_") + "".join(x if x.isprintable() else " " for x in text)


def _fault_in(text: str, formulas: list[str]) -> str | None:
    if not has_math(text):
        return r"a $ is not closed. Write \$ for a dollar"
    if len(text) > _LONGEST_WITH_MATH:
        return f"a label with mathematics has at most {_LONGEST_WITH_MATH} letters"
    if not all(map(str.isprintable, formulas)):
        return "a backslash was read as an escape. Use single quotes in YAML, or a raw string"
    try:
        text_width(_as_shown(text))
    except RecursionError:
        return "it is nested too deeply"
    except ValueError as error:  # its last line is "ParseException: reason  (at char 3), ..."
        last = str(error).strip().splitlines()[-1]
        reason = re.sub(r"^\w+Exception: |(, found .*)?\s+\(at char.*", "", last)
        is_obscure = "end of text" in reason or "|" in reason  # it lists the parser's own rules
        return "the mathematics is malformed" if is_obscure else shorten(reason)
    return None


def text_width(shown: str, font: Any = None, **properties: Any) -> float:
    """In points, of what `literal` or `label` gave. `font` is matplotlib's FontProperties."""
    from matplotlib.text import Text  # slow to import
    from matplotlib.textpath import text_to_path

    with_fallback_fonts(text := Text(text=shown, fontproperties=font, **properties))

    def of_line(line: str) -> float:
        line = line if (is_math := has_math(line)) else line.replace(r"\$", "$")
        measure = text_to_path.get_text_width_height_descent
        return float(measure(line, text.get_fontproperties(), is_math)[0]) if line else 0.0

    return max(map(of_line, shown.split("\n")))


def wrapped(shown: str, room: float, font: Any = None, **properties: Any) -> str:
    """In lines of at most `room` points, as far as its spaces allow."""
    if text_width(shown, font, **properties) <= room:
        return shown
    lines: list[str] = []
    for paragraph in shown.split("\n"):
        for count, word in enumerate(_WORD.findall(paragraph)):
            if count and text_width(f"{lines[-1]} {word}", font, **properties) <= room:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    return "\n".join(lines)
