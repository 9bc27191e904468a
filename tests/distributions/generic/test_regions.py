import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixloom as ml

Z = stats.norm.isf(0.05)


def test_the_shortest_interval_of_a_skewed_law():
    peer = stats.gamma(3)
    p = optimize.brentq(
        lambda p: peer.pdf(peer.ppf(p)) - peer.pdf(peer.ppf(p + 0.9)), 1e-6, 0.09, xtol=1e-15
    )
    law = ml.distribution(peer)
    assert_allclose(
        [law.shortest_interval(0.9), *law.highest_density(0.9)],
        [peer.ppf([p, p + 0.9])] * 2,
        rtol=1e-9,
    )


@pytest.mark.parametrize(
    ("model", "interval", "region"),
    [
        ("expon()", [0, np.log(10)], [[0, np.log(10)]]),
        ("-expon()", [-np.log(10), 0], [[-np.log(10), 0]]),
        ("uniform()", [0, 0.9], [[0, 0.9]]),
        ("poisson(4)", [1, 7], [[1, 7]]),
        ("empirical([0, 1, 2, 9], weights=[50, 2, 3, 45])", [0, 9], [[0, 0], [9, 9]]),
        (
            "mixture([point(9), norm()], weights=[1, 1])",
            [-stats.norm.isf(0.2), 9],
            [[-stats.norm.isf(0.1), stats.norm.isf(0.1)], [9, 9]],
        ),
        (
            "mixture(norm([0, 50]))",
            [-stats.norm.isf(0.1), 50 + stats.norm.isf(0.1)],
            [[-Z, Z], [50 - Z, 50 + Z]],
        ),
    ],
)
def test_ends_plateaus_atoms_and_several_modes(model, interval, region):
    law = ml.distribution(model)
    assert_allclose(law.shortest_interval(0.9), interval, atol=1e-8)
    assert_allclose(law.highest_density(0.9), region, atol=1e-8)
