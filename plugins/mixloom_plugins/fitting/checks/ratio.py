"""The `likelihood_ratio` step."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import scipy
from annotated_types import Ge

from mixloom import storable
from mixloom.kit import (
    Array,
    LimitError,
    ModelError,
    draws_only_for,
    ignoring_warnings,
    warn_accuracy,
    with_progress,
)
from mixloom_plugins.fitting.ascent import AS_GOOD
from mixloom_plugins.fitting.bootstrap import Refits
from mixloom_plugins.fitting.checks.coarsening import seen_like
from mixloom_plugins.fitting.checks.comparison import check_comparable
from mixloom_plugins.fitting.checks.nesting import why_irregular
from mixloom_plugins.fitting.checks.subjects import Subject, subject_of
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW

_MOST_ROWS = 10**6  # of one simulated sample, with its frequencies spelt out
_MANY_LEFT_OUT = 0.05  # of the replicates: so many could move a p-value across a usual level


@storable("likelihood_ratio")
@dataclass(frozen=True)
class LikelihoodRatio:
    """What `likelihood_ratio` gives. `method` says how the p-value was found, or why it was not."""

    statistic: float
    df: int
    p_value: float
    method: str
    captions: ClassVar[dict[str, str]] = {
        "statistic": "twice the gain in log-likelihood",
        "df": "further parameters",
        "p_value": "p-value",
    }


@draws_only_for("bootstrap")
def likelihood_ratio(
    smaller: Any, larger: Any, bootstrap: Refits = 0, seed: Annotated[int, Ge(0)] = 0
) -> LikelihoodRatio:
    """Test whether a larger model fits the same data better than a special case of it does.

    The result has `statistic`, `df`, `p_value` and `method`. Chi-square does not hold if the
    smaller model lies on a bound of the larger, or has fewer components. Without `bootstrap`, the
    p-value is then NaN, with a warning.

    Args:
        smaller: A result of `fit_model` or `fit_mixture`.
        larger: Another, with more parameters.
        bootstrap: A number of samples to draw from the smaller fit. Both models are fitted to each,
            and their statistics take the place of chi-square.
        seed: For those samples.

    Example:
        >>> x = ml.sample("gamma(2)", 50, 0)
        >>> smaller = ml.fit_model(x, "expon(scale=s)", {"s": 1})
        >>> larger = ml.fit_model(x, "gamma(k, scale=s)", {"k": 1, "s": 1})
        >>> ml.likelihood_ratio(smaller, larger).p_value < 0.05
        True
    """
    inner, outer = subject_of(smaller, "smaller"), subject_of(larger, "larger")
    check_comparable({"smaller": inner, "larger": outer})
    if (df := outer.parameter_count - inner.parameter_count) < 1:
        raise ModelError(
            f"larger must have more parameters than smaller, but has {outer.parameter_count} for "
            f"{inner.parameter_count}. Exchange them, or use compare_fits."
        )
    if (statistic := 2 * (outer.total - inner.total)) < -2 * AS_GOOD:
        warn_accuracy(
            "The larger model fits worse than the smaller. Either it does not contain that, or its "
            "search has missed the peak: start it from the smaller fit's estimates."
        )
    statistic = max(statistic, 0.0)
    with np.errstate(all="ignore"):
        _check_rows_pair_up(inner, outer)
        if bootstrap:
            return _by_bootstrap(statistic, df, _replicates(inner, outer, bootstrap, seed))
        with ignoring_warnings():
            reason = why_irregular(inner, outer)
    if reason is None:
        p_value = float(scipy.special.chdtrc(df, statistic))
        return LikelihoodRatio(statistic, df, p_value, "chi-square")
    warn_accuracy(
        f"Chi-square does not hold here, since {reason}. For a p-value, give bootstrap=999."
    )
    return LikelihoodRatio(statistic, df, np.nan, f"none, since {reason}")


def _check_rows_pair_up(inner: Subject, outer: Subject) -> None:
    one, two = inner.observations, outer.observations
    if not (np.array_equal(one.x, two.x) and np.array_equal(one.counts, two.counts)):
        raise ModelError("likelihood_ratio needs the same rows, in the same order, in both fits.")


def _replicates(inner: Subject, outer: Subject, count: int, seed: int) -> Array:
    """Their statistics; NaN where a fit has failed."""
    counts, generator = inner.observations.counts, np.random.default_rng(seed)
    if (counts % 1).any():
        raise ModelError("the bootstrap draws observations, so the frequencies must be whole.")
    if counts.sum() > _MOST_ROWS:
        raise LimitError(
            f"the bootstrap may draw {_MOST_ROWS:,} observations, not {counts.sum():,.0f}."
        )
    rows, statistics = np.arange(counts.size).repeat(counts.astype(int)), np.full(count, np.nan)
    real = inner.observations.take(rows)
    with ignoring_warnings():
        refit_inner, refit_outer = (each.refitter(rows, generator) for each in (inner, outer))
        for k in with_progress(range(count), "the bootstrap", "refitting"):
            sample = seen_like(real, inner.drawn(rows, generator), generator)
            with suppress(*NO_SUCH_LAW):
                statistics[k] = 2 * (refit_outer(sample) - refit_inner(sample))
    return statistics


def _by_bootstrap(statistic: float, df: int, replicates: Array) -> LikelihoodRatio:
    """The data count as one more replicate, so the p-value is never 0."""
    kept = np.maximum(replicates[np.isfinite(replicates)], 0.0)
    if not kept.size:
        raise ModelError("bootstrap: every refit collapsed, or found no optimum.")
    method = f"parametric bootstrap, with {kept.size} replicates"
    if left_out := replicates.size - kept.size:
        method += f"; {left_out} more collapsed or failed, and were left out"
    if left_out > _MANY_LEFT_OUT * replicates.size:
        warn_accuracy(
            f"{left_out} of {replicates.size} replicates collapsed or failed, and were left out."
        )
    as_large = np.sum(kept >= statistic - 2 * AS_GOOD)
    if not as_large:
        method += "; none reached the statistic, so the p-value is the least that they can give"
    return LikelihoodRatio(statistic, df, float((1 + as_large) / (1 + kept.size)), method)
