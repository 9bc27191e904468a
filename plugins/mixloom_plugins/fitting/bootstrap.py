"""The uncertainty of a fit, from refits to resampled data (Efron, 1979, Annals of Statistics 7:1).

Each refit climbs from the estimate, so that its components keep their labels.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any

import numpy as np
from annotated_types import Interval

from mixloom import Table
from mixloom.kit import Array, ModelError, warn_accuracy, with_progress
from mixloom_plugins.fitting.sample import Sample, resampled

Refits = Annotated[int, Interval(ge=0, le=100_000)]
Refit = Callable[[Sample], Array | None]
"""The parameters for one sample; None if it has no optimum, or a component has collapsed."""


def bootstrapped(
    refit: Refit, sample: Sample, names: Sequence[str], count: int, seed: int
) -> dict[str, Any]:
    """The fields `draws` and `refits_left_out`; none if no refit is asked for."""
    if not count:
        return {}
    generator = np.random.default_rng([seed, 1])  # apart from the search's
    every = with_progress(range(count), "the bootstrap", "refitting")
    found = [each for _ in every if (each := refit(resampled(sample, generator))) is not None]
    if not found:
        raise ModelError("bootstrap: every refit collapsed, or found no optimum.")
    if left_out := count - len(found):
        warn_accuracy(
            f"{left_out} of {count} refits collapsed or could not be made, and were left out. "
            "The intervals may be too narrow."
        )
    draws = Table(dict(zip(names, np.transpose(found), strict=True)))
    return {"draws": draws, "refits_left_out": left_out}


def central_part(draws: Table, abrupt: Sequence[str], level: float = 0.95) -> dict[str, Array]:
    """The columns `lower` and `upper`, with a row for each column of the draws.

    No resample reaches beyond the data, so the `abrupt` names that these limit get NaN.
    """
    ends = np.quantile(list(draws.values()), [(1 - level) / 2, (1 + level) / 2], axis=1)
    lower, upper = np.where(np.isin(list(draws), abrupt), np.nan, ends)
    return {"lower": lower, "upper": upper}
