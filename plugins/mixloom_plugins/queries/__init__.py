"""Steps that build a distribution and ask it questions."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import mixloom
from mixloom import hookimpl
from mixloom.kit import (
    Answers,
    Array,
    Count,
    Formula,
    Model,
    ModelError,
    declares_fields,
    draws_only_for,
)


@declares_fields(lambda of, seed=None, **queries: list(queries))
@draws_only_for("rvs")
def evaluate(
    of: Model,
    *,
    pdf: ArrayLike | None = None,
    logpdf: ArrayLike | None = None,
    pmf: ArrayLike | None = None,
    logpmf: ArrayLike | None = None,
    cdf: ArrayLike | None = None,
    logcdf: ArrayLike | None = None,
    sf: ArrayLike | None = None,
    logsf: ArrayLike | None = None,
    ppf: ArrayLike | None = None,
    isf: ArrayLike | None = None,
    cf: ArrayLike | None = None,
    interval: ArrayLike | None = None,
    shortest_interval: float | None = None,
    highest_density: float | None = None,
    moment: ArrayLike | None = None,
    expected_shortfall: ArrayLike | None = None,
    expect: str | None = None,
    stats: str | bool = False,
    entropy: bool = False,
    rvs: Count | None = None,
    mean: bool = False,
    median: bool = False,
    var: bool = False,
    std: bool = False,
    support: bool = False,
    seed: Count = 0,
) -> dict[str, Any]:
    """Call a distribution's methods. The result has one field for each that was asked for.

    Give a method its points, as in `ppf: [0.025, 0.975]`, or `true` if it takes none.

    Args:
        of: The model.
        pdf: Points for the density.
        logpdf: For its logarithm.
        pmf: Points for P(X = x).
        logpmf: For its logarithm.
        cdf: Points for P(X <= x).
        logcdf: For its logarithm.
        sf: Points for P(X > x).
        logsf: For its logarithm.
        ppf: Probabilities, for quantiles.
        isf: The same, from above.
        cf: Frequencies, for the characteristic function.
        interval: The probability that a central interval is to hold.
        shortest_interval: The same for the shortest interval.
        highest_density: The same for the set of highest density.
        moment: The orders of raw moments.
        expected_shortfall: Levels p, for the mean of the worst 1 - p.
        expect: A formula in x, such as `maximum(x - 5, 0)`, whose mean is wanted.
        stats: Some of the letters mvsk: the mean, variance, skewness and excess kurtosis.
        entropy: Gives the entropy.
        rvs: A number of draws.
        mean: Gives the mean.
        median: Gives the median.
        var: Gives the variance.
        std: Gives the standard deviation.
        support: Gives its two ends.
        seed: For `rvs`.

    Example:
        >>> answers = ml.evaluate("gamma(2)", sf=[1, 5], mean=True)
        >>> print(answers["sf"].round(3), answers["mean"])
        [0.736 0.04 ] 2.0
    """
    law = mixloom.distribution(of)
    at_points = {"pdf": pdf, "logpdf": logpdf, "pmf": pmf, "logpmf": logpmf, "cdf": cdf}
    at_points |= {"logcdf": logcdf, "sf": sf, "logsf": logsf, "ppf": ppf, "isf": isf, "cf": cf}
    at_points["expected_shortfall"] = expected_shortfall
    for name in ("ppf", "isf"):
        if at_points[name] is not None and np.any(np.abs(np.asarray(at_points[name]) - 0.5) > 0.5):
            raise ModelError(f"{name} takes probabilities, which lie between 0 and 1.")
    answers = {name: getattr(law, name)(x) for name, x in at_points.items() if x is not None}
    if interval is not None:
        answers["interval"] = np.stack(law.interval(interval), axis=-1)
    regions = {"shortest_interval": shortest_interval, "highest_density": highest_density}
    answers |= {
        name: np.array(getattr(law, name)(p)) for name, p in regions.items() if p is not None
    }
    if moment is not None:
        values = np.array([law.moment(order) for order in np.ravel(moment).tolist()])
        answers["moment"] = values if np.ndim(moment) else values[0]
    if expect is not None:
        answers["expect"] = law.expect(Formula(expect, ["x"], {}))
    if stats:
        answers["stats"] = np.array(law.stats("mv" if stats is True else stats))[()]
    if rvs is not None:
        answers["rvs"] = law.rvs(rvs, seed)
    asked = {"mean": mean, "median": median, "var": var, "std": std, "support": support}
    asked["entropy"] = entropy
    answers |= {name: np.array(getattr(law, name)())[()] for name, flag in asked.items() if flag}
    if not answers:
        raise ModelError("evaluate needs something to compute, such as pdf: [0, 1] or mean: true.")
    at = at_points | regions | {"interval": interval, "moment": moment}
    error = max(law.rtol, getattr(getattr(law, "guarantee", None), "bound", 0.0))
    spread = law.outline.spread if law.dim == 1 and law.has_density else np.inf
    return Answers(answers, {name: x for name, x in at.items() if x is not None}, error, spread)


def sample(of: Model, size: Count, seed: Count | None = None) -> Array:
    """Independent draws from a distribution.

    Args:
        of: The model.
        size: How many.
        seed: In a workflow, it is by default derived from the file's `seed`.

    Example:
        >>> ml.sample("gamma(2)", size=100, seed=0).shape
        (100,)
    """
    return np.asarray(mixloom.distribution(of).rvs(size, seed))


@hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {
        "distribution": mixloom.distribution,
        "divergence": mixloom.divergence,
        "evaluate": evaluate,
        "sample": sample,
    }
