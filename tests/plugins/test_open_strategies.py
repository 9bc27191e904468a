"""What plugins may offer, scale mixtures in several dimensions, and laws passed on to peers."""

import pickle

import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom import kit
from mixloom.registry import Registry

PLUGIN = """
import numpy as np
import mixloom
from mixloom.kit import Sum, evaluates_sums, operator

def rough(law, kind, x):
    return np.where(x < 1, 0.25, np.nan) if kind == "cdf" and repr(law) == "logistic()" else None

@evaluates_sums
def as_gamma(of):
    if not all(repr(term) == "expon()" for term in of.terms):
        raise mixloom.kit.ModelError("no")
    return mixloom.gamma(sum(of.counts))

@operator("+")
def add_cauchys(left, right):
    return mixloom.cauchy(0, 2) if repr(left) == repr(right) == "cauchy()" else NotImplemented

@mixloom.hookimpl
def mixloom_routes():
    return {"rough": rough}

@mixloom.hookimpl
def mixloom_strategies():
    return {"as_gamma": as_gamma}

@mixloom.hookimpl
def mixloom_families():
    return {"add_cauchys": add_cauchys}
"""


def test_what_a_plugin_offers_is_called(project):
    with Registry([project.write("mine.py", PLUGIN)]).activated():
        assert list(ml.logistic().explain("cdf", [0, 2]).route) == ["rough", "formula"]
        assert ml.logistic().cdf(0) == approx(0.25)
        assert (ml.expon() + ml.expon()).explain("sf", 3).route[0] == "as_gamma"
        assert (ml.expon() + ml.uniform()).explain("sf", 3).route[0] != "as_gamma"
        assert repr(ml.cauchy() + ml.cauchy()) == repr(ml.cauchy(0, 2))
        assert ml.distribution("1 - 3 + (cauchy() + cauchy())").ppf(0.75) == approx(0, abs=1e-12)
    project.write("flow.yaml", "steps: {a: {use: evaluate, of: logistic(), cdf: 0}}")
    assert ml.run("flow.yaml")["a"]["cdf"] == 0.5
    assert ml.run("flow.yaml", plugins="mine.py")["a"]["cdf"] == approx(0.25)


@pytest.mark.parametrize(
    "names", [("routes_for", "find_outline", "find_moment"), ("_routes", "_describe", "_moment")]
)
def test_a_law_with_routes_of_its_own(names):
    def routes(self, query):
        yield kit.Route("mine", lambda x: ml.expon().answer(query.kind, x).estimate())

    def moment(self, order, about):
        return getattr(super(law, self), names[2])(order, about)

    methods = routes, lambda self: kit.Outline(0, np.inf, 1, 1), moment
    law = type("Mine", (ml.Distribution,), dict(zip(names, methods, strict=True)))
    assert law().explain("sf", 2).route[0] == "mine"
    assert (law().median(), law().moment(3)) == approx((np.log(2), 6), rel=1e-9)


def test_a_compound_comes_apart():
    model = ml.compound("norm(scale=s)", s=ml.expon())
    assert (model.conditional(2).std(), model.mixing.mean()) == (2, 1)
    with pytest.raises(ml.MixloomError, match="use `at`"):
        model.conditional([1, 2])


@pytest.mark.parametrize("text", ["t(5)", "laplace(1, 2)", "logistic()", "3 * t(7) - 1"])
def test_direct_takes_a_named_scale_mixture(text):
    found = ml.direct(text)
    assert found.guarantee.proven
    assert ml.divergence(text, found).kolmogorov < 0.01


SHAPE = [[2, 0.6], [0.6, 1]]


@pytest.mark.parametrize(
    "text",
    [
        f"multivariate_t([1, -1], {SHAPE}, 4)",
        f"compound(multivariate_normal([1, -1], {SHAPE} * 4 / s), s=chi2(4))",
    ],
)
@pytest.mark.slow
def test_scale_mixtures_in_two_dimensions(text):
    exact = stats.multivariate_t([1, -1], SHAPE, df=4, seed=0)
    x = np.vstack([exact.rvs(3000), [1, -1]])
    close = ml.supnorm(text, 1e-3)
    assert close.guarantee.proven
    assert np.abs(close.pdf(x) - exact.pdf(x)).max() <= close.guarantee.bound <= 1e-3
    grid = ml.direct(text)
    assert grid.guarantee.proven
    assert abs(np.mean(exact.logpdf(x) - grid.logpdf(x))) < grid.guarantee.bound == 0.01
    assert list(close.to_sklearn().score_samples(x)) == approx(list(close.logpdf(x)), rel=1e-10)


def test_the_bound_is_nearly_reached_at_the_centre():
    law = ml.mixture([ml.multivariate_normal([0] * 3, v) for v in (1, 4)], [0.99, 0.01])
    pruned = ml.supnorm(law, 1e-9, prune=0.1)
    assert pruned.pdf([0] * 3) - law.pdf([0] * 3) == approx(pruned.guarantee.bound, rel=1e-6)


@pytest.mark.parametrize(
    "text",
    ["mixture(norm([0, 3, 9], 1), [1, 2, 0])", "gamma(2) + uniform()", "mixture(poisson([1, 9]))"],
)
def test_to_scipy(text):
    law, x = ml.distribution(text), np.array([1.0, 4.0])
    theirs = law.to_scipy()
    assert list(theirs.ccdf(x)) == approx(list(law.sf(x)), rel=1e-9)
    assert list(theirs.icdf([0.3, 0.9])) == approx(list(law.ppf([0.3, 0.9])), rel=1e-9)
    assert (theirs.mean(), theirs.variance()) == approx((law.mean(), law.var()), rel=1e-9)
    assert theirs.sample(4000, rng=np.random.default_rng(0)).mean() == approx(law.mean(), rel=0.1)
    density = theirs.pmf(x) if law.has_atoms else theirs.pdf(x)
    assert list(density) == approx(list(law.pmf(x) + law.pdf(x)), rel=1e-9)


def test_what_cannot_be_passed_on():
    assert ml.mixture(ml.norm([0, 3, 9], 1), [1, 2, 0]).to_sklearn().n_components == 2
    for convert in (
        ml.t(3).to_sklearn,
        ml.tweedie(1, 1, 1.5).to_scipy,
        (0.5 * ml.poisson(2)).to_scipy,
    ):
        with pytest.raises(ml.MixloomError):
            convert()


def test_a_pickle_of_release_0_3_opens():
    old = pickle.dumps(ml.Table({"x": [1.0]}), 0).replace(
        b"mixloom.datatypes.table", b"mixloom.table"
    )
    assert pickle.loads(old).x[0] == 1
