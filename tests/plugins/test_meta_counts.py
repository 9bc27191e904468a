import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml
from mixloom_plugins.meta_analysis.numerical.effects import PREDICTIVE, EffectDensity

pytestmark = pytest.mark.slow

EVENTS, TRIALS = [23, 12, 19, 9, 39, 6, 9, 10], [107, 44, 51, 39, 139, 20, 78, 35]
Y, SE = np.array([0.31, -0.05, 0.62, 0.18]), np.array([0.2, 0.25, 0.3, 0.12])
LEVELS = [0.025, 0.5, 0.975]


def gauss(lower, upper, count):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return lower + (upper - lower) * (nodes + 1) / 2, weights * (upper - lower) / 2


def test_the_published_prior():
    fit = ml.meta_counts(EVENTS, TRIALS, mu_prior="norm(0, 2)", tau_prior="halfnorm()")
    prior = ml.expit(fit.predictive)
    assert_allclose(
        [prior.mean(), prior.std(), prior.ppf(0.975)], [0.25828, 0.08741, 0.47144], atol=5e-6
    )
    assert_allclose(fit.tau.ppf(LEVELS), [0.0439853038, 0.3528576095, 0.8747835326], atol=1e-8)
    assert ml.compress(prior, family="beta", count=2).guarantee.bound < 0.02


@pytest.mark.parametrize(
    ("events", "size", "name"),
    [
        ([0, 0, 1], [40, 112, 95], "trials"),
        ([10, 19, 0], [10, 20, 3], "trials"),
        ([4, 0, 17], [10.5, 3.2, 22], "exposure"),
    ],
)
def test_against_a_dense_grid(events, size, name):
    (mu, of_mu), (tau, of_tau) = gauss(-14, 12, 300), gauss(0, 3, 40)
    z, of_z = gauss(-8, 8, 300)
    theta = mu[:, None, None] + tau[:, None] * z
    terms = [
        stats.binom.pmf(k, n, special.expit(theta))
        if name == "trials"
        else stats.poisson.pmf(k, n * np.exp(theta))
        for k, n in zip(events, size, strict=True)
    ]
    of_z = of_z * stats.norm.pdf(z)
    others = (
        np.outer(of_mu * stats.norm.pdf(mu, 0, 2), of_tau / 3)
        * (terms[1] @ of_z)
        * (terms[2] @ of_z)
    )
    joint = others * (terms[0] @ of_z)
    fit = ml.meta_counts(events, **{name: size}, mu_prior="norm(0, 2)", tau_prior="uniform(0, 3)")
    assert fit.log_marginal_likelihood == approx(np.log(joint.sum()), abs=1e-6)
    own = (others * (terms[0] * theta @ of_z)).sum()
    means = np.array([joint.sum(0) @ tau, joint.sum(1) @ mu, joint.sum(1) @ mu, own]) / joint.sum()
    assert_allclose(fit.summary.mean[:4], means, atol=1e-6)
    assert fit.joint_pdf(mu, tau).T * np.outer(of_mu, of_tau) == approx(
        joint / joint.sum(), abs=1e-8
    )


@pytest.mark.parametrize("tau_prior", ["halfcauchy()", "Jeffreys", "mixture([point(0), expon()])"])
def test_quadrature_agrees_with_the_normal_model(tau_prior):
    exact, fit = (
        ml.meta_analysis(Y, SE, tau_prior, prior) for prior in ("norm()", "mixture(norm([0, 0]))")
    )
    for name in ("median", "mean", "sd", "lower", "upper"):
        assert_allclose(fit.summary[name], exact.summary[name], rtol=1e-6, atol=1e-7)
    assert fit.predictive.sf(2.5) == approx(exact.predictive.sf(2.5), rel=1e-6)
    assert fit.bayes_factor_mu_zero == approx(exact.bayes_factor_mu_zero, rel=1e-6)
    if tau_prior == "Jeffreys":  # which is improper
        assert fit.bayes_factor_tau_zero is None
    else:
        assert fit.bayes_factor_tau_zero == approx(exact.bayes_factor_tau_zero, rel=1e-6)


def test_a_spike_and_a_half_normal_prior():
    normal = ml.meta_analysis(Y, SE, "halfnorm()", "norm()")
    spiked = ml.meta_analysis(Y, SE, "halfnorm()", "mixture([point(0), norm()])")
    odds = normal.bayes_factor_mu_zero
    assert spiked.mu.pmf(0) == approx(odds / (1 + odds), rel=1e-6)
    assert spiked.predictive.sf(0.3) == approx(
        (
            normal.predictive.sf(0.3)
            + odds * ml.meta_analysis(Y, SE, "halfnorm()", "point(0)").predictive.sf(0.3)
        )
        / (1 + odds),
        rel=1e-6,
    )
    half = ml.meta_analysis(Y, SE, "halfnorm()", "halfnorm()")
    assert_allclose(half.mu.ppf(LEVELS), ml.truncate(normal.mu, 0).ppf(LEVELS), rtol=1e-6)


def test_a_prior_on_mu_with_atoms_alone():
    fit = ml.meta_analysis(Y, SE, "point(0.2)", "binom(2, 0.5)")
    mu = np.arange(3)
    masses = stats.binom.pmf(mu, 2, 0.5) * stats.norm.pdf(Y, mu[:, None], np.hypot(SE, 0.2)).prod(1)
    assert fit.summary.mean[1:3] == approx([np.average(mu, weights=masses)] * 2, rel=1e-6)


def test_the_density_on_the_ends_and_steps_of_a_prior():
    prior = ml.mixture([ml.uniform(0, 0.2), ml.uniform(0.2, 0.3)])
    fit = ml.meta_analysis(Y, SE, "point(0.2)", prior)
    mu = np.array([0, 1e-30, 0.2 - 1e-9, 0.2 + 1e-9, 0.5])
    joint = prior.pdf(mu) * stats.norm.pdf(Y, mu[:, None], np.hypot(SE, 0.2)).prod(axis=1)
    assert fit.mu.pdf(mu) == approx(joint / np.exp(fit.log_marginal_likelihood), rel=1e-6)


def test_heavy_tails_under_flat_priors():
    """The values are from a product of Gauss rules in mu and log(tau)."""
    mu = ml.meta_counts([1, 2, 3, 4, 0, 0], 30).mu
    assert mu.mean() == approx(-3.70543924, rel=1e-7)
    quartiles = mu.ppf([0.25, 0.5, 0.75])
    assert mu.logsf(quartiles[1] + 30 * np.ptp(quartiles)) == approx(-9.741952853, abs=1e-6)


def test_an_effect_that_is_barely_blurred_at_the_end_of_a_prior():
    fit = ml.meta_analysis(Y, SE, "uniform(0, 1e-5)", "halfnorm()")
    assert fit.shrinkage[3].ppf(0.001) == approx(fit.mu.ppf(0.001), rel=1e-6)


def test_the_nodes_that_crowd_at_a_pole_are_blurred_as_one():
    fit = ml.meta_analysis(Y, SE, mu_prior="gamma(0.5)", tau_prior="point(0.3)")
    with np.errstate(all="ignore"):
        assert (
            EffectDensity(fit._model, PREDICTIVE)._means.size
            < fit._model.grid.over_mu.logs.size / 2
        )
    roots, weights = gauss(0, 2, 200)  # in the square root of mu, there is no pole
    mu, x = roots[:, None] ** 2, np.array([-1.0, 0.0, 0.5])
    weights = weights * np.exp(-(roots**2)) * stats.norm.pdf(Y, mu, np.hypot(SE, 0.3)).prod(axis=1)
    expected = weights @ stats.norm.pdf(x, mu, 0.3) / weights.sum()
    assert fit.predictive.pdf(x) == approx(expected, rel=1e-7)


def test_a_density_between_two_far_peaks_is_not_taken_for_zero():
    fit = ml.meta_analysis(Y, SE, "halfnorm(scale=0.01)", "mixture(norm([-0.5, 0.95], 0.002))")
    with pytest.warns(ml.AccuracyWarning):
        assert fit.mu.logpdf(0.2) < -20


def test_data_that_leave_only_the_spike():
    fit = ml.meta_analysis(Y, SE, "halfnorm(scale=0.1)", "mixture([point(0.2), norm(50)])")
    assert [fit.mu.pmf(0.2), fit.mu.mean()] == approx([1, 0.2], rel=1e-6)


def test_a_far_tail_warns():
    fit = ml.meta_counts(EVENTS, TRIALS, tau_prior="halfnorm()")
    with pytest.warns(ml.AccuracyWarning):
        assert fit.mu.sf(40) < 1e-15


def test_it_can_be_saved_and_plotted(tmp_path):
    fit = ml.meta_counts([0, 3], exposure=[10, 12], mu_prior="norm(0, 3)", tau_prior="halfnorm()")
    ml.save(fit, tmp_path / "fit.json")
    loaded = ml.load(tmp_path / "fit.json")
    assert loaded.shrinkage[1].cdf(-1) == fit.shrinkage[1].cdf(-1)
    for plot in (ml.plot_forest, ml.plot_funnel, ml.plot_joint_posterior):
        assert "<svg" in plot(loaded).svg


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": [5, 1], "trials": [4, 9]}, "not exceed trials, but is 5 for study 1"),
        ({"events": [0.5, 1], "trials": 9}, "whole number"),
        ({"events": [1, 1]}, "exactly one"),
        ({"events": [0, 0], "trials": 9, "tau_prior": "halfnorm()"}, "improper"),
        ({"events": [0, 0, 1, 2], "trials": 9}, "improper"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.meta_counts(**options)


@pytest.mark.parametrize(
    ("effects", "y", "variance"),
    [
        (
            lambda: ml.logit_proportion([3, 0, 10], [20, 15, 10]),
            [-1.7346010554, -3.4339872045, 3.0445224377],
            [0.3921568627, 2.064516129, 2.0952380952],
        ),
        (lambda: ml.log_rate([3, 0], [20.5, 15]), [-1.9218125975, -3.4011973817], [1 / 3, 2]),
        (
            lambda: ml.standardised_mean_difference(
                [55, 27], [47, 7], [155, 31], [75, 29], [64, 4], [156, 32]
            ),
            [-0.3551696409, -0.3479400227],
            [0.0130646755, 0.0644688761],
        ),
    ],
)
def test_effect_sizes_agree_with_metafor(effects, y, variance):
    """From escalc in metafor 3.8.1, with the measures PLO, IRLN and SMD."""
    assert_allclose([effects().y, effects().se ** 2], [y, variance], atol=1e-9)


def test_predictions_at_new_covariates():
    y, dose, arm = [1, 3, 2, 7, 4, 5], np.array([0, 1, 0, 2, 1, 2]), list("ababab")

    def fitted(dose):
        return ml.meta_regression(y, {"dose": dose, "arm": arm}, [1] * 6, tau_prior="halfnorm()")

    # With the covariate measured from the new value, the prediction is the intercept.
    fit, moved = fitted(dose), fitted(dose - 3.5).coefficients["intercept"]
    found = fit.predict({"dose": [3.5, 0], "arm": ["a", "b"]})
    assert_allclose(
        [found.table[name][0] for name in ("lower", "median", "upper")], moved.ppf(LEVELS)
    )
    assert found.predictive[0].var() == approx(moved.var() + fit.tau.moment(2))
    with pytest.raises(ml.MixloomError, match="no study has arm = 'c'"):
        fit.predict({"dose": 1, "arm": ["c"]})
