"""Quantiles of any law, from its tails."""

from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from mixloom.numerics.arrays import EPS, Array, Function, at_distinct, blocks, filled, places
from mixloom.numerics.piecewise import NODES, tabulate
from mixloom.numerics.roots import first_crossing, midpoint, secant_roots

if TYPE_CHECKING:
    from mixloom.distributions.core.base import Distribution

FUZZ = 4 * EPS
"""A probability this close to a step of the cdf is on it: 0.7 + 0.1 counts as 0.8."""

_ROUNDS = 8  # the values that one root takes
_LARGEST = np.finfo(float).max
_STEPS = (4, 6, 10, 20, 64, 1e3, 1e5, 1e9, 1e17, 1e33, 1e65, 1e130, 1e260, np.inf)


def solve(law: "Distribution", p: Array, from_above: bool) -> Array:
    """`ppf`, or `isf` if `from_above`, for 0 < p < 1. Each is solved in its smaller tail."""
    result = np.empty(p.size)
    upper = (p < 0.5) if from_above else (p > 0.5)
    tail = np.minimum(p, 1 - p)
    slack = np.minimum(FUZZ * p / tail, 0.25) if law.has_atoms else np.zeros(p.size)
    if not upper.all():
        result[~upper] = _solve_tail(law, "cdf", (np.log(tail) - slack)[~upper])
    if upper.any():
        result[upper] = _solve_tail(law, "sf", (-np.log(tail) - slack)[upper])
    return result


def _solve_tail(law: "Distribution", kind: Literal["cdf", "sf"], targets: Array) -> Array:
    """The least x at which logcdf, or -logsf, reaches each target."""
    sign = 1.0 if kind == "cdf" else -1.0

    def rising(x: Array) -> Array:
        return sign * law._at(kind, x)

    if law.has_atoms:
        targets = targets - FUZZ * np.abs(targets)
    grid, levels = _ladder(law, rising, targets.min(), targets.max())
    above = levels.searchsorted(targets)
    result = np.where(above == 0, law.outline.lower, law.outline.upper)
    inside = (above > 0) & (above < grid.size)
    above, targets = above[inside], targets[inside]
    if not law.has_density:
        result[inside] = _first_atom(law, rising, targets, grid[above - 1], grid[above])
        return result
    if targets.size * law.point_cost > 20_000 and targets.size > 100 and not law.has_atoms:
        x = _many_roots(law, rising, targets, grid, levels)
    else:
        x = _roots(rising, targets, grid, levels)
    result[inside] = snap(law, x) if law.has_atoms else x
    return result


def _roots(rising: Function, targets: Array, grid: Array, levels: Array) -> Array:
    def roots(targets: Array) -> Array:
        above = levels.searchsorted(targets)
        return first_crossing(
            lambda rows, x: rising(x) - targets[rows],
            grid[above - 1],
            grid[above],
            values=(levels[above - 1] - targets, levels[above] - targets),
            ftol=2 * EPS * np.maximum(np.abs(targets), 1),
        )

    return np.concatenate([[], *(roots(targets[block]) for block in blocks(targets.size, 2**13))])


def _many_roots(
    law: "Distribution", exact: Function, targets: Array, grid: Array, levels: Array
) -> Array:
    """From one table, which gives so fine a grid that a few secant steps find nearly every root."""
    order = np.argsort(targets)  # in order, every look-up is several times as fast
    targets, result = targets[order], np.empty(targets.size)
    passed = targets.searchsorted(levels, side="right")
    rising = _tabulated(law, exact, grid, passed)
    grid, levels = _refined(rising, grid, levels, np.diff(passed))
    bracketed = partial(_roots, rising, grid=grid, levels=levels)
    for block in blocks(targets.size, 2**16):
        x = secant_roots(rising, targets[block], grid, levels)
        result[order[block]] = filled(x, bracketed, targets[block])
    return result


def _tabulated(law: "Distribution", exact: Function, grid: Array, passed: Array) -> Function:
    """`exact`, from a table wherever that pays. `passed` counts the roots up to each grid point."""

    def worthwhile(left: Array, right: Array, depth: Array) -> Array:
        roots = np.interp(right, grid, passed) - np.interp(left, grid, passed)
        return np.asarray((roots * _ROUNDS > NODES * (depth > 2)) & (depth < 40))

    outline, occupied = law.outline, np.flatnonzero(np.diff(passed))
    ends = grid[occupied[0]], grid[occupied[-1] + 1]
    marks = np.append(outline.marks, grid)
    table = tabulate(exact, ends, marks, outline.kinks, law.table_tolerance / 4, worthwhile)
    return lambda x: filled(table(x), exact, x)


def _refined(rising: Function, grid: Array, levels: Array, roots: Array) -> tuple[Array, Array]:
    """More points in each cell of the grid, in proportion to the roots that it holds."""
    counts = np.minimum(roots // 8, 4096)
    cell = np.repeat(np.arange(counts.size), counts)
    share = (places(cell) + 1) / (counts[cell] + 1)
    new = grid[cell] * (1 - share) + grid[cell + 1] * share
    found = np.clip(rising(new), levels[cell], levels[cell + 1])
    return np.insert(grid, cell + 1, new), np.fmax.accumulate(np.insert(levels, cell + 1, found))


def _ladder(
    law: "Distribution", rising: Function, least: float, most: float
) -> tuple[Array, Array]:
    """Points that bracket all targets. It goes no further out than they need."""
    outline = law.outline
    floor = np.nextafter(outline.lower, -np.inf) - law.has_atoms * max(outline.spread, 1e-9)
    limits = max(floor if law.has_atoms else outline.lower, -_LARGEST), min(outline.upper, _LARGEST)

    def rungs(steps: list[float]) -> Array:
        return np.unique(np.clip(outline.centre + outline.spread * np.array(steps), *limits))

    # The first rungs reach as far as a normal law would need, but into no far tail.
    grid = rungs(
        [-4, -3] * bool(least < -4) + [-2, -1, -0.5, 0, 0.5, 1, 2] + [3, 4] * bool(most > 4)
    )
    levels = rising(grid)
    for step in _STEPS:
        wanted = [-step] * (not levels[0] < least) + [step] * (not levels[-1] >= most)
        if not wanted:
            break
        if (new := np.setdiff1d(rungs(wanted), grid)).size:
            order = np.argsort(np.append(grid, new))
            grid, levels = np.append(grid, new)[order], np.append(levels, rising(new))[order]
    return grid, np.fmax.accumulate(levels)


def _first_atom(
    law: "Distribution", rising: Function, targets: Array, lower: Array, upper: Array
) -> Array:
    """Bisection that visits atoms only, and so takes log2(atoms) steps."""
    lower, upper = lower.copy(), upper.copy()
    live = np.arange(targets.size)
    best = np.full(targets.size, np.nan)
    while live.size:
        low, high = lower[live], upper[live]
        wide = high - low > 1e6 * np.minimum(np.abs(low), np.abs(high)) + 1e6 * law.outline.spread
        atom = law.nearest_atom(np.where(wide, midpoint(low, high), low / 2 + high / 2))
        atom = np.where(atom > low, atom, law.nearest_atom(low / 2 + high / 2))
        atom = np.where(atom < high, atom, law.nearest_atom(low / 2 + high / 2))
        # If the atom nearest to the middle is not inside, none is, and `high` is the answer.
        inside = (atom > low) & (atom < high)
        best[live[~inside]] = law.nearest_atom(high[~inside])
        live, atom = live[inside], atom[inside]
        reached = at_distinct(rising, atom) >= targets[live]
        upper[live[reached]], lower[live[~reached]] = atom[reached], atom[~reached]
    return best


def left_of_gaps(law: "Distribution", x: Array, p: Array, from_above: bool) -> Array:
    """The quantiles x, but at the left end of a gap wherever p is the cdf's level across it."""
    kinks = law.outline.kinks
    if not (kinks.size and law.has_density):
        return x
    starts = kinks[law._at("pdf", kinks + 64 * EPS * np.abs(kinks) + 1e-300) == -np.inf]
    if not starts.size:
        return x
    sign = -1.0 if from_above else 1.0
    levels = sign * law._at("sf" if from_above else "cdf", starts, log=False)
    first = np.minimum(np.searchsorted(levels, sign * p - FUZZ * p), starts.size - 1)
    return np.where(np.abs(levels[first] - sign * p) <= FUZZ * p, starts[first], x)


def snap(law: "Distribution", x: Array, size: Array | float = 0.0) -> Array:
    """x, moved onto any atom that it misses by rounding; `size` is that of the operands."""
    atom = law.nearest_atom(x)
    size = np.maximum(np.abs(x), size)
    return np.where(np.abs(atom - x) <= FUZZ * size, atom, x)
