"""Truncations, densities, affine maps, and objects from scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from tests.comparing import approx

import mixloom as ml


@pytest.mark.parametrize(
    ("model", "exact", "x"),
    [
        ("density(exp(-(x - 1000)**2 / 2), x=[-inf, inf])", stats.norm(1000), [990, 1030]),
        ("density(x**-0.5 * exp(-x), x=[0, inf])", stats.gamma(0.5), [1e-20, 1, 300]),
        ("density(exp(-abs(x - 1)), x=[-inf, inf])", stats.laplace(1), [0, 1, 40]),
        ("density(1, x=[2, 5])", stats.uniform(2, 3), [2.1, 6]),
        ("log_density(-x**4, x=[-inf, inf])", stats.gennorm(4), [0, 1, 4]),
        ("truncate(norm(), -1, 2)", stats.truncnorm(-1, 2), [-1, -0.999, 0, 3]),
        ("truncate(expon(), 900)", stats.expon(900), [900.5, 950]),
        ("truncate(geom(0.25), 200.5)", stats.geom(0.25, loc=200), [200, 201, 230]),
        ("1 - 2*gumbel_r()", stats.gumbel_l(1, 2), [-50, 0, 5]),
        ("-randint(1, 7)", stats.randint(-6, 0), [-6, -3, -2.5, -1]),
        ("halft(1, scale=2)", stats.halfcauchy(0, 2), [1e-9, 1, 1e9]),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2), [0, 9]),
        (3 * stats.make_distribution(stats.gamma)(a=2.0) + 1, stats.gamma(2, 1, 3), [2, 90]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_against_scipy(model, exact, x):
    law = ml.distribution(model)
    for query in ("pdf" if hasattr(exact.dist, "pdf") else "pmf", "cdf", "sf"):
        assert_allclose(getattr(law, query)(x), getattr(exact, query)(x), rtol=1e-10)
    assert_allclose(law.ppf([0.01, 0.6]), exact.ppf([0.01, 0.6]), rtol=1e-10)
    assert_allclose(law.mean(), exact.mean(), rtol=1e-10, atol=1e-13)
    assert law.support() == exact.support()
    assert np.mean(law.rvs(2000, 0) <= exact.median()) == approx(
        exact.cdf(exact.median()), abs=0.04
    )


def test_a_density_with_distant_peaks():
    law = ml.distribution("density(exp(-x**2/2) + exp(-(x - 100)**2/2), x=[-inf, inf])")
    assert_allclose(law.cdf([0, 50, 100]), [0.25, 0.5, 0.75], rtol=1e-10)
    assert law.logpdf(50) == approx(stats.norm.logpdf(50), rel=1e-12)


def test_numerical_characteristic_function_at_any_frequency():
    t = np.array([1e-6, 0.5, 1e4])
    law = ml.distribution("density(x**-0.5 * exp(-x), x=[0, inf])")
    assert_allclose(law.cf(t), (1 - 1j * t) ** -0.5, rtol=1e-11)


def test_scaled_atoms_survive_rounding():
    law = ml.distribution("0.1 * poisson(3)")
    assert_array_equal(law.pmf([0.3, 0.35]), [ml.distribution("poisson(3)").pmf(3), 0])
    assert law.cdf(0.3) == approx(stats.poisson.cdf(3, 3))


def test_truncation_keeps_atoms_at_its_ends():
    law = ml.distribution("truncate(mixture([point(0), norm()]), 0, inf)")
    assert_allclose([law.pmf(0), law.pdf(1)], [2 / 3, stats.norm.pdf(1) * 2 / 3])


def test_scipy_tables_and_histograms():
    assert ml.distribution(stats.rv_discrete(values=([1, 5], [0.25, 0.75]))).mean() == 4
    histogram = ml.distribution(stats.rv_histogram(([1, 3, 0, 2], np.arange(5.0))))
    assert histogram.ppf(2 / 3) == 2
    mixed = ml.distribution(stats.Mixture([stats.Normal(), stats.Uniform(a=0, b=2)]))
    assert mixed.cdf(0) == 0.25


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("density(1/x, x=[1, inf])", "cannot be normalised"),
        ("density(x, x=[-1, 2])", "negative or undefined"),
        ("density(sqrt(x), x=[-1, 2])", "negative or undefined"),
        ("density(0*x, x=[0, 1])", "zero or undefined everywhere"),
        ("density(x, x=[1, 0])", "its range"),
        ("truncate(expon(), -2, -1)", "no probability"),
        ("truncate(norm(), 1, 0)", "must not exceed"),
        ("empirical([1, inf])", "row 2"),
    ],
)
def test_bad_models(model, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.distribution(model)
