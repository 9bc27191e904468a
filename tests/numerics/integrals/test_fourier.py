import numpy as np
import pytest
from scipy import special, stats

from mixloom.numerics.integrals.fourier import FourierIntegral
from mixloom.numerics.integrals.waves import ORDER, Waves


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


def test_a_wide_law_at_many_frequencies_at_once():
    """Then the panels near 0 are one series. A change keeps its digits, however small."""
    points = np.array([0, 0.4, np.inf])
    integral = FourierIntegral(stats.gamma(0.4).logpdf, points, 1.0, np.empty(0))
    t = np.geomspace(1e-30, 1e6, 3000) * np.resize([1, -1], 3000)
    exact = np.expm1(-0.4 * special.log1p(-1j * t))
    assert np.abs(integral.change(t) / exact - 1).max() < 1e-13
    assert np.abs(integral(t) - 1 - exact).max() < 1e-14


@pytest.mark.parametrize("fall", [2, 4, 30])
def test_waves_are_spherical_bessel_functions(fall):
    k, w = np.arange(ORDER), np.append(np.linspace(0.01, 45, 300), [200, 1e5])
    series = np.cos(k) / float(fall) ** k
    exact = 2 * special.spherical_jn(k, w[:, None]) @ (1j**k * series)
    waves, rows = Waves(series[None]), np.zeros(w.size, int)
    assert np.abs(waves(rows, w) - exact).max() < 4e-15
    assert np.abs(waves(rows, -w) - exact.conj()).max() < 4e-15
