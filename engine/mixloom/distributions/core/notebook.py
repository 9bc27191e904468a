"""A law as a notebook shows it: a sketch and a few numbers, with no plotting library."""

import html
import warnings
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution


def as_html(law: "Distribution") -> str:
    lines = [f"<code>{html.escape(repr(law))}</code>"]
    if law.dim == 1:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            lower, median, upper = law.ppf([0.025, 0.5, 0.975])
            numbers = f"mean {law.mean():.4g}, sd {law.std():.4g}, median {median:.4g}"
            lines += [
                _sketch(law, lower, upper),
                f"{numbers}, 95% between {lower:.4g} and {upper:.4g}",
            ]
        lines += [html.escape(str(each.message)) for each in caught[:1]]
    if guarantee := getattr(law, "guarantee", None):
        lines.append(html.escape(guarantee.in_words()))
    return f"<div>{'<br>'.join(lines)}</div>"


def _sketch(law: "Distribution", lower: float, upper: float) -> str:
    """The probability in each of 120 equal steps, which suits densities and atoms alike."""
    margin = (upper - lower) / 5 or 1.0
    heights = np.diff(law.cdf(np.linspace(lower - margin, upper + margin, 121)))
    steps = "".join(f"V{60 - 58 * each:.1f}h2" for each in heights / heights.max())
    return (
        f'<svg width="240" height="60" role="img"><path d="M0 60{steps}V60z" fill="#0072B2"/></svg>'
    )
