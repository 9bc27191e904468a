"""The error of an approximation, measured in whatever metric its guarantee names."""

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.divergences import divergence
from mixloom.errors import ModelError

_TAILS = np.array([1e-6, 1e-3, 0.05, 0.31])  # a relative error is sampled at these, on both sides


def measured_error(exact: Distribution, approximate: Distribution, metric: str) -> float:
    with np.errstate(all="ignore"):
        if metric in divergence.MEASURES:
            return divergence.MEASURES[metric](exact, approximate)
        if metric != "relative_error":
            known = ", ".join([*divergence.MEASURES, "relative_error"])
            raise ModelError(f"the metric {metric!r} cannot be measured; these can: {known}.")
        below, above = exact.ppf(_TAILS), exact.isf(_TAILS)
        queries = [("cdf", below), ("sf", above), ("pdf", below), ("pdf", above), ("pmf", below)]
        ratios = [getattr(approximate, name)(x) / getattr(exact, name)(x) for name, x in queries]
        return float(np.nanmax(np.abs(np.array(ratios) - 1)))
