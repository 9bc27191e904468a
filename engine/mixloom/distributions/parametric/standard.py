"""A family in its standard form: its formulas where they answer, and numerics where they don't.

Standard means loc 0 and scale 1. `theta` holds the shapes, and `columns` the same as columns: row i
of an array of points belongs to member i. A tail without a sound formula is the sum or the integral
of the density away from the centre, and carries that method's error. A quantile's formula is
believed only if the tail gives its probability back.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic import quantiles
from mixloom.distributions.generic.densities import where_died_out
from mixloom.distributions.generic.survey import bulk_by_zooming
from mixloom.distributions.generic.tails import complement
from mixloom.distributions.parametric.family import Family
from mixloom.distributions.routes.answers import Answer, Kind, Query, other_tail
from mixloom.distributions.routes.router import by_formula
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import EPS, LOG_HALF, LOG_TINY, TINY, Array, RowFunction, has_nan
from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.laguerre import steep_tail
from mixloom.numerics.integrals.quadrature import between, integrate
from mixloom.numerics.integrals.series import sum_outwards
from mixloom.numerics.work import charge

_QUARTILES = np.array([0.25, 0.5, 0.75])
_MANY_DECADES = 1e8  # between the quartiles' distances from an end
_MAY_STRAY = 1e-12  # a probability's formula may stray outside [0, 1] by this
_LOG_PLAIN_FLOOR = -900.0  # below this log density, a tail is 0 as a plain number
_FAR = 20  # in spreads from the centre; nearer, a vanishing density may be a gap
_LOG_STEEP = 30  # a log density this large, of either sign, is changing fast
_LOG_NEARLY_ALL = LOG_HALF / 100  # above 99.3%, a tail's complement has lost two digits
_MASS_TOLERANCE = 1e-6  # catches a wrong constant, and leaves room for a hard integral
_COARSE = 1e-12  # a tail that changes by more from one float to the next
_MANY_TAILS = 16  # of one discrete law: for more, running sums are quicker
_LONGEST_RUN = 2**20  # atoms in such a sum, which then takes 8 MB
_ROUND_TRIP = 1e-14  # for each unit of the tail's logarithm, with which its rounding grows


def answer(family: Family, kind: Kind, z: Array, theta: Sequence[Array], log: bool) -> Answer:
    """The pdf, pmf, cdf or sf of member i at the points z[i]."""
    columns, query = [value[:, None] for value in theta], Query(kind, log, log)
    if query.is_tail:
        return _tail(family, query, np.floor(z) if family.discrete else z, columns)
    found = by_formula(lambda: _density_formula(family, query, z, columns), log=log)
    if has_nan(found.value):
        _settle(family, query, found, z, columns)
    return found


def _formula(family: Family, query: Query) -> Any:
    return getattr(family, f"log{query.kind}" if query.log else query.kind)


def _density_formula(family: Family, query: Query, z: Array, columns: Sequence[Array]) -> Array:
    lower, upper = family.support(*columns)
    if query.kind == "pdf" and _is_whole_line(lower, upper):
        return np.asarray(_formula(family, query)(z, *columns))
    allowed = np.clip(np.round(z) if family.discrete else z, lower, upper)
    return np.where(allowed == z, _formula(family, query)(allowed, *columns), query.zero)


def _settle(family: Family, query: Query, found: Answer, z: Array, columns: list[Array]) -> None:
    """Put 0 for each NaN that lies where the density has died out."""
    values, z, *columns = np.broadcast_arrays(found.value, z, *columns)
    found.value = np.where(np.isinf(z), query.zero, values)
    if not (missing := np.isnan(found.value)).any():
        return
    z, *theta = (each[missing] for each in (z, *columns))

    def log_f(rows: Array, x: Array) -> Array:
        points = np.round(x) if family.discrete else x
        shapes = [value[rows, None] for value in theta]
        return _density_formula(family, query._replace(log=True), points, shapes)

    bearings = np.broadcast_arrays(z, *family.support(*theta), *bulk(family, theta))
    died_out, errors = where_died_out(log_f, *bearings)
    zeros = Answer(np.full(died_out.sum(), query.zero), errors[died_out], query.log, "formula")
    found.route = "formula"
    found.patch(np.flatnonzero(missing)[died_out], zeros)


def _tail(family: Family, query: Query, z: Array, columns: list[Array]) -> Answer:
    """The cdf or sf by its formula, and by numerics wherever that gives no probability."""
    found = by_formula(lambda: _tail_formula(family, query, z, columns), log=query.log)
    values = found.value = np.broadcast_to(found.value, np.broadcast(z, *columns).shape)
    least = -np.inf if query.log else 0.0
    if values.min(initial=least) >= least and values.max(initial=least) <= query.one + _MAY_STRAY:
        return found
    missing = ~((values >= least) & (values <= query.one + _MAY_STRAY))
    z, *theta = (np.broadcast_to(each, values.shape)[missing] for each in (z, *columns))
    floor = -np.inf if query.log else _LOG_PLAIN_FLOOR
    logs, errors = _numerical_tail(family, query.kind, z, theta, floor)
    # If most of the mass lies beyond the floats, only the other tail's formula can tell.
    opposite = _tail_formula(family, Query(other_tail(query.kind), False, False), z, theta)
    errors = np.where(np.exp(logs) + opposite > 1 + _MASS_TOLERANCE, np.inf, errors)
    numerical = query.answer(Estimate(logs, errors))
    numerical.route = "sum of the masses" if family.discrete else "quadrature"
    found.value, found.route = values.copy(), "formula"
    found.patch(np.flatnonzero(missing), numerical)
    return found


def _tail_formula(family: Family, query: Query, z: Array, columns: list[Array]) -> Array:
    lower, upper = family.support(*columns)
    if _is_whole_line(lower, upper):
        return np.asarray(_formula(family, query)(z, *columns))
    first, last = (query.zero, query.one) if query.kind == "cdf" else (query.one, query.zero)
    before = z < lower if family.discrete else z <= lower
    inside = _formula(family, query)(np.clip(z, lower, upper), *columns)
    return np.where(z >= upper, last, np.where(before, first, inside))


def _is_whole_line(lower: Any, upper: Any) -> bool:
    if isinstance(lower, float) and isinstance(upper, float):
        return lower == -np.inf and upper == np.inf
    return bool(np.all(lower == -np.inf) and np.all(upper == np.inf))


def _numerical_tail(
    family: Family, kind: Kind, z: Array, theta: Sequence[Array], floor: float
) -> Estimate:
    """Sum or integrate the tail that leads away from the centre, and take the other from it.

    1. Far out, where the log density has sunk below `floor`, that tail counts as zero.
    2. Where the density falls steeply, Laguerre's rule gives it.
    3. Elsewhere it is an adaptive integral, or a series.
    4. If it holds nearly all the mass, the centre was poor, and the opposite tail is taken.
    5. Where the tail that was taken is not the one asked for, the answer is its complement.
    """
    warn_unless_normalised(family, theta)
    one_law = all(np.ptp(value) == 0 for value in theta)
    if family.discrete and one_law and z.size > _MANY_TAILS and np.ptp(z) < _LONGEST_RUN:
        return _running_tail(family, kind, z, [value[:1] for value in theta], floor)
    centre, spread = (np.broadcast_to(each, z.shape) for each in bulk(family, theta))
    lower, upper = (np.broadcast_to(end, z.shape) for end in family.support(*theta))
    density_kind = _density_kind(family)
    above = z >= centre  # whether the tail that is taken is the upper one

    def density(chosen: Array, rows: Array, x: Array) -> Estimate:
        return answer(
            family, density_kind, x, [value[chosen[rows]] for value in theta], True
        ).estimate()

    def log_f(chosen: Array) -> RowFunction:
        return lambda rows, x: density(chosen, rows, x).log_value

    def outer_tail(rows: Array) -> Estimate:
        if family.discrete:
            room = np.where(above, upper - z, z - lower + 1)[rows]
            first = (z + above)[rows]  # the cdf holds the atom z, and the sf starts past it
            return sum_outwards(log_f(rows), first, np.where(above, 1, -1)[rows], room)
        inner = np.stack(np.broadcast_arrays(centre, *family.kinks(*theta)), axis=1)[rows]
        points = between(np.where(above, z, lower)[rows], np.where(above, upper, z)[rows], inner)
        return integrate(partial(density, rows), points, spread[rows])

    every = np.arange(z.size)
    height = log_f(every)(every, z[:, None])[:, 0]
    far = np.abs(z - centre) > _FAR * spread
    vanished = np.isinf(z) | (far & (height <= floor - np.log1p(np.abs(z))))
    logs, errors = np.where(vanished, -np.inf, np.nan), np.zeros(z.size)
    if not family.discrete:
        ends = np.where(above, upper, lower)
        steep = ~vanished & (far | np.isfinite(ends)) & (np.abs(height) > _LOG_STEEP)
        steep &= np.isfinite(height)  # where it has underflowed, it may yet rise
        rows = np.flatnonzero(steep)
        pivots = np.where(np.isinf(ends), centre, ends)
        logs[rows] = steep_tail(log_f(rows), z[rows], pivots[rows], np.isinf(ends[rows]))
    if (rows := np.flatnonzero(np.isnan(logs) & ~np.isnan(z))).size:
        logs[rows], errors[rows] = outer_tail(rows)
    if (rows := np.flatnonzero((logs > _LOG_NEARLY_ALL) & (above != (kind == "sf")))).size:
        above[rows] = ~above[rows]
        logs[rows], errors[rows] = outer_tail(rows)
    rows = np.flatnonzero((above != (kind == "sf")) & ~np.isnan(z))
    logs[rows], errors[rows] = complement(Estimate(logs[rows], errors[rows]))
    return Estimate(logs, errors)


def _running_tail(
    family: Family, kind: Kind, z: Array, theta: Sequence[Array], floor: float
) -> Estimate:
    """One discrete law's tails at many points: that at the outermost, plus the masses since."""
    atoms = np.arange(z.min(), z.max() + 1)
    masses = answer(family, "pmf", atoms[None, 1:], theta, True)
    outer = _numerical_tail(family, kind, atoms[:1] if kind == "cdf" else atoms[-1:], theta, floor)
    inwards = slice(None, None, 1 if kind == "cdf" else -1)
    running = np.logaddexp.accumulate(np.append(outer.log_value, masses.value[0, inwards]))
    logs = running[inwards][(z - atoms[0]).astype(int)]
    share = np.where(logs > -np.inf, np.exp(outer.log_value - logs), 1.0)
    rounding = EPS * np.sqrt(atoms.size) * (1 + np.abs(logs.clip(LOG_TINY)))
    return Estimate(logs, outer.error * share + rounding)


def _density_kind(family: Family) -> Kind:
    return "pmf" if family.discrete else "pdf"


def warn_unless_normalised(family: Family, theta: Sequence[Array]) -> None:
    """Numerics take a bare density's mass to be 1, so test that on one member."""
    if not (family.defines("cdf") or family.discrete):
        law = _member(family, *(float(value.flat[0]) for value in theta))
        if not abs((mass := _mass(law)) - 1) < _MASS_TOLERANCE:
            warn_accuracy(
                f"The density of {law!r} integrates to {mass:.6g}, not 1. "
                "Check its formula and its `support`."
            )


@lru_cache(maxsize=256)
def _mass(law: Distribution) -> float:
    found = integrate(
        lambda _, x: law.answer("pdf", x).value,
        law.outline.points[None],
        law.outline.spread,
        rtol=_MASS_TOLERANCE / 100,
    )
    return float(np.exp(found.log_value[0]))


def bulk(family: Family, theta: Sequence[Array]) -> tuple[Array, Array]:
    """A rough centre and spread: from the quartiles, or else the moments, or else by a search."""
    if all(value.size == 1 or (value.size and np.ptp(value) == 0) for value in theta):
        return _bulk_of_one(family, *(float(value.flat[0]) for value in theta))
    # Rows that differ only in their location or scale often come in runs.
    is_new = np.append(True, np.any([x[1:] != x[:-1] for x in theta if x.size > 1], axis=0))
    if not is_new[1:].size or is_new.mean() > 0.5:
        return _bulk(family, theta)
    by_run = _bulk(family, [x[is_new] if x.size > 1 else x for x in theta])
    centre, spread = (np.broadcast_to(x, is_new.sum())[is_new.cumsum() - 1] for x in by_run)
    return centre, spread


@lru_cache(maxsize=4096)
def _bulk_of_one(family: Family, *shapes: float) -> tuple[Array, Array]:
    return _bulk(family, [np.array([shape]) for shape in shapes])


def _bulk(family: Family, theta: Sequence[Array]) -> tuple[Array, Array]:
    if (known := family.bulk(*theta)) is not None:
        centre, spread = known
    else:
        centre, spread = _from_quartiles(family, theta)
        if not (family.defines("ppf") or family.defines("mean_and_variance")):
            centre, spread = _by_search(family, theta, centre, spread)
    if family.discrete:
        return np.round(centre), np.maximum(spread, 1.0)
    return np.asarray(centre), np.asarray(spread)


def _from_quartiles(family: Family, theta: Sequence[Array]) -> tuple[Array, Array]:
    """The median and the interquartile range; failing those the moments, or a unit stretch."""
    size = next((shape.size for shape in theta if shape.size != 1), 1)
    flat = (np.tile(shape, 3) if shape.size != 1 else shape for shape in theta)
    quartiles = family.ppf(_QUARTILES.repeat(size), *flat)
    first, centre, third = np.broadcast_to(quartiles, 3 * size).reshape(3, size)
    lower, upper = family.support(*theta)
    spread = np.asarray(third - first)
    # With its mass piled at an end, or spread over many decades, a law's quartiles say nothing.
    vague = third - lower > _MANY_DECADES * (first - lower)
    vague = vague | (upper - first > _MANY_DECADES * (upper - third))
    if (usable := (spread > 0) & (spread < np.inf) & np.logical_not(vague)).all():
        return centre, spread
    mean, variance = family.mean_and_variance(*theta) or (np.nan, np.nan)
    width = np.minimum(upper - lower, 2.0) / 2
    middle = np.clip(0.0, lower + width, upper - width)
    is_on_an_end = (spread == 0) & ((centre == lower) | (centre == upper))
    vague = vague | (spread == np.inf) | is_on_an_end
    centre = np.where(vague, middle, _first_finite(centre, mean, middle))
    deviation = np.where(variance > 0, np.sqrt(variance), np.nan)
    return centre, np.where(usable, spread, np.where(vague, width, _first_finite(deviation, width)))


def _by_search(
    family: Family, theta: Sequence[Array], centre: Array, spread: Array
) -> tuple[Array, Array]:
    """The guessed centre and spread, replaced where a search of the density shows them far off."""
    *columns, guess = (x[:, None] for x in np.broadcast_arrays(*theta, np.atleast_1d(centre)))
    query = Query(_density_kind(family), log=True, past_underflow=True)

    def log_f(z: Array) -> Array:
        charge(family.call_cost + family.cost * z.size)
        points = np.round(z) if family.discrete else z
        return np.fmax(_density_formula(family, query, points, columns), -np.inf)

    ends = (np.broadcast_to(end, guess.shape) for end in family.support(*columns))
    median, width = bulk_by_zooming(log_f, guess, *ends)
    is_missed = np.abs(median - centre) > 2 * spread
    is_missed |= np.abs(np.log(width / spread)) > np.log(_FAR)
    is_missed &= np.isfinite(median + width) & (width > 0)
    return np.where(is_missed, median, centre), np.where(is_missed, width, spread)


def _first_finite(*choices: Any) -> Array:
    choices = np.broadcast_arrays(*choices)
    return np.select([np.isfinite(choice) for choice in choices], choices, np.nan)


def quantile(family: Family, theta: Sequence[Array], p: Array, from_above: bool) -> Array:
    """Member i's quantile at p[i]."""
    guess = (family.isf if from_above else family.ppf)(p, *theta)
    lower, upper = family.support(*theta)
    at_zero, at_one = (upper, lower) if from_above else (lower, upper)
    z = np.where(p == 0, at_zero, np.where(p == 1, at_one, guess))
    inside = (p > 0) & (p < 1)
    z[~(inside | (p == 0) | (p == 1))] = np.nan
    doubtful = inside & ~_round_trips(family, theta, z, p, from_above)
    for law, rows in distinct_members(family, theta, np.flatnonzero(doubtful)):
        z[rows] = quantiles.solve(law, p[rows], from_above)
    return np.asarray(z)


def _round_trips(
    family: Family, theta: Sequence[Array], z: Array, p: Array, from_above: bool
) -> Array:
    """Whether each quantile gives back its probability. Inverse formulas often fail far out."""
    good = np.isfinite(z)
    if not family.check_quantiles:
        return good
    upper = (p < 0.5) if from_above else (p > 0.5)
    tail = np.minimum(p, 1 - p)
    kinds: tuple[Kind, Kind] = ("cdf", "sf")
    for kind, side in zip(kinds, (good & ~upper, good & upper), strict=True):
        chosen = [np.broadcast_to(value, z.shape)[side] for value in theta]
        back = answer(family, kind, z[side, None], chosen, False).value[:, 0]
        close = np.abs(back / tail[side] - 1) < _ROUND_TRIP * (10 - np.log(tail[side]))
        if not (family.discrete or close.all()):  # where floats are coarse, none may come closer
            close |= _neighbours_straddle(family, chosen, kind, z[side, None], tail[side])
        good[side] = close
    return good


def _neighbours_straddle(
    family: Family, theta: Sequence[Array], kind: Kind, z: Array, tail: Array
) -> Array:
    """Whether the tail jumps across its target between the floats on either side of z."""
    beside = np.nextafter(z, [-np.inf, np.inf]) + np.where(np.abs(z) < TINY, [-TINY, TINY], 0.0)
    least, most = np.sort(answer(family, kind, beside, theta, False).value, axis=1).T
    return np.asarray((least <= tail) & (tail <= most) & (most - least > _COARSE * tail))


def distinct_members(
    family: Family, theta: Sequence[Array], rows: Array
) -> Iterator[tuple[Distribution, Array]]:
    """The standard members among `rows`, each with the rows that share its shapes."""
    if not rows.size:
        return
    if all(value.size == 1 for value in theta):
        yield _member(family, *(value.item() for value in theta)), rows
        return
    table = np.stack(np.broadcast_arrays(*theta), axis=1)[rows]
    distinct, back, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(rows[np.argsort(back.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    for shapes, group in zip(distinct.tolist(), groups, strict=True):
        yield _member(family, *shapes), group


@lru_cache(maxsize=256)
def _member(family: Family, *shapes: float) -> Distribution:
    """Cached, so that what numerics have learnt about a member serves its next query."""
    member: Distribution = family(*shapes)
    return member
