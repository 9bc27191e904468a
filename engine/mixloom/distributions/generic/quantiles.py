"""Quantiles of any law, as roots of the logarithm of its smaller tail.

In logarithms a far tail is nearly a straight line, and keeps its digits. Both tails are made to
rise with x, as logcdf and -logsf. Their values are called levels, and the wanted ones targets.

1. A grid grows outwards from the centre until it brackets every root.
2. Each bracket is closed: by bisection among atoms, by secants on one table of the tail if there
   are many roots, and otherwise by Chandrupatla's method. A slow law has `sparing_roots`.
3. A root is as good as the tail is there, so that is what is checked.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from mixloom.distributions.generic import sparing_roots
from mixloom.distributions.generic.lattices import FUZZ, nearest_of, snap
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.memo import remembered
from mixloom.distributions.routes.answers import Answer, Kind, Query
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import (
    CACHE_BLOCK,
    EPS,
    HUGE,
    LARGEST,
    LOG_TINY,
    TINY,
    Array,
    Function,
    at_distinct,
    blocks,
    places,
    with_fallback,
)
from mixloom.numerics.estimates import Estimate, report, with_inner_error
from mixloom.numerics.interpolation.piecewise import MOST_HALVINGS, NODES, tabulate
from mixloom.numerics.roots import first_crossing, midpoint, secant_roots
from mixloom.numerics.work import OutOfWork

# The grid's steps are in spreads from the centre.
_INNER_STEPS = [-2, -1, -0.5, 0, 0.5, 1, 2]  # no further at first, since far tails are slow
_LOG_INNER_TAIL = 4.0  # for a tail below exp(-4), even a normal law may need the next steps
_NEXT_STEPS = [3, 4]
_OUTER_STEPS = (4, 6, 10, 20, 64, 1e3, 1e5, 1e9, 1e17, 1e33, 1e65, 1e130, 1e260, np.inf)
"""One at a time. They soon square, so a dozen rounds cross the floats."""
_LIGHT_ATOM = 1e-6  # few quantiles fall on the atoms beyond this tail
_FEW_ATOMS = 32  # so many can all join the grid

_MOST_KEPT = 100  # of each round's values, for a best guess if the budget of work runs out
_LINEAR = 1e-3  # a smaller error in a tail moves a root in proportion
_ROUGH = 1e-3  # a bracket needs no better values
_DEAR_VALUE = 1000  # from this cost on, every value of the tail counts, and not every round
_FEW_ROOTS = 16  # more share the values of one grid well enough
_JUST_PAST = 1e-3  # in spreads: further from an atom, a root is not worth a look at its level
_BRACKETS_AT_ONCE = 2**13  # their state stays in the processor's cache

_MANY_ROOTS = 100  # fewer take no more values than a table of the tail does
_WORTH_A_TABLE = 20_000  # roots times the cost of a value: about a table's fixed cost
_VALUES_PER_ROOT = 8  # what a search without a table takes
_ROOTS_PER_CELL = 8  # a grid this fine leaves about two secant steps
_MOST_NEW_CELLS = 4096  # in one cell of the first grid; more would save no step
_HALVINGS = 0.5 ** np.arange(1, 6)  # of the cell at an end, in one round
_MOST_HALVING_ROUNDS = 3  # beside a pole, the roots spread over more octaves than a table pays for

_TRIED_AT_ONCE = 24  # atoms in each bracket, which saves four or five rounds of bisection
_MANY_DECADES = 1e6  # across a wider bracket, bisection halves the count of floats
_INTO_A_GAP = 0.618  # of the way; no simple fraction, which might land on another kink
_LEAST_STEP_BELOW = 1e-9  # to get clear of the lowest atom

Follow = Callable[[Query, Array, float], Answer]
"""A law's routes, followed at some points only until the error is below the last argument."""


def quantile(law: WholeLaw, p: Array, from_above: bool) -> Array:
    """The law's own `isf` if `from_above`, and otherwise its `ppf`."""
    return np.asarray(law.isf(p) if from_above else law.ppf(p))


def quantiles_at_scores(law: WholeLaw, scores: Array) -> Array:
    """The quantiles at these normal scores, each from its smaller tail."""
    tails, x = scipy.special.ndtr(-np.abs(scores)), np.empty(scores.size)
    for side, inverse in ((scores <= 0, law.ppf), (scores > 0, law.isf)):
        x[side] = at_distinct(inverse, tails[side])
    return np.asarray(x.clip(-HUGE, HUGE))


def at_scores(law: WholeLaw, scores: Array) -> Array:
    """`quantiles_at_scores` for a fixed grid: they are kept, and their errors do not count."""
    compute = partial(quantiles_at_scores, law, scores)
    return remembered(law, ("at scores", scores.tobytes()), lambda: with_inner_error(compute)[0])


def solve(law: WholeLaw, p: Array, from_above: bool, follow: Follow | None = None) -> Array:
    """`ppf`, or `isf` if `from_above`, for 0 < p < 1. With `follow`, dear routes can be spared."""
    result = np.empty(p.size)
    upper = (p < 0.5) if from_above else (p > 0.5)
    tail = np.minimum(p, 1 - p)
    # 1 - p has the rounding of p, which must not carry a quantile past an atom.
    slack = np.minimum(FUZZ * p / tail, 0.25) if law.has_atoms else np.zeros(p.size)
    if not upper.all():
        result[~upper] = _solve_tail(law, "cdf", (np.log(tail) - slack)[~upper], follow)
    if upper.any():
        result[upper] = _solve_tail(law, "sf", (-np.log(tail) - slack)[upper], follow)
    return result


class _Rising:
    """logcdf or -logsf, which remembers how good the values were that it has given."""

    def __init__(self, law: WholeLaw, kind: Kind, follow: Follow | None, *, in_logs: bool) -> None:
        self._law, self._kind, self._follow, self._in_logs = law, kind, follow, in_logs
        self.sign = 1 if kind == "cdf" else -1
        self._worst = 0.0
        """The largest error among the values that met the tolerance."""
        self._doubtful: list[Array] = []
        """The points whose values did not."""
        self._seen: list[tuple[Array, Array]] = []

    def __call__(self, x: Array) -> Array:
        tail = self._law.answer(self._kind, x, log=self._in_logs)
        self._worst = max(self._worst, min(tail.worst_error(), self._law.rtol))
        if (missed := tail.missed(self._law.rtol)).size:
            self._doubtful.append(x[missed])
        levels = self.sign * tail.estimate().log_value
        self._seen.append((x[:_MOST_KEPT], levels[:_MOST_KEPT]))
        return levels

    def beside(self, targets: Array, x: Array) -> Array:
        """Levels that are only as good as it takes to tell on which side each target lies."""
        if self._follow is None:
            return self(x)
        tail = self._follow(Query(self._kind, self._in_logs, self._in_logs), x, _ROUGH)
        levels = self.sign * tail.estimate().log_value
        errors = tail.error + np.zeros(x.size)
        to_target = np.abs(levels[:, None] - targets).min(axis=1)
        at_a_root = (to_target < _ROUGH) & (errors <= self._law.rtol)
        self._worst = max(self._worst, errors.max(where=at_a_root, initial=0.0))
        self._seen.append((x, levels.copy()))
        close = (errors > self._law.rtol) & (errors < _ROUGH) & (to_target < 10 * errors)
        if close.any():  # the error could put these on the wrong side
            levels[close] = self(x[close])
        if (is_poor := ~(errors < _ROUGH)).any():
            self._doubtful.append(x[is_poor])
        return levels

    def best_so_far(self, targets: Array) -> Array:
        """Roots interpolated between the values seen, for when the budget of work has run out."""
        x = np.concatenate([[], *(points for points, _ in self._seen)])
        levels = np.concatenate([[], *(levels for _, levels in self._seen)])
        x, levels = x[np.isfinite(levels)], levels[np.isfinite(levels)]
        if x.size < 2:
            raise OutOfWork
        order = np.argsort(x)
        x, levels = x[order], np.maximum.accumulate(levels[order])
        nearest = np.abs(levels - targets[:, None]).min(axis=1)
        worst = np.inf if self._doubtful else float(np.expm1(nearest.max())) + self._worst
        report(worst, self._law.rtol, self._law.short_text)
        return np.asarray(np.interp(targets, levels, x))

    def check(self, roots: Array, targets: Array) -> None:
        """Report the tail's error at the roots.

        A poor value far from every root does no harm, so only the roots beside one are asked again.
        """
        law, worst = self._law, self._worst
        if self._doubtful:
            order = np.argsort(roots)
            after = np.searchsorted(roots[order], np.concatenate(self._doubtful))
            nearest = np.unique(order.take([after - 1, after], mode="clip"))
            roots, targets = roots[nearest], targets[nearest]
            at, before = (law.answer(self._kind, x) for x in (roots, np.nextafter(roots, -np.inf)))
            crossed = np.clip(targets, self.sign * before.value, self.sign * at.value)
            residual = 0.0 if law.has_atoms else np.abs(crossed - targets)
            errors = np.where(np.isnan(before.value) | np.isinf(roots), np.inf, at.error + residual)
            if not law.has_atoms:  # where the tail is steep, its error hardly moves the root
                steepness = np.exp(law.answer("pdf", roots).value - at.value) * np.abs(roots)
                errors /= np.where(errors < _LINEAR, np.fmax(steepness, 1.0), 1.0)
            worst = float(Estimate(at.value, errors).shortfall().max())
        report(worst, law.rtol, lambda: f"The {self._kind} at a quantile of {law.short_text()}")


def _solve_tail(law: WholeLaw, kind: Kind, targets: Array, follow: Follow | None) -> Array:
    """The least x at which logcdf, or -logsf, reaches each target."""
    # A slow law is spared the logarithms of tails that underflow, unless a target is among them.
    in_logs = law.point_cost < _DEAR_VALUE or np.abs(targets).max() > -LOG_TINY / 2
    rising = _Rising(law, kind, follow, in_logs=in_logs)
    try:
        return _solved(law, rising, targets)
    except OutOfWork:
        if law.has_atoms or targets.size > _MOST_KEPT:
            raise
        return rising.best_so_far(targets)


def _solved(law: WholeLaw, rising: _Rising, targets: Array) -> Array:
    """Steps 1 to 3 of the module's method, for the targets in one tail."""
    if law.has_atoms:
        targets = targets - FUZZ * np.abs(targets)
    least, most = targets.min(), targets.max()
    roughly = partial(rising.beside, targets)
    is_sparing = law.point_cost >= _DEAR_VALUE and targets.size <= _FEW_ROOTS and law.has_density
    if is_sparing:
        side = -rising.sign  # on which the tail lies
        grid, levels = sparing_roots.walked_grid(law, roughly, side, least, most)
    else:
        grid, levels = _bracketing_grid(law, rising, least, most)

    # A target that the grid does not bracket lies at an end of the support.
    above = levels.searchsorted(targets)
    result = np.where(above == 0, law.outline.lower, law.outline.upper)
    inside = (above > 0) & (above < grid.size)
    above, wanted = above[inside], targets[inside]
    if not law.has_density:
        roots = _first_atom(law, rising, wanted, grid[above - 1], grid[above])
    elif is_sparing:
        roots = sparing_roots.roots(law, roughly, wanted, grid, levels)
        roots = _on_atoms(law, rising, wanted, roots) if law.has_atoms else roots
    elif law.has_atoms:
        roots = snap(law, _roots(rising, wanted, grid, levels), TINY / FUZZ)
    elif wanted.size > _MANY_ROOTS and wanted.size * law.point_cost > _WORTH_A_TABLE:
        roots = _many_roots(law, rising, wanted, grid, levels)
    else:
        roots = _roots(rising, wanted, grid, levels)
    result[inside] = roots
    rising.check(result, targets)
    return result


def _on_atoms(law: WholeLaw, rising: Function, targets: Array, roots: Array) -> Array:
    """The roots, moved back onto an atom where a search that stopped at noise ended just past."""
    roots = snap(law, roots, TINY / FUZZ)
    atoms = law.nearest_atom(roots)
    past = np.flatnonzero((atoms < roots) & (roots - atoms < _JUST_PAST * law.outline.spread))
    reached = past[rising(atoms[past]) >= targets[past]] if past.size else past
    roots[reached] = atoms[reached]
    return roots


def _bracketing_grid(
    law: WholeLaw, rising: Function, least: float, most: float
) -> tuple[Array, Array]:
    """Points that bracket all targets, and the levels there. It goes no further than they need."""
    outline, lowest = law.outline, law.outline.lower
    if law.has_atoms:
        lowest = np.nextafter(lowest, -np.inf) - max(outline.spread, _LEAST_STEP_BELOW)
    limits = max(lowest, -LARGEST), min(outline.upper, LARGEST)

    def points(steps: list[float]) -> Array:
        return np.unique(np.clip(outline.centre + outline.spread * np.array(steps), *limits))

    steps = list(_INNER_STEPS)
    if least < -_LOG_INNER_TAIL:
        steps += [-step for step in _NEXT_STEPS]
    if most > _LOG_INNER_TAIL:
        steps += _NEXT_STEPS
    grid = points(steps)
    if law.has_atoms and law.has_density:  # a root on an atom would otherwise take a long bisection
        atoms = law.list_atoms(_LIGHT_ATOM)
        atoms = atoms if atoms.size <= _FEW_ATOMS else atoms[:1]
        just_below = atoms - 2 * FUZZ * np.abs(atoms) - TINY
        grid = np.union1d(grid, [atoms, just_below])
    levels = rising(grid)
    for step in _OUTER_STEPS:
        steps = []
        if not levels[0] < least:
            steps.append(-step)
        if not levels[-1] >= most:
            steps.append(step)
        if not steps:
            break
        if (new := np.setdiff1d(points(steps), grid)).size:
            order = np.argsort(np.append(grid, new))
            grid, levels = np.append(grid, new)[order], np.append(levels, rising(new))[order]
    return grid, np.fmax.accumulate(np.fmax(levels, -np.inf))


def _roots(rising: Function, targets: Array, grid: Array, levels: Array) -> Array:
    """Each target's root by Chandrupatla's method, in the cell of the grid that brackets it."""

    def roots(targets: Array) -> Array:
        above = levels.searchsorted(targets)
        return first_crossing(
            lambda rows, x: rising(x) - targets[rows],
            grid[above - 1],
            grid[above],
            values=(levels[above - 1] - targets, levels[above] - targets),
            ftol=2 * EPS * np.maximum(np.abs(targets), 1),
        )

    by_block = (roots(targets[block]) for block in blocks(targets.size, _BRACKETS_AT_ONCE))
    return np.concatenate([[], *by_block])


def _many_roots(
    law: WholeLaw, exact: Function, targets: Array, grid: Array, levels: Array
) -> Array:
    """The roots from one table, on so fine a grid that a few secant steps find nearly all."""
    order = np.argsort(targets)  # in order, every look-up is several times as fast
    targets, result = targets[order], np.empty(targets.size)
    grid, levels = _towards_the_end(exact, targets, grid, levels)
    passed = targets.searchsorted(levels, side="right")
    rising = _tabulated(law, exact, grid, passed)
    grid, levels = _refined(rising, grid, levels, np.diff(passed))
    bracketed = partial(_roots, rising, grid=grid, levels=levels)
    for block in blocks(targets.size, CACHE_BLOCK):
        x = secant_roots(rising, targets[block], grid, levels)
        result[order[block]] = with_fallback(x, bracketed, targets[block])
    return result


def _towards_the_end(
    rising: Function, targets: Array, grid: Array, levels: Array
) -> tuple[Array, Array]:
    """Halve the cell in which the tail vanishes until it holds no root: no piece would fit it."""
    for _ in range(_MOST_HALVING_ROUNDS):
        first, last = levels.searchsorted(targets[[0, -1]])
        if levels[first - 1] == -np.inf:
            end, inner = grid[first - 1], grid[first]
        elif levels[last] == np.inf:
            end, inner = grid[last], grid[last - 1]
        else:
            break
        new = end + (inner - end) * _HALVINGS
        grid, order = np.unique(np.append(grid, new), return_index=True)
        levels = np.fmax.accumulate(np.append(levels, rising(new))[order])
    return grid, levels


def _tabulated(law: WholeLaw, exact: Function, grid: Array, passed: Array) -> Function:
    """`exact`, from a table wherever that pays. `passed` counts the roots up to each grid point."""

    def worthwhile(left: Array, right: Array, depth: Array) -> Array:
        roots = np.interp(right, grid, passed) - np.interp(left, grid, passed)
        cost = np.where(depth > 2, NODES, 0)  # the first pieces are fitted if they hold any root
        return np.asarray((roots * _VALUES_PER_ROOT > cost) & (depth < MOST_HALVINGS))

    outline, occupied = law.outline, np.flatnonzero(np.diff(passed))
    ends = grid[occupied[0]], grid[occupied[-1] + 1]
    marks = np.append(outline.marks, grid)
    table = tabulate(exact, ends, marks, outline.kinks, law.table_tolerance / 4, worthwhile)
    return lambda x: with_fallback(table(x), exact, x)


def _refined(
    rising: Function, grid: Array, levels: Array, roots_in_cell: Array
) -> tuple[Array, Array]:
    """More points in each cell of the grid, in proportion to the roots that it holds."""
    counts = np.minimum(roots_in_cell // _ROOTS_PER_CELL, _MOST_NEW_CELLS)
    cell = np.repeat(np.arange(counts.size), counts)
    share = (places(cell) + 1) / (counts[cell] + 1)
    new = grid[cell] * (1 - share) + grid[cell + 1] * share
    new_levels = np.clip(rising(new), levels[cell], levels[cell + 1])
    return np.insert(grid, cell + 1, new), np.fmax.accumulate(
        np.insert(levels, cell + 1, new_levels)
    )


def _first_atom(
    law: WholeLaw, rising: Function, targets: Array, lower: Array, upper: Array
) -> Array:
    """The first atom in each bracket that reaches its target, by a bisection among the atoms."""
    lower, upper = lower.copy(), upper.copy()
    if not is_slow(law) and targets.size <= _MOST_KEPT:  # then rounds cost more than values
        trials = np.linspace(lower, upper, _TRIED_AT_ONCE, axis=1)
        atoms = np.unique(law.nearest_atom(trials[np.isfinite(trials)]))
        levels = np.append(np.fmax.accumulate(rising(atoms)), np.inf)
        after = levels.searchsorted(targets)
        atoms = np.concatenate([[-np.inf], atoms, [np.inf]])
        lower, upper = np.maximum(lower, atoms[after]), np.minimum(upper, atoms[after + 1])
    live = np.arange(targets.size)
    best = np.full(targets.size, np.nan)
    while live.size:
        low, high = lower[live], upper[live]
        size = np.minimum(np.abs(low), np.abs(high)) + law.outline.spread
        middle = law.nearest_atom(low / 2 + high / 2)
        atom = np.array(middle)
        if (wide := high - low > _MANY_DECADES * size).any():
            atom = np.where(wide, law.nearest_atom(midpoint(low, high)), middle)
            atom = np.where((atom > low) & (atom < high), atom, middle)
        inside = (atom > low) & (atom < high)
        for end in (low, high):  # an atom just inside one end can tie with one on the other end
            if (rows := np.flatnonzero(~inside)).size:
                atom[rows] = law.nearest_atom(end[rows])
                inside = (atom > low) & (atom < high)
        # If no atom is inside, `high` is the answer.
        best[live[~inside]] = law.nearest_atom(high[~inside])
        live, atom = live[inside], atom[inside]
        reached = at_distinct(rising, atom) >= targets[live]
        upper[live[reached]], lower[live[~reached]] = atom[reached], atom[~reached]
    return best


def left_of_gaps(law: WholeLaw, x: Array, p: Array, from_above: bool) -> Array:
    """The quantiles x, but at the left end of a gap wherever p is the cdf's level across it.

    A gap in the support starts at a kink (a point where the density is not smooth) with 0 beyond.
    """
    kinks = law.outline.kinks
    if not (kinks.size and law.has_density):
        return x
    if law.point_cost >= _DEAR_VALUE:  # only the last kinks before a quantile, and at its level
        after = kinks.searchsorted(x, "right")
        kinks = np.unique(kinks.take([after - 1, after - 2], mode="clip"))
        # A gap keeps its level up to the quantile, and is read there: on a kink, values are slow.
        in_order = np.sort(x)
        following = np.fmax(in_order.take(in_order.searchsorted(kinks), mode="clip"), kinks)
        inside = kinks + _INTO_A_GAP * (following.clip(max=HUGE) - kinks)
        levels = law.answer("sf" if from_above else "cdf", inside, log=False).value
        kinks = kinks[np.isclose(nearest_of(np.sort(p), levels), levels, law.rtol, 0)]
        if not kinks.size:
            return x
    just_after = kinks + 16 * FUZZ * np.abs(kinks) + TINY
    starts = kinks[law.answer("pdf", just_after).value == -np.inf]
    if not starts.size:
        return x
    sign = -1.0 if from_above else 1.0
    levels = sign * (law.sf(starts) if from_above else law.cdf(starts))
    first = np.minimum(np.searchsorted(levels, sign * p - FUZZ * p), starts.size - 1)
    return np.where(np.abs(levels[first] - sign * p) <= FUZZ * p, starts[first], x)
