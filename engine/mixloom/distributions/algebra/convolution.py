"""Where the series cannot reach its tolerance: one part of the sum, averaged over the other.

That is on a kink, in a deep valley, and far out in a heavy tail. The integrand is positive, so
nothing cancels; but each part must be tabulated, so it suits sums of few terms only.
"""

from collections.abc import Callable

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind
from mixloom.distributions.core.tabulated import TABLE_FLOOR, fast_version
from mixloom.distributions.generic.expectation import expect, expect_over_atoms
from mixloom.distributions.generic.quantiles import snap
from mixloom.numerics.arrays import Array, log_sum
from mixloom.numerics.quadrature import Integral, integrate


def convolve(first: Distribution, second: Distribution, kind: Kind, x: Array) -> Integral:
    if second.has_atoms and not first.has_atoms:
        first, second = second, first
    # A sum over atoms asks for few values, which are cheaper to compute than to tabulate.
    outer, inner = (fast_version(law) if first.has_density else law for law in (first, second))

    def average(method: Callable[..., Integral], over: Distribution, of: Distribution) -> Integral:
        points = of.outline.points
        breaks = x[:, None] - points[np.isfinite(points)]
        return method(
            over, lambda rows, u: of._at(kind, _minus(of, x[rows, None], u)), x.size, breaks
        )

    if not first.has_atoms:
        parts = _in_both_variables(outer, inner, kind, x)
    else:
        parts = [average(expect_over_atoms if kind == "pmf" else expect, outer, inner)]
    if kind == "pdf" and second.has_atoms:
        parts.append(average(expect_over_atoms, inner, outer))
    logs = np.array([part.log_value for part in parts])
    total = log_sum(logs, axis=0)
    error = np.nansum(np.exp(logs - total) * [part.error for part in parts], axis=0)
    if outer is not first or inner is not second:
        error = np.where((total < TABLE_FLOOR + 100) & (total > -np.inf), np.inf, error + 3e-12)
    return Integral(total, error)


def _in_both_variables(
    first: Distribution, second: Distribution, kind: Kind, x: Array
) -> list[Integral]:
    """The integral of f(u) g(v) along u + v = x: in u near f's break points, and in v near g's.

    Floats then resolve each pole and each peak, wherever x puts it.
    """
    own = [
        np.concatenate([law.outline.points, law.outline.marks, [-np.inf, np.inf]])
        for law in (first, second)
    ]
    own = [np.unique(points) for points in own]
    firsts, seconds = (np.tile(points, (x.size, 1)) for points in own)
    u, v = np.hstack([firsts, x[:, None] - seconds]), np.hstack([x[:, None] - firsts, seconds])
    vanishes = (u < first.outline.lower) | (u > first.outline.upper)
    vanishes |= (v < second.outline.lower) & (kind != "sf")
    vanishes |= (v > second.outline.upper) & (kind != "cdf")
    order = np.lexsort((-v, np.where(vanishes, np.nan, u)), axis=1)
    u, v = (np.take_along_axis(np.where(vanishes, np.nan, each), order, axis=1) for each in (u, v))
    is_first = order < own[0].size

    def in_u(rows: Array, u: Array) -> Array:
        return np.asarray(first._at("pdf", u) + second._at(kind, x[rows, None] - u))

    def in_v(rows: Array, v: Array) -> Array:
        return np.asarray(first._at("pdf", x[rows, None] - v) + second._at(kind, v))

    return [
        integrate(in_u, u, first.outline.spread, only_near=is_first),
        integrate(in_v, v[:, ::-1], second.outline.spread, only_near=~is_first[:, ::-1]),
    ]


def _minus(law: Distribution, x: Array, u: Array) -> Array:
    """x - u, moved onto any atom of the law that it misses by rounding."""
    if not law.has_atoms:
        return np.asarray(x - u)
    return snap(law, (x - u).ravel(), (np.abs(x) + np.abs(u)).ravel()).reshape(u.shape)
