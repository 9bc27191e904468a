"""The error of an approximation, measured in whatever metric its guarantee names."""

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences import divergence
from mixloom.errors import ModelError

_TAILS = np.array([1e-6, 1e-3, 0.05, 0.31])  # a relative error is sampled at these, on both sides

# The search for the largest gap between two densities of vectors.
_DRAWS = 150
_MOST_COMPONENTS = 50  # the means of so many are tried too, since a light one may be narrow
_NEIGHBOURS, _ROUNDS = 12, 2  # each round tries points between the best one and its neighbours


def measured_error(exact: Distribution, approximate: Distribution, metric: str) -> float:
    with np.errstate(all="ignore"):
        if metric == "sup_density" and exact.dim > 1:
            return _largest_gap_of_vectors(exact, approximate)
        if metric in divergence.MEASURES:
            return divergence.MEASURES[metric](exact, approximate)
        if metric != "relative_error":
            known = ", ".join([*divergence.MEASURES, "relative_error"])
            raise ModelError(f"the metric {metric!r} cannot be measured; these can: {known}.")
        below, above = exact.ppf(_TAILS), exact.isf(_TAILS)
        queries = [("cdf", below), ("sf", above), ("pdf", below), ("pdf", above), ("pmf", below)]
        ratios = [getattr(approximate, name)(x) / getattr(exact, name)(x) for name, x in queries]
        return float(np.nanmax(np.abs(np.array(ratios) - 1)))


def _largest_gap_of_vectors(exact: Distribution, approximate: Distribution) -> float:
    generator = np.random.default_rng(0)
    components = getattr(approximate, "components", [])
    means = [law.mean() for law in components[:: len(components) // _MOST_COMPONENTS + 1]]
    x = np.vstack([approximate.rvs(_DRAWS, generator), *means])
    x = np.unique(x[np.isfinite(x).all(axis=1)], axis=0)
    gaps = np.abs(exact.pdf(x) - approximate.pdf(x))
    units = np.subtract(*np.quantile(x, [0.75, 0.25], axis=0))
    for _ in range(_ROUNDS):
        best = x[gaps.argmax()]
        nearest = x[np.argsort(np.linalg.norm((x - best) / units, axis=1))[1 : _NEIGHBOURS + 1]]
        new = np.vstack([best + (nearest - best) / 2, best - (nearest - best) / 2])
        x, gaps = (
            np.vstack([x, new]),
            np.append(gaps, np.abs(exact.pdf(new) - approximate.pdf(new))),
        )
    return float(gaps.max())
