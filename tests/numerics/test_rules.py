import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from mixloom.numerics.rules import quadrature_rule


@given(st.floats(0.05, 50))
def test_one_rule_gives_every_moment_of_a_gamma(a):
    nodes, logs = quadrature_rule(
        stats.gamma(a).logpdf, np.array([0, a, np.inf]), a**0.5, np.empty(0)
    )
    orders = np.arange(3)
    assert_allclose(nodes ** orders[:, None] @ np.exp(logs), special.poch(a, orders), rtol=1e-11)
