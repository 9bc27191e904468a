import numpy as np
import openturns as ot
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixloom as ml

RANDOM = np.random.default_rng(0)
LOC, SCALE = RANDOM.uniform(-10, 10, 100), RANDOM.uniform(0.2, 2, 100)
WEIGHTS = RANDOM.dirichlet(np.ones(100))
X, P = RANDOM.uniform(-15, 15, 10**6), RANDOM.random(10**5)


def ours():
    return ml.mixture(stats.norm(LOC, SCALE), weights=WEIGHTS)


def scipy_mixture():
    parts = [stats.Normal(mu=m, sigma=s) for m, s in zip(LOC, SCALE, strict=True)]
    return stats.Mixture(parts, weights=WEIGHTS)


@pytest.mark.parametrize("query", ["pdf", "cdf"])
def test_100_normals(versus, query):
    got, want = versus(
        lambda: getattr(ours(), query)(X),
        lambda: getattr(scipy_mixture(), query)(X),
        peer_name="scipy",
        goal=20,
    )
    assert_allclose(got, want, rtol=1e-11)


def test_100_normals_quantiles(versus):
    def peer():
        return ot.Mixture([*map(ot.Normal, LOC, SCALE)], WEIGHTS).computeQuantile(P)

    got, _ = versus(lambda: ours().ppf(P), peer, peer_name="OpenTURNS", goal=20)
    assert_allclose(scipy_mixture().cdf(got), P, rtol=1e-11)
