import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml

PARTS = [
    "norm(3, 0.1)",
    "t(3, -2)",
    "gamma(0.5)",
    "uniform(5, 1)",
    "poisson(4)",
    "point(2.5)",
    "-expon()",
]
mixtures = st.lists(
    st.tuples(st.sampled_from(PARTS), st.integers(1, 9)), min_size=1, max_size=4
).map(lambda pairs: ml.mixture(*zip(*pairs, strict=True)))


@given(mixtures, st.floats(1e-12, 1 - 1e-9))
def test_ppf_is_the_smallest_x_that_reaches_p(law, p):
    x = law.ppf(p)
    step = 1e-9 * abs(x) + 1e-13
    assert law.cdf(x + step) >= p * (1 - 1e-12)
    assert law.cdf(x - step) <= p * (1 + 1e-12)


@given(mixtures, st.floats(-10, 10))
def test_tails_complement_and_logs_agree(law, x):
    assert law.cdf(x) + law.sf(x) == approx(1, abs=1e-14)
    for name in ("pdf", "pmf", "cdf", "sf"):
        assert_allclose(np.exp(getattr(law, f"log{name}")(x)), getattr(law, name)(x), 1e-12, 1e-300)


@given(mixtures)
def test_draws_follow_the_cdf(law):
    draws, x = law.rvs(20_000, 1), np.array([-1, 0, 2.5, 3, 5.5])
    assert_allclose((draws[:, None] <= x).mean(axis=0), law.cdf(x), atol=0.015)
    assert_array_equal(draws, law.rvs(20_000, np.random.default_rng(1)))


@pytest.mark.parametrize(
    ("model", "p", "want"),
    [
        ("mixture([norm(0), norm(100)])", 0.5, 50),
        ("mixture([mixture([norm(-40), norm(-20)]), norm(20)])", 0.25, -30),
        ("mixture(uniform([0, 2, 4]), weights=[0.7, 0.1, 0.2])", 0.8, 3),
        ("mixture(uniform([0, 2, 4]), weights=[0.1, 0.2, 0.7])", 0.3, 3),
        ("-mixture(uniform([0, 2]))", 0.5, -2),
        ("empirical([1, 2, 3], weights=[0.7, 0.1, 0.2])", 0.8, 2),
        ("mixture([point(0), expon()], weights=[3, 7])", 0.3, 0),
        ("mixture([norm(), point(0.1)])", 0.5, 0.1),
    ],
)
def test_quantiles_in_valleys_gaps_and_steps(model, p, want):
    assert ml.distribution(model).ppf(p) == approx(want, rel=1e-14)


def test_shapes_nan_and_infinities():
    law = ml.mixture([stats.norm(0, 1), "t(3)"], weights=[3, 1])
    assert isinstance(law.pdf(1), float)
    assert law.sf(np.zeros((2, 3))).shape == (2, 3)
    assert law.cdf([]).shape == (0,)
    assert_array_equal(law.cdf([np.nan, -np.inf, np.inf]), [np.nan, 0, 1])
    assert_array_equal(law.ppf([np.nan, 0, 1, 2]), [np.nan, -np.inf, np.inf, np.nan])
    assert law.logcdf(1e6) == approx(-stats.t.sf(1e6, 3) / 4, rel=1e-12)


def test_moments():
    law = ml.distribution("mixture([norm(1e9, 1), norm(1e9 + 2, 1)])")
    assert (law.mean(), law.var()) == (1e9 + 1, 2)
    law = ml.distribution("mixture([gamma(3), poisson(2), cauchy()], weights=[1, 1, 0])")
    assert law.moment(3) == approx((60 + 22) / 2, rel=1e-12)
    assert np.isnan(ml.distribution("mixture([norm(), cauchy()])").mean())
    assert ml.distribution("mixture([norm(), t(2)])").var() == np.inf


def test_the_map_from_uniforms():
    law = ml.mixture(["norm(10)", "t(3)", "randint(1, 7)"], weights=[1, 0, 3])
    got = law.from_uniforms([0, 0.2499, 0.25, 1], [0.5, 0.975, 0.5, 1])
    assert_allclose(got, [10, 10 + stats.norm.ppf(0.975), 3, 6])
    points = stats.qmc.Sobol(2, seed=0).random(4096)
    assert law.from_uniforms(*points.T).mean() == approx(law.mean(), abs=2e-3)


@pytest.mark.parametrize("family", ["norm", "laplace", "expon", "cauchy"])
@pytest.mark.parametrize("query", ["pdf", "cdf", "sf"])
def test_bulk_queries_match_the_direct_sum(family, query):
    random = np.random.default_rng(0)
    loc, scale = random.uniform(-10, 10, 30), np.append(1e-4, random.uniform(0.1, 2, 29))
    x = np.concatenate(
        [random.uniform(-12, 12, 40_000), loc, loc[0] + 1e-4 * random.normal(size=99)]
    )
    law = ml.distribution(f"mixture({family}({loc.tolist()}, {scale.tolist()}))")
    want = getattr(getattr(stats, family), query)(x[:, None], loc, scale).mean(axis=1)
    assert_allclose(getattr(law, query)(x), want, rtol=1e-11, atol=1e-300)


def test_bulk_quantiles():
    loc, p = np.linspace(-20, 20, 50), np.random.default_rng(0).random(20_000) ** 9
    x = ml.mixture(stats.norm(loc)).ppf(p)
    assert_allclose(special.ndtr(x[:, None] - loc).mean(axis=1), p, rtol=1e-11)


def test_memory_does_not_grow_as_points_times_components():
    law = ml.distribution("mixture(norm(linspace(-50, 50, 10000), geomspace(0.1, 3, 10000)))")
    x = np.linspace(-60, 60, 10**6)
    tracemalloc.start()
    density = law.pdf(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    assert np.trapezoid(density, x) == approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("mixture([norm(), t(3)], weights=[1, -1])", "weight 2 is -1"),
        ("mixture([norm(), t(3)], weights=[0, 0])", "all be zero"),
        ("mixture([norm(), t(3)], weights=[1])", "2 numbers"),
        ("mixture([])", "at least one"),
        ("mixture(norm(0, [1, -2]))", "component 2"),
        ("mixture([norm(), 3])", "expected a distribution"),
        ("mixture([norm(), multivariate_normal([0, 0])])", "one dimension"),
        ("mixture(norm(linspace(0, 1, 2e6)))", "at most 1,000,000"),
    ],
)
def test_bad_mixtures(model, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.distribution(model)


def test_the_density_of_many_normals_loses_nothing_to_those_left_out():
    random = np.random.default_rng(0)
    loc, scale = random.normal(0, 300, 400), np.exp(random.normal(0, 2, 400))
    weights = np.exp(random.uniform(-100, 0, 400))
    law = ml.mixture(ml.norm(loc, scale), weights)
    x = np.append(random.normal(0, 500, 296), [1e6, np.inf, -np.inf, np.nan])
    exact = special.logsumexp(stats.norm.logpdf(x[:, None], loc, scale), 1, law.weights)
    assert_allclose(law.logpdf(x), exact, rtol=1e-13)
    assert_allclose(law.pdf(x), np.exp(exact), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "gap"), [(1000, 30.0), (100, 1000.0)])
def test_the_entropy_of_many_separate_peaks(count, gap):
    law = ml.mixture(ml.norm(gap * np.arange(count)))
    assert law.entropy() == approx(np.log(count) + stats.norm.entropy(), rel=1e-10)
