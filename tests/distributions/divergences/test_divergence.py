import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from tests.comparing import approx

import mixloom as ml


def test_two_normals_by_numerics():
    found = ml.divergence("mixture([norm()])", "mixture([norm(0.5)])")
    gap = 2 * stats.norm.cdf(0.25) - 1
    x = np.linspace(-3, 3, 600_001)
    assert (found.kl, found.reverse_kl, found.symmetric_kl) == approx(
        (0.125, 0.125, 0.25), rel=1e-9
    )
    assert (found.total_variation, found.kolmogorov) == approx((gap, gap), rel=1e-10)
    assert found.sup_density == approx(np.max(stats.norm.pdf(x) - stats.norm.pdf(x, 0.5)), rel=1e-9)


def test_discrete_laws():
    k = np.arange(200)
    p, q = stats.poisson(3), stats.nbinom(6, 2 / 3)
    found = ml.divergence(p, q)
    assert found.kl == approx(p.pmf(k) @ (p.logpmf(k) - q.logpmf(k)), rel=1e-10)
    assert found.total_variation == approx(np.abs(p.pmf(k) - q.pmf(k)).sum() / 2, rel=1e-10)
    assert found.kolmogorov == approx(np.abs(p.cdf(k) - q.cdf(k)).max(), rel=1e-10)
    assert found.sup_density == approx(np.abs(p.pmf(k) - q.pmf(k)).max(), rel=1e-10)


def test_infinite_divergences():
    assert ml.divergence("cauchy()", "norm()").kl == np.inf
    nested = ml.divergence("uniform(0, 1)", "uniform(0, 2)")
    assert (nested.kl, nested.reverse_kl, nested.total_variation) == approx(
        (np.log(2), np.inf, 0.5)
    )
    assert ml.divergence("uniform(0, 3)", "mixture(uniform([0, 2]))").kl == np.inf
    unlike = ml.divergence("poisson(3)", "norm(3)")
    assert (unlike.kl, unlike.reverse_kl, unlike.total_variation) == approx((np.inf, np.inf, 1))


def test_atoms_with_densities():
    found = ml.divergence(*(f"mixture([point(0), norm()], weights=[{w}, 1])" for w in (1, 3)))
    assert found.kl == approx(stats.entropy([1, 1], [3, 1]), rel=1e-9)
    assert (found.total_variation, found.kolmogorov) == approx((0.25, 0.125))


@given(
    *[st.sampled_from(["t(4)", "logistic(1)", "mixture(norm([0, 5], [1, 0.1]))", "laplace()"])] * 2
)
def test_the_measures_bound_one_another(p, q):
    found = ml.divergence(p, q)
    assert found.kolmogorov <= found.total_variation + 1e-12
    assert 2 * found.total_variation**2 <= min(found.kl, found.reverse_kl) + 1e-12
    assert (found.symmetric_kl < 1e-14) == (p == q)
