"""A density, a tail or a quantile at an end of the support, or too close to it for floats.

A point's distance from the end may be known all the same. The function is then taken at a float
nearby, and carried on as a power of the distance. The error is the change in that power's exponent.
"""

from collections.abc import Callable

import numpy as np

from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.distributions.routes.law import Law
from mixloom.numerics.arrays import EPS, HUGE, Array, Function
from mixloom.numerics.estimates import TOLERANCE, Estimate, report
from mixloom.numerics.power_laws import NEAREST_TO_ZERO, limit_of, power_through
from mixloom.numerics.roots import first_crossing

_COARSE = 1e-5  # a distance below this share of the end has lost five digits
_NEAREST = 2.0**-44  # of the end: 256 floats away, where a distance still has two digits
_MULTIPLES = np.array([[1.0], [4.0], [16.0]])  # three distances give an exponent and its drift
_ROUNDED_POWER = 1000 * EPS  # a smaller drift, beside the logarithms, is taken for rounding
_HARMLESS = 1e-12  # a value that rounding moves by a smaller share is not lost
_STEPS_TO_A_LIMIT = 2.0**-19, 2.0**-37  # in spreads; floats resolve the second only beside 0
_SHARP_STEP = 1e-100  # the same, for a function that is exact however near to 0 it is asked
_DOUBLINGS = np.array([1.0, 2.0, 4.0, 8.0])
"""Of a step: three values give a limit, and the fourth its error."""
_LEVEL = 1e-4  # a log density that changes less, as the distance doubles, has a finite limit
_SETTLING = 1.15  # so has one whose changes shrink by this factor, as a fifth root's do

LogFunction = Callable[[Array], Estimate]


def is_beside(end: float, x: Array) -> Array:
    """Whether x is so near to the end that its distance from it has lost digits."""
    return np.asarray(np.abs(x - end) < (_COARSE * abs(end) or NEAREST_TO_ZERO))


def beside_end(log_f: LogFunction, end: float, inward: float, log_distance: Array) -> Estimate:
    """The function at a distance of exp(log_distance) from an end, on the side `inward`."""
    start = np.maximum(np.exp(log_distance), _NEAREST * abs(end) or NEAREST_TO_ZERO)
    if end:  # on a coarse grid, a law's own shift and scale round the points least
        grid = 2.0 ** np.floor(np.log2(_NEAREST * abs(end)))
        start = np.round(start / grid) * grid
    x = end + inward * start * _MULTIPLES
    return continued(np.log(np.abs(x - end)), log_f(x.ravel()).reshape(x.shape), log_distance)


def continued(places: Array, known: Estimate, wanted: Array) -> Estimate:
    """Extrapolate a power law, which is a straight line in logarithms, to the `wanted` places.

    Places are log distances. The function is `known` at three rows of them, the nearest row first.
    """
    logs, errors = known
    power, drift = power_through(places, logs)
    way = wanted - places[0]
    step = np.abs(places[1] - places[0])
    # An exponent that really changes goes on changing. One that only seems to is off for good.
    bend = np.maximum(drift - _ROUNDED_POWER * (1 + np.abs(logs[0])) / step, 0.0) * way**2 / step
    error = np.abs(drift * way) + bend + np.broadcast_to(errors, logs.shape)[0] * (1 + np.abs(way))
    vanishes = logs[0] == -np.inf
    return Estimate(
        np.where(vanishes, -np.inf, logs[0] + power * way), np.where(vanishes, 0.0, error)
    )


def is_lost(forward: Function, x: Array, ends: tuple[float, float]) -> Array:
    """Whether x has rounded or underflowed so near to an end that forward(x) shows it."""
    lost = np.abs(x) >= HUGE
    for inward, end in zip((1, -1), ends, strict=True):
        if np.isfinite(end) and (rows := np.flatnonzero(is_beside(end, x))).size:
            y = forward(x[rows])
            change = np.abs(forward(x[rows] + inward * (EPS * abs(end) or NEAREST_TO_ZERO)) - y)
            lost[rows] = ~((change <= _HARMLESS * np.abs(y)) & np.isfinite(y))
            lost[rows] &= ~(change < np.sqrt(NEAREST_TO_ZERO))  # then it has underflowed too
    return lost


def outer_quantiles(law: Law, kind: Kind, tails: Array) -> Array:
    """The points at which the cdf or sf equals `tails`, by a search over the whole support."""
    sign, targets = (1.0 if kind == "cdf" else -1.0), np.log(tails)
    lower, upper = (np.full(tails.size, end) for end in np.clip(law.support(), -HUGE, HUGE))

    def excess(rows: Array, y: Array) -> Array:
        return np.asarray(sign * (law.answer(kind, y).value - targets[rows]))

    every = np.arange(tails.size)
    before, after = excess(every, lower), excess(every, upper)
    y = np.where(before >= 0, *law.support())  # beyond the floats, unless it is found
    if (inside := np.flatnonzero((before < 0) & (after >= 0))).size:
        y[inside] = first_crossing(
            lambda rows, y: excess(inside[rows], y),
            lower[inside],
            upper[inside],
            values=(np.full(inside.size, -np.inf), np.full(inside.size, np.inf)),
            ftol=4 * EPS * np.maximum(np.abs(targets[inside]), 1),
        )
        at_root = law.answer(kind, y[inside])
        before = law.answer(kind, np.nextafter(y[inside], -np.inf)).value
        low, high = np.sort([before, at_root.value], axis=0)
        miss = np.abs(np.clip(targets[inside], low, high) - targets[inside])
        step = np.abs(at_root.value - before)  # if large, the floats or the law are coarse
        errors = np.fmin(at_root.error + miss + np.where(step > TOLERANCE, step, 0.0), np.inf)
        report(float(errors.max()), law.rtol, lambda: f"A quantile of {law.short_text()}")
    return np.asarray(y)


def mended_quantiles(law: Law, y: Array, lost: Array, p: Array, from_above: bool) -> Array:
    """The quantiles y, with the `lost` ones solved afresh in the law's own variable."""
    is_upper = (p < 0.5) == from_above
    kinds: tuple[Kind, Kind] = "cdf", "sf"
    for kind, side in zip(kinds, (~is_upper, is_upper), strict=True):
        if (rows := np.flatnonzero(lost & side)).size:
            y[rows] = outer_quantiles(law, kind, np.minimum(p, 1 - p)[rows])
    return y


def limit_of_density(
    log_f: LogFunction, spread: float, x: float, *, side: int = 0, is_sharp: bool = False
) -> tuple[float, float]:
    """The logarithm of the density's limit at x, and its error.

    The limit is from below for a `side` of -1 and from above for 1. By default it is from above, if
    there is mass there. A function that `is_sharp` can be asked at the very next floats.
    """
    shares = _STEPS_TO_A_LIMIT if x == 0 else _STEPS_TO_A_LIMIT[:1]
    steps = [share * max(abs(x), spread) for share in shares]
    if is_sharp:
        steps = [max(abs(np.spacing(x)), _SHARP_STEP * min(spread, 1.0), NEAREST_TO_ZERO)]
    best, best_error = np.nan, np.inf
    for step in steps:
        nearby = log_f(x + (side or 1) * step * _DOUBLINGS)
        if not side and (nearby.log_value == -np.inf).all():
            nearby = log_f(x - step * _DOUBLINGS)
        limit, error = _extrapolated(nearby)
        if error <= best_error:
            best, best_error = limit, error
        if best_error <= TOLERANCE and np.isfinite(best):
            break
    return best, best_error


def take_from_above(law: Law, found: Answer, x: Array, joints: Array) -> None:
    """Overwrite `found` with the density's limit from above, wherever x is one of the `joints`.

    At such a point one part's density ends and another's begins, and a plain sum would count both.
    """
    on_joints = np.flatnonzero(np.isin(x, joints) & (found.value < np.inf))
    for point in np.unique(x.take(on_joints)).tolist():
        spread, rows = law.outline.spread, on_joints[x.take(on_joints) == point]
        log, error = limit_of_density(lambda at: law.answer("pdf", at).estimate(), spread, point)
        value = np.full(rows.size, log if found.log else np.exp(log))
        found.patch(rows, Answer(value, np.asarray(error), found.log, "limit"))


def densities_beside_zero(law: Law, sides: Array, *, is_sharp: bool = True) -> Estimate:
    """The density's limits at 0, from below for a side of -1 and from above for 1."""

    def log_f(x: Array) -> Estimate:
        return law.answer("pdf", x).estimate()

    spread = law.outline.spread
    limits = [limit_of_density(log_f, spread, 0.0, side=side, is_sharp=is_sharp) for side in sides]
    return Estimate(*np.array(limits).T)


def _extrapolated(nearby: Estimate) -> tuple[float, float]:
    """The log limit and its error, from values at four distances that double.

    The changes between them are taken for a geometric series. If they do not shrink, the limit is 0
    or infinite. The nearer three values give the limit, and the further three its error.
    """
    logs, noise = nearby.log_value, float(nearby.error.max())
    if not np.isfinite(logs[:2]).all():
        return float(logs[0]), 0.0 if np.isinf(logs[0]) else np.inf
    rises = np.diff(logs)
    ratios = np.nan_to_num(rises[1:] / rises[:-1], nan=np.inf)
    if abs(rises[0]) > _LEVEL + 4 * noise and ratios[0] < _SETTLING:
        return -np.sign(rises[0]) * np.inf, 0.0
    near, further = limit_of(logs[:2], -rises[:2], 1 / np.maximum(ratios, _SETTLING))
    return float(near), float(abs(further - near) + 4 * noise)
