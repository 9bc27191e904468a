"""The quick ways to one answer agree with independent values, or else leave it to the routes."""

from itertools import pairwise

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import POSITIVE

sizes = st.floats(-1.5, 1.5).map(lambda power: 10**power)
levels = st.floats(-12, -0.4).map(lambda power: 10**power)


class Gumbel(ml.Family):
    """Only a density."""

    shapes = {"a": POSITIVE}

    def logpdf(self, x, a):
        return np.log(a) - x - a * np.exp(-x)


@given(st.lists(st.tuples(st.floats(-30, 30), sizes, sizes), min_size=1, max_size=5), levels)
def test_a_quantile_of_a_normal_mixture(parts, p):
    loc, scale, weights = np.array(parts).T
    law = ml.mixture(ml.norm(loc, scale), weights)
    for x, tail in ((law.ppf(p), stats.norm.cdf), (law.isf(p), stats.norm.sf)):
        assert tail(x, loc, scale) @ weights / weights.sum() == approx(p, rel=1e-10)


@given(sizes, st.floats(0.02, 0.98), levels)
def test_a_discrete_quantile_is_the_first_atom_to_reach_its_level(rate, chance, p):
    for name, shapes in (("poisson", [rate]), ("nbinom", [rate, chance]), ("binom", [40, chance])):
        ours, theirs = getattr(ml, name)(*shapes, loc=3), getattr(stats, name)(*shapes, loc=3)
        below, above = ours.ppf(p), ours.isf(p)
        assert theirs.cdf(below - 1) < p <= theirs.cdf(below) * (1 + 1e-12)
        assert theirs.sf(above) <= p * (1 + 1e-12) < theirs.sf(above - 1) * (1 + 2e-12)


def test_a_level_on_a_step():
    law = ml.binom(4, 0.5)
    assert law.ppf([1 / 16, 5 / 16, 11 / 16]).tolist() == [0, 1, 2]
    assert (law.ppf(5 / 16), law.isf(5 / 16)) == (1, 2)


@given(*[st.integers(1, 300)] * 4)
@pytest.mark.slow
def test_one_beta_against_another(a, b, c, d):
    """Cook (2005) gives the probability as a finite sum."""
    terms = (
        mpmath.beta(c + i, b + d) / ((b + i) * mpmath.beta(1 + i, b) * mpmath.beta(c, d))
        for i in range(a)
    )
    assert (ml.beta(a, b) - ml.beta(c, d)).sf(0) == approx(float(mpmath.fsum(terms)), rel=1e-9)


@given(st.floats(0.5, 20), st.floats(0.1, 1.5), st.floats(0.001, 0.999))
@pytest.mark.slow
def test_a_quantile_of_two_unlike_terms(shape, sigma, p):
    x = (ml.gamma(shape) + ml.lognorm(sigma)).ppf(p)

    def integrand(z):
        return stats.norm.pdf(z) * special.gammainc(shape, max(x - np.exp(sigma * z), 0))

    found = integrate.quad(integrand, -12, np.log(x) / sigma, epsabs=0, epsrel=1e-11)[0]
    assert found == approx(p, rel=2e-8)


@pytest.mark.parametrize("decay", [0.3, 1, 2])
@pytest.mark.parametrize("signs", [[1], [1, -1], [-1]])
def test_many_eigenvalues_by_either_way(decay, signs):
    law = ml.quadratic_form(np.resize(signs, 300) / np.arange(1, 301) ** decay)
    x = law.mean() + law.std() * np.array([-1.2, -0.1, 0.4, 3, 12])
    for tail in (law.cdf, law.sf):  # a list goes by the Poisson sum, and a number by a contour
        assert [tail(each) for each in x.tolist()] == approx(tail(x), rel=2e-9)


@pytest.mark.parametrize(
    ("name", "shapes"), [("norm", []), ("gamma", [[1, 2.5, 7]]), ("genpareto", [[-0.2, 0, 0.2]])]
)
def test_lists_of_parameters_broadcast(name, shapes):
    ours, theirs = (getattr(each, name)(*shapes, loc=[0, 1, 2], scale=2) for each in (ml, stats))
    for method in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf"):
        for x in (3.0, [2.5, 3, 4], [[2.5], [4]]):
            assert getattr(ours, method)(x) == approx(getattr(theirs, method)(x), rel=1e-12)
    for method in ("ppf", "isf", "interval"):
        found, wanted = (np.array(getattr(each, method)([[0.1], [0.9]])) for each in (ours, theirs))
        assert found == approx(wanted, rel=1e-12)
    for method in ("mean", "var", "std", "median", "entropy", "support"):
        found, wanted = (np.array(getattr(each, method)()) for each in (ours, theirs))
        assert found == approx(wanted, rel=1e-8)
    assert ours.moment(3) == approx([each.moment(3) for each in ours], rel=1e-12)
    assert (len(ours), ours[1].mean()) == (3, approx(theirs.mean()[1]))
    draws = ours.rvs((4000, 3), random_state=0)
    assert stats.kstest(theirs.cdf(draws).ravel(), "uniform").pvalue > 1e-3


def test_a_family_with_only_a_density_broadcasts():
    laws, exact = Gumbel()([1, 2, 30]), stats.gumbel_r(np.log([1, 2, 30]))
    assert laws.sf([[1], [6]]) == approx(exact.sf([[1], [6]]), rel=1e-9)
    assert laws.ppf(0.2) == approx(exact.ppf(0.2), rel=1e-9)
    assert (laws.mean(), laws.std()) == (approx(exact.mean()), approx(exact.std()))
    assert laws.rvs(random_state=0).shape == (3,)


def test_points_that_do_not_pair_with_the_laws():
    with pytest.raises(ml.MixloomError, match="3 laws do not pair with 2 points"):
        ml.norm([0, 1, 2]).cdf([1, 2])
    with pytest.raises(ml.MixloomError, match=r"scale must be positive .*component 2"):
        ml.norm(0, [1, -1]).cdf(1)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [("gamma", [2.5]), ("beta", [2.0, 0.7]), ("lognorm", [0.6]), ("weibull_min", [1.7])],
)
def test_scores_are_the_slopes_of_the_log_density(name, shapes):
    point, logpdf = np.array([0.3, *shapes]), getattr(stats, name).logpdf
    slopes = [(logpdf(*point + h) - logpdf(*point - h)) / 2e-6 for h in 1e-6 * np.eye(point.size)]
    assert getattr(ml, name)(*shapes).batch.family.score(*point) == approx(slopes, rel=1e-6)


def by_quadrature(first, second, kind, x, breaks):
    """Of first + second, which are scipy's."""
    edges = sorted([*first.ppf([0, 1e-3, 0.5, 0.999, 1]), *(x - each for each in breaks)])
    edges = np.clip(edges, *first.support())

    def integrand(u):
        return first.pdf(u) * getattr(second, kind)(x - u)

    with np.errstate(over="ignore"):
        return sum(
            integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-12)[0] for ends in pairwise(edges)
        )


@pytest.mark.parametrize(
    ("first", "second", "x", "breaks"),
    [
        (stats.norm(), stats.gumbel_r(), 1.0, [0]),
        (stats.norm(), stats.gumbel_r(), 40.0, [0, 40]),
        (stats.weibull_min(2), stats.norm(-3, 1), 4.0, [-3]),
        (stats.laplace(), stats.triang(0.3), 0.7, [0, 0.3, 1]),
        (stats.t(3), stats.norm(0, 0.05), 9.0, [-0.5, 0, 0.5]),
        (stats.lognorm(0.4), stats.gamma(0.7), 2.0, [0]),
    ],
)
@pytest.mark.parametrize("kind", ["pdf", "sf"])
def test_two_terms_need_no_general_method(first, second, x, breaks, kind):
    """With kinks, a pole, unlike spreads, a far tail, and tails that scipy lets underflow."""
    law = ml.distribution(first) + ml.distribution(second)
    exact = by_quadrature(first, second, kind, x, breaks)
    assert law.quick_formulas.value(kind, x) == approx(exact, rel=1e-11)
    if kind == "sf":
        assert law.quick_formulas.quantile(exact, True) == approx(x, rel=1e-10)


def test_two_terms_leave_a_light_and_narrow_peak_to_the_routes():
    weights, means, sds = [1 - 1e-6, 1e-6], np.array([0, 30.3]), np.array([1, 1e-4])
    law = ml.mixture(ml.norm(means, sds), weights) + ml.norm(0, 1e-3)
    assert law.pdf(30.3) == approx(stats.norm.pdf(30.3, means, np.hypot(sds, 1e-3)) @ weights)


@given(
    st.lists(st.tuples(st.floats(-30, 30), sizes, sizes), min_size=2, max_size=12), st.floats(-9, 9)
)
def test_a_few_normals_at_one_point(parts, z):
    loc, scale, weights = np.array(parts).T
    law, x = ml.mixture(ml.norm(loc, scale), weights), float(loc[0] + z * scale[0])
    for kind in ("pdf", "cdf", "sf"):
        exact = getattr(stats.norm, kind)(x, loc, scale) @ weights / weights.sum()
        assert getattr(law, kind)(x) == approx(exact, rel=1e-12)
        assert type(getattr(law, kind)(x)) is np.float64


def test_two_terms_far_from_zero_lose_no_digits():
    x = 999999999998.5093
    found = (ml.laplace() + ml.logistic(1e12)).cdf(x)
    assert found == approx(by_quadrature(stats.laplace(), stats.logistic(), "cdf", x - 1e12, [0]))
