"""The table of a finite mixture, and of a random sum, from the tables of their parts.

A new table is fitted to the weighted sum of the parts' densities. Its *floor*, the log of the
probability that it may neglect, is the highest of theirs.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from mixloom.distributions.outline import Outline
from mixloom.distributions.tables.fitting import fitted_table
from mixloom.distributions.tables.pairs import MOST_BREAKS, distinct_breaks, table_of_sum
from mixloom.distributions.tables.table import SMOOTH_ORDER, Breaks, DensityTable
from mixloom.numerics.arrays import Array, log_complement, log_sum, log_sum_by
from mixloom.numerics.estimates import Estimate, total

_MOST_TERMS = 200  # of a random sum; each adds its table's error


def table_of_mixture(tables: Sequence[DensityTable], log_weights: Array) -> DensityTable | None:
    """None if the mixture has too many break points, or cannot be fitted."""
    log_weights = log_weights - log_sum(log_weights)
    floor = max(table.floor for table in tables)
    parts = [(t, w) for t, w in zip(tables, log_weights.tolist(), strict=True) if w > -np.inf]
    atoms, group = np.unique(np.concatenate([t.atoms for t, _ in parts]), return_inverse=True)
    masses = log_sum_by(group, np.concatenate([t.log_masses + w for t, w in parts]), atoms.size)
    if not (dense := [(table, weight) for table, weight in parts if table.has_density]):
        return DensityTable.of_atoms(atoms, masses, floor)
    outlines = [table.outline for table, _ in dense]
    shares = scipy.special.softmax([weight for _, weight in dense])
    centres = np.array([outline.centre for outline in outlines])
    centre = float(centres[np.argmin(np.abs(centres - shares @ centres))])
    spreads = np.array([outline.spread for outline in outlines])
    spread = float(shares @ (spreads + np.abs(centres - centre)))
    lower, upper = min(t.edges[0] for t, _ in dense), max(t.edges[-1] for t, _ in dense)
    marks = np.concatenate([table.peaks for table, weight in dense if weight > floor])
    points, orders = map(np.concatenate, zip(*(table.breaks for table, _ in dense), strict=True))
    kept = (orders < SMOOTH_ORDER) | (points == lower) | (points == upper)
    breaks = distinct_breaks(Breaks(points[kept], orders[kept]), np.abs(points[kept]), lower, upper)
    if breaks.points.size > MOST_BREAKS:
        return None

    def density(x: Array) -> Estimate:
        return total([table.above_floor("pdf", x).times(weight) for table, weight in dense])

    outline = Outline(lower, upper, centre, spread, marks=marks)
    return fitted_table(density, outline, breaks, (atoms, masses), floor)


def table_of_random_sum(term: DensityTable, log_chances: Array) -> DensityTable | None:
    """The sum of k terms with probability exp(log_chances[k]). None if too many terms matter.

    The sum is a polynomial in the term, with convolution as its product. Paterson and Stockmeyer's
    (1973) scheme takes about twice the square root of its degree in convolutions.
    """
    term, log_chances = _without_zeros(term, log_chances)
    beyond = np.logaddexp.accumulate(log_chances[::-1])
    log_chances = log_chances[: max(np.count_nonzero(beyond > term.floor - 3), 2)]
    if log_chances.size > _MOST_TERMS:
        return None
    powers = [DensityTable.of_atoms(np.zeros(1), np.zeros(1), term.floor), term]
    stride = math.isqrt(log_chances.size - 1) + 1
    while len(powers) <= stride:
        if (power := table_of_sum(powers[-1], term)) is None:
            return None
        powers.append(power)
    whole = None
    for start in reversed(range(0, log_chances.size, stride)):
        weights = log_chances[start : start + stride]
        tables = powers[: weights.size]
        if whole is not None:  # the law of the terms beyond `start`, given that there are more
            if (later := table_of_sum(whole, powers[stride])) is None:
                return None
            tables = [*tables, later]
            weights = np.append(weights, log_sum(log_chances[start + stride :]))
        if (whole := table_of_mixture(tables, weights)) is None:
            return None
    return whole


def _without_zeros(term: DensityTable, log_chances: Array) -> tuple[DensityTable, Array]:
    """The term given that it is not 0, and the log chances of k such terms: binomial thinning."""
    if not (is_zero := term.atoms == 0).any():
        return term, log_chances
    log_zero = float(term.log_masses[is_zero][0])
    log_rest = float(np.logaddexp(term.log_dense_mass, log_sum(term.log_masses[~is_zero])))
    log_zero = float(log_complement(np.array(log_rest))) if log_rest < log_zero else log_zero
    counts = np.arange(log_chances.size)
    kept = counts[: _MOST_TERMS + 1, None]
    lost = counts - kept
    ways = -np.log1p(counts) - scipy.special.betaln(kept + 1, np.maximum(lost, 0) + 1)  # log nCk
    thinned = np.where(lost < 0, -np.inf, log_chances + ways + kept * log_rest + lost * log_zero)
    powers = term.pieces.powers.copy()
    powers[0] -= log_rest
    rest = term.atoms[~is_zero], term.log_masses[~is_zero] - log_rest
    pieces = term.pieces._replace(powers=powers)
    return DensityTable(pieces, term.is_cap, term.breaks, *rest, term.floor), log_sum(thinned, 1)
