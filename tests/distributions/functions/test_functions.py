"""Functions, products and extremes of laws, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import exp, inf, log, pi, sqrt
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import ndtr
from tests.comparing import approx

import mixloom as ml


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ("norm()/norm()", stats.cauchy()),
        ("gamma(2)/gamma(3)", stats.betaprime(2, 3)),
        ("norm(1, 2)**2", stats.ncx2(1, 0.25, scale=4)),
        ("t(3)**2", stats.f(1, 3)),
        ("exp(expon(scale=0.4))", stats.pareto(2.5)),
        ("-log(1 - uniform())", stats.expon()),
        ("arctanh(uniform(-1, 2))", stats.logistic(0, 0.5)),
        ("minimum(expon(), expon()/2)", stats.expon(scale=1 / 3)),
        ("order_statistic(uniform(), 3, 10)", stats.beta(3, 8)),
        ("empirical([-1, 1])*expon()", stats.laplace()),
        ("beta(2, 3)*gamma(5)", stats.gamma(2)),
        ("norm()*sqrt(5/chi2(5))", stats.t(5)),
        ("lognorm(3)/lognorm(2)**2", stats.lognorm(5)),
        ("compound(point(exp(z)), z=norm())", stats.lognorm(1)),
    ],
)
def test_identities_hold_in_both_tails(model, exact):
    law, p = ml.distribution(model), np.array([1e-10, 1e-3, 0.4])
    assert_allclose(law.cdf(exact.ppf(p)), exact.cdf(exact.ppf(p)), rtol=1e-9)
    assert_allclose(law.sf(exact.isf(p)), exact.sf(exact.isf(p)), rtol=1e-9)
    assert_allclose(law.pdf(exact.isf(p)), exact.pdf(exact.isf(p)), rtol=1e-9)
    assert law.ppf(0.3) == approx(exact.ppf(0.3), rel=1e-9)


@pytest.mark.parametrize(
    ("model", "method", "at", "exact"),
    [
        ("norm()*norm()", "pdf", [0, 1e-8, 40], special.k0([0, 1e-8, 40]) / pi),
        ("1/norm()", "cdf", [-1, 0, 1], [0.5 - ndtr(-1), 0.5, 0.5 + ndtr(-1)]),
        ("norm(1e4, 1)**2", "var", None, 4e8 + 2),
        ("exp(t(3))", "mean", None, inf),
        ("log(gamma(0.01))", "cdf", -2000, exp(-20) / special.gamma(1.01)),
        ("exp(poisson(3))", "moment", 3, exp(3 * (exp(3) - 1))),
        ("2**geom(0.5)", "pmf", 8, 0.125),
        ("1/zipf(2)", "mean", None, special.zeta(3) / special.zeta(2)),
        ("abs(skellam(2, 3))", "pmf", 2, stats.skellam.pmf([2, -2], 2, 3).sum()),
        ("sin(norm(0, 3))", "var", None, (1 - exp(-18)) / 2),
        ("sin(norm(0, 1e5))", "cdf", 0.5, 2 / 3),
        ("logit(beta(2, 3))", "sf", 60, stats.beta(3, 2).cdf(special.expit(-60))),
        ("floor(pareto(1.5))", "sf", 99, 1e-3),
        ("clip(norm(), -1, 2)", "pmf", [-1, 0, 2], [ndtr(-1), 0, ndtr(-2)]),
        ("clip(norm(), -1, 2)", "ppf", [0.1, 0.99], [-1, 2]),
        ("maximum(norm() - 3, 0)", "mean", None, stats.norm.pdf(3) - 3 * ndtr(-3)),
        ("maximum(norm(), norm())", "mean", None, 1 / sqrt(pi)),
        ("maximum(poisson(2), norm(2))", "pmf", 2, exp(-2)),
        ("order_statistic(expon(), 1e9, 1e9)", "sf", 100, 1e9 * exp(-100)),
        ("poisson(2)*poisson(3)", "pmf", 0, exp(-2) + exp(-3) - exp(-5)),
        ("bernoulli(0.3)*lognorm(1)", "ppf", [0.5, 0.85], [0, 1]),
        ("uniform()**uniform()", "mean", None, log(2)),
        ("compound(maximum(norm(m), 0), m=norm())", "sf", 1, ndtr(-sqrt(0.5))),
    ],
)
def test_values(model, method, at, exact):
    got = getattr(ml.distribution(model), method)(*([] if at is None else [at]))
    assert_allclose(got, exact, rtol=1e-9)


@pytest.mark.parametrize("model", ["log(norm())", "log(poisson(3))", "1/poisson(2)", "norm()**0.5"])
def test_a_function_must_be_defined_on_the_support(model):
    with pytest.raises(ml.MixloomError):
        ml.distribution(model)


def test_numpy_functions_take_laws():
    law = np.minimum(np.exp(ml.t(4)), 5)
    assert law.pmf(5) == approx(stats.t.sf(log(5), 4), rel=1e-12)
    assert np.clip(ml.norm(), 0, 1).cdf(0) == 0.5


def test_a_law_mentioned_twice_is_two_draws():
    x = ml.norm()
    assert (x + x).var() == 2
    with pytest.warns(ml.AccuracyWarning, match="independent draw.*propagate"):
        assert (x * x).cdf(0) == approx(0.5)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.floats(0.3, 30), st.floats(0.3, 30), st.floats(1e-8, 0.5))
def test_a_ratio_and_its_reciprocal_agree(a, b, p):
    x = (ml.gamma(a) / ml.weibull_min(b)).ppf(p)
    assert (ml.weibull_min(b) / ml.gamma(a)).sf(1 / x) == approx(p, rel=1e-8)
