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


@pytest.mark.parametrize("z", [100.0, 1e4])
@pytest.mark.parametrize(
    ("branch", "crossing"),
    [("1/(y - 0.5)", lambda z: 0.5 + 1 / z), ("(y - 0.5)**-3", lambda z: 0.5 + z ** (-1 / 3))],
)
def test_a_branch_that_passes_the_point_just_beside_its_pole(branch, crossing, z):
    law = ml.propagate(f"maximum({branch}, maximum(x, 2*y))", x="norm(0, 0.1)", y="expon()")
    assert law.sf(z) == approx(np.exp(-0.5) * -np.expm1(0.5 - crossing(z)), rel=1e-8)


@pytest.mark.slow
def test_a_quantile_far_nearer_to_0_than_the_bulk_is():
    law = ml.propagate("x/(x + y)", x="gamma(0.259)", y="gamma(0.0511)")
    assert law.ppf(4.49e-9) == approx(stats.beta(0.259, 0.0511).ppf(4.49e-9), rel=1e-7)


def test_an_atom_that_an_abs_hides_is_not_lost():
    with pytest.warns(ml.AccuracyWarning):
        law = ml.propagate("abs(z) - maximum(x, z)", x="laplace()", z="beta(2, 3)")
    assert law.pmf(0) == approx(stats.beta(2, 3).expect(stats.laplace.cdf), rel=0.01)
