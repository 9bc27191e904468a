"""Effect sizes and their standard errors, from what studies report.

The standard errors are the usual large-sample estimates, which a meta-analysis then treats as
known. They are rough for small studies and rare events. In a 2x2 table, a and b count the treated
with and without the event, and c and d the controls.
"""

import warnings

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Table
from mixloom.kit import Array, shorten
from mixloom_plugins.meta_analysis.inputs import count_data, require, study_columns

_CONTINUITY_CORRECTION = 0.5  # the customary one; it keeps the log of an empty cell finite


def log_odds_ratio(
    events: ArrayLike, total: ArrayLike, control_events: ArrayLike, control_total: ArrayLike
) -> Table:
    """Log odds ratios from 2x2 counts: a table with the columns y and se.

    A study with a zero cell gets 1/2 added to each of its four cells.

    Args:
        events: Each study's count among the treated.
        total: How many were treated.
        control_events: Its count among the controls.
        control_total: How many controls there were.

    Example:
        >>> ml.log_odds_ratio([10], [30], [10], [50]).y.round(3)
        array([0.693])
    """
    a, b, c, d = _cells(events, total, control_events, control_total)
    return _effects(np.log(a * d / (b * c)), 1 / a + 1 / b + 1 / c + 1 / d)


def log_risk_ratio(
    events: ArrayLike, total: ArrayLike, control_events: ArrayLike, control_total: ArrayLike
) -> Table:
    """Log risk ratios from 2x2 counts: a table with the columns y and se.

    A study with a zero cell gets 1/2 added to each of its four cells.

    Args:
        events: Each study's count among the treated.
        total: How many were treated.
        control_events: Its count among the controls.
        control_total: How many controls there were.

    Example:
        >>> ml.log_risk_ratio([10], [25], [10], [50]).y.round(3)
        array([0.693])
    """
    a, b, c, d = _cells(events, total, control_events, control_total)
    return _effects(np.log(a / (a + b) * (c + d) / c), b / (a * (a + b)) + d / (c * (c + d)))


def mean_difference(
    mean: ArrayLike,
    sd: ArrayLike,
    n: ArrayLike,
    control_mean: ArrayLike,
    control_sd: ArrayLike,
    control_n: ArrayLike,
    standardised: bool = False,
) -> Table:
    """Differences between group means: a table with the columns y and se.

    Args:
        mean: Each study's mean among the treated.
        sd: Their standard deviation.
        n: Their number.
        control_mean: Its mean among the controls.
        control_sd: Their standard deviation.
        control_n: Their number.
        standardised: Give Hedges' g, as `standardised_mean_difference` does.

    Example:
        >>> ml.mean_difference([5], [3], [100], [4], [4], [100]).se
        array([0.5])
    """
    m1, s1, n1, m2, s2, n2 = study_columns(
        mean=mean, sd=sd, n=n, control_mean=control_mean, control_sd=control_sd, control_n=control_n
    )
    require(
        (s1 >= 0) & (s2 >= 0) & (s1 + s2 > 0),
        "standard deviations must be 0 or more, and not both 0",
    )
    require((n1 >= 2) & (n2 >= 2), "each group needs 2 or more members")
    if not standardised:
        return _effects(m1 - m2, s1**2 / n1 + s2**2 / n2)
    df = n1 + n2 - 2
    # Hedges' exact factor, gamma(df / 2) / (gamma((df - 1) / 2) sqrt(df / 2)).
    unbiasing = scipy.special.poch((df - 1) / 2, 0.5) / np.sqrt(df / 2)
    pooled_sd = np.sqrt(((n1 - 1) * s1**2 + (n2 - 1) * s2**2) / df)
    g = unbiasing * (m1 - m2) / pooled_sd
    return _effects(g, 1 / n1 + 1 / n2 + g**2 / (2 * (n1 + n2)))


def standardised_mean_difference(
    mean: ArrayLike,
    sd: ArrayLike,
    n: ArrayLike,
    control_mean: ArrayLike,
    control_sd: ArrayLike,
    control_n: ArrayLike,
) -> Table:
    """Hedges' g, the difference in pooled standard deviations: a table of y and se.

    Args:
        mean: Each study's mean among the treated.
        sd: Their standard deviation.
        n: Their number.
        control_mean: Its mean among the controls.
        control_sd: Their standard deviation.
        control_n: Their number.

    Example:
        >>> ml.standardised_mean_difference([5], [2], [100], [4], [2], [100]).y.round(3)
        array([0.498])
    """
    return mean_difference(mean, sd, n, control_mean, control_sd, control_n, standardised=True)


def logit_proportion(events: ArrayLike, total: ArrayLike) -> Table:
    """Log odds from the counts of single arms: a table with the columns y and se.

    A study with a zero cell gets 1/2 added to both cells. `meta_counts` needs no such correction.

    Args:
        events: Each study's count.
        total: Its size.

    Example:
        >>> ml.logit_proportion([20], [30]).y.round(3)
        array([0.693])
    """
    events, total = count_data(events, total, "trials")
    cells = np.array([events, total - events])
    a, b = cells + _CONTINUITY_CORRECTION * (cells == 0).any(axis=0)
    return _effects(np.log(a / b), 1 / a + 1 / b)


def log_rate(events: ArrayLike, exposure: ArrayLike) -> Table:
    """Log incidence rates: a table with the columns y and se.

    A count of 0 is taken as 1/2. `meta_counts` needs no such correction.

    Args:
        events: Each study's count.
        exposure: Its time at risk.

    Example:
        >>> ml.log_rate([4], [10]).se
        array([0.5])
    """
    events, exposure = count_data(events, exposure, "exposure")
    events = events + _CONTINUITY_CORRECTION * (events == 0)
    return _effects(np.log(events / exposure), 1 / events)


def fisher_z(r: ArrayLike, n: ArrayLike) -> Table:
    """Fisher's z from correlations and sample sizes: a table with the columns y and se.

    Args:
        r: Each study's correlation.
        n: Its size.

    Example:
        >>> ml.fisher_z([0.3], [103]).se
        array([0.1])
    """
    r, n = study_columns(r=r, n=n)
    require(np.abs(r) < 1, "a correlation must lie strictly between -1 and 1")
    require(n > 3, "n must be above 3")
    return _effects(np.arctanh(r), 1 / (n - 3))


def _cells(
    events: ArrayLike, total: ArrayLike, control_events: ArrayLike, control_total: ArrayLike
) -> Array:
    a, n1, c, n2 = study_columns(
        events=events, total=total, control_events=control_events, control_total=control_total
    )
    cells = np.array([a, n1 - a, c, n2 - c])
    require(
        (cells >= 0).all(axis=0) & (n1 > 0) & (n2 > 0),
        "events must lie between 0 and a positive total",
    )
    events_only = np.array([a, c])
    if events_only.max() < 1 and events_only.any():
        warnings.warn(
            "events are counts, but these all lie below 1, like proportions.", stacklevel=1
        )
    blank = np.flatnonzero((a == 0) & (c == 0))
    if blank.size:
        warnings.warn(
            f"neither arm has an event in study {shorten(', '.join(map(str, blank + 1)))}, so its "
            "effect comes from the 1/2 added to each cell alone. Consider leaving it out.",
            stacklevel=1,
        )
    has_empty_cell = (cells == 0).any(axis=0)
    return np.asarray(cells + np.where(has_empty_cell, _CONTINUITY_CORRECTION, 0.0))


def _effects(y: Array, variance: Array) -> Table:
    return Table({"y": y, "se": np.sqrt(variance)})
