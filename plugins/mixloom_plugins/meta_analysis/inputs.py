"""The studies and the priors as a user gives them, checked and put in one form."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

import mixloom
from mixloom import Distribution
from mixloom.kit import Array, Member, Model, ModelError, as_numbers

_MOST_OFF_CENTRE = 0.1  # of an interval's width: room for rounding, but not for an unlogged ratio


def study_columns(**given: ArrayLike) -> list[Array]:
    columns = [np.array(as_numbers(values, name), ndmin=1) for name, values in given.items()]
    alike = all(column.shape == columns[0].shape for column in columns)
    if not alike or columns[0].ndim > 1 or not columns[0].size:
        sizes = " and ".join(str(column.size) for column in columns)
        raise ModelError(f"{' and '.join(given)} need one number for each study, but have {sizes}.")
    for name, column in zip(given, columns, strict=True):
        require(np.isfinite(column), f"{name} must be finite", column)
    return columns


def require(good: Array, rule: str, values: Array | None = None) -> None:
    if not good.all():
        study = int(good.argmin())
        found = "not" if values is None else f"is {values[study]:g}"
        raise ModelError(f"{rule}, but {found} for study {study + 1}.")


def study_data(
    y: ArrayLike | None,
    se: ArrayLike | None,
    variance: ArrayLike | None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    level: float = 0.95,
) -> tuple[Array, Array]:
    """Estimates and standard errors, from whichever form the studies give."""
    forms = [each for each in (se, variance, lower) if each is not None]
    if len(forms) != 1 or (lower is None) != (upper is None):
        raise ModelError("give exactly one of se, variance, or lower and upper.")
    if lower is not None and upper is not None:
        return _from_intervals(y, lower, upper, level)
    if y is None:
        raise ModelError("y is needed: each study's estimate.")
    name = "se" if variance is None else "variance"
    given = np.full(np.shape(y), forms[0]) if np.ndim(forms[0]) == 0 else forms[0]
    y, given = study_columns(**{"y": y, name: given})
    require(given > 0, f"{name} must be positive (for an exact estimate, use a tiny one)", given)
    return y, given if variance is None else np.sqrt(given)


def count_data(events: ArrayLike, sizes: ArrayLike, name: str) -> tuple[Array, Array]:
    """Events with their "trials" or their "exposure", which may be one number for all."""
    sizes = np.full(np.shape(events), sizes) if np.ndim(sizes) == 0 else sizes
    events, sizes = study_columns(**{"events": events, name: sizes})
    require((events >= 0) & (events % 1 == 0), "events must be a whole number of 0 or more", events)
    require(sizes > 0, f"{name} must be positive", sizes)
    if name == "trials":
        require(sizes % 1 == 0, "trials must be a whole number", sizes)
        require(events <= sizes, "events must not exceed trials", events)
    return events, sizes


def _from_intervals(
    y: ArrayLike | None, lower: ArrayLike, upper: ArrayLike, level: float
) -> tuple[Array, Array]:
    lower, upper = study_columns(lower=lower, upper=upper)
    require(lower < upper, "lower must be below upper")
    middle, width = (lower + upper) / 2, upper - lower
    y, _ = study_columns(y=middle if y is None else y, lower=lower)
    require(
        np.abs(y - middle) / width < _MOST_OFF_CENTRE,
        "y must be in the middle of its interval (take logs of ratios)",
    )
    return y, width / (2 * scipy.special.ndtri((1 + level) / 2))


def study_labels(labels: Any, count: int) -> list[str]:
    if labels is None:
        return [f"study {i + 1}" for i in range(count)]
    texts = [
        f"{each:.15g}" if isinstance(each, float) else str(each)
        for each in np.atleast_1d(np.asarray(labels)).tolist()
    ]
    if len(texts) != count:
        raise ModelError(f"labels needs one for each of the {count} studies, not {len(texts)}.")
    return texts


def normal_prior(prior: Model | None, name: str) -> tuple[float, float]:
    """Its mean and standard deviation, which is infinite for a flat prior."""
    if prior is None:
        return 0.0, np.inf
    law = mixloom.distribution(prior)
    if not is_normal(law):
        raise ModelError(f"{name} must be normal, such as norm(0, 4), not {law!r}.")
    assert isinstance(law, Member)
    return law.batch.loc.item(), law.batch.scale.item()


def is_normal(law: Distribution) -> bool:
    return isinstance(law, Member) and law.batch.family.is_normal
