import numpy as np
from numpy.testing import assert_allclose

from mixloom.numerics.integrals.rays import Rays


def test_a_power_law_is_extrapolated_at_both_ends():
    rays = Rays(
        lambda _, x: -0.5 * np.log(x) - 2 * np.log1p(x), np.array([[0, np.inf]]), np.ones(1)
    )
    inner = rays.end(np.arange(1), np.array([1e-20]), outer=False)
    outer = rays.end(np.arange(1), np.array([1e20]), outer=True)
    assert_allclose(np.exp([inner.log_mass, outer.log_mass]), [[2e-10], [1e-30 / 1.5]], rtol=1e-12)
    assert_allclose([inner.power, outer.power], [[-0.5], [-2.5]])
