import numpy as np
import pytest
from scipy import stats

from mixloom.numerics.fourier import FourierIntegral


@pytest.mark.parametrize("a", [0.3, 1, 7])
def test_a_gamma_at_any_frequency(a):
    integral = FourierIntegral(stats.gamma(a).logpdf, np.array([0, a, np.inf]), 1.0, np.empty(0))
    t = np.append(0, np.geomspace(1e-3, 1e9, 25))
    assert np.abs(integral(t) - (1 - 1j * t) ** -a).max() < 1e-14
    assert integral.error < 1e-13


def test_a_stretch_without_values_is_an_error():
    def log_f(x):
        return np.where(np.abs(x - 1.5) < 0.1, np.nan, -x)

    assert FourierIntegral(log_f, np.array([0, np.inf]), 1.0, np.empty(0)).error > 1e-3
