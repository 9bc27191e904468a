"""A polynomial across each point where a formula is 0/0 or inf - inf, and yet is smooth.

`(exp(x) - 1)/x` is lost in rounding near 0, where it seems to turn and leap at random. A bridge is
fitted further out on both sides. It is used only if it agrees with the formula all the way in, as
closely as the formula's own rounding lets one tell. A pole gets one only for its smooth factor.

A *gap* is a point that may need a bridge: a zero of one of the formula's divisors.
"""

import numpy as np
from numpy.polynomial import polynomial

from mixloom.distributions.graphs import graph
from mixloom.distributions.graphs.graph import Input, Node
from mixloom.distributions.propagation.turns import changes, with_turns
from mixloom.numerics.arrays import Array
from mixloom.numerics.simple_fractions import ROUNDING, tidied

_DEGREE = 10  # of a bridge
_HALF_WIDTHS = 2.0 ** np.arange(24, -12, -1)  # in spreads; the widest that fits has the least noise
# In half widths. Fitting any further out would magnify the noise more than tenfold.
_FITTED = np.outer([-1, 1], np.linspace(0.25, 1, 16)).ravel()
_CHECKED = np.outer([-1, 1], 2.0 ** -np.arange(0, 50, 0.5))  # on either side, down to a few floats
_SOUND = 1e-11  # the most noise in what is fitted, as a share of its size
_AGREEMENT = 1e-13  # relative, on top of the formula's rounding
_NOISE_GAIN = 30  # from the values to the lowest coefficients
_CLEAR = 1e-9  # a value with less noise, as a share of it, is right to the tolerance
_BLURRED = 1e-4  # and one with more is being lost
_SETTLED = 0.01  # a value that changes by less than this share between those has a limit
_HIGHEST_POLE = 4  # its order
_MOST_BRIDGES = 8  # for one divisor, nearest the law's centre


def bridged(formula: Node, variable: Input, probes: Array) -> Node | None:
    """Each bridge replaces the smallest part that is smooth there. `probes` cover the law.

    None if such a point is left without one, as at a corner.
    """
    new: dict[Node, Node] = {}
    gaps: dict[Node, set[float]] = {}
    for node in formula.walk():
        parts = [new[part] for part in node.parts]
        new[node] = node if parts == list(node.parts) else graph.rebuilt(node, parts)
        gaps[node] = set().union(*(gaps[part] for part in node.parts))
        for exponent, part in graph.factors_of(node):
            if exponent < 0:
                gaps[node].update(_zeros(new[part], variable, probes).tolist())
        for gap in sorted(gaps[node]) if node.inputs[variable] > 1 else ():
            mended = _across(gap, new[node], variable, probes)
            if mended is None and node is formula:
                mended = _across_a_pole(gap, new[node], variable, probes)
            if mended is not None:
                new[node] = mended
                gaps[node].remove(gap)
    lower, upper = variable.law.support()
    left = (gap for gap in gaps[formula] if lower < gap < upper)
    return None if any(_is_lost(gap, new[formula], variable) for gap in left) else new[formula]


def _is_lost(gap: float, formula: Node, variable: Input) -> bool:
    """Whether it settles towards a limit, unlike at a pole, and then drowns in its rounding."""
    spread = variable.law.outline.spread
    for y, noise in zip(*_with_noise(formula, variable, gap + spread * _CHECKED), strict=True):
        size = np.fmax(np.abs(y), abs(y[0]))
        clear, blurred = (np.argmax(~(noise < share * size)) - 1 for share in (_CLEAR, _BLURRED))
        if 0 <= clear < blurred and abs(y[blurred] - y[clear]) < _SETTLED * size[clear]:
            return True
    return False


def _zeros(divisor: Node, variable: Input, probes: Array) -> Array:
    """The points at which the divisor is 0 to within its rounding, the most central first."""
    outline = variable.law.outline
    found = with_turns(graph.multiplied([(-1, divisor)]), variable, probes, {})
    turns = np.empty(0) if found is None else found[0][changes(found[1])]
    x = np.append(turns, [outline.lower, outline.upper])
    x = np.unique(tidied(x[np.isfinite(x)], outline.spread))
    value, noise = _with_noise(divisor, variable, x)
    x = x[np.abs(value) <= noise]
    return np.asarray(x[np.argsort(np.abs(x - outline.centre))[:_MOST_BRIDGES]])


def _with_noise(node: Node, variable: Input, x: Array) -> tuple[Array, Array]:
    values = graph.values_of(node, {variable: x})
    return values[node], graph.rounding_of(node, values)


def _across(gap: float, node: Node, variable: Input, probes: Array) -> Node | None:
    """The node with the widest bridge over the gap that passes the checks; None if none does."""
    widths = 2.0 ** np.round(np.log2(variable.law.outline.spread)) * _HALF_WIDTHS
    values, noises = _with_noise(node, variable, gap + np.outer(widths, _FITTED))
    for width, y, noise in zip(widths.tolist(), values, noises.max(axis=1), strict=True):
        if not noise < _SOUND * np.abs(y).max() < np.inf:
            continue
        series = _fitted(y, _NOISE_GAIN * noise)
        if np.abs(polynomial.polyval(_FITTED, series) - y).max() > noise:
            continue
        x = np.append(gap + width * _CHECKED, probes[np.abs(probes - gap) < width])
        direct, doubt = _with_noise(node, variable, x)
        bridge = polynomial.polyval((x - gap) / width, series)
        if not (np.abs(bridge - direct) > doubt + _AGREEMENT * np.abs(bridge)).any():
            return _spliced(node, variable, gap, width, series)
    return None


def _across_a_pole(gap: float, node: Node, variable: Input, probes: Array) -> Node | None:
    """(1 - cos(x))/x**3 drowns in rounding near its pole. Times a power of x, it is smooth."""
    y, noise = _with_noise(node, variable, gap + variable.law.outline.spread * _CHECKED)
    if (noise < _BLURRED * np.fmax(np.abs(y), np.abs(y[:, :1]))).all():
        return None
    distance = graph.summed([(1.0, variable)], -gap)
    for order in range(1, _HIGHEST_POLE + 1):
        regular = graph.multiplied([(1, node), (order, distance)])
        if (mended := _across(gap, regular, variable, probes)) is not None:
            return graph.multiplied([(1, mended), (-order, distance)])
    return None


def _fitted(y: Array, slack: float) -> Array:
    """Lowest coefficients that are 0 or simple but for noise are made so, for the sake of tails."""
    series = polynomial.polyfit(_FITTED, y, _DEGREE)
    level = float(tidied(series[:1], slack / ROUNDING)[0])
    for lowest in range(1, _DEGREE):
        series = polynomial.polyfit(_FITTED, y - level, np.arange(lowest, _DEGREE + 1))
        if abs(series[lowest]) > slack:
            break
    return np.append(level, series[1:])


def _spliced(node: Node, variable: Input, gap: float, width: float, series: Array) -> Node:
    """Where one side applies, the other is held still, so that it can neither turn nor overflow."""
    place = graph.summed([(1 / width, variable)], -gap / width)
    is_near = graph.made("positive", [graph.summed([(-1, graph.made("abs", [place]))], 1)])
    near = graph.made("where", [is_near, place, graph.constant(1.0)])
    far = graph.made("where", [is_near, graph.constant(gap + width), variable])
    powers = [(own, graph.multiplied([(k, near)])) for k, own in enumerate(series.tolist()) if k]
    bridge = graph.summed(powers, float(series[0]))
    return graph.made("where", [is_near, bridge, graph.substituted(node, {variable: far})])
