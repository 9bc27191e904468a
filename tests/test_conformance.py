import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom import testing
from mixloom.kit import Approximation, ScipyFamily
from mixloom.registry import active_registry
from mixloom_plugins.families.normal import Normal

pytestmark = pytest.mark.slow

MEMBERS = {
    "norm": ["1, 2", "0.5, 3"],
    "t": ["4.5, 1, 2", "1.5"],
    "cauchy": ["1, 2", ""],
    "logistic": ["1, 2", "0, 2"],
    "laplace": ["1, 2", "0, 3"],
    "uniform": ["1, 2", "0, 5"],
    "triang": ["0.3, 1, 2", "1"],
    "expon": ["1, 2", "0.5, 3"],
    "gamma": ["2.5, 0, 2", "0.4"],
    "chi2": ["5, 0, 2", "3"],
    "beta": ["2, 3.5", "0.6, 0.7"],
    "lognorm": ["0.5, 0, 2", "0.7"],
    "levy_stable": ["1.5, 0.3", "0.8, 1"],
    "poisson": ["3.5", "50"],
    "binom": ["12, 0.3", "12, 0.5"],
    "nbinom": ["2.5, 0.4", "2.5, 0.6"],
    "randint": ["2, 9", "0, 12"],
    "halft": ["3", "7, 0, 2"],
    "invchi": ["5", "1.5"],
    "kolmogorov": ["", "0, 2"],
    "normal_pareto": ["4.5, 1, 2", "1.5"],
    "weibull_min": ["2", "0.7"],
    "skewnorm": ["4", "-1"],
    "geom": ["0.3", "0.5"],
}
STUDENT = "compound(norm(scale=sqrt(5/s)), s=chi2(5))"


def test_every_family_with_formulas_of_its_own_is_listed():
    things = {name: entry.thing for name, entry in active_registry().laws.items()}
    own = {
        name
        for name, thing in things.items()
        if isinstance(thing, ml.Family) and not isinstance(thing, ScipyFamily)
    }
    assert own <= set(MEMBERS)


@pytest.mark.parametrize("name", MEMBERS)
def test_built_in_families(name):
    testing.check_family(*(f"{name}({parameters})" for parameters in MEMBERS[name]))


@pytest.mark.parametrize(
    "model",
    [
        "point(2)",
        "empirical([1, 2, 2, 7])",
        "density(exp(-x**4), x=[-inf, inf])",
        "mixture([poisson(2), norm(), -expon()])",
        "truncate(t(3), -1, 4)",
        "contaminated_normal(0.1, 3)",
        "gamma(3) + logistic()",
    ],
)
def test_built_in_models(model):
    testing.check_distribution(model)
    testing.check_storage(model)


@pytest.mark.parametrize(
    ("name", "model", "exact"),
    [
        ("direct", STUDENT, "t(5)"),
        ("supnorm", STUDENT, "t(5)"),
        ("unmix", "t(5)", None),
        ("poisson_sum", "expon() - expon()", "laplace()"),
    ],
)
def test_built_in_strategies(name, model, exact):
    testing.check_strategy(getattr(ml, name), model, exact=exact)


@pytest.mark.parametrize(
    ("formula", "wrong", "message"),
    [
        ("logpdf", lambda self, x: -x * x / 2, "total mass"),
        ("sf", lambda self, x: stats.t.sf(x, 300), "sf, against the density"),
        ("ppf", lambda self, p: stats.norm.ppf(p) * 1.001, "ppf"),
        ("cf", lambda self, t: np.exp(-t * t), "cf is"),
        ("mean_and_variance", lambda self: (0.0, 1.01), "var is"),
        ("rvs", lambda self, generator, size: generator.random(size), "rvs"),
        ("kl", lambda self, shift, ratio, *_: shift**2, "kl to"),
        ("scale_lipschitz", lambda self: 0.3, "scale_lipschitz"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_broken_families_fail(formula, wrong, message):
    family = type("Broken", (Normal,), {formula: wrong})()
    with pytest.raises(AssertionError, match=message):
        testing.check_family(family(1, 2), family(0, 3))


def test_broken_strategies_fail():
    class Forgetful(Approximation):
        pass

    def strategy(of, kind, bound):
        return kind([ml.distribution("norm()")], [1], [1], ml.Guarantee("kolmogorov", bound))

    with pytest.raises(AssertionError, match="but the error is"):
        testing.check_strategy(strategy, "t(5)", kind=Approximation, bound=0.01)
    with pytest.raises(AssertionError, match="does not survive storage"):
        testing.check_strategy(strategy, "t(5)", kind=Forgetful, bound=0.1)


def test_the_example_plugin(project, root):
    folder = root / "plugins" / "example"
    results = ml.run(folder / "workflow.yaml", plugins=[folder / "src/mixloom_example/__init__.py"])
    for name in ("by_direct", "by_supnorm"):
        assert_allclose(results[name].pdf([0, 2]), results["model"].pdf([0, 2]), atol=0.01)
    assert results["summed"].pdf(3) == approx(6 / np.pi**2 / np.sinh(3), rel=1e-9)
    assert results["spread"] == approx(2 * stats.t.isf(0.25, 5), rel=1e-3)


def test_a_plugin_that_cannot_be_imported_is_reported_and_the_rest_work(project, monkeypatch):
    project.write("site/bad-1.dist-info/METADATA", "Name: bad\nVersion: 1\n")
    project.write("site/bad-1.dist-info/entry_points.txt", "[mixloom]\nbad = no_such_module\n")
    project.write("worse.py", "raise RuntimeError('oops')")
    monkeypatch.syspath_prepend(project.folder / "site")
    result = project.call("eval", "norm()", "--cdf", "0", "--plugin", "worse.py")
    assert float(result.stdout) == 0.5
    assert "no_such_module cannot be imported" in result.stderr
    assert "worse.py cannot be imported: RuntimeError: oops" in result.stderr
