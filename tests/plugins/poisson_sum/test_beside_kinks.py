"""Two filtered sums can agree by chance beside a kink, so the points there are dense."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "exact", "kink", "query"),
    [
        ("uniform() + uniform()", stats.triang(0.5, 0, 2), 1, "sf"),
        ("expon() - expon()", stats.laplace(), 0, "sf"),
        ("iid_sum(uniform(), 4)", stats.irwinhall(4), 2, "pdf"),
    ],
)
def test_every_distance(model, exact, kink, query):
    law, x = ml.distribution(model), kink + np.geomspace(1e-8, 0.3, 12_000)
    got = [getattr(law, query)(few) for few in np.split(x, 30)]  # too few for a table
    assert_allclose(np.concatenate(got), getattr(exact, query)(x), rtol=1e-9)


def test_a_jump_that_rounding_has_moved_is_no_pole():
    matrix = [[1, 0.5, -1, 2, 0.3], [0.2, 1, 0.5, -1, 0.7], [-0.5, 0.3, 0.4, 1, 1]]
    terms = "[norm(), gamma(3), gamma(8), uniform(-1, 2), gamma(10, scale=0.5)]"
    law = ml.poisson_sum(f"affine({matrix}, {terms})")
    axes, values = law.grid(64, 8)
    assert law.pdf([axis[32] for axis in axes]) == approx(values[32, 32, 32], rel=2e-9)
