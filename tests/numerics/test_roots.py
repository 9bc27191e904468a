import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mixloom.numerics.roots import first_crossing, local_maxima, secant_roots


@given(st.floats(-1e200, 1e200))
def test_a_jump_is_located_to_the_last_bit(jump):
    with np.errstate(all="ignore"):
        root = first_crossing(
            lambda _, x: np.where(x >= jump, 1.0, -1.0), np.array([-1e300]), np.array([1e300])
        )
    assert root[0] == jump


def test_secant_steps_from_a_fine_grid():
    grid, targets = np.linspace(-3, 3, 400), np.linspace(-9, 9, 1000)
    assert_allclose(secant_roots(np.sinh, targets, grid, np.sinh(grid)), np.arcsinh(targets), 1e-14)


def test_the_highest_peaks_come_first():
    def f(x):
        return np.cos(x) - x / 100

    grid = np.linspace(-1, 20, 60)
    peaks, _ = local_maxima(f, grid, f(grid), most=3)
    assert_allclose(peaks, 2 * np.pi * np.arange(3) - np.arcsin(0.01), atol=1e-6)
