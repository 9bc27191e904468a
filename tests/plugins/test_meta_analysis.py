import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats
from tests.comparing import approx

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

    assert fit.mu.cdf(160) == approx(average(lambda t, m, s: stats.norm.cdf(160, m, s)), abs=2e-5)
    assert fit.predictive.cdf(140) == approx(
        average(lambda t, m, s: stats.norm.cdf(140, m, np.hypot(s, t))), abs=2e-5
    )
    assert fit.shrinkage[0].cdf(170) == approx(average(first_study), abs=2e-5)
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
@pytest.mark.slow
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
    assert spike.pmf(0) == approx(narrow.cdf(1e-5), rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y[:2], SE[:2]), "improper posterior.*halfnorm"),
        ((Y, SE[:3]), "have 7 and 3"),
        (([1, 2, 3], [1, -1, 1]), "-1 for study 2"),
        (([1, np.nan, 3], [1, 1, 1]), "nan for study 2"),
        ((Y, SE, "norm()"), "cannot be negative"),
        ((Y, SE, None, "t(3)", 0.01), "normal"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.meta_analysis(*arguments)


HARMONIC = np.mean(SE**-2) ** -0.5
TYPICAL = np.sqrt(6 * np.sum(SE**-2) / (np.sum(SE**-2) ** 2 - np.sum(SE**-4)))
REFERENCE_PRIORS = {
    "uniform": lambda t: 1,
    "sqrt": lambda t: t**-0.5,
    "Jeffreys": lambda t: np.linalg.norm(t / (SE**2 + t**2)),
    "Berger-Deely": lambda t: stats.gmean(t / (SE**2 + t**2)),
    "conventional": lambda t: stats.gmean(t / (SE**2 + t**2) ** 1.5),
    "DuMouchel": lambda t: (HARMONIC + t) ** -2,
    "shrinkage": lambda t: t / (HARMONIC**2 + t**2) ** 2,
    "I2": lambda t: t / (TYPICAL**2 + t**2) ** 2,
}


@pytest.mark.parametrize("name", REFERENCE_PRIORS)
def test_reference_priors(name):
    want = by_quadrature(Y, SE, REFERENCE_PRIORS[name])(lambda t, m, s: t)
    assert ml.meta_analysis(Y, SE, name).tau.mean() == approx(want, rel=1e-8)


def test_priors_by_name_in_a_workflow(project):
    project.write(
        "flow.yaml",
        """
        steps:
          fit:
            use: meta_analysis
            matrix: {prior: [jeffreys, halfnorm(scale=3)]}
            y: [1, 2, 6]
            variance: [1, 1, 4]
            tau_prior: prior
        """,
    )
    found = ml.run("flow.yaml")["fit[prior=jeffreys]"].summary
    assert found == ml.meta_analysis([1, 2, 6], [1, 1, 2], "Jeffreys").summary


def test_intervals_as_input_and_as_output():
    z = stats.norm.isf(0.05)
    fit = ml.meta_analysis(lower=Y - z * SE, upper=Y + z * SE, level=0.9, interval="shortest")
    assert_allclose(fit.studies.se, SE)
    for row, law in enumerate([fit.tau, fit.mu, fit.predictive, fit.shrinkage[0]]):
        ends = [fit.summary.lower[row], fit.summary.upper[row]]
        assert_allclose(law.shortest_interval(0.95), ends, rtol=1e-7)
        assert np.diff(law.cdf(ends)) == approx(0.95)
    assert fit.studies.weight @ Y == approx(fit.mu.mean(), rel=1e-9)
    assert fit.i2 == approx(1 / (1 + (TYPICAL / fit.tau.median()) ** 2))


def test_marginal_likelihood_and_bayes_factors():
    y = Y - 150

    def evidence(mean, sd, tau=None):
        def given(tau):
            return stats.multivariate_normal.pdf(
                y, np.full(7, mean), np.diag(SE**2 + tau**2) + sd**2
            )

        return (
            given(tau)
            if tau is not None
            else integrate.quad(
                lambda t: given(t) * stats.halfnorm.pdf(t, 0, 10), 0, 200, epsabs=0
            )[0]
        )

    fit = ml.meta_analysis(y, SE, "halfnorm(0, 10)", "norm(5, 20)")
    assert fit.log_marginal_likelihood == approx(np.log(evidence(5, 20)), rel=1e-9)
    assert fit.bayes_factor_tau_zero == approx(evidence(5, 20, tau=0) / evidence(5, 20), rel=1e-8)
    assert fit.bayes_factor_mu_zero == approx(evidence(0, 0) / evidence(5, 20), rel=1e-8)
    flat = ml.meta_analysis(y, SE)
    assert (
        flat.log_marginal_likelihood
        is flat.bayes_factor_tau_zero
        is flat.bayes_factor_mu_zero
        is None
    )


COUNTS = [4, 0, 0, 12], [123, 30, 10, 12], [11, 3, 0, 5], [139, 28, 11, 9]
GROUPS = [55, 27], [47, 7], [155, 4], [75, 29], [64, 4], [156, 5]


# The expected values are those of `escalc` in R's metafor 3.8-1.
@pytest.mark.parametrize(
    ("step", "arguments", "y", "variance"),
    [
        (
            "log_odds_ratio",
            COUNTS,
            [-0.938694140870392, -2.1249583805043, 0.0909717782057267, 3.01820512940605],
            [0.357124952253629, 2.3577168572347, 4.18219461697723, 2.4840404040404],
        ),
        (
            "log_risk_ratio",
            COUNTS,
            [-0.889311333920205, -2.01260152355399, 0.0870113769896301, 0.558616287602339],
            [0.325584765003961, 2.21897346257747, 3.82575757575758, 0.0848951048951049],
        ),
        ("mean_difference", GROUPS, [-20, -2], [40.5080231596361, 15.45]),
        (
            "mean_difference",
            (*GROUPS, True),
            [-0.355169640940107, -0.323556388029737],
            [0.0130646755415297, 0.455816040901936],
        ),
        (
            "fisher_z",
            ([0.3, -0.85], [50, 8]),
            [0.309519604203112, -1.25615281198806],
            [0.0212765957446809, 0.2],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:neither arm has an event")
def test_effect_sizes(step, arguments, y, variance):
    found = getattr(ml, step)(*arguments)
    assert_allclose([found.y, found.se**2], [y, variance], rtol=1e-12)


@pytest.mark.slow
def test_meta_regression():
    x = np.array([3.0, 0, 1, 2, 5, 1, -1])
    design = np.column_stack([np.ones(7), x])

    def term(tau, point):
        weights = 1 / (SE**2 + tau**2)
        cov = np.linalg.inv(design.T * weights @ design)
        mean = cov @ (design.T * weights @ Y)
        density = np.sqrt(np.linalg.det(cov) * weights.prod()) * np.exp(
            -weights @ (Y - design @ mean) ** 2 / 2
        )
        return density * np.array(
            [
                1,
                mean[1],
                stats.norm.cdf(5, mean[1], cov[1, 1] ** 0.5),
                stats.multivariate_normal.pdf(point, mean, cov),
            ]
        )

    total, *want = integrate.quad_vec(term, 0, np.inf, args=([150, 8],), epsabs=0)[0]
    fit = ml.meta_regression(Y, {"dose": x}, SE, delta=1e-4, epsilon=1e-8)
    slope = fit.coefficients["dose"]
    assert_allclose(
        [slope.mean(), slope.cdf(5), fit.beta.pdf([150, 8])], np.array(want) / total, rtol=1e-4
    )
    alone = ml.meta_regression(Y, np.ones(7), SE, intercept=False)
    assert_allclose(alone.summary.sd, np.delete(ml.meta_analysis(Y, SE).summary.sd, 2), rtol=1e-8)
    with pytest.raises(ml.MixloomError, match="collinear"):
        ml.meta_regression(Y, {"a": x, "b": 2 * x}, SE)


@pytest.mark.parametrize("prior", ["halfnorm()", "halfcauchy(scale=0.01)", "uniform(0, 3)", None])
@pytest.mark.parametrize("y", [[0.1, 0.2, 0.15, 0.1], [-3, 0.2, 4, 1], [0, 0, 0, 9]])
def test_no_interval_is_shorter_than_the_summarys(prior, y):
    fit = ml.meta_analysis(y, [0.3, 0.2, 1, 0.5], prior, interval="shortest")
    shares = np.linspace(0, 0.05, 41)[:-1]
    for row, law in enumerate([fit.tau, fit.mu, fit.predictive, *fit.shrinkage]):
        ends = fit.summary.lower[row], fit.summary.upper[row]
        assert np.diff(law.cdf(ends))[0] == approx(0.95, abs=1e-8)
        assert np.ptp(ends) <= (law.ppf(shares + 0.95) - law.ppf(shares)).min() * (1 + 1e-8)
