import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from mixloom.numerics.integrals.laguerre import steep_tail


def test_a_steep_tail_is_right_or_declined():
    x = np.array([0.5, 40.0, 1e4])
    logs = steep_tail(lambda _, x: stats.norm.logpdf(x), x, np.zeros(3), np.ones(3, bool))
    assert np.isnan(logs[0])
    assert_allclose(logs[1:], stats.norm.logsf(x[1:]), rtol=1e-13)
