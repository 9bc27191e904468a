import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml

CLOSED_FORMS = [
    ("compound(norm(scale=sqrt(5/s)), s=chi2(5))", stats.t(5), [0, 1e-9, 3, -1e5, 1e30]),
    ("compound(norm(scale=sqrt(1/s)), s=chi2(1))", stats.cauchy(), [0, 3, 1e60]),
    ("compound(norm(scale=sqrt(2/s)), s=chi2(2))", stats.t(2), [0, -1e5]),
    ("compound(norm(scale=sqrt(v)), v=expon(scale=2))", stats.laplace(), [0, 1e-9, 3, -600]),
    ("compound(s*norm() + 1, s=invchi(5, scale=sqrt(5)))", stats.t(5, 1), [0, 1e4]),
    ("compound(norm(m, 1e-6), m=norm())", stats.norm(0, math.hypot(1, 1e-6)), [0, 0.3, 30]),
    ("compound(norm(m), m=norm(1e6, 1e-3))", stats.norm(1e6, math.hypot(1, 1e-3)), [1e6 + 3]),
    ("compound(uniform(0, w), w=gamma(2))", stats.expon(), [1e-8, 0.3, 200]),
    ("compound(uniform(m, 1), m=uniform())", stats.triang(0.5, 0, 2), [1e-8, 1, 1.9]),
    ("compound(chi2(1, loc=m), m=chi2(1))", stats.chi2(2), [1e-8, 1, 90]),
    ("compound(weibull_min(2, scale=r**-0.5), r=gamma(3))", stats.burr12(2, 3), [1e-5, 3, 1e9]),
    ("compound(norm(m), m=truncate(norm(), 0))", stats.skewnorm(1, 0, 2**0.5), [-3, 1, 8]),
    ("compound(gamma(n + 1), n=poisson(2))", stats.ncx2(2, 4, scale=0.5), [0.1, 10, 200]),
    ("compound(binom(n, 0.3), n=poisson(10))", stats.poisson(3), [0, 2.5, 10, 60]),
    ("compound(poisson(r), r=gamma(0.01, scale=50))", stats.nbinom(0.01, 1 / 51), [0, 10, 5000]),
    ("compound(binom(20, p), p=beta(0.1, 0.1))", stats.betabinom(20, 0.1, 0.1), [0, 10, 19]),
    (
        "compound(binom(20, p), p=density((x*(1 - x))**-0.5, x=[0, 1]))",
        stats.betabinom(20, 0.5, 0.5),
        [0, 10, 19],
    ),
]


@pytest.mark.parametrize(("model", "exact", "x"), CLOSED_FORMS, ids=[c[0] for c in CLOSED_FORMS])
@pytest.mark.slow
def test_closed_forms(model, exact, x):
    law = ml.distribution(model)
    for query in ("pdf" if hasattr(exact.dist, "pdf") else "pmf", "cdf", "sf"):
        assert_allclose(getattr(law, query)(x), getattr(exact, query)(x), rtol=1e-9)
    assert_allclose(law.ppf([0.01, 0.61]), exact.ppf([0.01, 0.61]), rtol=1e-9)
    assert_allclose([law.mean(), law.var()], exact.stats(), rtol=1e-9, atol=1e-12)
    assert law.support() == exact.support()
    middle = exact.ppf(0.61)
    assert (law.rvs(4000, 0) <= middle).mean() == approx(exact.cdf(middle), abs=0.03)


@given(st.floats(0.3, 200), st.floats(-3, 8))
def test_student_t_for_any_degrees_of_freedom(df, digits):
    law = ml.compound(f"norm(scale=sqrt({df}/s))", s=stats.chi2(df))
    assert law.logpdf(10**digits) == approx(stats.t.logpdf(10**digits, df), abs=1e-9)


def test_logarithms_past_underflow():
    law = ml.compound("norm(scale=sqrt(v))", v="expon(scale=2)")
    assert_allclose(
        [law.logpdf(1e5), law.logsf(2000)], np.array([-1e5, -2000]) - np.log(2), rtol=1e-12
    )


def test_two_peaks_far_apart_are_both_found():
    law, x = ml.compound("cauchy(m, 1e-3)", m="cauchy()"), np.array([0.5, 1e3, 1e4])
    assert_allclose(law.pdf(x), stats.cauchy.pdf(x, scale=1.001), rtol=1e-9)


def test_a_valley_in_the_mixing_law():
    law, x = ml.compound("norm(m, 0.1)", m="mixture(norm([0, 40]))"), np.array([1, 20, 41])
    assert_allclose(law.pdf(x), stats.norm.pdf(x[:, None], [0, 40], 1.01**0.5).mean(1), rtol=1e-9)


def test_empirical_mixing_and_nesting():
    inner = "compound(norm(m, sqrt(v)), v=expon(scale=2))"
    law = ml.compound(inner, m="empirical([0, 1], weights=[1, 3])")
    assert law.pdf(4) == approx(stats.laplace.pdf(4, [0, 1]) @ [0.25, 0.75], rel=1e-9)
    inflated = ml.compound("mixture([point(0), poisson(r)])", r="gamma(3, scale=2)")
    assert_allclose(
        inflated.pmf([0, 4]), [0.5, 0] + stats.nbinom.pmf([0, 4], 3, 1 / 3) / 2, rtol=1e-9
    )


@pytest.mark.parametrize("root", [np.sqrt, math.sqrt])
def test_a_python_function_as_the_conditional(root):
    law = ml.compound(lambda s: stats.norm(0, root(5 / s)), s=stats.chi2(5))
    assert law.sf(9) == approx(stats.t.sf(9, 5), rel=1e-9)


def test_characteristic_function_and_bulk_queries():
    law = ml.compound("norm(scale=sqrt(v))", v="expon(scale=2)")
    assert_allclose(law.cf([0.5, 30]), [1 / 1.25, 1 / 901], rtol=1e-9)
    x = np.linspace(-20, 20, 10_001)
    assert_allclose(law.cdf(x), stats.laplace.cdf(x), rtol=1e-10)
    assert ml.compound("norm(m)", m="cauchy()").pdf(1e6) == approx(
        special.voigt_profile(1e6, 1, 1), rel=1e-9
    )


def test_a_latent_out_of_floating_point_range_warns():
    with pytest.warns(ml.AccuracyWarning):
        ml.compound("norm(scale=sqrt(5/s))", s="chi2(5)").logpdf(1e200)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("compound(norm(scale=s), s=norm(2))", "scale must be positive"),
        ("compound(t(n), n=poisson(3))", "at n = 0"),
        ("compound(norm(scale=z), s=expon())", "unknown name 'z'"),
        ("compound(norm(), s=expon())", "does not use"),
        ("compound(s + 1, s=expon())", "must give one distribution"),
        ("compound(poisson(3, loc=m), m=norm())", "atoms move"),
    ],
)
def test_bad_compounds(model, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.distribution(model)


@given(st.sampled_from([stats.uniform(0, 365), stats.norm(), stats.laplace()]), st.floats(0.1, 0.9))
@pytest.mark.slow
def test_a_bump_of_a_hundredth_of_the_latents_range(mixing, level):
    peak, half = mixing.ppf(level), np.ptp(mixing.ppf([0.25, 0.75])) / 200
    law = ml.compound(f"poisson(1 + 20 * maximum(0, 1 - abs(m - {peak}) / {half}))", m=mixing)
    u = np.linspace(-1, 1, 20_001)
    density, rates = mixing.pdf(peak + half * u) * half, 1 + 20 * (1 - np.abs(u))
    more = stats.poisson.sf(5, rates) - stats.poisson.sf(5, 1)
    assert law.sf(5) == approx(stats.poisson.sf(5, 1) + np.trapezoid(more * density, u))
    assert law.mean() == approx(1 + np.trapezoid((rates - 1) * density, u))


@pytest.mark.parametrize("df", [0.1, 0.5])
@pytest.mark.parametrize("kind", ["pdf", "cdf"])
def test_a_mixing_law_over_hundreds_of_decades(df, kind):
    """The shared mesh reaches as far as the mixing law does, and its errors hold past that."""
    law = ml.distribution(f"compound(norm(scale=sqrt({df}/s)), s=chi2({df}))")
    x = -np.geomspace(0.1, 1e60, 62)
    found = law.explain(kind, x)
    assert set(found.route[:3]) == {"trapezoidal rule"}
    errors = np.abs(found.value / getattr(stats.t(df), kind)(x) - 1)
    assert (errors < np.minimum(found.error + 1e-12, 1e-9)).all()
