"""Quantiles between the peaks of a mixture, where a cdf that is flat to rounding hides the root.

There the cdf is the weight of the components on the left, less their upper tails, plus the lower
tails of those on the right. Taking that weight out exactly leaves an equation between small tails,
each of which has its full relative accuracy.
"""

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.generic.lattices import FUZZ, snap
from mixloom.distributions.mixtures.grouping import Group
from mixloom.distributions.routes.answers import Kind
from mixloom.numerics.arrays import CACHE_BLOCK, Array, blocks, log_sum, running_sums
from mixloom.numerics.roots import first_crossing

_FLAT = 1e-3  # where the cdf rises by less than this share of the tail in a spread, 3 digits go


def where_flat(
    law: Distribution, groups: list[Group], x: Array, p: Array, from_above: bool
) -> Array:
    """The quantiles x at the probabilities p, solved afresh wherever the cdf is flat."""
    centres = np.concatenate([laws.outlines().centre for laws, _ in groups])
    inner = np.flatnonzero((x > centres.min()) & (x < centres.max()))
    slope = law.answer("pdf", x[inner], log=False).value * law.outline.spread
    slope += law.answer("pmf", x[inner], log=False).value
    flat = inner[slope < _FLAT * np.minimum(p, 1 - p)[inner]]
    for block in blocks(flat.size, CACHE_BLOCK // centres.size):
        rows = flat[block]
        x[rows] = _between_peaks(law, groups, x[rows], p[rows], from_above, centres)
    return x


def _between_peaks(
    law: Distribution, groups: list[Group], x: Array, p: Array, from_above: bool, centres: Array
) -> Array:
    """Solve again with the whole components on one side taken out, so only tails are left."""
    weights = np.concatenate([group.weights for group in groups])[:, None]
    left = centres[:, None] < x
    # `surplus` is the cdf less its target, were each component wholly on its own side of x.
    passed = running_sums(weights * (left != from_above))[-1]
    surplus = p - passed if from_above else passed - p
    surplus[np.abs(surplus) <= FUZZ * p] = 0.0

    def residual(rows: Array, x: Array) -> Array:
        def log_total(kind: Kind, side: Array, extra: Array) -> Array:
            logs = np.vstack([laws.evaluate(kind, x[None]) for laws, _ in groups])
            total = log_sum(np.where(side, logs + np.log(weights), -np.inf), axis=0)
            return np.asarray(np.logaddexp(total, np.log(np.maximum(extra, 0.0))))

        gained = log_total("cdf", ~left[:, rows], surplus[rows])
        owed = log_total("sf", left[:, rows], -surplus[rows])
        return np.where(owed == -np.inf, np.inf, gained - owed)

    lower = np.where(left, centres[:, None], -np.inf).max(axis=0)
    upper = np.where(left, np.inf, centres[:, None]).min(axis=0)
    rows = np.arange(x.size)
    ends = residual(rows, lower), residual(rows, upper)
    root = first_crossing(residual, lower, upper, values=ends, ftol=FUZZ)
    root = snap(law, root) if law.has_atoms else root
    return np.where((ends[0] < 0) & (ends[1] >= 0), root, x)
