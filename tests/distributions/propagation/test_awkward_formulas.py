"""Formulas with poles, turns, flat values and rare events, against integrals worked out by hand."""

import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from scipy.special import ndtr
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

T5, LOGISTIC = stats.t(5), stats.logistic()


def integral(f, *points):
    pieces = itertools.pairwise(points)
    return sum(integrate.quad(f, a, b, epsabs=1e-16, epsrel=1e-11, limit=200)[0] for a, b in pieces)


def root(f, lower, upper):
    return optimize.brentq(f, lower, upper, xtol=1e-15)


def check(model, method, at, exact):
    law = ml.distribution(model)
    assert getattr(law, method)(at) == approx(exact, rel=2e-9)


def test_a_turn_in_an_input_that_looks_monotone_at_its_ends():
    exact = integral(lambda x: ndtr(-np.log(x * (1 - x * x))), 0, 1)
    check("propagate(x*(1 - x*x)/y, x=uniform(), y=lognorm(1))", "cdf", 1, exact)


def test_a_tail_that_comes_from_beside_a_pole():
    def given(y):  # the chance that 2*x*y + 2/y < -400, for a negative y
        return min(1.0, np.exp(min(0.0, (400 + 2 / y) / (2 * y))))

    exact = integral(lambda y: given(y) * T5.pdf(y), -np.inf, -200, -10, -0.00501, -0.005, 0)
    check("propagate(2*x*y + 2/y, x=expon(), y=t(5))", "cdf", -400, exact)


def test_a_curve_with_a_pole_at_an_end():
    check("propagate(x/(x - 1), x=uniform(-1, 2))", "cdf", 0, 0.5)


def test_a_formula_whose_slope_changes_sign_twice():
    def given(y):
        return LOGISTIC.cdf(-y if y * (1 + y) > 0 else y) * stats.laplace.pdf(y)

    exact = integral(given, -np.inf, -1, 0, np.inf)
    check("propagate(y*(y + x)*(1 + y), x=logistic(), y=laplace())", "cdf", 0, exact)


@pytest.mark.parametrize(
    ("model", "at", "exact"),
    [
        ("propagate(x/(x + y), x=gamma(1), y=gamma(3))", 0, 3),
        ("propagate(x/(x + y), x=gamma(2), y=gamma(1))", 1, 2),
        ("propagate(x/sqrt(x*x + y*y), x=norm(), y=norm())", 0, 1 / np.pi),
        ("propagate(x/(x + 2), x=cauchy())", 1, 1 / (2 * np.pi)),
        ("expon()/t(5)", 0, 5**0.5 * special.gamma(2) / special.gamma(2.5) / np.pi**0.5 / 2),
        ("compound(uniform(s, s), s=uniform())", 0, np.log(2)),
        ("compound(uniform(s, s), s=uniform())", 1e-100, np.log(2)),
        ("compound(lognorm(1, scale=s), s=expon())", 0, np.exp(0.5)),
    ],
)
def test_a_density_where_every_value_of_an_input_gives_the_same(model, at, exact):
    check(model, "pdf", at, exact)


def test_a_narrow_peak_of_a_density():
    def given(x):  # x/y - y - x is -1 at y = 1 and at y = -x
        return stats.beta.pdf(x, 2, 3) * (T5.pdf(1) / (x + 1) + T5.pdf(x) / (1 / x + 1))

    check("propagate(x/y - y - x, x=beta(2, 3), y=t(5))", "pdf", -1, integral(given, 0, 1))


@pytest.mark.parametrize(
    ("formula", "law", "support"),
    [
        ("log(1 + exp(x)) - 2*x", "t(3)", (-np.inf, np.inf)),
        ("sqrt(x*x + 1) - x", "cauchy()", (0, np.inf)),
        ("arctan(1/(x - 1)) + x", "norm()", (-np.inf, np.inf)),
        ("tanh(x)/x**2", "norm()", (-np.inf, np.inf)),
        ("x + maximum(x, x)", "norm()", (-np.inf, np.inf)),
        ("exp(-x**2) + 0.5 + x", "norm()", (-np.inf, np.inf)),
    ],
)
def test_the_ends_of_a_curve_whose_parts_overflow_or_cancel(formula, law, support):
    assert ml.propagate(formula, x=law).support() == support


def test_a_curve_with_endless_steps():
    check("propagate(x + floor(x), x=norm())", "sf", 20.5, ndtr(-10.5))


def test_a_straight_branch_that_ends_on_a_corner_at_the_centre():
    check("propagate(abs(x/2) - 2*x, x=t(5))", "sf", 5, T5.cdf(-2))


def test_a_jump_that_comes_from_a_pole_inside_a_bounded_function():
    def crossing(lower, upper):
        return root(lambda x: x - np.tanh(1 / x) + 0.7, lower, upper)

    exact = ndtr(crossing(-5, -0.1) - 3) + ndtr(crossing(0.1, 5) - 3) - ndtr(-3)
    check("propagate(x - tanh(1/x), x=norm(3, 1))", "cdf", -0.7, exact)


def test_a_branch_whose_parts_overflow_beside_zero():
    model = "propagate(1/x/sqrt(1 + x**2)/maximum(2/x, 2), x=logistic())"
    check(model, "sf", 0.4, LOGISTIC.cdf(0.75) - 0.5)


def test_tiny_atoms_that_run_together_when_shifted():
    law = ml.distribution("log(1 + exp(-2*geom(0.4)**2))")
    assert law.sf(0.1) == approx(0.4, rel=1e-12)
    assert law.sf(1e-4) == approx(0.64, rel=1e-12)


def test_a_curve_with_a_flat_stretch():
    model = "propagate((x - clip(x, 0.5, 2))*minimum(log(1 + x**2), x - 0.5), x=weibull_min(2))"
    end = root(lambda x: (x - 2) * min(np.log1p(x * x), x - 0.5) - 1, 2, 5)
    check(model, "sf", 1, np.exp(-(end**2)))


def test_atoms_that_crowd_towards_zero():
    n = np.arange(1, 13)
    given = -np.expm1(-(np.minimum(2.5e-7 / 2 * np.exp(4.0 * n**2), 100) ** 2))
    exact = stats.geom(0.4).pmf(n) @ given + stats.geom(0.4).sf(12)
    check("propagate(exp(-(x + x)**2)*y*2, x=geom(0.4), y=weibull_min(2))", "cdf", 2.5e-7, exact)


def test_a_division_by_an_atom_says_how_likely_it_is():
    with pytest.raises(ml.MixloomError, match=r"0\.14"):
        ml.distribution("1/poisson(2)")


def test_a_corner_that_bisection_leaves_beside_zero():
    def given(y):  # x is 0 or 1
        return np.mean([LOGISTIC.cdf(max(1 - 2 * y - x, (1 - 2 * y - x) / 2)) for x in (0, 1)])

    exact = integral(lambda y: given(y) * stats.beta.pdf(y, 2, 3), 0, 0.5, 1)
    inputs = "x=binom(1, 0.5), y=beta(2, 3), z=logistic()"
    check(f"propagate(2*y + z + minimum(x + z, sign(x)), {inputs})", "cdf", 1, exact)


def test_a_law_whose_end_is_the_smallest_float():
    law = ml.truncate(ml.logistic(), -np.inf, 5e-324) + ml.norm()
    exact = integral(lambda x: 2 * LOGISTIC.pdf(x) * ndtr(-8 - x), -np.inf, -8, 0)
    assert law.cdf(-8) == approx(exact, rel=1e-9)


@pytest.mark.parametrize(
    ("model", "at"),
    [
        ("0.5 - y + x*z - y/x, x=expon(), y=norm(3, 1), z=t(5)", -1000),
        ("(z + y)*y*y + (x/2)**3, x=gamma(3), y=gamma(3), z=norm(0, 0.1)", 0),
        ("(y - w)**2 + 1e-6*z, y=logistic(), w=norm(0.3, 1.1), z=norm()", 1e-6),
    ],
)
def test_the_larger_tail_does_not_overlook_a_rare_event(model, at):
    law = ml.distribution(f"propagate({model})")
    assert law.cdf(at) > 1e-7
    assert law.cdf(at) + law.sf(at) == approx(1, abs=2e-9)


@pytest.mark.parametrize("rate", [1e4, 1e6])
def test_an_effect_at_the_very_end_of_an_input(rate):
    law = ml.propagate(f"a*b + exp(-{rate}*x)", a="norm(5, 0.1)", b="norm(2, 0.1)", x="expon()")
    scores, weights = special.roots_hermitenorm(40)

    def product_cdf(z):
        return weights @ ndtr((z / (5 + 0.1 * scores) - 2) / 0.1) / weights.sum()

    def change(t):  # at x = t / rate
        return (product_cdf(10 - np.exp(-t)) - product_cdf(10)) * np.exp(-t / rate) / rate

    assert law.cdf(10) == approx(product_cdf(10) + integral(change, 0, 5, 40), rel=1e-9)


def test_far_beyond_the_bulk_the_larger_tail_is_one_at_once():
    law = ml.propagate("(a + c)*b + a/c", a="norm(5, 0.1)", b="norm(2, 0.1)", c="uniform(1, 1)")
    found = law.explain("cdf", [100, 1e6])
    assert found.value.tolist() == [1, 1]
    assert set(found.route) == {"product rule"}


@pytest.mark.parametrize("added", ["expon()", "arcsine(-2, 4)"])
def test_the_shortest_interval_of_a_smooth_formula(added):
    law = ml.propagate("a*b + c", a="norm(5, 0.1)", b="norm(2, 0.1)", c=added)
    lower, upper = law.shortest_interval(0.9)
    assert law.cdf(lower) + law.sf(upper) == approx(0.1, rel=1e-8)
    assert law.pdf(lower) == approx(law.pdf(upper), rel=1e-7)
    assert upper - lower < np.ptp(law.interval(0.9))


def test_a_tail_beyond_where_a_divisor_rounds_to_zero_warns():
    law = ml.propagate("x/(tanh(x) - 1)", x="gamma(3)")
    with pytest.warns(ml.AccuracyWarning):
        law.cdf(-5e9)
