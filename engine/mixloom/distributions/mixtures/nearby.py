"""The density of very many normals, from those that are near each point.

The points are sorted and taken in runs. Over a run, a normal's term is at most its value at the
nearest point of the run's range, and at least that at the furthest. A normal is left out if its
most is far below another's least, so the sum loses nothing beyond rounding.
"""

from collections.abc import Iterator

import numpy as np

from mixloom.distributions.mixtures.grouping import Group
from mixloom.distributions.parametric.batch import Batch
from mixloom.numerics.arrays import Array, blocks
from mixloom.numerics.work import charge

_MANY_NORMALS = 200  # with fewer, a run's own calls take as long as all its terms
_RUN = 256  # points; choosing a run's normals costs as much as their terms at a few of them
_CHOOSING_WORK = 3  # for each normal
_LOG_NEGLIGIBLE = -55.0  # a million such terms are below 1e-17 of the sum


def pays(group: Group, x: Array) -> bool:
    """Whether the group is of so many normals, at so many points, that `terms` saves time."""
    laws = group.laws
    is_large = len(laws) >= _MANY_NORMALS and x.size >= _RUN
    return is_large and isinstance(laws, Batch) and laws.family.is_normal


def terms(group: Group, x: Array) -> Iterator[tuple[Group, Array]]:
    """Parts of the group, each with the positions of the points that it serves."""
    laws, weights = group
    assert isinstance(laws, Batch)
    means, sds = laws.columns()
    log_peaks, order = np.log(weights) - np.log(sds), np.argsort(x)
    for run in blocks(x.size, _RUN):
        charge(_CHOOSING_WORK * means.size)
        rows = order[run]
        to_first, to_last = (x[rows[0]] - means) / sds, (x[rows[-1]] - means) / sds
        nearest = np.maximum(np.maximum(to_first, -to_last), 0.0)
        furthest = np.maximum(-to_first, to_last)
        most, least = log_peaks - nearest**2 / 2, log_peaks - furthest**2 / 2
        kept = np.flatnonzero(~(most < least.max() + _LOG_NEGLIGIBLE))
        part = Group(laws.take(kept), weights[kept])
        for block in part.blocks(rows.size):
            yield part, rows[block]
