"""Fits and posteriors of whole models, against hand-written likelihoods."""

import math

import numpy as np
import pytest
from scipy import integrate, stats
from tests.comparing import approx
from tests.reference_fits import CASES, data_of, fitted

import mixloom as ml
from mixloom.distributions.lists import law_list

QUICK = ["Tobit", "a line plus contaminated noise", "Tweedie regression", "competing risks"]
WITH_INTEGRALS = [
    "stochastic frontier",
    "a sum with no closed form",
    "Weibull with a gamma frailty, censored",
    "a smeared peak over a background",
]


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in WITH_INTEGRALS)]
)
def test_reference_fits(name, monkeypatch):
    monkeypatch.setattr(law_list, "_of_a_single_law", lambda *_: pytest.fail("it was not in bulk"))
    case, fit = CASES[name], fitted(CASES[name])
    assert fit.log_likelihood * len(case["of"]) == approx(case["total"], rel=1e-9)
    if "se" in case:
        assert list(fit.estimates.se) == approx(list(case["se"].values()), rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        lambda a, b, s, x: np.maximum(ml.norm(a + b * x, s), 0),
        lambda a, b, s, x: (a + b * x + s * ml.norm()).clip(0),
        lambda a, b, s, x: np.maximum(ml.norm(np.polyval([b, a], x), s), 0),
        lambda a, b, s, x: np.maximum(ml.norm(a + b * x, math.fabs(s)), 0),
    ],
)
def test_spelling_does_not_matter(model):
    case = CASES["Tobit"]
    y, options = data_of(case)
    fit = ml.fit_model(y, model, case["start"], **options)
    assert fit.log_likelihood * y.size == approx(case["total"], rel=1e-9)


@pytest.mark.parametrize(("unit", "offset"), [(10, -1e6), (0.01, 1e8), (1e8, -1e6), (1e9, 1e3)])
def test_a_start_that_is_very_far_off(unit, offset):
    x = unit * (offset + np.random.default_rng(1).standard_normal(200))
    fit = ml.fit_model(x, "norm(m, s)", {"m": 0, "s": 1})
    assert list(fit.estimates.se) == approx([x.std() / 200**0.5, x.std() / 20], rel=1e-3)


def clipped(y, m):
    inside = np.where(y >= 2, stats.norm.sf(2 - m), stats.norm.pdf(y - m))
    return np.where(y <= 0, stats.norm.cdf(-m), inside)


@pytest.mark.parametrize(
    ("model", "likelihood"),
    [
        (
            "mixture([norm(m), norm(m, 4)], [9, 1])",
            lambda y, m: 0.9 * stats.norm.pdf(y, m) + 0.1 * stats.norm.pdf(y, m, 4),
        ),
        ("clip(norm(m), 0, 2)", clipped),
        ("norm(m) + expon(scale=2)", lambda y, m: stats.exponnorm.pdf(y, 2, m)),
    ],
)
def test_posteriors(model, likelihood):
    y = ml.sample(model.replace("(m", "(1"), 50, 0)

    def integral(power, upper=6):
        def f(m):
            return m**power * stats.norm.pdf(m, 0, 3) * likelihood(y, m).prod()

        return integrate.quad(f, -4, upper, epsabs=0, epsrel=1e-12)[0]

    found, evidence = ml.posterior(model, m="norm(0, 3)", observed=y), integral(0)
    assert found.log_evidence == approx(np.log(evidence), rel=1e-10)
    assert found.mean() == approx(integral(1) / evidence, rel=1e-9)
    assert found.cdf(0.6) == approx(integral(0, 0.6) / evidence, rel=1e-8)


def test_a_model_that_queries_a_law():
    random = np.random.default_rng(0)
    x = random.uniform(0.1, 3, 200)
    y = 1.0 * (random.weibull(2, 200) < x)
    start = {"c": 1, "s": 1}
    fit = ml.fit_model(y, "bernoulli(weibull_min(c, scale=s).cdf(x))", start, given={"x": x})
    written_out = ml.fit_model(y, "bernoulli(1 - exp(-(x/s)**c))", start, given={"x": x})
    assert fit.parameters == approx(written_out.parameters, rel=1e-5)


def test_a_probit_posterior():
    def integral(power):
        def f(m):
            return m**power * stats.norm.pdf(m) * stats.norm.cdf(1 - m) * stats.norm.sf(2 - m)

        return integrate.quad(f, -10, 10, epsabs=0, epsrel=1e-12)[0]

    found = ml.posterior("bernoulli(norm(m).cdf([1, 2]))", m="norm()", observed=[1, 0])
    assert found.mean() == approx(integral(1) / integral(0), rel=1e-9)


@pytest.mark.parametrize("exp", [np.exp, math.exp])
def test_a_function_may_centre_a_column_with_ties(exp):
    random = np.random.default_rng(0)
    x = random.integers(0, 4, 200)
    y, start = random.poisson(np.exp(0.4 * x)), {"a": 0, "b": 1}

    def model(a, b, x):
        return ml.poisson(exp(a) * np.exp(b * (x - x.mean())))

    centred = ml.fit_model(y, "poisson(exp(a + b*x))", start, given={"x": x - x.mean()})
    fit = ml.fit_model(y, model, start, given={"x": x})
    assert fit.parameters == approx(centred.parameters, rel=1e-6)


def test_an_atom_that_the_start_lacks():
    y = np.maximum(np.random.default_rng(0).uniform(-5, 5, 100), 0)
    fit = ml.fit_model(y, "maximum(uniform(a, s), 0)", {"a": 1, "s": 1})
    s = y.max() / (y > 0).mean()
    assert fit.parameters["s"] == approx(s, rel=1e-3)
    assert fit.estimates.se[1] == approx(s * np.sqrt((y == 0).mean() / (y > 0).sum()), rel=1e-3)


def test_observations_that_leave_a_narrow_stretch():
    y = np.random.default_rng(0).uniform(3, 4, 100)
    found = ml.posterior("uniform(m - 0.5, 1)", m="norm(0, 10)", observed=y)
    wanted = stats.truncnorm((y.max() - 0.5) / 10, (y.min() + 0.5) / 10, scale=10)
    assert found.ppf([0.1, 0.9]) == approx(wanted.ppf([0.1, 0.9]), rel=1e-10)
