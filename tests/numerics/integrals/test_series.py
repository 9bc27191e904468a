import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from mixloom.numerics.integrals.series import sum_outwards


def test_a_slow_series_is_summed():
    with np.errstate(all="ignore"):
        ends = np.array([np.inf, 1e6, 10])
        total = sum_outwards(lambda _, k: -1.5 * np.log(k), np.ones(3), np.ones(3), ends)
    want = special.zeta(1.5, 1) - np.append(0, special.zeta(1.5, ends[1:] + 1))
    assert_allclose(np.exp(total.log_value), want, rtol=1e-11)
