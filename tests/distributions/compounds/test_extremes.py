"""Compounds whose latent, moments or mass reach the ends of the floats."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml


@pytest.mark.parametrize("sd", [0.1, 1, 3, 10])
def test_moments_through_an_exponential_link(sd):
    rate = stats.lognorm(sd)
    counts = ml.compound("poisson(exp(z))", z=ml.norm(0, sd))
    assert_allclose([counts.mean(), counts.var()], [rate.mean(), rate.mean() + rate.var()], 1e-9)
    assert ml.compound("norm(0, exp(z/2))", z=ml.norm(0, sd)).var() == approx(rate.mean())


@pytest.mark.parametrize("mixing", ["t(30)", "laplace()", "expon(scale=2)"])
def test_a_moment_that_diverges_is_infinite(mixing):
    assert ml.compound("poisson(exp(z))", z=mixing).mean() == math.inf


@pytest.mark.parametrize("shape", [0.001, 0.01, 0.1])
def test_the_usual_vague_prior(shape):
    law = ml.compound("norm(0, sqrt(w))", w=ml.invgamma(shape, scale=shape))
    assert_allclose(
        [law.sf(1), law.cdf(1)], [stats.t.sf(1, 2 * shape), stats.t.cdf(1, 2 * shape)], 1e-9
    )


@pytest.mark.parametrize(("a", "b"), [(1, 0.01), (0.001, 0.001), (5, 0.02)])
def test_mass_piled_at_an_end(a, b):
    law, counts = ml.compound("binom(10, p)", p=ml.beta(a, b)), np.arange(11)
    assert_allclose(law.pmf(counts), stats.betabinom.pmf(counts, 10, a, b), 1e-9)


@pytest.mark.parametrize("width", [1e-8, 1e-4, 1])
def test_a_narrow_conditional_far_out(width):
    law = ml.compound(f"norm(m, {width})", m="cauchy()")
    assert_allclose([law.sf(1e10), law.pdf(1e10)], [1e-10 / math.pi, 1e-20 / math.pi], 1e-9)


def test_a_conditional_takes_its_limit_at_an_atom():
    law = ml.compound("gamma(2*n)", n="poisson(30)")
    assert_allclose([law.pmf(0), law.cdf(0)], math.exp(-30), 1e-12)
    assert law.mean() == approx(60, rel=1e-12)


def test_a_truncated_conditional():
    law = ml.compound("truncate(norm(m, 1), 0, inf)", m="norm(0, 3)")

    def average(given):
        return float(mp.quad(lambda m: given(m) * mp.npdf(m, 0, 3), [-30, -5, 0, 5, 30]))

    assert law.sf(1) == approx(average(lambda m: mp.ncdf(m - 1) / mp.ncdf(m)), rel=1e-9)
    assert law.mean() == approx(average(lambda m: m + mp.npdf(m) / mp.ncdf(m)), rel=1e-9)


def test_conjugate_latents_go_in_closed_form():
    law = ml.compound("poisson(2*r)", r="gamma(a, scale=3)", a="uniform(1, 2)")
    exact = mp.quad(lambda a: stats.nbinom.pmf(4, float(a), 1 / 7) / 2, [1, 3])
    assert law.pmf(4) == approx(float(exact), rel=1e-9)
    clipped = ml.compound("norm(minimum(m, 6), s)", m="norm()", s="empirical([0.01, 0.02])")
    assert clipped.sf(7) < 1e-100  # as a straight line, it would be 1e-12


def test_the_shortest_interval_over_three_latents():
    law = ml.compound("logistic(m + u, s)", m="norm()", u="norm(0, 0.5)", s="lognorm(0.2)")
    same = ml.compound("logistic(m, s)", m=ml.norm(0, 1.25**0.5), s="lognorm(0.2)")
    assert_allclose(law.shortest_interval(), same.interval(0.95), 1e-8)


@pytest.mark.parametrize("count", [10, 300])
@pytest.mark.slow
def test_the_smallest_set_around_many_peaks(count):
    found = ml.mixture(ml.norm(np.arange(count), 0.01)).highest_density(0.95)
    assert_allclose(
        found, np.arange(count)[:, None] + stats.norm(0, 0.01).interval(0.95), atol=1e-8
    )


@pytest.mark.parametrize(
    ("conditional", "at", "exact"),
    [
        ("norm(0, abs(z))", 3.0, float(mp.besselk(0, 3) / mp.pi)),
        ("norm(0, 1/abs(z))", 100.0, stats.cauchy.pdf(100)),
        ("expon(scale=z**2/2)", 2.0, math.exp(-math.sqrt(8)) / 2**0.5),
    ],
)
def test_a_conditional_may_fail_at_a_single_point(conditional, at, exact):
    law = ml.distribution(f"compound({conditional}, z=norm())")
    assert law.pdf(at) == approx(exact, rel=1e-9)


def test_a_conditional_may_not_fail_on_a_short_stretch():
    with pytest.raises(ml.MixloomError, match="at z = 0, norm: scale"):
        ml.distribution("compound(norm(0, maximum(abs(z) - 1e-6, 0)), z=norm())")


def test_a_pole_inside_the_mixing_law_leaves_no_mean():
    assert np.isnan(ml.distribution("compound(norm(0, 1/abs(z)), z=norm())").mean())
    with pytest.warns(ml.AccuracyWarning):
        ml.distribution("compound(norm(0, 1/abs(z - 1)), z=norm())").mean()


def test_a_moment_that_overflows_is_infinite():
    assert (1e200 * (ml.gamma(2) * ml.norm())).moment(4) == np.inf
