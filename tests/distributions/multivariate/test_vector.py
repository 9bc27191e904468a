import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

COV = [[2, 0.6], [0.6, 1]]
PEERS = [stats.multivariate_normal([0, 1], COV), stats.multivariate_t([3, 0], COV, df=6)]


def test_density_moments_and_cf():
    law, x = ml.mixture(PEERS, weights=[3, 1]), np.array([[1.0, 2], [-30, 4]])
    assert_allclose(law.pdf(x), 0.75 * PEERS[0].pdf(x) + 0.25 * PEERS[1].pdf(x), rtol=1e-12)
    draws = law.rvs(200_000, 0)
    assert_allclose(draws.mean(axis=0), law.mean(), atol=0.02)
    assert_allclose(np.cov(draws.T), law.cov(), atol=0.05)
    assert law.cf([0.3, -0.5]) == approx(np.exp(1j * draws @ [0.3, -0.5]).mean(), abs=0.01)
    assert law.sf([1, 0]) == approx((draws > [1, 0]).all(axis=1).mean(), abs=0.005)
    assert law.marginal(1).cdf(0) == approx(0.75 * stats.norm.cdf(-1) + 0.125)


@pytest.mark.parametrize("family", ["multivariate_normal({}, {})", "multivariate_t({}, {}, 3)"])
def test_orthant_probabilities(family):
    plane = ml.distribution(family.format([0, 0], [[1, -0.9], [-0.9, 1]]))
    assert plane.cdf([0, 0]) == approx(0.25 + np.arcsin(-0.9) / (2 * np.pi), rel=1e-10)
    space = ml.distribution(family.format([0, 0, 0], (np.eye(3) / 2 + 0.5).tolist()))
    assert space.sf([0, 0, 0]) == approx(0.25, rel=1e-9)


def test_four_dimensions_warn_that_probabilities_are_rough():
    law = ml.distribution(stats.multivariate_normal(np.zeros(4), np.eye(4) / 2 + 0.5))
    with pytest.warns(ml.AccuracyWarning):
        assert law.cdf(np.zeros(4)) == approx(0.2, abs=1e-4)


def test_the_map_from_uniforms():
    law, points = ml.mixture(PEERS), stats.qmc.Sobol(3, seed=0).random(2**14)
    x = law.from_uniforms(points[:, 0], points[:, 1:])
    assert_allclose(np.cov(x.T), law.cov(), atol=0.03)


def test_a_vector_compound_and_its_direct_approximation():
    model = ml.compound("multivariate_normal([0, 0], 5/s)", s="chi2(5)")
    exact = stats.multivariate_t([0, 0], df=5).pdf([1, 2])
    assert model.pdf([1, 2]) == approx(exact, rel=1e-9)
    assert ml.direct(model).pdf([1, 2]) == approx(exact, rel=5e-3)


def test_misuse():
    law = ml.mixture(PEERS)
    for call in (lambda: law.ppf(0.5), lambda: law.pdf([1, 2, 3]), lambda: law + 1):
        with pytest.raises(ml.MixloomError):
            call()
    with pytest.raises(ml.MixloomError, match="positive definite"):
        ml.distribution("multivariate_normal([0, 0], [[1, 2], [2, 1]])")
