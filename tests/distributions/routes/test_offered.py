"""A plugin's route serves a law wherever it stands.

The route here is wrong on purpose, so that the values show whether it was used: it takes a sum
for a beta law on the same support.
"""

import numpy as np
import pytest
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.registry import Registry

PLUGIN = """
import mixloom
from scipy import stats
from mixloom.kit import Sum

def skewed(law, kind, x):
    if isinstance(law, Sum) and repr(law) == "uniform() + uniform()" and kind != "pmf":
        return getattr(stats.beta(2, 3, 0, 2), kind)(x)

def as_normal(law, kind, x):
    return getattr(stats.norm, kind)(x) if repr(law) == "logistic()" and kind != "pmf" else None

def through_itself(law, kind, x):
    return getattr(mixloom.laplace(), kind)(x) if repr(law) == "laplace()" else None

@mixloom.hookimpl
def mixloom_routes():
    return {"skewed": skewed, "as_normal": as_normal, "through_itself": through_itself}
"""
PAIR, SKEWED = "(uniform() + uniform())", stats.beta(2, 3, 0, 2)


@pytest.fixture(autouse=True)
def with_the_plugin(project):
    with Registry([project.write("mine.py", PLUGIN)]).activated():
        yield


def average(function):
    return integrate.quad(lambda u: SKEWED.pdf(u) * function(u), 0, 2, epsabs=1e-13)[0]


@pytest.mark.parametrize(
    ("model", "cdf"),
    [
        (PAIR, SKEWED.cdf(1.2)),
        (f"mixture([{PAIR}, norm()])", (SKEWED.cdf(1.2) + stats.norm.cdf(1.2)) / 2),
        (f"truncate({PAIR}, 0, 1.5)", SKEWED.cdf(1.2) / SKEWED.cdf(1.5)),
        (f"exp({PAIR})", SKEWED.cdf(np.log(1.2))),
        (f"maximum({PAIR}, norm())", SKEWED.cdf(1.2) * stats.norm.cdf(1.2)),
        (
            f"exp(mixture([truncate({PAIR}, 0, 1), 5 + expon()]))",
            SKEWED.cdf(np.log(1.2)) / SKEWED.cdf(1) / 2,
        ),
        (f"{PAIR} * lognorm(1)", average(lambda u: stats.lognorm.cdf(1.2 / u, 1))),
        (f"compound(norm(m, 0.5), m={PAIR})", average(lambda u: stats.norm.cdf(1.2, u, 0.5))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_at_any_depth(model, cdf):
    assert ml.distribution(model).cdf(1.2) == approx(cdf, rel=1e-8)


def test_in_lists_of_laws():
    own = ml.distribution("uniform(0, [1, 2]) + uniform()").cdf(1.0)
    assert list(own) == approx([SKEWED.cdf(1), 0.25], rel=1e-9)
    shared = ml.distribution(f"maximum({PAIR}, norm(linspace(0, 1, 50)))").cdf(1.0)
    exact = SKEWED.cdf(1) * stats.norm.cdf(1, np.linspace(0, 1, 50))
    assert list(shared) == approx(list(exact), rel=1e-9)


@pytest.mark.parametrize("kind", ["pdf", "cdf"])
def test_members_of_a_family_in_a_mixture_or_a_list(kind):
    first, second = getattr(stats.norm, kind)(0.7), getattr(stats.logistic(1), kind)(0.7)
    assert list(getattr(ml.logistic([0, 1]), kind)(0.7)) == approx([first, second])
    for text in ("mixture(logistic([0, 1]))", "mixture([logistic(), logistic(1)])"):
        assert getattr(ml.distribution(text), kind)(0.7) == approx((first + second) / 2)


def test_in_tables():
    law, x = ml.distribution(PAIR), np.array([0.3, 1.1])
    with np.errstate(all="ignore"):
        logs, _ = law.density_table(ml.kit.FLOORS[0]).estimate("pdf", x)
    assert list(np.exp(logs)) == approx(list(SKEWED.pdf(x)), rel=1e-9)
    assert list(ml.kit.fast_version(law).cdf(x)) == approx(list(SKEWED.cdf(x)), rel=1e-9)


def test_a_route_may_query_its_own_kind_of_law():
    assert list(ml.laplace().explain("sf", 1).route) == ["through_itself"]
    assert ml.laplace().sf(1) == approx(np.exp(-1) / 2)


def test_a_plain_value_that_underflows_is_passed_on():
    assert ml.laplace().logpdf(2000) == approx(-2000 - np.log(2))
