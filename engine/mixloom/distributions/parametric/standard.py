"""A family in its standard form: its formulas where they answer, and numerics where they don't."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind
from mixloom.distributions.generic import fallbacks, quantiles
from mixloom.distributions.parametric.family import Family
from mixloom.errors import warn_accuracy
from mixloom.numerics.arrays import LOG_HALF, Array, RowFunction, has_nan, log_complement
from mixloom.numerics.laguerre import steep_tail
from mixloom.numerics.quadrature import between, integrate
from mixloom.numerics.series import sum_outwards

if TYPE_CHECKING:
    from mixloom.distributions.parametric.batch import Batch


_QUARTILES = np.array([[0.25], [0.5], [0.75]])


def evaluate(family: Family, kind: Kind, z: Array, theta: Sequence[Array], log: bool) -> Array:
    """The pdf, pmf, cdf or sf of member i at the points z[i]."""
    columns = [value[:, None] for value in theta]
    if kind in ("cdf", "sf"):
        return _tail(family, kind, np.floor(z) if family.discrete else z, columns, log)
    lower, upper = family.support(*columns)
    formula, zero = getattr(family, "log" * log + kind), -np.inf if log else 0.0
    if kind == "pdf" and _is_whole_line(lower, upper):
        density = np.asarray(formula(z, *columns))
    else:
        allowed = np.clip(np.round(z) if family.discrete else z, lower, upper)
        density = np.where(allowed == z, formula(allowed, *columns), zero)
    # Far out, a formula can meet inf - inf.
    return np.where(np.isnan(density), zero, density) if has_nan(density) else density


def _tail(family: Family, kind: Kind, z: Array, columns: list[Array], log: bool) -> Array:
    lower, upper = family.support(*columns)
    formula = getattr(family, "log" * log + kind)
    if _is_whole_line(lower, upper):
        result = formula(z, *columns)
    else:
        zero, one = (-np.inf, 0.0) if log else (0.0, 1.0)
        first, last = (zero, one) if kind == "cdf" else (one, zero)
        before = z < lower if family.discrete else z <= lower
        result = formula(np.clip(z, lower, upper), *columns)
        result = np.where(z >= upper, last, np.where(before, first, result))
    shape = np.broadcast(z, *columns).shape
    result = np.broadcast_to(result, shape)
    if has_nan(result):
        missing, result = np.isnan(result), result.copy()
        z, *theta = (np.broadcast_to(each, shape)[missing] for each in (z, *columns))
        logs = _log_tail(family, kind, z, theta, -np.inf if log else -900.0)
        result[missing] = logs if log else np.exp(logs)
    return result


def _is_whole_line(lower: Any, upper: Any) -> bool:
    if isinstance(lower, float) and isinstance(upper, float):
        return lower == -np.inf and upper == np.inf
    return bool(np.all(lower == -np.inf) and np.all(upper == np.inf))


def _log_tail(family: Family, kind: Kind, z: Array, theta: Sequence[Array], floor: float) -> Array:
    """Sum or integrate the tail that leads away from the centre, and take the other from it.

    Far out, where the log density has sunk below `floor`, the tail counts as zero.
    """
    _warn_unless_normalised(family, theta)
    centre, spread = (np.broadcast_to(each, z.shape) for each in bulk(family, theta))
    lower, upper = (np.broadcast_to(end, z.shape) for end in family.support(*theta))
    above = z >= centre

    def log_f(chosen: Array) -> RowFunction:
        own: Kind = "pmf" if family.discrete else "pdf"
        return lambda rows, x: evaluate(family, own, x, [v[chosen[rows]] for v in theta], True)

    def outer_tail(rows: Array) -> Array:
        if family.discrete:
            room = np.where(above, upper - z, z - lower + 1)[rows]
            found = sum_outwards(log_f(rows), (z + above)[rows], 2.0 * above[rows] - 1, room)
        else:
            inner = np.stack(np.broadcast_arrays(centre, *family.kinks(*theta)), axis=1)[rows]
            points = between(
                np.where(above, z, lower)[rows], np.where(above, upper, z)[rows], inner
            )
            found = integrate(log_f(rows), points, spread[rows])
        return found.checked(f"A tail of {family.name}")

    every = np.arange(z.size)
    height = log_f(every)(every, z[:, None])[:, 0]
    far = np.abs(z - centre) > 20 * spread  # nearer, a vanishing density may be a gap
    logs = np.where(np.isinf(z) | far & (height <= floor - np.log1p(np.abs(z))), -np.inf, np.nan)
    if not family.discrete:
        ends = np.where(above, upper, lower)
        rows = np.flatnonzero(np.isnan(logs) & (far | np.isfinite(ends)) & (np.abs(height) > 30))
        pivots = np.where(np.isinf(ends), centre, ends)[rows]
        logs[rows] = steep_tail(log_f(rows), z[rows], pivots, np.isinf(ends[rows]))
    if (rows := np.flatnonzero(np.isnan(logs) & ~np.isnan(z))).size:
        logs[rows] = outer_tail(rows)
    # A poor centre can leave nearly all the mass in the 'tail'.
    if (rows := np.flatnonzero((logs > LOG_HALF / 100) & (above != (kind == "sf")))).size:
        above[rows] = ~above[rows]
        logs[rows] = outer_tail(rows)
    return np.where(above == (kind == "sf"), logs, log_complement(logs))


def _warn_unless_normalised(family: Family, theta: Sequence[Array]) -> None:
    """Numerics take a bare density's mass to be 1, so test that on one member."""
    if type(family).cdf is Family.cdf and not family.discrete:
        law = _member(family, *(float(value.flat[0]) for value in theta))
        if not abs((mass := _mass(law)) - 1) < 1e-6:
            warn_accuracy(
                f"The density of {law!r} integrates to {mass:.6g}, not 1. "
                "Check its formula and its `support`."
            )


@lru_cache(maxsize=256)
def _mass(law: Distribution) -> float:
    outline = law.outline
    found = integrate(
        lambda _, x: law._at("pdf", x), outline.points[None], outline.spread, rtol=1e-8
    )
    return float(np.exp(found.log_value[0]))


def bulk(family: Family, theta: Sequence[Array]) -> tuple[Array, Array]:
    """A rough centre and spread: from the quartiles, or else the moments, or else the support."""
    first, centre, third = (family.ppf(p, *theta) for p in _QUARTILES)
    spread = np.asarray(third - first)
    if not (spread.min(initial=1) > 0 and spread.max(initial=1) < np.inf):
        mean, variance = family.mean_and_variance(*theta) or (np.nan, np.nan)
        lower, upper = family.support(*theta)
        width = np.minimum(upper - lower, 2.0) / 2
        centre = _first_finite(centre, mean, np.clip(0.0, lower + width, upper - width))
        spread = _first_finite(
            *(np.where(s > 0, s, np.nan) for s in (spread, variance**0.5)), width
        )
    if family.discrete:
        return np.round(centre), np.maximum(spread, 1.0)
    return np.asarray(centre), np.asarray(spread)


def _first_finite(*choices: Any) -> Array:
    choices = np.broadcast_arrays(*choices)
    return np.select([np.isfinite(choice) for choice in choices], choices, np.nan)


def quantile(batch: "Batch", p: Array, from_above: bool) -> Array:
    family = batch.family
    guess = (family.isf if from_above else family.ppf)(p, *batch.theta)
    lower, upper = family.support(*batch.theta)[:: -1 if from_above else 1]
    z = np.where(p == 0, lower, np.where(p == 1, upper, guess))
    z = np.array(np.broadcast_to(z, np.broadcast_shapes(p.shape, (len(batch),))))
    p = np.broadcast_to(p, z.shape)
    inside = (p > 0) & (p < 1)
    z[~(inside | (p == 0) | (p == 1))] = np.nan
    doubtful = inside & ~_round_trips(family, batch.theta, z, p, from_above)
    for law, rows in distinct_members(batch, np.flatnonzero(doubtful)):
        z[rows] = quantiles.solve(law, p[rows], from_above)
    return z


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
        back = evaluate(family, kind, z[side, None], chosen, False)[:, 0]
        good[side] = np.abs(back / tail[side] - 1) < 1e-14 * (10 - np.log(tail[side]))
    return good


def distinct_members(batch: "Batch", rows: Array) -> Iterator[tuple[Distribution, Array]]:
    """The standard members among `rows`, each with the rows that share its shapes."""
    if not rows.size:
        return
    if all(value.size == 1 for value in batch.theta):
        yield _member(batch.family, *(value.item() for value in batch.theta)), rows
        return
    table = np.stack(np.broadcast_arrays(*batch.theta), axis=1)[rows]
    distinct, back, counts = np.unique(table, axis=0, return_inverse=True, return_counts=True)
    groups = np.split(rows[np.argsort(back.ravel(), kind="stable")], np.cumsum(counts)[:-1])
    for shapes, group in zip(distinct.tolist(), groups, strict=True):
        yield _member(batch.family, *shapes), group


@lru_cache(maxsize=256)
def _member(family: Family, *shapes: float) -> Distribution:
    """Cached, so that what numerics have learnt about a member serves its next query."""
    member: Distribution = family(*shapes)
    return member


def mean_and_variance(batch: "Batch") -> tuple[Array, Array]:
    if (known := batch.family.mean_and_variance(*batch.theta)) is not None:
        return np.asarray(known[0], float), np.asarray(known[1], float)
    mean = central_moment(batch, 1, np.zeros(1))
    return mean, central_moment(batch, 2, mean)


def central_moment(batch: "Batch", order: int, mean: Array) -> Array:
    result = np.full(len(batch), np.nan)
    mean = np.nan_to_num(np.broadcast_to(mean, result.shape), posinf=0.0, neginf=0.0)
    for law, rows in distinct_members(batch, np.flatnonzero(batch.valid())):
        _warn_unless_normalised(batch.family, batch.take(rows[:1]).theta)
        result[rows] = fallbacks.moment(law, order, mean[rows[0]])
    return result
