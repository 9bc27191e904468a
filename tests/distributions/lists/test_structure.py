"""A model's form is read from its formula. What hides between a few values must still count."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Formula, Template

POSITIVE = (0, np.inf)


def structure_of(model):
    return Template(Formula(model, ["m"], {}), 1).structure


def integral(f, lower, upper, points):
    return integrate.quad(f, lower, upper, points=points, epsabs=0, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize(
    ("model", "parameter", "power", "slope", "offset"),
    [
        ("norm(3*(m - 1) + m, 2)", "loc", 1, 4, -3),
        ("2*norm(m) + 1", "loc", 1, 2, 1),
        ("norm(0, sqrt(4/m))", "scale", -0.5, 2, 0),
        ("poisson(m*m/2)", "mu", 2, 0.5, 0),
    ],
)
def test_a_power_is_proven(model, parameter, power, slope, offset):
    found = structure_of(model).dependence(0, POSITIVE)
    assert (found.parameter, found.power) == (parameter, power)
    assert [*found.slope, *found.fixed[parameter]] == approx([slope, offset], rel=1e-14)


@pytest.mark.parametrize(
    "model", ["norm(m + 1e-9*exp(-m**2))", "norm(m, m)", "norm(minimum(m, 1e9))", "norm(sqrt(m*m))"]
)
def test_what_is_nearly_a_power_is_none(model):
    assert structure_of(model).dependence(0, (-np.inf, np.inf)) is None


@pytest.mark.parametrize(
    ("formula", "anywhere", "if_positive"),
    [
        ("exp(2*m) + m**3", True, True),
        ("m**2", False, True),
        ("1/m", False, True),
        ("m + exp(-(m - 5)**2)", False, False),
        ("sin(m)", False, False),
    ],
)
def test_monotony(formula, anywhere, if_positive):
    structure = structure_of(f"norm({formula})")
    assert (structure.is_monotone(0), structure.is_monotone(0, POSITIVE)) == (anywhere, if_positive)


CONJUGATE = [
    ("norm({}, 2)", "norm(3, 1.5)", 4, lambda x: stats.norm.pdf(4, x, 2), stats.norm(3, 1.5)),
    ("poisson({})", "gamma(9)", 7, lambda x: stats.poisson.pmf(7, x), stats.gamma(9)),
    ("binom(9, {})", "beta(4, 5)", 3, lambda x: stats.binom.pmf(3, 9, x), stats.beta(4, 5)),
    ("expon(scale=1/({}))", "gamma(5)", 0.3, lambda x: x * np.exp(-0.3 * x), stats.gamma(5)),
]


@settings(max_examples=16)
@given(st.sampled_from(CONJUGATE), st.booleans(), st.floats(0.05, 0.95), st.floats(0.02, 0.5))
def test_a_bump_or_a_step_in_a_conjugate_model(case, is_step, share, width):
    model, prior_text, observed, likelihood, prior = case
    at, width = float(prior.ppf(share)), float(width * prior.std())
    hidden = f"(abs(m - {at}) < {width})" if is_step else f"exp(-((m - {at})/{width})**2)"
    formula = f"m*(1 - 0.4*{hidden})"

    def kernel(m):
        dip = abs(m - at) < width if is_step else np.exp(-(((m - at) / width) ** 2))
        return prior.pdf(m) * likelihood(m * (1 - 0.4 * dip))

    limits = *prior.ppf([1e-15, 1 - 1e-15]), [at - width, at, at + width]
    evidence = integral(kernel, *limits)
    found = ml.posterior(model.format(formula), m=prior_text, observed=observed)
    assert np.exp(found.log_evidence) == approx(evidence, rel=1e-8)
    assert found.mean() == approx(integral(lambda m: m * kernel(m), *limits) / evidence, rel=1e-8)


def test_a_step_that_spans_the_whole_prior():
    model = "poisson(where(abs(r - 100) < 50, 0.8*r, r))"
    found = ml.posterior(model, r="gamma(100)", observed=80)
    assert found.mean() == approx(180 / 1.8, rel=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda m: ml.norm(m + 20 * np.exp(-(((m - 100) / 10) ** 2)), 5),
        lambda m: ml.norm(m + 20 * math.exp(-(min(abs(m - 100) / 10, 99) ** 2)), 5),
    ],
)
def test_a_bump_in_a_python_function(build):
    def kernel(m):
        mean = m + 20 * np.exp(-(((m - 100) / 10) ** 2))
        return stats.norm.pdf(m, 100, 15) * stats.norm.pdf(110, mean, 5)

    wanted = integral(lambda m: m * kernel(m), 0, 200, [100]) / integral(kernel, 0, 200, [100])
    assert ml.posterior(build, m="norm(100, 15)", observed=110).mean() == approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_a_latent_that_seems_unused():
    law = ml.distribution("compound(t(3, m + maximum(1 - abs(u), 0)), m=norm(u, 1), u=norm(0, 1))")
    z, weights = np.polynomial.hermite_e.hermegauss(200)

    def given_u(u):
        return stats.t.cdf(1 - u - z - max(1 - abs(u), 0), 3) @ weights / weights.sum()

    wanted = integral(lambda u: stats.norm.pdf(u) * given_u(u), -9, 9, [-1, 0, 1])
    assert law.cdf(1) == approx(wanted, rel=1e-8)


@pytest.mark.parametrize("width", [0.02, 0.003])
def test_a_bump_in_a_formula_that_seems_monotone(width):
    law = ml.propagate(f"x*y + 3*exp(-((x - 0.37)/{width})**2)*y**2", x="norm()", y="uniform(1, 1)")
    x = np.linspace(0, 1, 1_000_001)[1:]
    root = 2 / (x + np.sqrt(x * x + 12 * np.exp(-(((x - 0.37) / width) ** 2))))
    density = np.clip(root - 1, 0, 1) * stats.norm.pdf(x)
    wanted = 0.5 + np.trapezoid(np.append(stats.norm.pdf(0), density), dx=1e-6)
    assert law.cdf(1) == approx(wanted, rel=1e-8)


def test_a_function_that_mixes_its_rows_is_called_for_each():
    law = ml.compound(lambda m: ml.norm(m - np.mean(m) / 2), m="norm(0, 2)")
    assert law.cdf(1) == approx(stats.norm.cdf(1, 0, np.sqrt(2)), rel=1e-9)


def test_a_class_that_keeps_its_parameter():
    class Shifted(ml.Distribution):
        def __init__(self, by):
            self.by = by

        def logpdf(self, x):
            return stats.norm.logpdf(x - self.by)

    assert Template(lambda m: Shifted(m) + ml.norm(m), 1).sketch is None


def test_a_function_that_mixes_its_rows_only_far_out():
    def mixing(m):
        return ml.norm(m if np.all(m < 6) else 6 + 0 * m)

    def kernel(m):
        return stats.norm.pdf(m, 0, 2) * stats.norm.pdf(5, min(m, 6))

    wanted = integral(lambda m: m * kernel(m), -9, 20, [6]) / integral(kernel, -9, 20, [6])
    assert ml.posterior(mixing, m="norm(0, 2)", observed=5).mean() == approx(wanted, rel=1e-8)
