"""Probabilities of intervals, from a law's tails or else by integrating its density.

A tail that leads away from the centre is an integral of a positive function, so it keeps its
relative accuracy however small it is. The other tail is its complement. A difference of two tails
loses the digits that they share, and its error grows by the same factor.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.distributions.routes.router import Route
from mixloom.distributions.tables.table import FLOORS, is_nested
from mixloom.numerics.arrays import EPS, LOG_HALF, Array, log_complement, log_sum
from mixloom.numerics.estimates import EXACT, Estimate, Integrand, as_estimate
from mixloom.numerics.integrals.cumulative import Cumulative
from mixloom.numerics.integrals.quadrature import USUAL_RTOL, between, integrate

_TAILS: tuple[Kind, Kind] = "cdf", "sf"
_LEAST_SHARE = 1e-4  # a difference that keeps less of its terms has lost four digits
_LOG_NEARLY_ALL = LOG_HALF / 10  # above 93%, a tail's complement has lost a digit
_ANCHOR_STEPS = np.sinh(np.linspace(-3, 3, 25))  # out to ten spreads from the centre
_ANCHOR_MARGIN = 1e-6  # in spreads: keeps the anchors off a pole at an end
_MOST_KINKS = 4  # with more, the cells between the anchors are not smooth
_FURTHEST_CENTRE = 1e3  # in spreads from 0: further out, floats are too coarse for short steps
_ANCHOR_AGREEMENT = 1e-11  # the accuracy of the integral that the cells are checked against
_COARSEST_RTOL = 1e-6  # however coarse the floats are, six digits are asked for
_SHORT_NODES = np.array([0, 0.5 - np.sqrt(0.15), 0.5, 0.5 + np.sqrt(0.15), 1])
"""Those of two rules on [0, 1]."""
_SHORT_RULES = np.array([[0, 5, 8, 5, 0], [3, 0, 12, 0, 3]]) / 18
"""The weights of Gauss's rule, and of Simpson's."""
_SHORT_AGREEMENT = 1e-11  # a hundredth of a query's tolerance


def density_mass(law: WholeLaw, lower: Array | float, upper: Array | float) -> Estimate:
    """The integral of the density between the limits."""
    outline = law.outline
    points = between(lower, upper, outline.points)
    # Far from 0, rounding in x roughens the density, and no refinement helps.
    rtol = np.clip(outline.grain, USUAL_RTOL, _COARSEST_RTOL)
    return integrate(
        lambda _, x: law.answer("pdf", x).estimate(),
        points,
        outline.spread,
        marks=outline.marks,
        rtol=rtol,
    )


def integrated_tail(law: WholeLaw, kind: Kind, x: Array) -> Estimate:
    """The cdf or sf of the continuous part."""
    if kind == "cdf":
        return density_mass(law, law.outline.lower, x)
    return density_mass(law, x, law.outline.upper)


def complement(tail: Estimate) -> Estimate:
    """1 less the tail. It has no value where the tail is above 1 by more than its error."""
    logs = log_complement(tail.log_value)
    impossible = tail.log_value > np.clip(tail.error, _ANCHOR_AGREEMENT, 1)
    error = np.where(tail.error > 0, tail.error * np.exp(tail.log_value - logs), 0.0)
    # An unknown error stays unknown, even for a tail that came out as 0.
    error = np.where(np.isnan(error), np.inf, error)
    return Estimate(np.where(impossible, np.nan, logs), error)


def mass_between(law: WholeLaw, lower: Array, upper: Array) -> Estimate:
    """P(lower < X <= upper), from whichever tail cancels less."""
    lower, upper = np.broadcast_arrays(lower, upper)
    up_to, beyond = law.answer("cdf", upper).estimate(), law.answer("sf", lower).estimate()
    # Only the smaller of those is used, less what it has outside the interval.
    by_cdf = up_to.log_value <= beyond.log_value
    unwanted = Estimate(np.empty(lower.shape), np.empty(lower.shape))
    below = tail_beside(law, "cdf", lower[by_cdf], up_to.log_value[by_cdf])
    above = tail_beside(law, "sf", upper[~by_cdf], beyond.log_value[~by_cdf])
    unwanted.log_value[by_cdf], unwanted.error[by_cdf] = below
    unwanted.log_value[~by_cdf], unwanted.error[~by_cdf] = above
    (logs, error), cancelled = mass_between_tails(
        [unwanted, up_to], [beyond, unwanted], upper > lower, law.rtol
    )
    if cancelled.any() and not law.has_atoms:
        left, right = lower[cancelled], upper[cancelled]
        logs[cancelled], error[cancelled] = narrow_mass(
            lambda _, x: law.answer("pdf", x).estimate(),
            left,
            right,
            lambda rows: density_mass(law, left[rows], right[rows]),
            law.outline.kinks,
        )
    return Estimate(logs, error if error.any() else EXACT)


def tail_beside(law: WholeLaw, kind: Kind, x: Array, others: Array) -> Estimate:
    """The cdf or sf at x, where it matters only beside probabilities with the logarithms `others`.

    If it is far smaller than those, a very slow law's shallowest table is good enough for it.
    """
    table = law.density_table(FLOORS[0]) if x.size and is_nested(law) else None
    if table is not None and others.min() > table.floor - np.log(law.rtol / 100):
        logs, errors = table.above_floor(kind, x)
        if (logs < others + np.log(law.rtol / 100)).all():
            return Estimate(logs, np.minimum(errors + table.neglected(kind, x, logs), 1.0))
    return law.answer(kind, x).estimate()


def mass_by_subtraction(law: WholeLaw, lower: Array, upper: Array) -> Estimate:
    """`mass_between` for too few floats to integrate over. The error counts what cancels."""
    below, above = ([law.answer(kind, x).estimate() for x in (lower, upper)] for kind in _TAILS)
    mass, _ = mass_between_tails(below, above, upper > lower, law.rtol)
    rounding = np.minimum(below[0].log_value, above[1].log_value) + np.log(EPS)
    logs = np.maximum(mass.log_value, rounding)
    return Estimate(logs, mass.error + np.nan_to_num(np.exp(rounding - logs)))


def narrow_mass(
    log_f: Integrand,
    lower: Array,
    upper: Array,
    adaptive: Callable[[Array], Estimate],
    kinks: Array,
) -> Estimate:
    """The integral of a density over intervals so narrow that their two tails cancel.

    A short rule mostly does: Simpson's and Gauss's must agree. Otherwise, or across one of the
    `kinks`, where the density is not smooth, the rows go to `adaptive`.
    """
    width = (upper - lower)[:, None]
    logs, errors = as_estimate(log_f(np.arange(lower.size), lower[:, None] + width * _SHORT_NODES))
    gauss, simpson = (log_sum(logs + np.log(weights * width)) for weights in _SHORT_RULES)
    error = np.abs(gauss - simpson) + np.broadcast_to(errors, logs.shape).max(axis=1)
    across = ((kinks > lower[:, None]) & (kinks < upper[:, None])).any(axis=1)
    if (rows := np.flatnonzero(across | ~(np.abs(gauss - simpson) < _SHORT_AGREEMENT))).size:
        gauss[rows], error[rows] = adaptive(rows)
    return Estimate(gauss, error)


def mass_between_tails(
    below: Sequence[Estimate],
    above: Sequence[Estimate],
    has_width: Array,
    rtol: float,
) -> tuple[Estimate, Array]:
    """The mass of intervals from the tails at their ends; and where too many digits cancelled.

    `below` is the cdf at the lower and at the upper ends, and `above` the sf. The mass is a `whole`
    tail less the `rest` of it that lies outside the interval.
    """
    (below_lower, below_upper), (above_lower, above_upper) = below, above
    by_cdf = below_upper.log_value <= above_lower.log_value
    whole = np.where(by_cdf, below_upper.log_value, above_lower.log_value)
    whole_error = np.where(by_cdf, below_upper.error, above_lower.error)
    rest = np.where(by_cdf, below_lower.log_value, above_upper.log_value)
    rest_error = np.where(by_cdf, below_lower.error, above_upper.error)
    share = log_complement(rest - whole)
    empty = ~has_width | (whole == -np.inf)
    absolute = whole_error + rest_error * np.exp(rest - whole)
    # Across a gap between atoms the two tails are the same number, and their errors cancel too.
    error = np.where(empty | (share == -np.inf) | (absolute == 0), 0.0, absolute * np.exp(-share))
    cancelled = share < np.log(_LEAST_SHARE * np.maximum(-whole, 1))
    cancelled &= rest > -np.inf
    cancelled |= (error > rtol / 4) & (whole_error <= rtol)
    return Estimate(np.where(empty, -np.inf, whole + share), error), cancelled & ~empty


def log_mass(law: WholeLaw, lower: Array, upper: Array) -> Array:
    """log P(lower < X <= upper), with a warning if it is not accurate."""
    return mass_between(law, lower, upper).checked("A probability", law.rtol)


class DensityTails:
    """The routes to the cdf and sf of a continuous law that has only a density."""

    def __init__(self, law: WholeLaw) -> None:
        self._law = law

    def routes(self, kind: Kind) -> Iterator[Route]:
        if self._cumulative is not None:
            yield Route("quadrature", partial(self._cumulative, above=kind == "sf"))
        yield Route("quadrature", partial(self._integrated, kind))

    @cached_property
    def _cumulative(self) -> Cumulative | None:
        """Running integrals across the bulk, which is asked about many times. None if unsound."""
        law, outline = self._law, self._law.outline
        far_out = abs(outline.centre) > _FURTHEST_CENTRE * outline.spread
        if far_out or outline.kinks.size > _MOST_KINKS:
            return None
        anchors = np.union1d(outline.centre + outline.spread * _ANCHOR_STEPS, outline.kinks)
        margin = _ANCHOR_MARGIN * outline.spread
        anchors = np.unique(np.clip(anchors, outline.lower + margin, outline.upper - margin))
        outside = density_mass(
            law, np.array([outline.lower, anchors[-1]]), np.array([anchors[0], outline.upper])
        )
        table = Cumulative(lambda x: law.answer("pdf", x).estimate(), anchors, outside)
        # The cells are cut more coarsely than the normalising integral, which is a check on them.
        return table if abs(table.log_total) < _ANCHOR_AGREEMENT else None

    def _integrated(self, kind: Kind, x: Array) -> Estimate:
        """Integrate the tail that leads away from the centre; the other is its complement."""
        is_integrated = (x > self._law.outline.centre) == (kind == "sf")
        logs, errors = np.empty(x.size), np.empty(x.size)
        opposite = integrated_tail(self._law, other_tail(kind), x[~is_integrated])
        logs[~is_integrated], errors[~is_integrated] = complement(opposite)
        is_integrated[~is_integrated] = opposite.log_value > _LOG_NEARLY_ALL
        logs[is_integrated], errors[is_integrated] = integrated_tail(
            self._law, kind, x[is_integrated]
        )
        return Estimate(logs, errors)
