"""Large models are quick to build, and every law can go to another process."""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom import kit
from mixloom.expressions.names import look_up
from mixloom.numerics.work import work_done
from mixloom.registry import active_registry


class BarePoisson(ml.Family):
    discrete, shapes = True, {"mu": kit.POSITIVE}

    def support(self, mu):
        return 0.0, np.inf

    def logpmf(self, k, mu):
        return k * np.log(mu) - mu - special.gammaln(k + 1)


def gamma_of(shape):
    return ml.gamma(shape)


def product_of(x, y):
    return x * y + x


@pytest.mark.parametrize("rate", [0.01, 5000, 1e6])
def test_a_discrete_family_finds_its_bulk(rate):
    assert BarePoisson()(rate).mean() == approx(rate, rel=1e-9)


@pytest.mark.slow
def test_direct_over_such_a_family():
    rates = ml.gamma(50, scale=10)
    own, known = (ml.direct(ml.compound(f, r=rates)) for f in (BarePoisson(), "poisson(r)"))
    assert own.cdf([450, 600]) == approx(known.cdf([450, 600]), rel=1e-3)


def test_a_sum_of_thousands():
    law = sum(ml.gamma(1 + k / 1000) for k in range(4000))
    assert law.cdf(12000) == approx(stats.gamma.cdf(12000, 11998), rel=1e-9)


def test_cuts_inside_cuts_cost_no_more_each_time():
    law, costs = ml.norm(), []
    for k in range(14):
        start = work_done()
        law = ml.truncate(ml.mixture([law, ml.norm(k / 10)]), -3 + k / 20, 4 - k / 20)
        costs.append(work_done() - start)
    assert costs[-1] < 4 * costs[6]
    assert law.cdf(0.5) == approx(np.mean(law.rvs(10**5, 0) <= 0.5), rel=0.02)


def test_a_hundred_inputs():
    names = [f"x{k}" for k in range(100)]
    law = ml.propagate(" + ".join(f"{x}**2" for x in names), **dict.fromkeys(names, "norm()"))
    assert law.sf(150) == approx(stats.chi2.sf(150, 100), rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: BarePoisson()(3),
        lambda: ml.compound(gamma_of, shape=ml.uniform(1, 2)),
        lambda: ml.propagate(product_of, x=ml.gamma(2), y=ml.expon()),
        lambda: ml.distribution("compound(norm(m, s), m=norm(0, s), s=invchi(5))"),
        lambda: ml.distribution("posterior(binom(9, p), p=triang(0.3), observed=2)"),
        lambda: ml.distribution("density(exp(-x**4), x=[-inf, inf])"),
        lambda: ml.distribution("2*maximum(sin(norm()), 0) + 1"),
        lambda: ml.distribution("quadratic_form([[2, 1], [1, 3]])"),
        lambda: ml.distribution("irwinhall(3)"),
        lambda: ml.distribution(stats.Normal(mu=1, sigma=2)),
        lambda: ml.direct("compound(poisson(r), r=gamma(3))"),
        lambda: ml.supnorm("t(5)"),
        lambda: ml.poisson_sum("expon() + uniform()"),
        lambda: ml.fit_mixture(stats.norm.rvs(size=50, random_state=0), count=1),
        lambda: ml.meta_analysis([1, 2, 4], se=[1, 1, 2], tau_prior="halfnorm()").mu,
        lambda: ml.meta_analysis([1, 2, 4], se=[1, 1, 2], tau_prior="halfnorm()").tau,
        lambda: (
            ml.meta_counts([2, 5, 3], [20, 20, 30], tau_prior="halfnorm()", mu_prior="norm()").mu
        ),
    ],
)
def test_a_law_pickles_before_and_after_a_query(build):
    law = build()
    before = pickle.loads(pickle.dumps(law))
    value = law.cdf(1.25)
    assert [before.cdf(1.25), pickle.loads(pickle.dumps(law)).cdf(1.25)] == approx(
        [value] * 2, 1e-9
    )


def test_every_family_pickles():
    families = [look_up(name) for name in active_registry().laws]
    families = [each for each in families if isinstance(each, ml.Family)]
    assert [pickle.loads(pickle.dumps(f)).name for f in families] == [f.name for f in families]
