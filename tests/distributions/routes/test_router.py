"""Which route answers, what counts as a failure, and how errors travel outwards."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import Estimate, Outline, Route

STUDENT = "compound(norm(scale=sqrt(5/s)), s=chi2(5))"
MANY = np.linspace(-4, 9, 20_000)


@pytest.mark.parametrize(
    ("model", "method", "x", "route"),
    [
        ("norm()", "sf", [3], "formula"),
        ("gamma(2)", "cdf", [-1], "support"),
        ("skewnorm(4)", "sf", [9], "quadrature"),
        ("betanbinom(5, 2.5, 2)", "sf", [1e3], "sum of the masses"),
        ("mixture([norm(), t(3)])", "pdf", [1], "weighted sum"),
        ("mixture(norm(linspace(0, 5, 100)))", "pdf", MANY, "table"),
        (STUDENT, "pdf", [0, 2], "trapezoidal rule"),
        (STUDENT, "cdf", MANY, "table"),
        ("compound(poisson(m), m=gamma(3))", "pmf", np.arange(1000) % 9, "trapezoidal rule"),
        ("compound(uniform(0, w), w=gamma(2))", "pdf", [1], "quadrature"),
        ("compound(norm(m, s), m=norm(), s=gamma(9))", "sf", [1], "trapezoidal rule"),
        ("gamma(9) + norm() + logistic()", "sf", [60], "Poisson sum"),
        ("gamma(9) + norm() + logistic()", "pdf", MANY, "table"),
        ("uniform() + uniform()", "pdf", [1], "convolution"),
        ("iid_sum(t(3), 4)", "pdf", [1], "inversion integral"),
        (
            "affine([[1, 0, 1], [0, 1, 2]], [norm(), logistic(), norm()])",
            "pdf",
            [1, 2],
            "Poisson sum",
        ),
    ],
)
def test_the_route_taken(model, method, x, route):
    table = ml.distribution(model).explain(method, x)
    assert list(table) == ["at", "value", "error", "route"]
    assert np.mean(table.route == route) > 0.97
    assert_allclose(table.value, np.ravel(getattr(ml.distribution(model), method)(x)), rtol=1e-13)


@pytest.mark.parametrize("method", ["pdf", "cdf", "sf"])
@pytest.mark.parametrize("x", [[-30, 0.5, 7, 1e3], MANY])
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        (STUDENT, stats.t(5)),
        ("compound(norm(m, 3), m=norm(0, 4))", stats.norm(0, 5)),
        ("expon() - expon()", stats.laplace()),
        ("density(1 / (1 + x**2), x=[-inf, inf])", stats.cauchy()),
    ],
)
def test_the_true_error_is_within_the_stated_one(model, exact, method, x):
    table, want = ml.distribution(model).explain(method, x), getattr(exact, method)(x)
    assert np.all(np.abs(table.value - want) <= table.error * want + 1e-300)
    assert table.error.max() < 1e-9


def test_quantiles_and_moments_are_explained():
    law = ml.distribution(STUDENT)
    found = law.explain("isf", [1e-8, 0.3])
    assert np.all(np.abs(found.value / stats.t(5).isf(found.at) - 1) <= found.error)
    variance = law.explain("var")
    assert abs(variance.value[0] / (5 / 3) - 1) <= variance.error[0] < 1e-9
    assert ml.poisson(3).explain("ppf", 0.5).error[0] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("sff", 1), "Did you mean 'sf'"), (("sf",), "takes its points"), (("mean", 1), "no points")],
)
def test_bad_explanations(arguments, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.norm().explain(*arguments)


def test_the_command_explains(project):
    shown = project.call("eval", STUDENT, "--sf", "[1, 2]", "--mean", "--explain").stdout
    assert [line.split()[0] for line in shown.splitlines()] == ["query", "sf", "sf", "mean"]
    data = json.loads(project.call("eval", STUDENT, "--sf", 2, "--explain", "--json").stdout)
    assert data["sf"]["value"] == approx([stats.t(5).sf(2)], rel=1e-12)
    assert project.call("eval", STUDENT, "--explain").exit_code == 2


class Normal(ml.Distribution):
    """A standard normal whose first route returns `first`, if that is given."""

    def __init__(self, error=0.0, first=None, second=True):
        self.error, self.first, self.second = error, first, second

    def _describe(self):
        return Outline(-np.inf, np.inf, 0.0, 1.0)

    def _routes(self, query):
        exact = getattr(stats.norm, f"log{query.kind}")
        if self.first is not None:
            yield Route("first", lambda x: Estimate(np.full(x.size, self.first), np.zeros(x.size)))
        if self.second:
            yield Route("second", lambda x: Estimate(exact(x), np.full(x.size, self.error)))


@pytest.mark.parametrize(
    ("method", "nonsense"),
    [
        ("sf", np.nan),
        ("sf", np.inf),
        ("sf", 1e-6),
        ("pdf", np.nan),
        ("pdf", np.inf),
        ("pdf", 800.0),
    ],
)
def test_an_impossible_value_is_a_failed_route(method, nonsense):
    table = Normal(first=nonsense).explain(method, 1.0)
    assert (table.route[0], table.value[0]) == (
        "second",
        approx(getattr(stats.norm, method)(1)),
    )
    with pytest.warns(ml.AccuracyWarning, match="could not be computed"):
        assert np.isnan(getattr(Normal(first=nonsense, second=False), method)(1.0))


def test_rounding_above_one_is_one():
    assert Normal(first=1e-15).sf(-50) == 1


@pytest.mark.parametrize(
    ("build", "method", "share"),
    [
        (lambda law: 2 * law - 1, "sf", 1),
        (lambda law: ml.mixture([law, "norm()"], [1, 3]), "pdf", 0.25),
        (lambda law: ml.truncate(law, 0), "pdf", 2),
        (lambda law: ml.compound("norm(m)", m=law), "sf", 1),
        (lambda law: ml.compound(lambda m: law + m, m="empirical([0, 1])"), "pdf", 1),
        (lambda law: law + ml.uniform(), "pdf", 1),
        (lambda law: ml.iid_sum(law, 3), "sf", 3),
        (lambda law: ml.affine([[1, 0], [1, 1]], [law, "norm()"]).marginal(1), "pdf", 1),
    ],
)
def test_an_inner_error_reaches_the_outer_answer(build, method, share):
    law = build(Normal(error=1e-6))
    assert 0.9 * share * 1e-6 < law.explain(method, 0.5).error[0] < 3 * share * 1e-6
    with pytest.warns(ml.AccuracyWarning, match="relative error") as caught:
        getattr(law, method)(0.5)
    assert len(caught) == 1


def test_an_inner_error_that_does_not_matter_is_silent():
    law = ml.mixture([Normal(error=1e-3) + 30, "norm()"])
    assert law.pdf(0) == approx(stats.norm.pdf(0) / 2, rel=1e-13)


@pytest.mark.slow
def test_a_conditional_without_a_value_is_not_zero():
    class Patchy(ml.Family):
        def logpdf(self, x):
            return np.where(np.abs(x - 1) < 0.2, np.nan, stats.norm.logpdf(x))

        def cdf(self, x):
            return special.ndtr(x)

    with pytest.warns(ml.AccuracyWarning):
        assert np.isnan(Patchy()().pdf(1))
    with pytest.warns(ml.AccuracyWarning, match="relative error"):
        ml.compound(lambda m: Patchy()(m), m="norm()").pdf(0)


def test_a_route_reports_its_work():
    x = np.array([1.0, 2.0])
    with np.errstate(all="ignore"):
        formula, mesh, again = (
            ml.distribution(model).answer("sf", x).work for model in ("norm()", STUDENT, STUDENT)
        )
    assert 0 < formula < mesh == again
