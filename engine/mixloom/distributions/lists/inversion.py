"""Quantiles of all the rows of a list at once.

Each is bracketed by steps outwards from its law's peak, found as a root of the smaller tail, and
then checked: it may belong on an atom, or at the left end of a gap.
"""

from collections.abc import Callable

import numpy as np

from mixloom.distributions.generic.lattices import FUZZ
from mixloom.distributions.lists.bulk.base import Bulk, Need
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import EPS, HUGE, Array
from mixloom.numerics.estimates import TOLERANCE
from mixloom.numerics.roots import first_crossing

_NEED = Need(TOLERANCE / 10, insists=False)  # a root that is in doubt goes to its single law
_REACHES = (1.0, 4.0, 30.0, 1e3, 1e8, 1e30, HUGE)  # in widths from the peak, until a root is passed
_CLEAR = 1e-6  # in widths: this far below a quantile, its tail must be clearly on the other side
_CLEARLY_LESS = TOLERANCE / 1e3  # by this much, in its logarithm


def quantiles(laws: Bulk, p: Array, from_above: bool) -> Array:
    """Each law's at its own p, as a root of its smaller tail. NaN where there is any doubt."""
    x, is_inside = np.full(p.size, np.nan), (p > 0) & (p < 1)
    is_upper = (p < 0.5) if from_above else (p > 0.5)
    sides: tuple[tuple[Kind, Array], ...] = ("cdf", ~is_upper), ("sf", is_upper)
    for kind, side in sides:
        if (rows := np.flatnonzero(side & is_inside)).size:
            x[rows] = _roots(laws.take(rows), kind, p[rows])
    return x


def _roots(laws: Bulk, kind: Kind, p: Array) -> Array:
    sign, tail, every = 1 if kind == "cdf" else -1, np.minimum(p, 1 - p), np.arange(p.size)
    # Rounding in p or in a tail must not carry a quantile past an atom.
    slack = np.minimum(FUZZ * (p / tail - np.log(tail)), 0.25) * laws.has_atoms
    targets = sign * np.log(tail) - slack

    def excess(rows: Array, x: Array) -> Array:
        """It rises with x, and passes 0 at the quantile."""
        logs = laws.take(rows).estimate(kind, x[:, None], _NEED).log_value[:, 0]
        return np.asarray(sign * logs - targets[rows])

    layout = laws.layout.take(every)
    width = np.nanmax(layout.widths, axis=1)
    ends, values = _brackets(excess, layout.peaks[:, 0], width)
    rounding = 0.0 if laws.has_atoms else 8 * EPS * np.maximum(np.abs(targets), 1)
    x = first_crossing(excess, *ends, values=(values[0], values[1]), ftol=rounding)
    is_on_an_atom = np.zeros(p.size, bool)
    if laws.has_atoms:
        atoms = laws.nearest_atom(x[:, None])[:, 0]
        is_near = (atoms >= x - _CLEAR * width) & (atoms <= x + 64 * FUZZ * (np.abs(x) + width))
        is_on_an_atom = is_near & (excess(every, atoms) >= 0)
        x = np.where(is_on_an_atom, atoms, x)
    at_root = laws.estimate(kind, x[:, None], _NEED)
    is_sound = at_root.shortfall()[:, 0] <= TOLERANCE
    is_sound &= is_on_an_atom | (np.abs(sign * at_root.log_value[:, 0] - targets) <= TOLERANCE)
    # Otherwise it may lie in a gap, and belongs at the left end of that.
    below = x - _CLEAR * np.where(is_on_an_atom, width, np.minimum(width, np.abs(x)))
    return np.where(is_sound & (excess(every, below) < -_CLEARLY_LESS), x, np.nan)


def _brackets(
    excess: Callable[[Array, Array], Array], peak: Array, width: Array
) -> tuple[Array, Array]:
    """A row of points below the roots and a row above them; and the excess at those."""
    ends, values = np.empty((2, 2, peak.size))
    for side, way in enumerate((-1, 1)):
        rows = np.arange(peak.size)
        for reach in _REACHES:
            ends[side, rows] = (peak + way * reach * width)[rows].clip(-HUGE, HUGE)
            values[side, rows] = excess(rows, ends[side, rows])
            if not (rows := rows[(values[side, rows] >= 0) != side]).size:
                break
    return ends, values
