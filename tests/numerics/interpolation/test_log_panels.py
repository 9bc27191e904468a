import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from mixloom.numerics.interpolation.log_panels import fit_panels


def test_poles_and_far_peaks_are_integrated_and_interpolated():
    shapes = np.array([0.5, 3.0, 400.0])
    with np.errstate(all="ignore"):
        factors = [lambda rows, x: (shapes[rows] - 1) * np.log(x) - x]
        panels = fit_panels(factors, np.tile([0.0, 1, 2], (3, 1)), (0.0, np.inf))
        logs, errors = panels.totals(3)
    assert_allclose(logs, special.gammaln(shapes), atol=1e-9, rtol=0)
    assert errors.max() < 1e-8
    panel = np.flatnonzero((panels.row == 2) & (panels.left < 390) & (panels.right >= 390))
    assert_allclose(
        panels.at(panel, np.array([[390.0]])), 399 * np.log(390) - 390, atol=1e-8, rtol=0
    )
