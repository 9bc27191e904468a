"""Margins of one joint law, the priors of a meta-regression, and the size of a MAP prior."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml

Y = np.array([-0.9, -1.5, -1.3, -1.4, -0.2, -0.8, -1.6, 0.0, -0.5])
SE, X = np.linspace(0.2, 0.6, 9), {"a": np.arange(9.0), "b": np.arange(9.0) // 3}
DESIGN = np.column_stack([np.ones(9), *X.values()])


@pytest.fixture(scope="module")
def fit():
    return ml.meta_regression(Y, X, SE, tau_prior="halfnorm()", labels=list("pqrstuvwx"))


def test_a_linear_form_is_exact(fit):
    shifted = {"a": X["a"], "b": X["a"] + X["b"]}  # so that the first coefficient is a - b
    want = (
        ml.meta_regression(Y, shifted, SE, tau_prior="halfnorm()").coefficients["a"].interval(0.95)
    )
    forms = ml.affine([[0, 1, -1]], fit.beta), ml.propagate("b[1] - b[2]", b=fit.beta)
    for law in (*forms, ml.contrast(fit, ["a", "b"])):
        assert law.interval(0.95) == approx(want, rel=1e-7)


def test_a_contrast_of_studies_at_a_known_tau():
    fit = ml.meta_analysis(Y, SE, tau_prior="point(0.5)", labels=list("pqrstuvwx"))
    precision = np.diag(SE**-2.0) + (np.eye(9) - 1 / 9) / 0.25
    form = np.linalg.solve(precision, np.eye(9)[0] - np.eye(9)[8])
    law = ml.contrast(fit, ["p", "x"])
    assert (law.mean(), law.var()) == approx((form @ (Y / SE**2), form[0] - form[8]), rel=1e-9)
    assert fit.shrinkage["x"] is fit.shrinkage[8]


def test_margins_warn_when_combined(fit):
    vector = ml.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    for combine in (
        lambda: 2 * fit.coefficients["a"] - fit.coefficients["b"],
        lambda: ml.exp(fit.shrinkage["p"]) / ml.exp(fit.shrinkage["q"]),
        lambda: ml.propagate("x - y", x=vector.marginal(0), y=vector.marginal(1)),
    ):
        with pytest.warns(ml.AccuracyWarning, match="margins of one joint law"):
            combine()
    apart = ml.multivariate_normal([0, 0], np.eye(2))
    assert (apart.marginal(0) - apart.marginal(1)).var() == approx(2)


def test_a_prior_for_each_coefficient_and_the_evidence():
    means, sds = np.array([-1, 0, 0.2]), np.array([2, 0.1, 0.5])
    priors = [ml.norm(*each) for each in zip(means, sds, strict=True)]
    fit = ml.meta_regression(Y, X, SE, tau_prior="halfnorm()", beta_prior=priors)

    def joint(tau):
        covariance = DESIGN * sds**2 @ DESIGN.T + np.diag(SE**2 + tau**2)
        return stats.multivariate_normal.pdf(Y, DESIGN @ means, covariance) * stats.halfnorm.pdf(
            tau
        )

    evidence = integrate.quad(joint, 0, 9, epsabs=0, epsrel=1e-11)[0]
    assert fit.log_marginal_likelihood == approx(np.log(evidence), rel=1e-9)
    partly = ml.meta_regression(Y, X, SE, tau_prior="halfnorm()", beta_prior={"a": "norm(3, 1e-6)"})
    want = ml.meta_regression(Y - 3 * X["a"], {"b": X["b"]}, SE, tau_prior="halfnorm()")
    assert partly.coefficients["b"].mean() == approx(want.coefficients["b"].mean(), rel=1e-7)
    assert partly.log_marginal_likelihood is None


def test_the_plots_of_a_meta_regression(fit):
    ax = ml.plot_forest(fit, ax=Figure().add_subplot())
    assert [each.get_text() for each in ax.get_yticklabels()][-3:] == ["intercept", "a", "b"]
    [squares] = (each for each in ax.collections if each.get_label() == "as reported")
    assert list(squares.get_offsets()[:, 0]) == approx(list(Y), rel=1e-9)
    assert (squares.get_sizes() > 0).all()
    residuals = ml.plot_funnel(fit, ax=Figure().add_subplot()).lines[-1].get_xdata()
    medians = [law.median() for law in fit.coefficients.values()]
    assert list(residuals) == approx(list(Y - DESIGN @ medians), rel=1e-7)


def test_the_size_of_a_prior_with_heavy_tails():
    fit = ml.meta_counts([2, 18, 0, 2], 30, mu_prior="norm(0, 2)", tau_prior="halfnorm(scale=1)")
    prior = ml.expit(fit.predictive)
    assert ml.effective_sample_size(prior) == approx(6.0, rel=0.02)
    betas = ml.compress(prior, family="beta", count=3)
    assert betas.nodes.min() > 1
    assert 4 < ml.effective_sample_size(betas) < 8


def test_the_size_on_a_link_scale():
    # For a logit-normal prior it is E[1 / (t (1 - t))] / s**2, by Stein's lemma.
    want = (2 + 2 * np.cosh(-1) * np.exp(0.18)) / 0.36
    assert ml.effective_sample_size("expit(norm(-1, 0.6))") == approx(want, rel=1e-6)


def test_counts_without_events_under_flat_priors():
    fit = ml.meta_counts([1, 2, 3, 4, 0, 0], 30)
    assert fit.shrinkage[5].moment(2) == fit.mu.moment(2) == np.inf
    with pytest.raises(ml.MixloomError, match="no events, or nothing but events, in 3 of the 5"):
        ml.meta_counts([0, 0, 0, 5, 6], 30)
