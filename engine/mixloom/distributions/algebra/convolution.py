"""The law of a sum of two laws, as one of them averaged over the other.

The integrand is positive, so nothing cancels: this holds on a kink, in a deep valley and far out in
a heavy tail. Slow laws are tabulated first. The error is the quadrature's, plus the two laws' own.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from mixloom.distributions.basic.tabulated import fast_version
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.ends import limit_of_density
from mixloom.distributions.generic.expectation import expect, expect_over_atoms, weighted
from mixloom.distributions.generic.lattices import snap
from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.tables.table import TABLE_FLOOR
from mixloom.numerics.arrays import Array
from mixloom.numerics.estimates import Estimate, total
from mixloom.numerics.integrals.quadrature import integrate

_LOG_SOUND = TABLE_FLOOR + 100  # below this, what the tables have dropped may matter


def convolve(first: Distribution, second: Distribution, kind: Kind, x: Array) -> Estimate:
    """The pdf, pmf, cdf or sf of the sum."""
    if second.has_atoms and not first.has_atoms:
        first, second = second, first
    # A sum over atoms asks for few values, which are cheaper to compute than to tabulate.
    outer, inner = (fast_version(law) if first.has_density else law for law in (first, second))

    def average(method: Callable[..., Estimate], over: Distribution, of: Distribution) -> Estimate:
        def log_f(rows: Array, u: Array) -> Estimate:
            return of.answer(kind, _minus(of, x[rows, None], u)).estimate()

        points = of.outline.points
        return method(over, log_f, x.size, x[:, None] - points[np.isfinite(points)])

    if not first.has_atoms:
        parts = [_of_densities(outer, inner, kind, x)]
    else:
        parts = [average(expect_over_atoms if kind == "pmf" else expect, outer, inner)]
    if kind == "pdf" and second.has_atoms:
        parts.append(average(expect_over_atoms, inner, outer))
    logs, error = total(parts)
    if outer is not first or inner is not second:
        error = np.where((logs < _LOG_SOUND) & (logs > -np.inf), np.inf, error)
    return Estimate(logs, error)


def _of_densities(first: Distribution, second: Distribution, kind: Kind, x: Array) -> Estimate:
    def product(u: Array, v: Array) -> Estimate:
        return weighted(first.answer("pdf", u).estimate(), second.answer(kind, v).estimate())

    own, other = first.outline, second.outline
    along = partial(
        along_the_line,
        product,
        u_points=np.append(own.points, own.marks),
        v_points=np.unique(np.append(other.points, other.marks)),
        spreads=(own.spread, other.spread),
        u_range=(own.lower, own.upper),
        v_range=(
            -np.inf if kind == "sf" else other.lower,
            np.inf if kind == "cdf" else other.upper,
        ),
    )
    found = along(x)
    # Where one law's pole meets the other's end, rounding can put a whole stretch on the pole.
    for row in np.flatnonzero(found.log_value == np.inf):
        limit = limit_of_density(along, max(own.spread, other.spread), x[row])
        if np.isfinite(limit[0]):
            found.log_value[row], found.error[row] = limit
    return found


def along_the_line(
    product: Callable[[Array, Array], Estimate],
    x: Array,
    u_points: Array,
    v_points: Array,
    spreads: tuple[Array | float, Array | float],
    u_range: Sequence[float],
    v_range: Sequence[float] = (-np.inf, np.inf),
) -> Estimate:
    """The integral of product(u, v) along u + v = x: in u near its break points, and in v near its.

    Floats then resolve each pole and each peak, wherever x puts it. `v_points` may have a row for
    each x. The product vanishes outside the two ranges.
    """
    # 1. Each break point of either variable is a point of the line, with both its coordinates.
    infinite = np.tile([-np.inf, np.inf], (x.size, 1))
    firsts = np.hstack([np.tile(np.unique(u_points), (x.size, 1)), infinite])
    seconds = np.hstack([np.broadcast_to(v_points, (x.size, v_points.shape[-1])), infinite])
    u, v = np.hstack([firsts, x[:, None] - seconds]), np.hstack([x[:, None] - firsts, seconds])
    # 2. They are put in order of u. Those where the integrand vanishes go last, and there repeat
    #    the last of the others, so that every row keeps its length.
    vanishes = (u < u_range[0]) | (u > u_range[1]) | (v < v_range[0]) | (v > v_range[1])
    order = np.lexsort((-v, u, vanishes), axis=1)
    last = np.maximum((~vanishes).sum(axis=1, keepdims=True) - 1, 0)
    order = np.take_along_axis(order, np.minimum(np.arange(order.shape[1]), last), axis=1)
    u, v = (np.take_along_axis(each, order, axis=1) for each in (u, v))
    # 3. Each variable's integral takes the stretches that are nearest to its own points.
    is_first = order < firsts.shape[1]
    in_u = integrate(
        lambda rows, u: product(u, x[rows, None] - u), u, spreads[0], only_near=is_first
    )
    in_v = integrate(
        lambda rows, v: product(x[rows, None] - v, v),
        v[:, ::-1],
        spreads[1],
        only_near=~is_first[:, ::-1],
    )
    return total([in_u, in_v])


def _minus(law: Distribution, x: Array, u: Array) -> Array:
    """x - u, moved onto any atom of the law that it misses by rounding."""
    if not law.has_atoms:
        return np.asarray(x - u)
    return snap(law, (x - u).ravel(), (np.abs(x) + np.abs(u)).ravel()).reshape(u.shape)
