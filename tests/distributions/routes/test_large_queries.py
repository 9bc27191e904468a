"""Large queries go through tables and shared meshes, which must be as right as the slow way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml


def normals(x, query, loc, scale, weights):
    return getattr(stats.norm, query)(x[:, None], loc, scale) @ weights / np.sum(weights)


@pytest.mark.parametrize("query", ["pdf", "cdf", "sf"])
@pytest.mark.parametrize("origin", [0, 1e9])
def test_a_spike_among_wide_components(query, origin):
    loc = origin + np.append(np.linspace(-3, 3, 7), 0.3137)
    scale, weights = np.append(np.ones(7), 1e-5), np.append(np.ones(7), 1e-6)
    x = np.append(
        loc[-1] + 1e-5 * np.arange(-4, 5), origin + default_rng(0).uniform(-9, 9, 200_000)
    )
    got = getattr(ml.mixture(stats.norm(loc, scale), weights), query)(x)
    assert_allclose(got, normals(x, query, loc, scale, weights), rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-160, 1.0, 1e160])
def test_normal_densities_at_any_scale(scale):
    x, loc = scale * np.array([-3.0, 0.5, 20]), scale * np.array([0.0, 2.0])
    got = ml.mixture(stats.norm(loc, scale)).pdf(x)
    assert_allclose(got, normals(x, "pdf", loc, scale, [1, 1]), rtol=1e-12)


def test_odd_points_among_many():
    x = np.append([np.nan, -np.inf, np.inf, -1e300, 1e300], default_rng(0).normal(size=100_000))
    got = ml.mixture(stats.norm(np.linspace(-1, 1, 9))).cdf(x)
    assert_allclose(got[:5], [np.nan, 0, 1, 0, 1], rtol=1e-15)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ("mixture(gamma([0.2, 0.2, 0.2]))", stats.gamma(0.2)),
        ("mixture(gamma([7, 7, 7], loc=-10))", stats.gamma(7, loc=-10)),
        ("mixture(t([1.5, 1.5, 1.5]))", stats.t(1.5)),
        ("compound(norm(scale=sqrt(v)), v=expon(scale=2))", stats.laplace()),
        ("uniform() + uniform()", stats.triang(0.5, 0, 2)),
    ],
)
def test_many_quantiles(model, exact):
    p = np.append([1e-12, 0.5, 0.5, 1 - 1e-9], default_rng(0).random(20_000))
    law = ml.distribution(model)
    assert_allclose(law.ppf(p), exact.ppf(p), rtol=1e-10, atol=1e-12 * (exact.support()[0] < 0))
    assert_allclose(law.isf(p[4:]), exact.isf(p[4:]), rtol=1e-10, atol=1e-12)


@settings(max_examples=20)
@given(st.floats(0.5, 300), st.floats(0, 3), st.sampled_from(["pdf", "cdf", "logsf"]))
def test_student_t_at_many_points(df, digits, query):
    x = np.linspace(-1, 1, 1001) * min(10**digits, 3000 / df)
    law = ml.compound(f"norm(scale=sqrt({df}/s))", s=stats.chi2(df))
    assert_allclose(getattr(law, query)(x), getattr(stats.t(df), query)(x), rtol=1e-10)


def test_a_narrow_part_is_not_hidden_by_a_wide_one():
    """Below 0 the conditional is a spike, which falls between any mesh's nodes."""
    law = ml.compound("norm(m, 1e-7 + maximum(m, 0))", m="norm()")
    wide = ml.compound("norm(m, 1e-7 + m)", m="halfnorm()")
    x = np.array([-0.777, -2.1])
    assert_allclose(law.pdf(x), stats.norm.pdf(x) + wide.pdf(x) / 2, rtol=1e-9)


@pytest.mark.parametrize("kink", np.linspace(0, 0.2, 9))
def test_a_kink_in_the_latent_wherever_it_falls(kink):
    law = ml.compound(f"norm(abs(m - {kink}))", m="norm()")
    y = 1 + np.array([-kink, kink])  # each half is a skew normal, after completing the square
    halves = stats.norm.pdf(y, scale=2**0.5) * stats.norm.cdf((2 - y) / 2**0.5)
    assert law.pdf(1) == approx(halves.sum(), rel=1e-10)


def test_a_compound_is_exact_outside_its_support():
    assert ml.compound("lognorm(s)", s="invgamma(3)").pdf([-1, 0]).tolist() == [0, np.inf]
    x = np.linspace(-1, 2, 3001)
    cdf = ml.compound("beta(a + 1, 2)", a="gamma(3)").cdf(x)
    assert set(cdf[x <= 0]) == {0} and set(cdf[x >= 1]) == {1}


def test_counts_at_many_points():
    k = default_rng(0).integers(-2, 60, 50_000) / 2
    law = ml.compound("poisson(r)", r="gamma(3, scale=2)")
    assert_allclose(law.pmf(k), stats.nbinom.pmf(k, 3, 1 / 3), rtol=1e-10)
    assert_allclose(law.sf(k), stats.nbinom.sf(k, 3, 1 / 3), rtol=1e-10)


@pytest.mark.parametrize("day", [40, 190, 301.5])
def test_a_short_peak_in_the_conditional(day):
    law = ml.compound(f"poisson(1 + 20 * exp(-(m - {day})**2))", m="uniform(0, 365)")
    m = np.linspace(0, 365, 36_501)
    exact = np.trapezoid(stats.poisson.sf(5, 1 + 20 * np.exp(-((m - day) ** 2))), m) / 365
    assert law.sf(5) == approx(exact, rel=1e-9)


@pytest.mark.parametrize("sd", [2.9, 3, 3.1, 6])
def test_a_periodic_conditional(sd):
    """Over so wide a latent, the phase is uniform."""
    law = ml.compound("norm(cos(2 * pi * m))", m=f"lognorm({sd / 1000}, scale=1000)")
    exact = stats.norm.sf(1, np.cos(2 * np.pi * np.arange(64) / 64)).mean()
    assert law.sf(1) == approx(exact, rel=1e-9)


def test_a_kink_far_out_in_the_latent():
    """At this x, two quadrature rules happen to agree across the kink."""
    x, law = 2.453694029833408, ml.compound("norm(0, 1 + 50 * maximum(m - 4, 0))", m="norm()")
    beyond = integrate.quad(
        lambda m: stats.norm.pdf(m) * stats.norm.pdf(x, 0, 50 * m - 199), 4, 12, epsabs=1e-16
    )
    assert law.pdf(x) == approx(stats.norm.cdf(4) * stats.norm.pdf(x) + beyond[0], rel=1e-10)


def test_points_that_repeat_or_form_a_grid():
    law = ml.compound("norm(scale=sqrt(5/s))", s="chi2(5)")
    for x in (
        np.full(6000, 1.3),
        np.column_stack([np.zeros(2**15), default_rng(0).normal(size=2**15)]),
    ):
        assert_allclose(law.pdf(x), stats.t.pdf(x, 5), rtol=1e-11)
