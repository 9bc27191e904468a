"""The rule for many smooth integrals, and the errors that it states."""

import numpy as np
import pytest
from scipy import special

from mixloom.numerics.estimates import as_estimate
from mixloom.numerics.integrals.zooming import Bearings, integrate_smooth


def integrals(log_f, edges, peaks, widths, tolerance):
    bearings = Bearings(np.tile(edges, (peaks.size, 1)), peaks[:, None], widths[:, None])
    with np.errstate(all="ignore"):
        return integrate_smooth(lambda rows, u, _: as_estimate(log_f(rows, u)), bearings, tolerance)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-10])
def test_poles_and_narrow_peaks_within_the_stated_error(tolerance):
    a = np.geomspace(0.2, 1e4, 300)
    logs, errors = integrals(
        lambda rows, u: (a[rows, None] - 1) * np.log(u) - u, [0, np.inf], a, np.sqrt(a), tolerance
    )
    assert (errors <= tolerance).all()
    rounding = 1e-15 * (1 + np.abs(logs))
    assert (np.abs(logs - special.gammaln(a)) <= errors + 4 * rounding).all()


def test_a_peak_that_is_far_from_where_it_was_said_to_be():
    m = np.linspace(-40, 40, 81)
    whole_line = [-np.inf, np.inf]
    logs, _ = integrals(
        lambda rows, u: -((u - m[rows, None]) ** 2) / 2, whole_line, 0 * m, 1 + 0 * m, 1e-10
    )
    assert np.abs(logs - np.log(2 * np.pi) / 2).max() < 1e-10


def test_a_kink_that_it_was_not_told_of_shows_in_the_error():
    m = np.linspace(0.1, 2, 200)
    whole_line = [-np.inf, np.inf]
    logs, errors = integrals(
        lambda rows, u: -np.abs(u - m[rows, None]), whole_line, 0 * m, 1 + 0 * m, 1e-10
    )
    assert (np.abs(logs - np.log(2)) <= errors).all()
