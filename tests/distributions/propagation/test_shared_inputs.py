"""Choices whose branches share inputs, against scipy's quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml


def test_a_common_term_is_factored_out():
    law = ml.propagate("maximum(a + b, a + c)", a="norm()", b="norm()", c="norm()")
    exact, _ = integrate.quad(
        lambda m: 2 * stats.norm.pdf(m) * stats.norm.cdf(m) * stats.norm.sf(10 - m),
        -5,
        15,
        epsabs=0,
    )
    assert law.sf(10) == approx(exact, rel=1e-8)


def test_a_bridge_network():
    law = ml.propagate(
        "maximum(maximum(a + d, a + c + e), b + e)", **dict.fromkeys("abcde", "expon()")
    )

    def given(e, a):
        return np.exp(-a - e) * np.prod(-np.expm1([a - 4, a + e - 4, e - 4]))

    exact, _ = integrate.dblquad(given, 0, 4, 0, lambda a: 4 - a, epsabs=0, epsrel=1e-11)
    assert law.cdf(4) == approx(exact, rel=1e-9)


def test_branches_of_shared_inputs_alone():
    law = ml.propagate("maximum(x**2 - 8*y + 16, -16*x + y + 32)", x="norm()", y="norm()")

    def given(x):
        return stats.norm.pdf(x) * max(stats.norm.sf(2 + x * x / 8) - stats.norm.sf(16 * x - 32), 0)

    start = 64 - np.sqrt(64**2 - 272)
    assert law.cdf(0) == approx(integrate.quad(given, start, 12, epsabs=0)[0], rel=1e-8)


@pytest.mark.parametrize(
    "text",
    ["maximum(x*y, x + y)", "where(x > 0, x + y, x*y)", "minimum(2*x, x + y)"],
)
def test_the_density_integrates_to_the_cdf(text):
    law = ml.propagate(text, x="norm()", y="logistic()")
    integral, _ = integrate.fixed_quad(law.pdf, 0.8, 1.2, n=10)
    assert integral == approx(np.diff(law.cdf([0.8, 1.2]))[0], rel=1e-8)


def test_a_density_beside_an_end_counts_what_its_rule_leaves_out():
    """x y / (x + y) is G B (1 - B), for G ~ gamma(5) and B ~ beta(2, 3)."""
    z = 8.7e-7

    def integrand(u):
        b, c = special.expit([u, -u])
        return stats.gamma.pdf(z / (b * c), 5) * 12 * b * c * c

    exact = integrate.quad(integrand, -30, 30, epsabs=0, epsrel=1e-12, points=[-15, -12, 12, 15])[0]
    law = ml.propagate("x*y/(x + y)", x=ml.gamma(2), y=ml.gamma(3))
    assert law.pdf(z) == approx(exact, rel=1e-9)
