"""Quantiles in a valley or a gap of a mixture, where a cdf flat to rounding hides the root."""

import numpy as np

from mixloom.distributions.core.base import Distribution, Kind
from mixloom.distributions.generic import quantiles
from mixloom.distributions.mixtures.grouping import Group
from mixloom.numerics.arrays import Array, blocks, log_sum
from mixloom.numerics.roots import first_crossing


def mended(law: Distribution, groups: list[Group], x: Array, p: Array, from_above: bool) -> Array:
    """The quantiles x at the probabilities p, solved afresh wherever the cdf is flat."""
    centres = np.concatenate([laws.outlines().centre for laws, _ in groups])
    inner = np.flatnonzero((x > centres.min()) & (x < centres.max()))
    slope = law._at("pdf", x[inner], log=False) * law.outline.spread
    slope += law._at("pmf", x[inner], log=False)
    flat = inner[slope < 1e-3 * np.minimum(p, 1 - p)[inner]]
    for block in blocks(flat.size, 2**16 // centres.size):
        rows = flat[block]
        x[rows] = _across_valley(law, groups, x[rows], p[rows], from_above, centres)
    return x


def _across_valley(
    law: Distribution, groups: list[Group], x: Array, p: Array, from_above: bool, centres: Array
) -> Array:
    """Solve again with the whole components on one side taken out, so only tails are left."""
    weights = np.concatenate([group.weights for group in groups])[:, None]
    left = centres[:, None] < x
    passed = (weights * (left != from_above)).sum(axis=0, dtype=np.longdouble)
    surplus = (p - passed if from_above else passed - p).astype(float)
    surplus[np.abs(surplus) <= quantiles.FUZZ * p] = 0.0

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
    root = first_crossing(residual, lower, upper, values=ends, ftol=1e-15)
    root = quantiles.snap(law, root) if law.has_atoms else root
    return np.where((ends[0] < 0) & (ends[1] >= 0), root, x)
