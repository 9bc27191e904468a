"""Draws of a law from normal scores: a standard normal z gives the quantile at Phi(z).

Sampling, the last resort, steers such scores. For many draws, quantiles are interpolated in a grid.
"""

from functools import partial

import numpy as np

from mixloom.distributions.generic.quantiles import at_scores, quantiles_at_scores
from mixloom.distributions.generic.whole_law import WholeLaw
from mixloom.distributions.memo import remembered
from mixloom.distributions.tables.table import is_slow
from mixloom.numerics.arrays import Array
from mixloom.numerics.sampling import Scores
from mixloom.numerics.work import charge, within

_STEP = 1 / 256  # a line between two such quantiles moves a tail of 1e-10 by 1e-4 of itself
_REACH = 14.0  # in scores: a tail of 1e-44, past any that sampling can find
_SLOW_REACH = 7.5  # a tail of 3e-14, since a slow law's far quantiles are slower still
_WORTH_A_GRID = 1000  # draws
_MOST_GRID_WORK = 3e7  # under a second
_EVEN = 0.2  # where neighbouring steps differ by a larger share, the quantile may jump


def by_quantiles(law: WholeLaw, scores: Scores) -> Array:
    """A draw for each score. If the quantiles are too slow it ignores them: noise, but no bias."""
    z = scores.column()
    if z.size < _WORTH_A_GRID and not is_slow(law):
        return quantiles_at_scores(law, z)
    if (grid := remembered(law, "score grid", partial(_grid, law))) is None:
        return law.rvs(scores.count, scores.generator)
    charge(z.size)
    steps = np.diff(grid)
    place = np.clip(z / _STEP + steps.size / 2, 0, np.nextafter(steps.size, 0))
    cell = place.astype(np.intp)
    x = grid[cell] + (place - cell) * steps[cell]
    beside = np.pad(steps, 1, mode="edge")
    is_uneven = np.abs(steps - np.minimum(beside[:-2], beside[2:])) > _EVEN * steps
    may_jump = (is_uneven | law.has_atoms) & (steps > 0)
    if (rows := np.flatnonzero(may_jump[cell])).size:
        x[rows] = quantiles_at_scores(law, z[rows])
    return np.asarray(x)


def _grid(law: WholeLaw) -> Array | None:
    reach = _SLOW_REACH if is_slow(law) else _REACH
    scores = np.arange(-reach, reach + _STEP / 2, _STEP)
    grid, ran_out = within(_MOST_GRID_WORK, partial(at_scores, law, scores))
    return None if ran_out else grid
