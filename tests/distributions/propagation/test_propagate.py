import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.special import ndtr
from tests.comparing import approx

import mixloom as ml

PAIR = "x=multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])"


@pytest.mark.parametrize(
    ("model", "method", "at", "exact"),
    [
        ("x/(x + y), x=gamma(2), y=gamma(3)", "cdf", 1e-20, stats.beta(2, 3).cdf(1e-20)),
        ("x/(x + y), x=norm(), y=norm()", "cdf", 2, stats.cauchy(0.5, 0.5).cdf(2)),
        ("x*y/(x + y), x=expon(), y=expon()", "sf", 30, 60 * np.exp(-60) * special.k1(60)),
        ("(x + y)/(x + y + z), x=expon(), y=expon(), z=expon()", "cdf", 0.3, 0.09),
        ("x*x - 2*x, x=norm()", "sf", 99, ndtr(-9) + ndtr(-11)),
        ("x/(1 - x), x=beta(2, 3)", "sf", 1e9, stats.betaprime(2, 3).sf(1e9)),
        ("x - floor(x), x=expon()", "cdf", 0.5, np.expm1(-0.5) / np.expm1(-1)),
        ("where(x > 1, x, 0), x=norm()", "pmf", 0, ndtr(1)),
        ("x - x, x=norm()", "pmf", 0, 1),
        ("n*x + n**2, n=poisson(3), x=norm()", "pmf", 0, np.exp(-3)),
        (f"x[0]/x[1], {PAIR}", "cdf", 2, stats.cauchy(0.5, 0.75**0.5).cdf(2)),
        (
            "x[0] - 2*x[1], x=multivariate_t([1, 0], [[1, 0.5], [0.5, 2]], 4)",
            "sf",
            50,
            stats.t(4, 1, 7**0.5).sf(50),
        ),
    ],
)
@pytest.mark.slow
def test_exact_cases(model, method, at, exact):
    law = ml.distribution(f"propagate({model})")
    assert getattr(law, method)(at) == approx(exact, rel=1e-9)


def test_a_vector_as_a_latent_and_as_a_term():
    assert ml.distribution(f"compound(norm(x[0] + x[1]), {PAIR})").sf(3) == approx(ndtr(-1.5))
    plane = ml.affine([[1, 0, 1], [0, 1, 1]], [PAIR[2:], "norm()"])
    exact = stats.multivariate_normal([0, 0], [[2, 1.5], [1.5, 2]])
    assert plane.pdf([1, 1]) == approx(exact.pdf([1, 1]), rel=1e-9)


@pytest.mark.slow
def test_python_functions():
    radius = ml.propagate(lambda x, y: np.sqrt(x**2 + y**2), x=ml.norm(), y="norm()")
    assert radius.sf(6) == approx(np.exp(-18), rel=1e-9)
    with pytest.warns(ml.AccuracyWarning):
        opaque = ml.propagate(lambda x: math.exp(x), x=ml.norm())
    assert opaque.cdf(2) == approx(ndtr(np.log(2)), abs=1e-4)


def test_a_tangled_formula_is_sampled_and_says_so():
    with pytest.warns(ml.AccuracyWarning) as caught:
        law = ml.propagate("maximum(x, y) - x", x="norm()", y="norm()")
    assert len(caught) == 1
    assert not law.guarantee.proven
    assert abs(law.sf(1) - ndtr(-(0.5**0.5))) < law.guarantee.bound < 1e-3


def test_the_contributions_of_ishigamis_function():
    """Ishigami and Homma (1990), with a = 7 and b = 0.1."""
    angle = ml.uniform(-np.pi, 2 * np.pi)
    law = ml.propagate("sin(a) + 7*sin(b)**2 + 0.1*c**4*sin(a)", a=angle, b=angle, c=angle)
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    a, b, both = parts / parts.sum()
    assert_allclose(law.contributions.first_order, [a, b, 0], atol=0.005)
    assert_allclose(law.contributions.total, [a + both, b, both], atol=0.005)


@pytest.mark.parametrize(
    ("correlation", "ends", "slack"), [(0, [0, 366.005], 1e-3), (0.9, [12.6, 397.5], 0.1)]
)
@pytest.mark.slow
def test_jcgm_101_section_9_4(correlation, ends, slack):
    x = ml.multivariate_normal([0.01, 0], 25e-6 * np.array([[1, correlation], [correlation, 1]]))
    law = ml.propagate("1e6*(x[0]**2 + x[1]**2)", x=x)
    assert_allclose(law.shortest_interval(0.95), ends, atol=slack)


@pytest.mark.slow
def test_jcgm_101_section_9_5():
    law = ml.propagate(
        "L + D + d1 + d2 - L*(da*(t0 + Dt) + al*dt) - 5e7",
        L="t(18, 50000623, 25)",
        D="t(24, 215, 6)",
        d1="t(5, 0, 4)",
        d2="t(8, 0, 7)",
        al="uniform(9.5e-6, 4e-6)",
        t0="norm(-0.1, 0.2)",
        Dt="arcsine(-0.5, 1)",
        da="compound(uniform(-a, 2*a), a=uniform(0.9e-6, 0.2e-6))",
        dt="compound(uniform(-a, 2*a), a=uniform(0.025, 0.05))",
    )
    assert_allclose([law.mean(), law.std()], [838, 35.81], atol=0.005)
    assert_allclose(law.interval(0.99), [744.4, 931.6], atol=0.1)
    assert_allclose(law.shortest_interval(0.99), [744.4, 931.6], atol=0.1)  # it is symmetric


def test_correlated_readings_with_a_correction_each():
    pair, step = (
        ml.multivariate_normal([5, 2], [[1e-4, 1e-4], [1e-4, 4e-4]]),
        ml.uniform(-0.01, 0.02),
    )
    nodes, weights = np.polynomial.legendre.leggauss(12)
    a, b, mass = nodes[:, None] / 100, nodes / 100, np.outer(weights, weights) / 4
    ratio = ml.propagate("(x[0] + a)/(x[1] + b)", x=pair, a=step, b=step)
    for z in (2.45, 2.53):  # given a and b, x[0] - z x[1] is normal
        sd = np.sqrt(1e-4 - 2e-4 * z + 4e-4 * z * z)
        exact = (mass * stats.norm.cdf(0, 5 + a - z * (2 + b), sd)).sum()
        assert ratio.cdf(z) == approx(exact, rel=1e-9)
    assert ratio.std() == approx(ratio.rvs(10**6, 0).std(), rel=3e-3)
    product = ml.propagate("(x[0] + a)*(x[1] + b)", x=pair, a=step, b=step)
    assert product.mean() == approx(10.0001, rel=1e-9)
    assert product.contributions.first_order.sum() == approx(1, abs=0.01)


@pytest.mark.slow
def test_what_is_kept_of_a_claim_and_of_a_year():
    claim = ml.lognorm(1, scale=200)
    kept = ml.propagate("x - clip(x - 250, 0, 750)", x=claim)
    assert kept.pmf(250) == approx(claim.cdf(1000) - claim.cdf(250), rel=1e-12)
    assert_allclose(kept.sf([100, 300, 1e4]), claim.sf([100, 1050, 10_750]), rtol=1e-12)
    year = ml.iid_sum(ml.clip(claim - 250, 0, 750), ml.poisson(3))
    net, draws = ml.propagate("s - clip(s - 200, 0, 2250)", s=year), year.rvs(10**6, 0)
    assert net.mean() == approx((draws - (draws - 200).clip(0, 2250)).mean(), rel=3e-3)
