"""The uncertainty of a fit, from refits to resampled data (Efron, 1979, Annals of Statistics 7:1).

Each refit climbs from the estimate, so that its components keep their labels.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval

import mixloom
from mixloom import Distribution, Table
from mixloom.kit import Array, ModelError, warn_accuracy
from mixloom_plugins.fitting.sample import Sample, resampled

Refits = Annotated[int, Interval(ge=0, le=100_000)]
Refit = Callable[[Sample], tuple[Array, Distribution] | None]
"""The parameters and the law for one sample; None if no fit was found."""

_ENDS = (0.025, 0.975)


def bootstrapped(
    refit: Refit, sample: Sample, names: Sequence[str], count: int, seed: int
) -> dict[str, Any]:
    """The fields `draws` and `predictive`; none if no refit is asked for."""
    if not count:
        return {}
    generator = np.random.default_rng([seed, 1])  # apart from the search's
    found = [each for _ in range(count) if (each := refit(resampled(sample, generator)))]
    if not found:
        raise ModelError("bootstrap: no refit found an optimum.")
    if len(found) < count:
        warn_accuracy(
            f"{count - len(found)} of {count} refits found no optimum, and were left out. "
            "The intervals may be too narrow."
        )
    values, laws = zip(*found, strict=True)
    draws = Table(dict(zip(names, np.transpose(values), strict=True)))
    return {"draws": draws, "predictive": mixloom.mixture(list(laws))}


def with_intervals(estimates: Table, draws: Table | None) -> Table:
    """The draws' central 95%, in the columns `lower` and `upper`."""
    if draws is None:
        return estimates
    lower, upper = np.quantile(list(draws.values()), _ENDS, axis=1)
    return Table({**estimates, "lower": lower, "upper": upper})
