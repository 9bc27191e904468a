"""How far apart two laws on the line are.

A divergence without a formula is one integral of a term that is never negative, such as
p log(p/q) - p + q for Kullback and Leibler's. So nothing cancels, and even a tiny divergence has
the quadrature's relative accuracy.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from mixloom.datatypes.storage import storable
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences.gaps import Gaps, common_atoms, trimmed
from mixloom.distributions.generic.lattices import core_atoms, lattice_sum
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.routes.answers import Kind
from mixloom.distributions.routes.supervision import BUDGET
from mixloom.errors import holding_warnings, warn_accuracy
from mixloom.numerics.arrays import CACHE_BLOCK, Array, RowFunction, blocks, log_complement, log_sum
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.quadrature import integrate
from mixloom.numerics.work import within

_BUDGET = 6 * BUDGET  # that of a query for each measure
_TOLERANCE = 1e-7  # looser than a query's, since close densities cancel
_LOG_FLOOR = np.log(1e-14)  # rounding in the densities hides the digits of anything smaller
_SMALL_GAP = 1e-3  # below this, the term's series is exact and its formula cancels
_LARGE_GAP = 30  # beyond this, p is lost in q's rounding
_BULK_REACH = 10  # in spreads; the sum then checks that it has all the mass
_WIDEST_BULK = 1e5  # in atoms: a wider law is summed on its own
_NEGLIGIBLE_RIM = 1e-20  # of a term at either end of those
_LOG_MAY_UNDERFLOW = -300  # a formula with no logarithms may give 0 for a density this small
_TAILS: tuple[Kind, ...] = "cdf", "sf"


@storable("divergence")
@dataclass(frozen=True)
class Divergence:
    kl: float
    """KL(p || q)."""
    reverse_kl: float
    symmetric_kl: float
    total_variation: float
    kolmogorov: float
    """The largest gap between the two cdfs."""
    sup_density: float
    """The largest gap between the two densities, or between the two masses at a point."""


def measure(p: Distribution, q: Distribution) -> Divergence:
    """All six measures. One that the budget of work does not reach is NaN, with a warning."""
    measures: list[float] = []

    def compute() -> None:
        measures.extend(_directed(first, second) for first, second in ((p, q), (q, p)))
        measures.append(sum(measures))
        gaps = Gaps(p, q)
        for distance in (gaps.total_variation, gaps.kolmogorov, gaps.sup_density):
            measures.append(distance())

    with np.errstate(all="ignore"), holding_warnings() as held:
        _, ran_out = within(_BUDGET, compute)
    if ran_out:
        warn_accuracy(
            f"The divergence of {p.short_text()} from {q.short_text()} used up its budget of work, "
            "so some measures are missing or rough. Try `compress` on the slower law."
        )
    elif held:
        warn_accuracy(held[0])
    missing = [np.nan] * (len(fields(Divergence)) - len(measures))
    return Divergence(*measures, *missing)


MEASURES: dict[str, Callable[[Distribution, Distribution], float]] = {
    "kl": lambda p, q: _directed(p, q),
    "reverse_kl": lambda p, q: _directed(q, p),
    "symmetric_kl": lambda p, q: float(kl(_single(p), _single(q), symmetric=True)[0]),
    "squared_hellinger": lambda p, q: float(squared_hellinger(_single(p), _single(q))[0]),
    "total_variation": lambda p, q: Gaps(p, q).total_variation(),
    "kolmogorov": lambda p, q: Gaps(p, q).kolmogorov(),
    "sup_density": lambda p, q: Gaps(p, q).sup_density(),
}
"""Each on its own, which is quicker than all six."""


def _directed(p: Distribution, q: Distribution) -> float:
    return float(kl(_single(p), _single(q))[0])


def _single(law: Distribution) -> Components:
    return law.batch if isinstance(law, Member) else Stack([law])


def kl(p: Components, q: Components, *, symmetric: bool = False) -> Array:
    """KL from each law to its partner, by formula where there is one; NaN if either is invalid."""
    result = np.array(p.closed_form_kl(q) + (q.closed_form_kl(p) if symmetric else 0.0))
    valid = p.valid() & q.valid()
    result[~valid] = np.nan
    if (rows := np.flatnonzero(np.isnan(result) & valid)).size:
        result[rows] = _numerical_kl(p.take(rows), q.take(rows), symmetric)
    return result


def squared_hellinger(p: Components, q: Components) -> Array:
    """Half the integral of (sqrt(p) - sqrt(q))**2, which is finite whatever the supports."""

    def log_term(log_p: Array, log_q: Array) -> Array:
        root_gap = log_complement(-np.abs(log_p - log_q) / 2)
        return np.asarray(np.maximum(log_p, log_q) + 2 * root_gap - np.log(2))

    result, rows = np.full(len(p), np.nan), np.flatnonzero(p.valid() & q.valid())
    if rows.size:
        result[rows[_are_apart(p.take(rows), q.take(rows))]] = 1.0
    if (rows := rows[np.isnan(result[rows])]).size:
        result[rows] = _total(p.take(rows), q.take(rows), log_term)
    return result


def _are_apart(p: Components, q: Components) -> Array:
    """Whether each pair of laws surely has no overlap worth integrating.

    By Cauchy and Schwarz, two laws overlap by at most the roots of their tails past any cut.
    """
    if not (isinstance(p, Batch) and isinstance(q, Batch)):  # their tails would be slow
        return np.zeros(len(p), bool)
    first, second = p.outlines(), q.outlines()
    share = first.spread / (first.spread + second.spread)
    cut = (first.centre + share * (second.centre - first.centre))[:, None]
    p_below, p_above, q_below, q_above = (
        np.sqrt(laws.answer(kind, cut, log=False).value[:, 0]) for laws in (p, q) for kind in _TAILS
    )
    return np.asarray(np.minimum(p_above + q_below, p_below + q_above) < _TOLERANCE / 100)


def _numerical_kl(p: Components, q: Components, symmetric: bool) -> Array:
    """KL by integration. It is infinite where p's range is not within q's."""
    first, second = p.outlines(), q.outlines()
    escapes = (first.lower < second.lower) | (first.upper > second.upper)
    if symmetric:
        escapes |= (first.lower != second.lower) | (first.upper != second.upper)
    result, rows = np.full(len(p), np.inf), np.flatnonzero(~escapes)
    if rows.size:
        result[rows] = _total(
            p.take(rows), q.take(rows), partial(_log_kl_term, symmetric=symmetric)
        )
    return result


def _total(p: Components, q: Components, log_term: RowFunction) -> Array:
    """The integral of exp(log_term(log p, log q)) over the densities, plus its sum on the atoms."""
    result = np.zeros(len(p))
    if p.has_density or q.has_density:
        first, second = p.outlines(), q.outlines()

        def log_f(rows: Array, x: Array) -> Estimate:
            (log_p, p_error), (log_q, q_error) = (
                laws.take(rows).answer("pdf", x).estimate() for laws in (p, q)
            )
            # A density that misses its tolerance counts by its share, which far out is none.
            errors = np.fmin(p_error * (p_error > p.rtol) + q_error * (q_error > q.rtol), 1.0)
            return Estimate(np.where(log_p == log_q, -np.inf, log_term(log_p, log_q)), errors)

        points = np.column_stack(
            [x for law in (first, second) for x in (law.lower, law.upper, law.centre, law.kinks)]
        )
        marks = np.union1d(p.marks(), q.marks())
        if isinstance(p, Stack) or isinstance(q, Stack):
            points = trimmed(
                lambda rows, x: log_f(rows, x).log_value,
                points,
                np.maximum(first.spread, second.spread),
                marks,
            )
        spread = np.minimum(first.spread, second.spread)
        integral = integrate(
            log_f, points, spread, marks=marks, rtol=_TOLERANCE / 100, log_floor=_LOG_FLOOR
        )
        result += np.exp(integral.checked("A divergence", max(_TOLERANCE, p.rtol, q.rtol)))
    if p.has_atoms or q.has_atoms:
        on_atoms = _across_the_bulk(p, q, log_term)
        for row in np.flatnonzero(np.isnan(on_atoms)).tolist():
            on_atoms[row] = _over_atoms(p.member(row), q.member(row), log_term)
        result += on_atoms
    return result


def _across_the_bulk(p: Components, q: Components, log_term: RowFunction) -> Array:
    """For discrete families, many sums at once. NaN where the bulk does not hold all the mass."""
    result = np.full(len(p), np.nan)
    if not (isinstance(p, Batch) and isinstance(q, Batch)) or p.has_density or q.has_density:
        return result
    first, second = p.outlines(), q.outlines()
    reach = np.ceil(_BULK_REACH * np.maximum(first.spread, second.spread)) + _BULK_REACH
    q_is_lower_by = np.maximum(np.ceil(first.centre - second.centre), 0)
    start = np.maximum(first.centre - reach, first.lower) - q_is_lower_by
    widths = 2 * reach + np.abs(first.centre - second.centre)
    rows = np.flatnonzero(widths < _WIDEST_BULK)
    for block in blocks(rows.size, int(CACHE_BLOCK / widths[rows].max(initial=1))):
        pairs = rows[block]
        atoms = start[pairs, None] + np.arange(widths[pairs].max())
        log_p, log_q = (laws.take(pairs).answer("pmf", atoms).value for laws in (p, q))
        terms = np.exp(np.fmax(log_term(log_p, log_q), -np.inf))
        is_whole = (np.abs([log_sum(log_p), log_sum(log_q)]) < _TOLERANCE / 100).all(axis=0)
        is_cut_below = start[pairs] > np.minimum(first.lower, second.lower)[pairs]
        rims = terms[:, -1] + terms[:, 0] * is_cut_below
        result[pairs] = np.where(is_whole & (rims < _NEGLIGIBLE_RIM), terms.sum(axis=1), np.nan)
    return result


def _over_atoms(p: Distribution, q: Distribution, log_term: RowFunction) -> float:
    """The sum of the term over the atoms of one pair, whose long tails need not be listed."""
    if (central := core_atoms([p, q])) is None:
        _, log_p, log_q = common_atoms(p, q)
        return float(np.exp(log_sum(np.fmax(log_term(log_p, log_q), -np.inf))))

    def at(x: Array) -> Array:
        return np.asarray(
            np.fmax(log_term(p.answer("pmf", x).value, q.answer("pmf", x).value), -np.inf)
        )

    ends = min(p.outline.lower, q.outline.lower), max(p.outline.upper, q.outline.upper)
    return float(np.exp(lattice_sum(at, central, ends).checked("A divergence", _TOLERANCE)[0]))


def _log_kl_term(log_p: Array, log_q: Array, symmetric: bool) -> Array:
    """The log of p log(p/q) - p + q, or of (p - q) log(p/q). Neither is ever negative."""
    gap = log_p - log_q
    if symmetric:
        term = np.maximum(log_p, log_q) + log_complement(-np.abs(gap)) + np.log(np.abs(gap))
    else:
        series = gap**2 * (1 / 2 - gap * (1 / 6 - gap * (1 / 24 - gap / 120)))
        term = log_p + np.log(np.where(np.abs(gap) < _SMALL_GAP, series, gap + np.expm1(-gap)))
        term = np.where(gap < -_LARGE_GAP, log_q + np.log1p(np.exp(gap) * (gap - 1)), term)
        term = np.where(log_p == -np.inf, log_q, term)
    # Where both are this small, a density of zero is underflow and not a gap in the support.
    return np.where(np.isinf(gap) & (np.maximum(log_p, log_q) < _LOG_MAY_UNDERFLOW), -np.inf, term)
