import numpy as np
import openturns as ot
import pytest
from numpy.testing import assert_allclose

import mixloom as ml

SMOOTH = "[norm(), logistic(), gamma(8), norm(1, 0.5), logistic(0, 2)]"
COEFFICIENTS = [[1, 0.5, -1, 2, 0.3], [0.2, 1, 0.5, -1, 0.7], [-0.5, 0.3, 0.4, 1, 1]]


def ours(dim):
    return ml.poisson_sum(f"affine({COEFFICIENTS[:dim]}, {SMOOTH})")


def peer(dim):
    terms = [ot.Normal(), ot.Logistic(), ot.Gamma(8, 1), ot.Normal(1, 0.5), ot.Logistic(0, 2)]
    return ot.LinearCombinationDistribution(terms, ot.Matrix(COEFFICIENTS[:dim]))


def test_five_smooth_terms(versus):
    x = np.linspace(-25, 10, 10**5)
    got, theirs = versus(
        lambda: ours(1).pdf(x),
        lambda: peer(1).computePDF(x[:, None]),
        peer_name="OpenTURNS",
        goal=10,
    )
    assert_allclose(got, np.ravel(theirs), atol=1e-7)


def test_three_exponentials(versus):
    x = np.linspace(1e-3, 15, 10**4)
    got, _ = versus(
        lambda: ml.distribution("expon() + expon()/2 + expon()/3").pdf(x),
        lambda: ot.LinearCombinationDistribution([*map(ot.Exponential, [1, 2, 3])]).computePDF(
            x[:, None]
        ),
        peer_name="OpenTURNS",
        goal=50,
    )
    assert_allclose(got, 3 * np.exp(-x) * np.expm1(-x) ** 2, rtol=1e-9)


@pytest.mark.parametrize(("dim", "n", "goal"), [(2, 256, 5), (3, 64, 10)])
def test_grid(versus, dim, n, goal):
    axes, _ = ours(dim).grid(n, 8)
    corners = [[axis[end] for axis in axes] for end in (0, -1)]
    (_, got), _ = versus(
        lambda: ours(dim).grid(n, 8),
        lambda: peer(dim).computePDF(*corners, [n] * dim),
        peer_name="OpenTURNS",
        goal=goal,
    )
    middle = [axis[n // 2] for axis in axes]
    assert got[(n // 2,) * dim] == pytest.approx(ours(dim).pdf(middle), rel=1e-8)


@pytest.mark.parametrize("count", [100, 1000, 10_000])
def test_distinct_terms(benchmark, count):
    text = " + ".join(f"{1 + i / count} * uniform()" for i in range(count))
    assert benchmark.pedantic(
        lambda: ml.distribution(text).cdf(0.75 * count - 0.25), rounds=3
    ) == pytest.approx(0.5)


@pytest.mark.parametrize("count", [100, 10**6, 10**12])
def test_identical_terms(benchmark, count):
    half = benchmark.pedantic(
        lambda: ml.distribution(f"iid_sum(uniform(), {count})").cdf(count / 2), rounds=9
    )
    assert half == pytest.approx(0.5)
