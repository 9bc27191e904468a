"""`fit_model`, and what it shares with `fit_mixture`: truncation, starts and the bootstrap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats
from tests.comparing import approx

import mixloom as ml

# Long (1990), as quoted by R's flexmix.
ARTICLES = [*range(13), 16, 19]
STUDENTS = [275, 246, 178, 84, 67, 27, 17, 12, 1, 2, 1, 1, 2, 1, 1]
INFLATED = "mixture([point(0), poisson(m)], weights=[z, 1 - z])"


def by_simplex(loss, start):
    options = {"xatol": 1e-9, "fatol": 1e-11, "maxfev": 9000, "maxiter": 9000}
    with np.errstate(all="ignore"):
        return optimize.minimize(loss, start, method="Nelder-Mead", options=options)


@pytest.mark.parametrize(
    ("model", "start", "want", "total"),
    [
        (INFLATED, {"m": 9, "z": 0}, [2.133772, 0.206618], -1679.391084),
        (
            "compound(poisson(exp(z)), z=norm(m, s))",
            {"m": 0, "s": 1},
            [0.268723, 0.716776],
            -1606.319078,
        ),
        (
            lambda m, z: ml.mixture([ml.point(0), ml.poisson(m)], [z, 1 - z]),
            {"m": 1, "z": 0.5},
            [2.133772, 0.206618],
            -1679.391084,
        ),
    ],
)
def test_published_fits(model, start, want, total):
    fit = ml.fit_model(ARTICLES, model, start, frequencies=STUDENTS)
    assert list(fit.parameters.values()) == approx(want, rel=5e-6)
    assert 915 * fit.log_likelihood == approx(total, rel=1e-9)
    assert fit.logpmf(ARTICLES) @ STUDENTS == approx(total, rel=1e-9)


@settings(max_examples=8)
@given(st.integers(-9, 9), st.sampled_from([0, 1e3, -1e6]))
def test_units_and_rough_starts_do_not_matter(power, offset):
    x = 10.0**power * (offset + np.random.default_rng(1).standard_normal(200))
    fit = ml.fit_model(x, "norm(m, s)", {"m": 0, "s": 1})
    assert (fit.parameters["m"] - x.mean()) / x.std() == approx(0, abs=1e-4)
    assert fit.parameters["s"] == approx(x.std(), rel=1e-4)
    assert list(fit.estimates.se) == approx([x.std() / 200**0.5, x.std() / 20], rel=1e-3)


@pytest.mark.slow
def test_unlike_families_with_censoring(tmp_path):
    x = ml.distribution("mixture([expon(scale=2), lognorm(0.2, scale=9)], [1, 2])").rvs(2000, 0)
    model = "mixture([expon(scale=a), lognorm(s, scale=b)], weights=[w, 1 - w])"
    upper, x = np.where(x > 11, np.inf, x), x.clip(max=11)
    fit = ml.fit_model(x, model, {"a": 1, "s": 1, "b": 5, "w": 0.5}, upper=upper)

    def loss(p):
        laws = stats.expon(scale=p[0]), stats.lognorm(p[1], scale=p[2])
        terms = [np.where(upper > x, law.sf(x), law.pdf(x)) for law in laws]
        return -np.log(p[3] * terms[0] + (1 - p[3]) * terms[1]).mean()

    want = by_simplex(loss, [2, 0.2, 9, 0.3])
    assert fit.log_likelihood == approx(-want.fun, rel=1e-9)
    assert list(fit.memberships([0.5, 9]).argmax(axis=1)) == [0, 1]
    ml.save(fit, tmp_path / "fit.json")
    assert ml.load(tmp_path / "fit.json").parameters == fit.parameters


def test_a_mixture_of_regressions_and_trials_by_row():
    random = np.random.default_rng(0)
    u, group = random.uniform(0, 10, 300), random.random(300) < 0.4
    y = np.where(group, 1 + 2 * u, 15 - u) + random.standard_normal(300)
    model = "mixture([norm(a + b * u, s), norm(c + d * u, s)], weights=[w, 1 - w])"
    fit = ml.fit_model(y, model, {"a": 0, "b": 1, "c": 9, "d": 0, "s": 3, "w": 0.5}, given={"u": u})
    assert_allclose(list(fit.parameters.values()), [1, 2, 15, -1, 1, 0.4], rtol=0.25)
    assert np.mean((fit.memberships(y)[:, 0] > 0.5) == group) > 0.9
    assert fit.mean() == approx(y.mean(), rel=0.05)
    k = random.binomial(n := random.integers(1, 30, 50), 0.3)
    for model in ("binom(n, p)", lambda p, n: ml.binom(n, p)):
        fit, p = ml.fit_model(k, model, {"p": 0.5}, given={"n": n}), k.sum() / n.sum()
        assert fit.parameters["p"] == approx(p, rel=1e-6)
        assert fit.covariance[0, 0] == approx(p * (1 - p) / n.sum(), rel=1e-4)


@pytest.mark.slow
def test_an_observation_on_an_atom_counts_by_its_mass():
    x = ml.tweedie(2, 1.5, 1.5).rvs(60, 3)
    fit = ml.fit_model(x, "tweedie(m, d, 1.5)", {"m": 1, "d": 1})
    m, d = fit.parameters.values()
    assert m == approx(x.mean(), rel=1e-5)
    counts, rate = np.arange(1, 80)[:, None], 2 * m**0.5 / d
    density = stats.poisson.pmf(counts, rate) * stats.gamma.pdf(x[x > 0], counts, scale=m / rate)
    total = np.log(density.sum(axis=0)).sum() - rate * np.sum(x == 0)
    assert 60 * fit.log_likelihood == approx(total, rel=1e-9)


def test_truncation_by_both_steps():
    x = stats.lognorm.rvs(1.2, size=3000, random_state=0)
    x = x[x > 1.5]

    def loss(p):
        law = stats.lognorm(p[0], scale=p[1])
        return law.logsf(1.5) - law.logpdf(x).mean()

    want = by_simplex(loss, [1, 1])
    one = ml.fit_model(x, "truncate(lognorm(s, scale=b), 1.5, inf)", {"s": 1, "b": 3})
    other = ml.fit_mixture(x, "lognorm", 1, truncation=[1.5, np.inf])
    assert [one.log_likelihood, other.log_likelihood] == approx([-want.fun] * 2, rel=1e-9)
    assert list(other.estimates.se[1:]) == approx(list(one.estimates.se), rel=1e-3)
    assert other.median() == approx(want.x[1], rel=1e-4)
    with pytest.raises(ml.MixloomError, match="row 1 has"):
        ml.fit_mixture([1, 2, 3], "lognorm", 1, truncation=[1.5, np.inf])


def test_a_truncated_mixture_and_a_start():
    x = ml.mixture(ml.norm([0, 5], [1, 2]), [2, 1]).rvs(6000, 0)
    fit = ml.fit_mixture(x[x > -0.5], count=2, truncation=[-0.5, np.inf])
    assert_allclose(fit.weights, [2 / 3, 1 / 3], rtol=0.08)
    for start in ({"loc": [1, 4]}, "mixture(norm([1, 4], 1))"):
        again = ml.fit_mixture(x[x > -0.5], truncation=[-0.5, np.inf], start=start)
        assert again.log_likelihood == approx(fit.log_likelihood, rel=1e-9)


def test_the_bootstrap():
    x = ml.mixture(ml.norm([0, 6], 1), [1, 2]).rvs(400, 0)
    model = "mixture(norm([a, b], 1), [w, 1 - w])"
    fits = (
        ml.fit_mixture(x, count=2, bootstrap=60),
        ml.fit_model(x, model, {"w": 0.5, "a": 1, "b": 4}, bootstrap=60),
    )
    for fit in fits:
        table, draws = fit.estimates, np.array(list(fit.draws.values()))
        assert_allclose(draws.std(axis=1), table.se, rtol=0.35)
        assert np.all((table.lower < table.estimate) & (table.estimate < table.upper))
    w, a, b = fits[1].draws.values()
    tail = np.mean(w * stats.norm.sf(9, a) + (1 - w) * stats.norm.sf(9, b))
    assert fits[1].predictive.sf(9) == approx(tail, rel=1e-9)


@pytest.mark.parametrize(
    ("x", "model", "start", "said"),
    [
        ([1, 2, 2, 3, 1, 4, 1, 2, 1, 0], INFLATED, {"m": 2, "z": 0.2}, "z is on its bound of 0"),
        ([1, 2, 4.0], "norm(a + b, s)", {"a": 0, "b": 1, "s": 1}, "cannot tell a and b apart"),
        ([1, 2, 7.0], "uniform(0, b)", {"b": 3}, "b is on the bound that the data"),
        (
            [0.0] * 30 + [1, 2.5, 3, 4.2, 7],
            "mixture([norm(0, s), norm(3, 2)])",
            {"s": 1},
            "collapsed",
        ),
    ],
)
def test_warnings_name_their_cause(x, model, start, said):
    with pytest.warns(ml.AccuracyWarning, match=said):
        ml.fit_model(x, model, start)


@pytest.mark.parametrize(
    ("model", "start", "said"),
    [
        ("poisson(m)", {"m": 1}, "row 3 has 2.5"),
        ("binom(n, 0.5)", {"n": 9}, "whole number cannot be fitted"),
        ("norm(m, s)", {"m": 1}, "unknown name 's'.* belong in `start`"),
        ("norm(m)", {"m": 1, "s": 1}, "does not use"),
        ("gamma(a)", {"a": -1}, "at its start"),
    ],
)
def test_refusals(model, start, said):
    with pytest.raises(ml.MixloomError, match=said):
        ml.fit_model([1, 2, 2.5], model, start)


def test_angles_and_whole_shapes():
    x = np.concatenate([stats.vonmises.rvs(6, loc, size=300, random_state=1) for loc in (3, 0.5)])
    fit = ml.fit_mixture(x, "vonmises", 2)
    truth = np.log((stats.vonmises.pdf(x, 6, 3) + stats.vonmises.pdf(x, 6, 0.5)) / 2).mean()
    assert truth < fit.log_likelihood == approx(fit.logpdf(x).mean(), rel=1e-9)
    assert_allclose(sorted(fit.table.loc), [0.5, 3], atol=0.1)
    x = stats.gamma.rvs(3.4, scale=2, size=500, random_state=0)
    best = max(range(1, 9), key=lambda a: stats.gamma.logpdf(x, a, scale=x.mean() / a).sum())
    table = ml.fit_mixture(x, "erlang", 1).table
    assert (table.a[0], table.scale[0]) == (best, approx(x.mean() / best, rel=1e-6))


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_leaves_the_plateau_where_an_end_is_far_beyond_the_data(seed):
    x = stats.truncexpon.rvs(4.7, size=200, random_state=seed)
    fit = ml.fit_mixture(x, "truncexpon", 1)
    assert fit.log_likelihood > stats.truncexpon.logpdf(x, 4.7).mean()


@pytest.mark.parametrize(
    "family", ["lognorm", "gamma", "weibull_min", "norm", "gumbel_r", "invgamma", "fisk", "uniform"]
)
def test_matching(family):
    law = ml.matching(family, mean=3e5, sd=1e5)
    assert (law.mean(), law.std()) == approx((3e5, 1e5), rel=1e-8)
    assert list(ml.matching(family, at=[2, 9], cdf=[0.05, 0.95]).ppf([0.05, 0.95])) == approx(
        [2, 9], rel=1e-8
    )


def test_other_laws_from_what_people_know():
    assert ml.pert(2, 3, 10).mean() == approx(4)
    assert (ml.tweedie(3, 2, 1.4).mean(), ml.tweedie(3, 2, 1.4).var()) == approx((3, 2 * 3**1.4))
    assert ml.matching("t", mean=1, sd=2, df=5).std() == approx(2)
    for text in ('"beta", mean=0.5, sd=0.6', '"gamma", at=[-1, 2], cdf=[0.1, 0.9]'):
        with pytest.raises(ml.MixloomError, match=r"no \w+ law"):
            ml.distribution(f"matching({text})")
