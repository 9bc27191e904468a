import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mixloom as ml

# Cochran (1954), Biometrics 10:101-129, table 9.
Y = np.array([183.2, 149.0, 154.0, 167.2, 187.2, 158.0, 143.0])
SE = np.sqrt([117.0, 8.1, 235.9, 295.0, 1064.6, 51.2, 134.0])


def by_quadrature(y, se, prior, mu_prior=(0, np.inf)):
    """The posterior average of f(tau, mean of mu, sd of mu), from the model's definition."""

    def term(tau, f):
        values, scales = np.append(y, mu_prior[0]), np.append(np.hypot(se, tau), mu_prior[1])
        weights = scales**-2.0
        mean, sd = weights @ values / weights.sum(), weights.sum() ** -0.5
        density = (
            prior(tau) * sd / np.prod(scales[:-1]) * np.exp(-weights @ (values - mean) ** 2 / 2)
        )
        return density * f(tau, mean, sd)

    def integral(f):
        return sum(
            integrate.quad(term, *ends, args=(f,), epsabs=0, epsrel=1e-10)[0]
            for ends in [(0, 50), (50, np.inf)]
        )

    return lambda f: integral(f) / integral(lambda *_: 1)


@pytest.mark.parametrize(
    ("count", "tau_prior", "mu_prior"),
    [
        (7, None, None),
        (5, None, None),
        (2, stats.halfnorm(0, 10), None),
        (1, stats.expon(0, 5), None),
        (4, None, (150, 20)),
    ],
)
def test_posteriors_match_quadrature(count, tau_prior, mu_prior):
    y, se = Y[:count], SE[:count]
    fit = ml.meta_analysis(
        y, se, tau_prior, mu_prior and stats.norm(*mu_prior), delta=1e-4, epsilon=1e-8
    )
    average = by_quadrature(
        y, se, tau_prior.pdf if tau_prior else lambda _: 1, mu_prior or (0, np.inf)
    )

    def first_study(tau, mean, sd):
        shrunk = se[0] ** 2 / (se[0] ** 2 + tau**2)
        return stats.norm.cdf(
            170, shrunk * mean + (1 - shrunk) * y[0], np.hypot(shrunk**0.5 * tau, shrunk * sd)
        )

    assert fit.mu.cdf(160) == pytest.approx(
        average(lambda t, m, s: stats.norm.cdf(160, m, s)), abs=2e-5
    )
    assert fit.predictive.cdf(140) == pytest.approx(
        average(lambda t, m, s: stats.norm.cdf(140, m, np.hypot(s, t))), abs=2e-5
    )
    assert fit.shrinkage[0].cdf(170) == pytest.approx(average(first_study), abs=2e-5)
    mean = average(lambda t, m, s: m)
    spread = average(lambda t, m, s: (m - mean) ** 2 + s**2 + t**2) ** 0.5
    assert_allclose(fit.summary.mean[:2], [average(lambda t, m, s: t), mean], rtol=1e-8)
    assert_allclose([fit.summary.sd[2], fit.predictive.std()], spread, rtol=1e-8)


def test_cochran_reproduces_the_slides():
    fit = ml.meta_analysis(Y, se=SE, epsilon=0.001)
    assert len(fit.mu.nodes) == 35
    assert_allclose(
        np.diff(fit.tau.cdf([0, 10, 20, 30, np.inf])), [0.3407, 0.4398, 0.1523, 0.0672], atol=5e-5
    )

    def effect(tau):
        weights = 1 / (SE**2 + np.square(tau)[..., None])
        return stats.norm(weights @ Y / weights.sum(axis=-1), weights.sum(axis=-1) ** -0.5)

    alone = ml.direct(ml.compound(effect, tau=fit.tau), start=0)
    assert (len(alone.nodes), round(alone.bins.upper[0], 3)) == (24, 0.904)


def test_the_summary_describes_the_posteriors():
    fit = ml.meta_analysis(Y, se=SE)
    for row, law in enumerate([fit.tau, fit.mu, fit.predictive, *fit.shrinkage]):
        mode, median, lower, upper = (
            fit.summary[name][row] for name in ("mode", "median", "lower", "upper")
        )
        assert_allclose(law.cdf([lower, median, upper]), [0.025, 0.5, 0.975], rtol=1e-10)
        assert (
            law.pdf(mode)
            >= law.pdf(
                np.append(np.linspace(lower, upper, 200), mode + np.array([-1e-3, 1e-3]))
            ).max()
        )


@settings(max_examples=8)
@given(st.integers(-150, 150), st.floats(-1e6, 1e6))
def test_units_do_not_matter(digits, shift):
    unit = 10.0**digits
    plain = ml.meta_analysis(Y[:3], SE[:3], "halfcauchy(0, 9)")
    moved = ml.meta_analysis((Y[:3] + shift) * unit, SE[:3] * unit, stats.halfcauchy(0, 9 * unit))
    assert_allclose(moved.summary.upper[1:] / unit - shift, plain.summary.upper[1:], rtol=1e-7)
    assert_allclose(moved.summary.sd / unit, plain.summary.sd, rtol=1e-7)


def test_moments_that_do_not_exist_are_not_invented():
    assert_allclose(ml.meta_analysis(Y[:4], SE[:4]).summary.sd[:3], np.inf)
    alone = ml.meta_analysis(Y[:1], SE[:1], "halfcauchy()")
    assert alone.tau.mean() == np.inf
    assert np.isnan(alone.mu.mean())


def test_priors_with_atoms():
    common = ml.meta_analysis(Y, SE, "point(0)").mu
    assert_allclose(
        [common.mean(), common.var()], [np.average(Y, weights=SE**-2), 1 / np.sum(SE**-2)]
    )
    spike = ml.meta_analysis(Y, SE, "mixture([point(0), halfnorm(0, 10)])").tau
    narrow = ml.meta_analysis(Y, SE, "mixture(halfnorm(0, [1e-6, 10]))").tau
    assert spike.pmf(0) == pytest.approx(narrow.cdf(1e-5), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y[:2], SE[:2]), "improper posterior.*halfnorm"),
        ((Y, SE[:3]), "have 7 and 3"),
        (([1, 2, 3], [1, -1, 1]), "-1 for study 2"),
        (([1, np.nan, 3], [1, 1, 1]), "nan for study 2"),
        ((Y, SE, "norm()"), "cannot be negative"),
        ((Y, SE, None, "t(3)"), "must be normal"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.meta_analysis(*arguments)
