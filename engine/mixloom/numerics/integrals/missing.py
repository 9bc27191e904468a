"""What an integral may have missed where its integrand has no value.

A formula often fails far out, long after the integrand has died away, and that does no harm. So a
stretch without values is taken to be as high as the integrand was last seen beside it.
"""

import numpy as np

from mixloom.numerics.arrays import Array, log_sum_by


def height_beside(unknown: Array, logs: Array) -> Array:
    """The largest logarithm at or next to an unknown node, in each panel; NaN if there is none."""
    near = unknown.copy()
    near[:, 1:] |= unknown[:, :-1]
    near[:, :-1] |= unknown[:, 1:]
    return np.asarray(np.fmax.reduce(np.where(near, logs, np.nan), axis=1))


def log_unseen(curves: Array, gaps: Array, rims: Array, row_of: Array, peak: Array) -> Array:
    """The log of what each integral may have missed: each gap's width times the height beside it.

    Each panel has its curve, the width of its gap, and its rim, which is its `height_beside`.
    Curve c is part of integral `row_of[c]`, and `peak` is each integral's highest logarithm.
    """
    has_gap = gaps > 0
    curves, gaps, rims = curves[has_gap], gaps[has_gap], rims[has_gap]
    rows = row_of[curves]
    of_curve, of_row = np.full(row_of.size, np.nan), np.full(peak.size, np.nan)
    np.fmax.at(of_curve, curves, rims)
    np.fmax.at(of_row, rows, rims)
    # A curve without a single value has no rim, and neither may its row.
    of_row = np.where(np.isnan(of_row), np.where(peak > -np.inf, peak, np.inf), of_row)
    heights = np.where(np.isnan(of_curve[curves]), of_row[rows], of_curve[curves])
    return log_sum_by(rows, heights + np.log(gaps), peak.size)
