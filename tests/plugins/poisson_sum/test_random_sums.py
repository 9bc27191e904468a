import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom.kit import work_done


@pytest.mark.parametrize(
    ("term", "count", "x", "tail_given"),
    [
        ("gamma(2)", stats.poisson(0.01), [1e-6, 80], lambda x, n: stats.gamma.sf(x, 2 * n)),
        ("gamma(3)", stats.poisson(1e6), [3.02e6], lambda x, n: stats.gamma.sf(x, 3 * n)),
        ("expon()", stats.nbinom(3, 0.2), [1, 400], stats.gamma.sf),
        ("norm(1)", stats.binom(10, 0.3), [0, 50], lambda x, n: stats.norm.sf(x, n, n**0.5)),
        ("levy()", stats.poisson(0.1), [1, 1e20], lambda x, n: special.erf(n / (2 * x) ** 0.5)),
        ("cauchy()", stats.poisson(5), [0, 1e12], lambda x, n: stats.cauchy.sf(x / n)),
        ("poisson(2)", stats.geom(0.3), [0, 200], lambda x, n: stats.poisson.sf(x, 2 * n)),
    ],
)
def test_against_the_sum_over_the_counts(term, count, x, tail_given):
    n = np.arange(1, 1.1 * count.mean() + 3000)
    exact = [count.pmf(n) @ tail_given(each, n) for each in x]
    assert_allclose(ml.iid_sum(term, count).sf(x), exact, rtol=1e-8)


def test_a_far_quantile_of_few_terms_with_a_steep_pole():
    count, n = stats.poisson(0.05), np.arange(1, 100)
    x = ml.iid_sum("gamma(0.02)", count).isf(1e-9)
    assert count.pmf(n) @ stats.gamma.sf(x, 0.02 * n) == approx(1e-9, rel=1e-8)


@pytest.mark.parametrize(
    ("rate", "quantile", "shortfall"),
    [(0.1, 105.363, 275.540), (100, 5853.060, 9470.707), (1e4, 108353.5, 126045.9)],
)
def test_luo_and_shevchenkos_model(rate, quantile, shortfall):
    law = ml.iid_sum(ml.lognorm(2), ml.poisson(rate))
    assert_allclose([law.ppf(0.999), law.expected_shortfall(0.999)], [quantile, shortfall], 5e-6)


def test_a_pareto_tail_follows_its_asymptote():
    """With Poisson(1) terms, P(S > x) is sf(x) + E[term] pdf(x) + O(log x / x**4)."""
    assert ml.distribution("iid_sum(pareto(2), poisson(1))").sf(1e7) == approx(
        1e-14 + 4e-21, rel=1e-8, abs=0
    )


def test_a_layer_has_exact_atoms():
    law = ml.distribution("iid_sum(clip(expon(scale=2) - 1, 0, 3), poisson(2))")
    nothing = np.exp(-2 * np.exp(-0.5))
    assert_allclose(
        law.pmf([0, 3, 6]),
        nothing * stats.poisson.pmf([0, 1, 2], 2 * np.exp(-2)) * np.exp(2 * np.exp(-2)),
    )
    assert law.ppf(0.2) == 0
    assert law.sf(3) == approx(np.mean(law.rvs(10**5, 0) > 3), abs=0.005)


def test_logarithmic_terms_give_a_negative_binomial():
    law, exact = ml.iid_sum("logser(0.7)", "poisson(4)"), stats.nbinom(-4 / np.log(0.3), 0.3)
    assert_allclose(law.pmf([0, 7, 900]), exact.pmf([0, 7, 900]), rtol=1e-8)


@pytest.mark.parametrize(
    "model", ["compound(gamma(2*n), n=poisson(3))", "compound(iid_sum(gamma(2), n), n=poisson(3))"]
)
def test_tweedies_law_can_be_written_either_way(model):
    law, direct = ml.distribution(model), ml.iid_sum("gamma(2)", "poisson(3)")
    assert law.pmf(0) == approx(np.exp(-3), rel=1e-14)
    assert_allclose(law.sf([1, 60]), direct.sf([1, 60]), rtol=1e-8)


@pytest.mark.parametrize("count", ["norm()", "poisson(2) - 1", "empirical([0.5, 1])", -1])
def test_a_count_is_a_whole_number_of_0_or_more(count):
    with pytest.raises(ml.MixloomError, match="count"):
        ml.iid_sum("expon()", count)


def test_quadratic_forms():
    assert ml.quadratic_form([1, 1], mean=[1, 2]).sf(80) == approx(
        stats.ncx2.sf(80, 2, 5), rel=1e-9, abs=0
    )
    assert ml.quadratic_form([[0, 0.5], [0.5, 0]]).pdf(10) == approx(special.k0(10) / np.pi)
    cov = np.array([[2, 1], [1, 3]])
    assert ml.quadratic_form(np.linalg.inv(cov), cov=cov).logsf(100) == approx(-50)


def test_many_terms_of_one_family():
    """The largest of n exponentials is the sum of exponentials with means 1, 1/2, ..., 1/n."""
    law = ml.quadratic_form(np.repeat(0.5 / np.arange(1, 301), 2))
    x = np.array([3, 6, 40])
    assert_allclose(law.logcdf(x), 300 * np.log1p(-np.exp(-x)), rtol=1e-9)


@pytest.mark.parametrize(
    ("shape", "scale", "rate"), [(0.7, 110, 2), (285, 1, 189), (5000, 3, 1820)]
)
def test_scaled_and_narrow_gamma_terms_match_their_series(shape, scale, rate):
    law = ml.iid_sum(ml.gamma(shape, scale=scale), ml.poisson(rate))
    x, n = law.isf([0.8, 0.3, 1e-11]), np.arange(1, 2 * rate + 100)[:, None]
    exact = stats.poisson.pmf(n[:, 0], rate) @ stats.gamma.pdf(x, shape * n, scale=scale)
    assert law.pdf(x) == approx(exact, rel=1e-7)  # scipy's gamma loses digits here


@pytest.mark.parametrize(("term", "shift"), [("gamma(1.5, 2, 3)", 2), ("expon(scale=3)", 0)])
def test_a_few_terms_with_closed_sums_are_a_mixture(term, shift):
    law, n, x = ml.iid_sum(term, "poisson(4)"), np.arange(1, 200), np.array([3.0, 21.0, 301.0])
    sums = stats.gamma((1.5 if shift else 1) * n, shift * n, 3)
    for method in ("pdf", "sf"):
        found = law.explain(method, x)
        assert found.value == approx(
            getattr(sums, method)(x[:, None]) @ stats.poisson.pmf(n, 4), 1e-12
        )
        assert set(found.route) == {"mixture over the counts"}


def test_the_shortfall_of_a_layer_comes_from_its_mean():
    year = ml.distribution("iid_sum(clip(lomax(1.5) - 1, 0, 100), poisson(200))")
    started, shortfall = work_done(), year.expected_shortfall(0.999)
    assert work_done() - started < 1e7
    # The claims rounded to a lattice, and compounded by an FFT.
    step, size = 1 / 64, 2**17
    passes = stats.lomax.sf(1 + step * (np.arange(6400) + 0.5), 1.5)
    claim = np.fft.rfft(-np.diff(passes, prepend=1, append=0), size)
    masses, q = np.fft.irfft(np.exp(200 * (claim - 1))), year.ppf(0.999)
    excess = masses @ (step * np.arange(size) - q).clip(0)
    assert shortfall == approx(q + 1000 * excess, rel=1e-5)


def test_a_quantile_is_not_solved_again_for_its_shortfall():
    year = ml.distribution("iid_sum(lognorm(2), poisson(100))")
    first, started = year.ppf(0.999), work_done()
    assert year.ppf(0.999) == first == approx(5853.060, rel=1e-7)  # as published
    assert work_done() - started < 5e4


def test_the_series_of_thousands_of_terms_is_interpolated():
    law, started = ml.quadratic_form(np.repeat(0.5 / np.arange(1, 5001), 2)), work_done()
    assert law.logcdf(20) == approx(5000 * np.log1p(-np.exp(-20)), rel=1e-9)
    assert work_done() - started < 5e6
