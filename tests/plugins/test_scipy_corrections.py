"""Families whose formulas in scipy overflow, cancel or are approximate, against mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(40):
        yield


@pytest.mark.parametrize(("df", "nc"), [(398, 2.8), (200, 5), (2, 1), (1000, 23), (18, -3)])
def test_the_power_of_a_t_test(df, nc):
    def integrand(v):
        log_density = (df / 2 - 1) * mp.log(v) - v - mp.loggamma(df / 2)
        return mp.ncdf(-1.96 * mp.sqrt(2 * v / df) - nc) * mp.exp(log_density)

    exact = mp.quad(
        integrand, np.linspace(0, df + 100, 60), method="gauss-legendre" if df > 2 else "tanh-sinh"
    )
    assert ml.nct(df, nc).cdf(-1.96) == approx(float(exact), rel=1e-9)


@pytest.mark.parametrize(
    ("a", "b", "k"), [(1, 200, 0), (0.001, 5, 90), (3000, 2, 2900), (4, 4, -1)]
)
def test_skellam(a, b, k):
    exact = -a - b + k * mp.log(mp.mpf(a) / b) / 2 + mp.log(mp.besseli(abs(k), 2 * mp.sqrt(a * b)))
    assert ml.skellam(a, b).logpmf(k) == approx(float(exact), abs=1e-9)


def test_a_noncentral_chi_square_with_many_degrees_of_freedom():
    law = ml.ncx2(1410, 0.63)
    terms = stats.poisson.pmf(np.arange(30), 0.315), 1410 + 2 * np.arange(30)
    assert law.pdf(1400) == approx(terms[0] @ stats.chi2.pdf(1400, terms[1]), rel=1e-9)


@pytest.mark.parametrize(("a", "b"), [(1000, 1001), (-1, math.inf), (-301, -300), (5, 5.001)])
def test_truncated_normal_moments(a, b):
    side = -1 if a > 0 else 1
    mass = abs(mp.ncdf(side * b) - mp.ncdf(side * a))
    mean = (mp.npdf(a) - mp.npdf(b)) / mass
    variance = 1 + (a * mp.npdf(a) - (0 if b == math.inf else b * mp.npdf(b))) / mass - mean**2
    law = ml.truncnorm(a, b)
    assert_allclose([law.mean(), law.var()], [float(mean), float(variance)], 1e-8)


def test_the_range_of_two_is_a_students_t():
    x = np.array([1e-9, 3, 1e3])
    assert_allclose(ml.studentized_range(2, 10).sf(x), 2 * stats.t.sf(x / 2**0.5, 10), 1e-9)
    assert ml.studentized_range(3, 10).isf(0.05) == approx(3.877, abs=5e-4)  # Harter, 1960


@pytest.mark.parametrize(
    ("model", "same"),
    [
        ("t(inf, 3)", stats.norm(3)),
        ("nct(inf, 1)", stats.norm(1)),
        ("halft(inf)", stats.halfnorm()),
        ("truncnorm(0, inf)", stats.halfnorm()),
        ("truncexpon(inf)", stats.expon()),
        ("tukeylambda(0)", stats.logistic()),
        ("jf_skew_t(900, 900)", stats.t(1800)),
        ("exponential_power(1.99)", stats.gennorm(1.99)),
    ],
)
def test_limits_and_special_members(model, same):
    law, x = ml.distribution(model), [0.3, 7]
    assert_allclose([law.pdf(x), law.sf(x)], [same.pdf(x), same.sf(x)], 1e-9)


@pytest.mark.parametrize("alpha", [0.7, 1, 1.5])
def test_the_stable_laws_other_form(alpha):
    frozen = stats.levy_stable(alpha, 0.7, 1, 2)
    frozen.parameterization = "S0"
    assert ml.distribution(frozen).cdf(1.5) == approx(frozen.cdf(1.5), rel=1e-7)


def test_a_tail_that_starts_where_the_density_underflows():
    law = ml.gausshyper(1950, 3.12, 0, 0.5)  # with c = 0, it is a beta
    assert law.cdf(0.55) == 0
    assert law.ppf(1e-3) == approx(stats.beta.ppf(1e-3, 1950, 3.12), rel=1e-9)


def test_a_formula_that_needs_flat_arrays():
    law = ml.mixture([stats.dpareto_lognorm(3, 1.2, 1.5, 2), stats.norm()])
    x = law.ppf(0.7)
    assert stats.dpareto_lognorm.cdf(x, 3, 1.2, 1.5, 2) + stats.norm.cdf(x) == approx(1.4)


class _TooHeavy(stats.rv_continuous):
    def _pdf(self, x):
        return 1.0001 * np.exp(-x)


@pytest.mark.parametrize(
    "query",
    [
        lambda: ml.kstwo(1000).sf(0.03),
        lambda: ml.distribution(_TooHeavy(a=0, name="too_heavy")()).pdf(1),
        lambda: ml.halfgennorm(0.00286).logcdf(1),
        lambda: ml.levy_l().logpdf(-1e-4),
    ],
)
def test_a_formula_that_cannot_be_trusted_warns(query):
    with pytest.warns(ml.AccuracyWarning):
        query()


@pytest.mark.parametrize("lam", [-30, -1, -0.1, 0.14, 1, 3.13, 40])
def test_tukeys_lambda_inverts_its_quantile(lam):
    p = np.array([1e-4, 0.01, 0.2, 0.4999])
    x = (p**lam - (1 - p) ** lam) / lam
    assert ml.tukeylambda(lam).cdf(x) == approx(p, rel=1e-10)
    assert ml.tukeylambda(lam).pdf(x) == approx(1 / (p ** (lam - 1) + (1 - p) ** (lam - 1)))
