"""Formulas that are 0/0 or inf - inf at a point inside the law, against mpmath."""

import mpmath as mp
import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml

FUNCTIONS = {name: getattr(mp, name) for name in ("exp", "log", "tanh")}


@pytest.mark.parametrize(
    ("formula", "law", "gap"),
    [
        ("(exp(x) - 1)/x", stats.norm(0.3), 0),
        ("(exp(x) - 1)/x", stats.expon(), 0),
        ("((1 + x)**20 - 1)/x", stats.uniform(-0.02, 0.08), 0),  # an annuity's final value
        ("1/tanh(x) - 1/x", stats.norm(), 0),  # Langevin's function
        ("1/x - 1/(exp(x) - 1)", stats.norm(0.7), 0),
        ("log(1 + x)/x", stats.uniform(-0.5, 1.3), 0),
        ("(x**3 - 1)/(x - 1)", stats.lognorm(0.3), 1),
        ("(0.5 - x)/x - 1/x/(x + 2)", stats.uniform(-1, 3), 0),
    ],
)
def test_a_monotone_formula_across_its_gap(formula, law, gap):
    def exact(x):
        return eval(formula, FUNCTIONS, {"x": mp.mpf(x)})

    result = ml.propagate(formula, x=law)
    for x in (*law.ppf([0.01, 0.6]), gap + 1e-2, gap + 1e-5):
        with mp.workdps(60):
            y, slope = float(exact(x)), float(mp.diff(exact, x))
        assert result.cdf(y) == approx(law.cdf(x) if slope > 0 else law.sf(x), rel=1e-9)
        assert result.pdf(y) == approx(law.pdf(x) / abs(slope), rel=1e-9)


def test_a_turn_in_the_gap_is_an_exact_end():
    law = ml.propagate("(1 - cos(x))/x**2", x="uniform(-1, 2)")
    assert law.support() == approx((1 - np.cos(1), 0.5), rel=1e-14)
    small = ml.propagate("(x - sin(x))/x", x="uniform(-1, 2)")
    assert small.cdf(1e-30) == approx(np.sqrt(6e-30), rel=1e-9)


def test_a_faint_pole_is_not_bridged():
    law = ml.propagate("x + 1e-14/x", x="norm()")
    assert law.sf(100) == approx(1e-16 * stats.norm.pdf(0), rel=1e-9)


def test_a_gap_on_a_corner_is_sampled_and_says_so():
    with pytest.warns(ml.AccuracyWarning, match="quasi-Monte Carlo"):
        law = ml.propagate("1/x - 1/(exp(x) - 1) + abs(x)", x="norm()")
    assert law.ppf(1e-5) == approx(0.5, rel=1e-4)
