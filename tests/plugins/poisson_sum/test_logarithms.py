"""Sums of logarithms of beta and gamma variables: the null laws of likelihood-ratio statistics."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml

ROUTES = {"Poisson sum", "bent contour"}


@pytest.fixture(autouse=True)
def _thirty_digits():
    with mp.workdps(30):
        yield


def check(law, method, x, exact):
    """The stated error holds, and is within the tolerance."""
    found = law.explain(method, [x])
    assert abs(found["value"][0] / float(exact) - 1) <= found["error"][0] <= 1e-9
    assert found["route"][0] in ROUTES


def chain(a, steps):
    """Betas whose product is beta(a, sum of the steps). Each step must add exactly."""
    starts = a + np.cumsum(steps) - steps
    return [ml.beta(start, step) for start, step in zip(starts, steps, strict=True)]


def minus_log_beta(method, x, a, b):
    a, b, x = map(mp.mpf, (a, b, x))
    if method == "pdf":
        return mp.exp(-a * x) * (-mp.expm1(-x)) ** (b - 1) / mp.beta(a, b)
    if x > 100 or (x > 1e-6 and method == "sf"):
        above = mp.betainc(a, b, 0, mp.exp(-x), regularized=True)
        return above if method == "sf" else 1 - above
    below = mp.betainc(b, a, 0, -mp.expm1(-x), regularized=True)
    return below if method == "cdf" else 1 - below


@pytest.mark.parametrize(
    ("a", "steps"),
    [
        (0.5, np.full(3, 0.5)),
        (0.5, np.full(10, 2.0**-7)),
        (3000, np.full(50, 0.5)),
        (0.5, np.tile([0.5, 0.125, 0.25, 0.5], 50)),
        (2.0**-8, 2.0 ** np.arange(-6, 6)),
    ],
)
def test_a_product_that_telescopes(a, steps):
    law, b = -sum(np.log(each) for each in chain(a, steps)), steps.sum()
    for method, inverse, p in [
        ("cdf", law.ppf, 1e-12),
        ("cdf", law.ppf, 0.5),
        ("sf", law.isf, 0.05),
        ("sf", law.isf, 1e-100),
    ]:
        x = inverse(p)
        exact = minus_log_beta(method, x, a, b)
        assert float(exact) == approx(p, rel=1e-9)
        check(law, method, x, exact)
        check(law, "pdf", x, minus_log_beta("pdf", x, a, b))
    assert law.mean() == approx(float(mp.psi(0, a + b) - mp.psi(0, a)), rel=1e-13)
    assert law.var() == approx(float(mp.psi(1, a) - mp.psi(1, a + b)), rel=1e-13)


@pytest.mark.parametrize("spelling", ["text", "operators", "affine"])
def test_weights_that_make_each_term_exponential(spelling):
    shapes = np.geomspace(0.5, 1e9, 200).tolist()
    if spelling == "text":
        law = ml.distribution(" ".join(f"- {a}*log(beta({a}, 1))" for a in shapes))
    elif spelling == "operators":
        law = sum(-a * np.log(ml.beta(a, 1)) for a in shapes)
    else:
        law = ml.affine([np.negative(shapes)], [np.log(ml.beta(a, 1)) for a in shapes])
    check(law, "sf", 400, mp.gammainc(200, 400, mp.inf, regularized=True))
    check(law, "cdf", 90, mp.gammainc(200, 0, 90, regularized=True))


@pytest.mark.parametrize("copies", [200, 100_000])
def test_many_copies(copies):
    law, exact = -4 * ml.iid_sum(np.log(ml.beta(4, 1)), copies), stats.gamma(copies)
    assert law.isf(1e-12) == approx(exact.isf(1e-12), rel=1e-11)
    x = mp.mpf(round(exact.ppf(1e-12)))
    check(law, "pdf", float(x), x ** (copies - 1) * mp.exp(-x) / mp.gamma(copies))


def test_many_copies_of_a_small_shape():
    """Close to 0, a sum of terms with densities c x**(b - 1) has a power law too."""
    law, b, x = -ml.iid_sum(np.log(ml.beta(2, 2.0**-11)), 2048), mp.mpf(2) ** -11, 1e-20
    check(law, "cdf", x, (mp.gamma(2 + b) / mp.gamma(2)) ** 2048 * x)


@pytest.mark.parametrize(("a", "c"), [(0.5, 3000), (2.0**-8, 2)])
def test_weights_of_either_sign_beside_their_sharp_peak(a, c):
    steps, b = np.full(8, 2.0**-5), mp.mpf(0.25)
    law = sum(map(np.log, chain(c, steps))) - sum(map(np.log, chain(a, steps)))
    ends = [0, *(mp.mpf(y / c) ** 0.25 for y in (1e-9, 1e-6, 1e-3, 0.1, 3, 20, 60))]
    for x in (1e-9, 0.01):

        def integrand(root, x=x):
            y = root**4  # which takes out the pole
            return 4 * root**3 * minus_log_beta("pdf", y, c, b) * minus_log_beta("sf", x + y, a, b)

        with mp.workdps(20):
            check(law, "sf", x, mp.quad(integrand, ends, method="gauss-legendre"))


def test_a_difference_of_two_narrow_laws_states_what_cancels():
    law = np.log(ml.beta(2**26, 2**26)) - np.log(ml.beta(2**26, 2**26))
    square = mp.beta(2**27, 2**27 - 1) / mp.beta(2**26, 2**26) ** 2
    check(law, "pdf", 0.0, square)


@pytest.mark.parametrize("a", [0.25, 3, 5000])
def test_a_beta_times_a_gamma_is_a_gamma(a):
    steps = np.full(20, 0.5)
    law = sum(map(np.log, chain(a, steps))) + np.log(ml.chi2(2 * (a + 10), scale=0.5))
    for method, x in [
        ("cdf", special.gammaincinv(a, 1e-30)),
        ("sf", special.gammainccinv(a, 1e-30)),
    ]:
        y = np.log(x)
        ends = (0, mp.exp(y)) if method == "cdf" else (mp.exp(y), mp.inf)
        exact = mp.gammainc(a, *ends, regularized=True)
        assert getattr(law, method)(y) == approx(float(exact), rel=1e-10)


def test_other_bases_and_scales():
    law = ml.distribution("log2(expon(scale=8)) - log10(gamma(1, scale=100))*log2(10)")
    exact = stats.logistic(np.log2(0.08), 1 / np.log(2))
    assert law.sf([-3, 60]) == approx(exact.sf([-3, 60]), rel=1e-10)


def test_a_shifted_member_has_another_logarithm():
    assert np.log(ml.beta(1, 1, loc=1)).mean() == approx(2 * np.log(2) - 1, rel=1e-10)


@pytest.mark.parametrize("a", [0.001, 0.5, 9.9, 3000, 1e9])
@pytest.mark.parametrize("b", [None, 0.001, 0.5, 40, 1e6])
def test_the_transform_does_not_cancel(a, b):
    law = np.log(ml.beta(a, b) if b else ml.gamma(a))
    assert law.mgf_interval() == (-a, np.inf)
    for s in (0.3j, 0.01 * a + 7j, -0.999 * a + 0.1j, 1e5j, 1e12 + 1e3j):
        with mp.workdps(50):
            z, first = mp.mpc(s), mp.mpf(a)
            exact = mp.loggamma(first + z) - mp.loggamma(first)
            if b:
                exact -= mp.loggamma(first + b + z) - mp.loggamma(first + b)
            miss = law.log_mgf(s) - exact
            miss -= 2j * mp.pi * mp.nint(miss.imag / (2 * mp.pi))
        assert abs(miss) < 1e-14 * (abs(exact) + 0.1)


@pytest.mark.parametrize(
    ("a", "b", "x"), [(0.001, 0.5, 2000), (3000, 0.01, 1e-200), (300, 200, 0.6), (2, 3, 0.1)]
)
def test_one_term_alone(a, b, x):
    law = ml.poisson_sum(-np.log(ml.beta(a, b)))
    for method in ("pdf", "cdf", "sf"):
        exact = float(minus_log_beta(method, x, a, b))
        assert getattr(law, method)(x) == approx(exact, rel=1e-10)


def test_gammas_of_very_different_scales_take_the_contour_too():
    law = ml.distribution("gamma(0.125) - gamma(0.25)/1000")
    exact = mp.betainc(0.125, 0.25, 0, mp.mpf(1) / 1001, regularized=True)
    check(law, "cdf", 0.0, exact)


def test_draws_and_names_are_those_of_the_written_law():
    term = np.log(ml.beta(2, 3))
    assert term.rvs(3, 0).tolist() == np.log(ml.beta(2, 3).rvs(3, 0)).tolist()
    law, generator = term - 2 * np.log(ml.gamma(5)), np.random.default_rng(0)
    first, second = np.log(generator.beta(2, 3, 3)), np.log(generator.standard_gamma(5, 3))
    assert law.rvs(3, 0).tolist() == (first - 2 * second).tolist()
    assert repr(pickle.loads(pickle.dumps(law))) == "log(beta(2, 3)) - 2*log(gamma(5))"


def test_the_logarithm_of_a_product_is_such_a_sum():
    factors = chain(10, np.full(12, 0.5))
    check(-np.log(math.prod(factors)), "sf", 5.0, minus_log_beta("sf", 5, 10, 6))
    odds = np.log10(3 * (ml.expon() ** 2 / ml.expon() ** 2))
    assert odds.sf(20) == approx(special.expit(-(20 - np.log10(3)) * np.log(10) / 2), rel=1e-10)
    assert np.log(np.sqrt(ml.expon())).sf(2) == approx(np.exp(-np.exp(4)), rel=1e-12)
    product = factors[0] * factors[1]
    assert np.log(product).rvs(3, 0).tolist() == np.log(product.rvs(3, 0)).tolist()
    assert repr(np.log(product)) == "log(beta(10, 0.5)*beta(10.5, 0.5))"


def test_many_narrow_copies_state_the_rounding_of_their_mean():
    """So many copies of so narrow a law are normal, but for one term of Edgeworth's series."""
    a, copies = mp.mpf(10**7), 5000
    mean, variance, third = (copies * (mp.psi(k, a) - mp.psi(k, 2 * a)) for k in range(3))
    x = float(mean + 2 * mp.sqrt(variance))
    z = (x - mean) / mp.sqrt(variance)
    exact = mp.npdf(x, mean, mp.sqrt(variance)) * (1 + third / variance**1.5 * (z**3 - 3 * z) / 6)
    check(ml.iid_sum(np.log(ml.beta(1e7, 1e7)), copies), "pdf", x, exact)
