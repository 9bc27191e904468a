import numpy as np
import openturns as ot
import pytest
from tests.comparing import approx

import mixloom as ml

SMOOTH = "[norm(), logistic(), gamma(8), norm(1, 0.5), logistic(0, 2)]"
COEFFICIENTS = [[1, 0.5, -1, 2, 0.3], [0.2, 1, 0.5, -1, 0.7], [-0.5, 0.3, 0.4, 1, 1]]


def ours():
    return ml.poisson_sum(f"affine({COEFFICIENTS[:1]}, {SMOOTH})")


def peer():
    terms = [ot.Normal(), ot.Logistic(), ot.Gamma(8, 1), ot.Normal(1, 0.5), ot.Logistic(0, 2)]
    return ot.LinearCombinationDistribution(terms, ot.Matrix(COEFFICIENTS[:1]))


def smooth_exact(query, x):
    """The inversion integral, by a trapezoid rule that is far finer than it needs to be."""
    t = (np.arange(4000) + 0.5) / 400
    logistic = [np.pi * s * t / np.sinh(np.pi * s * t) for s in (0.5, 0.6)]
    cf = np.exp(2j * t - t * t) * (1 + 1j * t) ** -8 * np.prod(logistic, axis=0)
    terms = np.exp(-1j * np.outer(x, t)) * cf / (400 * np.pi)
    return terms.real.sum(axis=1) if query == "pdf" else 0.5 - (terms.imag / t).sum(axis=1)


def kinked_exact(query, x):
    return 3 * np.exp(-x) * np.expm1(-x) ** 2 if query == "pdf" else -(np.expm1(-x) ** 3)


SUMS = {
    "five smooth terms": (ours, peer, smooth_exact, (-25, 10)),
    "three exponentials": (
        lambda: ml.distribution("expon() + expon()/2 + expon()/3"),
        lambda: ot.LinearCombinationDistribution([*map(ot.Exponential, [1, 2, 3])]),
        kinked_exact,
        (1e-3, 15),
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_values(versus, name):
    build, build_peer, exact, ends = SUMS[name]
    x = np.random.default_rng(0).uniform(*ends, 10**6)

    def error(got):
        return np.abs(np.ravel(got)[:500] / exact("pdf", x[:500]) - 1).max()

    got, _ = versus(
        f"{name}, pdf at 1e5 points",
        lambda: build().pdf(x[: 10**5]),
        {"OpenTURNS": lambda: build_peer().computePDF(x[: 10**5, None])},
        goal=20,
        error=error,
        larger=lambda: build().pdf(x),
    )
    assert error(got) < 1e-9


@pytest.mark.parametrize("name", SUMS)
def test_quantiles(versus, name):
    build, build_peer, exact, _ = SUMS[name]
    p = np.random.default_rng(0).random(10**5)

    def error(got):
        return np.abs(exact("cdf", np.ravel(got)[:20]) / p[:20] - 1).max()

    got, _ = versus(
        f"{name}, 1e4 quantiles",
        lambda: build().ppf(p[: 10**4]),
        {"OpenTURNS": lambda: build_peer().computeQuantile(p[: 10**4])},
        goal=20,
        error=error,
        larger=lambda: build().ppf(p),
    )
    assert error(got) < 1e-9


# Without logistic terms, for which OpenTURNS gives NaN or 0 in 2 and 3 dimensions.
GRID_TERMS = {
    "of five smooth terms": (
        "norm(), gamma(6), gamma(8), norm(1, 0.5), gamma(10, scale=0.5)",
        [ot.Normal(), ot.Gamma(6, 1), ot.Gamma(8, 1), ot.Normal(1, 0.5), ot.Gamma(10, 2)],
    ),
    "with one normal among rough terms": (
        "norm(), gamma(3), gamma(8), uniform(-1, 2), gamma(10, scale=0.5)",
        [ot.Normal(), ot.Gamma(3, 1), ot.Gamma(8, 1), ot.Uniform(-1, 1), ot.Gamma(10, 2)],
    ),
    "with a uniform and a gamma(3)": (
        "gamma(3), uniform(-1, 2), norm(), norm(1, 0.5), gamma(4)",
        [ot.Gamma(3, 1), ot.Uniform(-1, 1), ot.Normal(), ot.Normal(1, 0.5), ot.Gamma(4, 1)],
    ),
}


@pytest.mark.parametrize("name", GRID_TERMS)
def test_grid(versus, name):
    dim, n, (text, peer_terms) = 3, 64, GRID_TERMS[name]

    def in_space():
        return ml.poisson_sum(f"affine({COEFFICIENTS}, [{text}])")

    def peer_in_space():
        return ot.LinearCombinationDistribution(peer_terms, ot.Matrix(COEFFICIENTS))

    axes, _ = in_space().grid(n, 8)
    corners = [[axis[end] for axis in axes] for end in (0, -1)]
    middle = (n // 2,) * dim

    def our_grid():
        axes, values = in_space().grid(n, 8)
        return [axis[n // 2] for axis in axes], values[middle]

    def peer_grid():
        values, points = peer_in_space().computePDF(*corners, [n] * dim)
        at = int(np.ravel_multi_index(middle, [n] * dim))
        return list(points[at]), values[at, 0]

    def error(answer):
        """At the middle of the grid, against the series summed at that one point."""
        return abs(answer[1] / in_space().pdf(answer[0]) - 1)

    got, _ = versus(
        f"a 64³ grid {name}",
        our_grid,
        {"OpenTURNS": peer_grid},
        goal=10,
        error=error,
        larger=lambda: in_space().grid(138, 8),
    )
    assert error(got) < 1e-8


@pytest.mark.parametrize("count", [100, 1000, 10_000])
def test_distinct_terms(benchmark, count):
    text = " + ".join(f"{1 + i / count} * uniform()" for i in range(count))
    assert benchmark.pedantic(
        lambda: ml.distribution(text).cdf(0.75 * count - 0.25), rounds=3
    ) == approx(0.5)


@pytest.mark.parametrize("count", [100, 10**6, 10**12])
def test_identical_terms(benchmark, count):
    half = benchmark.pedantic(
        lambda: ml.distribution(f"iid_sum(uniform(), {count})").cdf(count / 2), rounds=9
    )
    assert half == approx(0.5)
