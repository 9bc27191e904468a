import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from mixloom.numerics.estimates import Estimate
from mixloom.numerics.integrals.cumulative import Cumulative


def test_both_tails_between_the_anchors_and_none_outside():
    outside = Estimate(stats.norm.logcdf([-8.0, -9.0]), np.zeros(2))
    tails = Cumulative(stats.norm.logpdf, np.linspace(-8, 9, 12), outside)
    x = np.array([-7.5, 0.1, 8.9])
    assert_allclose(tails(x, above=True).log_value, stats.norm.logsf(x), rtol=0, atol=1e-12)
    assert_allclose(tails(x, above=False).log_value, stats.norm.logcdf(x), rtol=0, atol=1e-12)
    assert tails(np.array([20.0]), above=True).missed(1.0).all()
