import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml
from mixloom_plugins.unmix.smoothing import kernel_estimate

RGRID, XGRID = np.linspace(0.1, 5, 50), np.linspace(0.1, 10, 100)
piles_allowed = pytest.mark.filterwarnings("ignore:Weight .* piles up")


@pytest.mark.parametrize("atoms", [[4, 14, 39], [0, 19, 49], [9, 19, 29]])
def test_three_atoms_from_their_exact_density(atoms):
    want = np.zeros(50)
    want[atoms] = 0.4, 0.35, 0.25
    law = ml.mixture(stats.norm(0, RGRID), weights=want)
    assert_allclose(ml.unmix(law, RGRID, XGRID).weights, want, atol=1e-6)
    assert_allclose(
        ml.unmix(ml.Table({"x": XGRID, "density": law.pdf(XGRID)}), RGRID).weights, want, atol=1e-6
    )


@piles_allowed
def test_example_2():
    samples = [ml.sample("mixture(norm(0, [1, 4]))", 2000, seed) for seed in range(20)]
    corrected, plain = (
        np.median(
            [
                stats.wasserstein_distance(
                    RGRID, [1, 4], ml.unmix(x, RGRID, XGRID, plain=plain).weights
                )
                for x in samples
            ]
        )
        for plain in (False, True)
    )
    assert corrected <= 0.2 < plain


def test_example_3_reports_its_fit_and_the_pile():
    sample = ml.sample("cauchy()", 1000, 0)
    with pytest.warns(ml.AccuracyWarning, match="largest scale"):
        fit = ml.unmix(sample, np.linspace(0.1, 19.9, 100), np.linspace(0.1, 29.9, 150))
    assert fit.cdf_gap == fit.guarantee.bound == approx(stats.kstest(sample, fit.cdf).statistic)
    assert fit.cdf_gap < 0.04


@pytest.mark.parametrize("fit", [ml.unmix, ml.npmle], ids=["unmix", "npmle"])
def test_cauchy_data_work_unaided_in_any_unit_and_place(fit):
    found = fit(ml.sample("cauchy(3e-6, 1e-8)", 50_000, 1))
    assert found.centre == approx(3e-6, abs=3e-10)
    assert_allclose(
        (found.isf([0.25, 0.01]) - 3e-6) / 1e-8, stats.cauchy.isf([0.25, 0.01]), rtol=0.15
    )
    assert found.weights.min() >= 0
    assert found.weights.sum() == approx(1, abs=1e-15)


def test_the_binned_kernel_estimate():
    sample = np.sort(ml.sample("t(2)", 20_000, 0))
    exact = stats.norm.pdf(XGRID[:, None], sample, 0.3).mean(axis=1)
    assert_allclose(kernel_estimate(sample, XGRID, np.full(100, 0.3)), exact, rtol=1e-3)


@piles_allowed
@given(
    st.integers(0, 99),
    st.sampled_from([None, 0, 7, 19]),
    st.sampled_from([None, 0.5]),
    st.sampled_from([300, 9000]),
)
def test_npmle_meets_the_kkt_conditions_from_any_start(seed, start, se, size):
    x, scales = ml.sample("t(2)", size, seed), np.geomspace(1e-3, 300, 20)
    fit = ml.npmle(
        x, scales, se=se, centre=False, start=None if start is None else np.eye(20)[start]
    )
    likelihoods = stats.norm.pdf(x[:, None], 0, np.hypot(scales, se or 0))
    fitted = likelihoods @ fit.weights
    assert (likelihoods / fitted[:, None]).mean(axis=0).max() - 1 <= fit.kkt_gap + 1e-12 <= 2e-8
    assert fit.log_likelihood == approx(np.log(fitted).mean())


def test_posterior_means_and_zero_standard_errors():
    x, se = np.array([0, 1.5, -3, 0.2, 9, 0]), np.array([0, 0, 1, 2, 0.5, 1])
    single = ml.npmle(x, [2], se=se, centre=False)
    assert_allclose(single.posterior_mean, x * 4 / (4 + se**2))
    assert_allclose(single.posterior_sd, 2 * se / np.sqrt(4 + se**2))
    fit = ml.npmle(x, [0, 1e-200, 3, 9], se=se, centre=False)
    assert_allclose(fit.posterior_mean[:2], x[:2])
    assert fit.pmf(0) >= 1 / 6


@pytest.mark.parametrize(
    ("model", "passes"),
    [
        ("gennorm(1.2)", True),
        ("norm(5)", True),
        ("cauchy()", True),
        ("gennorm(3.2)", False),
        ("gamma(8)", False),
        ("mixture(norm([-2, 2]))", False),
    ],
)
def test_is_it_a_scale_mixture(model, passes):
    law = ml.distribution(model)
    x = law.median() + np.linspace(-6, 6, 401)
    for data in (law, law.rvs(5000, 0), ml.Table({"x": x, "density": law.pdf(x)})):
        found = ml.check_scale_mixture(data)
        assert found.plausible == passes == ("not sufficient" in found.verdict)
    curve = ml.check_scale_mixture("gennorm(1.2)").curve
    assert_allclose(curve.log_density, stats.gennorm.logpdf(np.sqrt(curve.x_squared), 1.2))


@pytest.mark.parametrize("step", ["unmix", "npmle", "check_scale_mixture"])
@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ([1, 2, np.nan, 4, 5], "nan in row 3"),
        ([1, 2, 3, 4, np.inf], "inf in row 5"),
        ([2.0] * 50, "constant"),
        ([1, 2], "at least"),
    ],
)
def test_bad_samples(step, sample, message):
    with pytest.raises(ml.MixloomError, match=message):
        getattr(ml, step)(sample)
