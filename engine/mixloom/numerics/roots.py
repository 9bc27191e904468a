"""Bracketed roots and maxima of many functions at once.

Roots are found by Chandrupatla's method (1997), which mixes inverse quadratic interpolation with
bisection. The root always stays inside a bracket, so the bracket's width bounds its error.
"""

import numpy as np

from mixloom.numerics.arrays import EPS, HUGE, Array, Function, RowFunction

_SIGN_BIT = np.int64(-(2**63))
_PLAIN_ROUNDS = 8  # after these, bisection halves the count of floats and not the distance
_INTERPOLATING_ROUNDS = 120  # after these there is only bisection, which 64 rounds complete
_MOST_ROUNDS = 250  # more than those and the bisections together
_SECANT_STEPS = 4  # from a fine grid, each step nearly doubles the digits
_GENTLE_RISE = 0.1  # across a cell that rises more, the slope says too little to judge a step by
_NEARLY_ALL = 0.98  # the rest are cheaper to bracket than another step for all would be
_ZOOM_CELLS = 16  # each round keeps two of them, and so narrows the bracket eightfold
_ZOOM_ROUNDS = 18  # 8**18 is 2**54


def first_crossing(
    residual: RowFunction,
    lower: Array,
    upper: Array,
    *,
    values: tuple[Array, Array] | None = None,
    ftol: Array | float = 0.0,
) -> Array:
    """The least x with residual(row, x) >= 0, which must be negative at `lower` only.

    It stops early where |residual| < ftol, and otherwise at neighbouring floats, so it also finds
    jumps. `values` are the residuals at the ends, if known.
    """
    rows: Array = np.arange(lower.size)
    f_b, f_a = values or (residual(rows, lower), residual(rows, upper))
    tolerance = np.broadcast_to(ftol, rows.shape)
    roots = np.where(np.abs(f_b) < tolerance, lower, upper)
    # a is the latest point, b brackets the root with it, and c is the point dropped last.
    state: Array = np.stack([upper, lower, lower, f_a, f_b, f_b])
    live: Array = ~((np.abs(f_a) < tolerance) | (np.abs(f_b) < tolerance))
    for round_ in range(_MOST_ROUNDS):
        rows, state = rows[live], state[:, live]
        if not rows.size:
            break
        a, b, f_a, f_b = state[0], state[1], state[3], state[4]
        x = _next_point(state, round_)
        f_x = residual(rows, x)
        same = (f_x >= 0) == (f_a >= 0)
        b, c = np.where(same, b, a), np.where(same, a, b)
        f_b, f_c = np.where(same, f_b, f_a), np.where(same, f_a, f_b)
        state = np.stack([x, b, c, f_x, f_b, f_c])
        close = np.abs(f_x) < tolerance[rows]
        roots[rows] = np.where(close | (f_x >= 0), x, b)
        live = ~close & (np.nextafter(x, b) != b)
    return roots


def _next_point(state: Array, round_: int) -> Array:
    """A secant step at first, then inverse quadratic ones; a bisection where those go astray."""
    a, b, c, f_a, f_b, f_c = state
    if round_ == 0:
        step = f_a / (f_a - f_b)
    else:
        xi, phi = (a - b) / (c - b), (f_a - f_b) / (f_c - f_b)
        step = f_a / (f_b - f_a) * f_c / (f_b - f_c)
        step += (c - a) / (b - a) * f_a / (f_c - f_a) * f_b / (f_c - f_b)
        is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)  # Chandrupatla's test
        step[~is_monotone | (round_ > _INTERPOLATING_ROUNDS)] = np.nan
    # Overshoot by a float or two, so that the far end of the bracket closes in as well.
    x = a + np.sign(b - a) * np.maximum(np.abs(step * (b - a)), EPS * np.abs(a))
    astray = ~((x > np.minimum(a, b)) & (x < np.maximum(a, b))) | np.isinf(f_a - f_b)
    if astray.any():
        a, b = a[astray], b[astray]
        plain = a / 2 + b / 2
        x[astray] = (
            midpoint(a, b) if round_ > _PLAIN_ROUNDS else np.where(np.isfinite(plain), plain, 0.0)
        )
    return np.asarray(x)


def preimages(
    excess: RowFunction,
    points: Array,
    span: tuple[Array, Array],
    ends: tuple[Array, Array] | None = None,
    *,
    ftol: Array,
    at_points: RowFunction | None = None,
) -> Array:
    """The inverse of monotone maps: the root of each excess(row, x), which rises with x.

    It is bracketed among the sorted `points`, from place `span[0]` to place `span[1]`. Beyond those
    it is sought as far as the `ends`, or else is infinite. `at_points` is the excess at a place.
    """

    def among(rows: Array, place: Array) -> Array:
        return excess(rows, points[place]) if at_points is None else at_points(rows, place)

    low, high = (np.array(place) for place in span)
    before, after = (among(np.arange(low.size), place) for place in (low, high))
    is_below, is_above = before >= 0, after < 0
    is_inside = (before < 0) & (after >= 0)
    # 1. Bisect among the points.
    while (rows := np.flatnonzero(is_inside & (high - low > 1))).size:
        middle = (low[rows] + high[rows]) // 2
        at_middle = among(rows, middle)
        is_reached = at_middle >= 0
        down, up = np.flatnonzero(is_reached), np.flatnonzero(~is_reached)
        high[rows[down]], after[rows[down]] = middle[down], at_middle[down]
        low[rows[up]], before[rows[up]] = middle[up], at_middle[up]
    # 2. Widen the bracket of a root beyond the span, as far as the ends.
    lower, upper = points[low], points[high]
    if ends is not None:
        lower, upper = (
            np.select([is_below, is_above], [ends[0].clip(-HUGE), upper], lower),
            np.select([is_below, is_above], [lower, ends[1].clip(max=HUGE)], upper),
        )
        before, after = np.where(is_inside, before, -np.inf), np.where(is_inside, after, np.inf)
    # 3. Try quick secant steps, and give what they leave to the sure method.
    x = np.select([is_below, is_above], [-np.inf, np.inf], np.nan)
    rows = np.flatnonzero(is_inside)
    x[rows] = _by_secants(excess, rows, lower[rows], upper[rows], before[rows], after[rows], ftol)
    rows = np.flatnonzero(np.where(is_inside, np.isnan(x), ends is not None))
    x[rows] = first_crossing(
        lambda brackets, x: excess(rows[brackets], x),
        lower[rows],
        upper[rows],
        values=(before[rows], after[rows]),
        ftol=ftol[rows],
    )
    return x


def _by_secants(
    excess: RowFunction, rows: Array, a: Array, b: Array, f_a: Array, f_b: Array, ftol: Array
) -> Array:
    """Roots by plain secant steps, in a fifth of the time of guarded ones. NaN where they fail."""
    roots, lower, upper, ftol = np.full(rows.size, np.nan), a, b, ftol[rows]
    for _ in range(2 * _SECANT_STEPS if rows.size else 0):
        x = np.fmin(np.fmax(b - f_b * (b - a) / (f_b - f_a), lower), upper)
        a, f_a, b, f_b = b, f_b, x, excess(rows, x)
        np.copyto(roots, x, where=np.abs(f_b) < ftol)
        if np.isfinite(roots).mean() > _NEARLY_ALL:
            break
    return roots


def secant_roots(rising: Function, targets: Array, grid: Array, levels: Array) -> Array:
    """Where `rising`, which is `levels` on a fine grid, meets each target; NaN if in doubt."""
    cell = levels.searchsorted(targets) - 1
    lower, upper, rise = grid[cell], grid[cell + 1], np.diff(levels)[cell]
    run = (upper - lower) / rise
    rounding = 32 * EPS * np.maximum(np.abs(targets), 1)
    x = np.fmin(lower + (targets - levels[cell]) * run, upper)
    excess = rising(x) - targets
    for step in range(_SECANT_STEPS):
        last_x, last_excess = x, excess
        x = np.fmin(np.fmax(x - excess * run, lower), upper)
        excess = rising(x) - targets
        change = excess - last_excess
        run = np.where(np.abs(change) > 100 * rounding, (x - last_x) / change, run)
        is_root = (np.abs(excess * run) < EPS * np.abs(x)) & (rise < _GENTLE_RISE)
        is_root |= np.abs(excess) < rounding
        if step and is_root.mean() > _NEARLY_ALL:
            break
    return np.where(is_root, np.clip(x - excess * run, lower, upper), np.nan)


def last_true(holds: Function, start: float, stop: float, at_once: int = 1) -> float:
    """The last float on the way from `start`, where `holds`, to `stop`, where it does not."""
    good, bad = _ordinal(np.array([start, stop]).view(np.int64)).tolist()
    while abs(bad - good) > 1:
        steps = [good + (bad - good) * k // (at_once + 1) for k in range(at_once + 1)]
        trial = np.array([*steps, bad])
        passed = np.append(holds(_ordinal(trial[1:-1]).view(float)), False)
        last_good = passed.argmin()
        good, bad = trial[last_good : last_good + 2].tolist()
    return float(_ordinal(np.array([good])).view(float)[0])


def midpoint(a: Array, b: Array) -> Array:
    """The float with as many floats on either side: 64 of these close any bracket."""
    first, second = _ordinal(a.view(np.int64)), _ordinal(b.view(np.int64))
    return _ordinal((first >> 1) + (second >> 1) + (first & second & 1)).view(float)


def _ordinal(bits: Array) -> Array:
    """A float's bits as its rank among all floats, or that rank as the bits: it undoes itself."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)


def zoom_maximum(f: RowFunction, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Where each function peaks in its bracket, and its value there. Kinks and ends are fine."""
    rows = np.arange(lower.size)
    fractions = np.linspace(0, 1, _ZOOM_CELLS + 1)
    for _ in range(_ZOOM_ROUNDS):
        x = np.minimum(lower[:, None] + (upper - lower)[:, None] * fractions, upper[:, None])
        values = f(rows, x)
        best = np.where(np.isnan(values), -np.inf, values).argmax(axis=1)
        lower, upper = x[rows, np.maximum(best - 1, 0)], x[rows, np.minimum(best + 1, _ZOOM_CELLS)]
        if (np.ptp(values, axis=1) < 4 * EPS * np.abs(values[:, 0])).all():  # flat to rounding
            break
    return x[rows, best], values[rows, best]


def local_maxima(f: Function, grid: Array, values: Array, most: int) -> tuple[Array, Array]:
    """The `most` highest interior peaks that `values`, f on the sorted `grid`, shows; refined."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    rounding = 16 * EPS * np.abs(np.nan_to_num(here))
    stands_out = (here > before + rounding) | (here > after + rounding)
    peaks = 1 + np.flatnonzero((here >= before) & (here >= after) & stands_out)
    peaks = peaks[np.argsort(-values[peaks], kind="stable")[:most]]
    if not peaks.size:
        return np.empty(0), np.empty(0)
    lower, upper = grid[peaks - 1], grid[peaks + 1]
    x, top = zoom_maximum(lambda _, x: f(x.ravel()).reshape(x.shape), lower, upper)
    better = top > values[peaks]
    return np.where(better, x, grid[peaks]), np.where(better, top, values[peaks])
