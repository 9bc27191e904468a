import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from mixloom.numerics.integrals.rules import gauss_rules, quadrature_rule


@given(st.floats(0.05, 50))
def test_one_rule_gives_every_moment_of_a_gamma(a):
    nodes, logs = quadrature_rule(
        stats.gamma(a).logpdf, np.array([0, a, np.inf]), a**0.5, np.empty(0)
    )
    orders = np.arange(3)
    assert_allclose(nodes ** orders[:, None] @ np.exp(logs), special.poch(a, orders), rtol=1e-11)


def test_a_closed_gauss_rule_of_an_even_weight_is_lobattos():
    x, weights = special.roots_legendre(30)
    x, weights = np.append(x, [-1, 1]), np.append(weights, [1e-30, 1e-30])
    [nodes], [masses] = gauss_rules(np.zeros(x.size, int), x, weights, 5, closed=True)
    assert_allclose(nodes, [-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1], atol=1e-14)
    assert_allclose(masses, [1 / 10, 49 / 90, 32 / 45, 49 / 90, 1 / 10], rtol=1e-13)


@given(st.integers(0, 10**6), st.integers(3, 10), st.booleans())
def test_gauss_rules_keep_the_moments_of_each_group(seed, order, closed):
    random = np.random.default_rng(seed)
    x, weights = random.exponential(size=(2, 3, 50))
    groups = np.repeat(range(3), 50)
    nodes, masses = gauss_rules(groups, x.ravel(), weights.ravel(), order, closed=closed)
    for power in range(2 * order - 2):
        assert_allclose((masses * nodes**power).sum(1), (weights * x**power).sum(1), rtol=1e-9)
