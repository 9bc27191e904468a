"""A log transform at many frequencies, from a few values in each octave.

Its singularities mostly lie on the real axis of s, and so further from an octave of frequencies
than the octave is long. Chebyshev interpolation then gains three quarters of a digit with each node
(Trefethen, 2013, chapter 8). Where the last coefficients say otherwise, every value is computed.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from mixloom.kit import EPS, Array

_NODES = chebyshev.chebpts1(24)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _NODES.size - 1))
_VALUE_NOISE = 4 * EPS  # of the largest value
_WORTHWHILE = 2 * _NODES.size


def interpolated(logs: Callable[[Array], Array], t: Array) -> Array:
    values, is_known = np.empty(t.size, complex), np.zeros(t.size, bool)
    octaves = np.where(t > 0, np.floor(np.log2(np.abs(t).max() / t)), np.inf)
    for octave, count in zip(*np.unique(octaves, return_counts=True), strict=True):
        if count < _WORTHWHILE or octave == np.inf:
            continue
        rows = np.flatnonzero(octaves == octave)
        middle, half = (t[rows].max() + t[rows].min()) / 2, np.ptp(t[rows]) / 2
        at_nodes = logs(middle + half * _NODES)
        coefficients = _TO_COEFFICIENTS @ (at_nodes - at_nodes[0])
        if half and np.abs(coefficients[-3:]).max() <= _VALUE_NOISE * np.abs(at_nodes).max():
            values[rows] = at_nodes[0] + chebyshev.chebval((t[rows] - middle) / half, coefficients)
            is_known[rows] = True
    values[~is_known] = logs(t[~is_known])
    return values
