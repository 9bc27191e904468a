"""A law at a glance, for notebooks and reports: a sketch and a few numbers."""

import html
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from mixloom.datatypes.digits import MOST_DIGITS, column_text, digits_for, with_short_numbers
from mixloom.datatypes.table import Table
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.errors import holding_warnings, ignoring_warnings
from mixloom.numerics.arrays import Array

_STEPS = 60  # of the sketch
_STEP_WIDTH = 4  # in pixels
_HEIGHT = 56  # in pixels
_LONGEST_TEXT = 90  # characters
_MOST_ROWS = 12  # of a table that a notebook shows with its law


class Portrait(NamedTuple):
    text: str
    """The law as a user would write it, if that is short enough to read."""
    numbers: str
    sketch: str
    """SVG, with none of a user's text in it."""
    warnings: list[str]


def portrait(law: WholeLaw) -> Portrait:
    with holding_warnings() as caught, ignoring_warnings():
        numbers, interval, ends = _numbers(law)
        sketch = _sketch(law, interval, ends) if ends and np.isfinite(interval).all() else ""
    # A law that is narrow for its place needs as many digits as the ends of its range have.
    digits = max([MOST_DIGITS, *(len(Decimal(end).as_tuple().digits) for end in ends if sketch)])
    text = with_short_numbers(repr(law), digits)
    is_readable = "<" not in text and len(text) <= _LONGEST_TEXT
    return Portrait(text if is_readable else "", numbers, sketch, caught[:1])


def headline(law: WholeLaw) -> str:
    """The numbers of a portrait alone."""
    with holding_warnings() as caught, ignoring_warnings():
        numbers, _, _ = _numbers(law)
        return f"{numbers} (short of its tolerance)" if caught else numbers


def _numbers(law: WholeLaw) -> tuple[str, Array, list[str]]:
    """A line of text; and the ends of the central range in it, as numbers and as text."""
    if brief := getattr(law, "_brief", ""):  # where quantiles would be slow, and say little
        return brief, np.empty(0), []
    if law.dim > 1:
        medians = np.array([law.marginal(k).median() for k in range(law.dim)])  # type: ignore[attr-defined]
        return f"{law.dim} dimensions, medians {', '.join(column_text(medians))}", np.empty(0), []
    levels = law.ppf([0.5, 0.025, 0.975])
    digits = digits_for(getattr(getattr(law, "guarantee", None), "bound", 0.0))
    median, *ends = column_text(levels, digits, levels[2:] - levels[1:2])
    # Not "95% interval", which would be taken for the uncertainty of the median.
    spread = f"95% of its values between\u00a0{ends[0]}\u00a0and\u00a0{ends[1]}"
    return f"median {median}, {spread}", levels[1:], ends


def as_html(law: WholeLaw) -> str:
    text, numbers, sketch, messages = portrait(law)
    lines = [
        text and f"<code>{html.escape(text)}</code>",
        sketch,
        numbers,
        *map(html.escape, messages),
    ]
    below = ""
    # A fit would have warned if its guarantee were poor, and shows its estimates itself.
    if "estimates" not in law.shown_fields:
        if guarantee := getattr(law, "guarantee", None):
            lines.append(html.escape(guarantee.in_words()))
        table = getattr(law, "table", None) if "table" in law.shown_fields else None
        if isinstance(table, Table) and len(table["weight"]) <= _MOST_ROWS:
            below = table._repr_html_()
    return f"<div>{'<br>'.join(filter(None, lines))}{below}</div>"


def _sketch(law: WholeLaw, interval: Array, labels: list[str]) -> str:
    """A histogram in SVG, from differences of the cdf, which suits densities and atoms alike."""
    margin = np.ptp(interval) / 4 or abs(interval[0]) or 1.0
    edges = np.linspace(interval[0] - margin, interval[1] + margin, _STEPS + 1)
    if not law.has_density and np.ptp(edges) > _STEPS and not (interval % 1).any():
        # Each step must hold equally many integers.
        step = np.ceil(np.ptp(edges) / _STEPS)
        edges = np.floor(edges[0]) - 0.5 + step * np.arange(_STEPS + 1)
    heights = np.diff(law.cdf(edges))
    heights = np.nan_to_num(_HEIGHT * (1 - 0.96 * heights / heights.max()), nan=_HEIGHT)
    if law.has_atoms:
        path = "".join(f"V{y:.1f}h{_STEP_WIDTH}" for y in heights)
    else:
        path = "".join(f"L{(k + 0.5) * _STEP_WIDTH:g} {y:.1f}" for k, y in enumerate(heights))
    width = _STEPS * _STEP_WIDTH
    ticks = "".join(
        f'<path d="M{x:.1f} {_HEIGHT}v4" stroke="#777"/><text x="{x:.1f}" y="{_HEIGHT + 15}" '
        f'font-size="11" text-anchor="middle" fill="#777">{label}</text>'
        for x, label in zip(width * (interval - edges[0]) / np.ptp(edges), labels, strict=True)
    )
    return (
        f'<svg width="{width}" height="{_HEIGHT + 18}" role="img" aria-label="The law\'s shape">'
        f'<path d="M0 {_HEIGHT}{path}L{width} {_HEIGHT}z" fill="#5a9fd2"/>'
        f'<path d="M0 {_HEIGHT}H{width}" stroke="#777"/>{ticks}</svg>'
    )
