"""Laws as objects of scipy and of scikit-learn."""

import copy
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.mixture import GaussianMixture
from tests.comparing import approx

import mixloom as ml

CONTINUOUS = [
    "norm(10, 2)",
    "mixture(norm([0, 3, 9], 1), [1, 2, 0])",
    "gamma(0.5)",
    "-expon()",
    "t(3)",
]
DISCRETE = ["mixture(poisson([1, 90]), [1, 9])", "binom(10, 0.3) - 4", "poisson(1e6)", "point(3)"]
LEVELS = np.array([0, 1e-9, 0.3, 0.9, 1])


@pytest.mark.parametrize("text", CONTINUOUS + DISCRETE)
def test_a_copy_answers_as_the_law_does(text):
    law = ml.distribution(text)
    original = law.to_scipy()
    original.tol = 1e-7
    theirs = copy.deepcopy(pickle.loads(pickle.dumps(original)))
    assert list(theirs.icdf(LEVELS)) == approx(list(law.ppf(LEVELS)), rel=1e-12)
    assert list(theirs.iccdf(LEVELS)) == approx(list(law.isf(LEVELS)), rel=1e-12)
    assert theirs.entropy() == approx(law.entropy(), rel=1e-12)
    moments = [theirs.mean(), theirs.variance(), theirs.skewness(), theirs.kurtosis() - 3]
    np.testing.assert_allclose(moments, law.stats("mvsk"), rtol=1e-9, atol=1e-9)
    assert theirs.tol == 1e-7
    assert ml.distribution(original) is law


@pytest.mark.parametrize("text", CONTINUOUS)
def test_scipy_builds_on_it(text):
    law = ml.distribution(text)
    theirs, (low, high) = law.to_scipy(), law.ppf([0.2, 0.8])
    for built, own in (
        (stats.truncate(theirs, low, high), ml.truncate(law, low, high)),
        (stats.order_statistic(theirs, r=2, n=5), ml.order_statistic(law, 2, 5)),
        (3 - 2 * theirs, 3 - 2 * law),
    ):
        again, x = pickle.loads(pickle.dumps(built)), own.ppf([0, 0.3, 1])
        assert list(again.icdf([0, 0.3, 1])) == approx(list(x), rel=1e-8)
        assert (again.cdf(x[1]), again.pdf(x[1])) == approx((0.3, own.pdf(x[1])), rel=1e-7)


def test_the_mass_between_two_far_peaks():
    theirs = ml.mixture(ml.norm([0, 100], 1)).to_scipy()
    assert theirs.cdf(20, 80) == approx(stats.norm.sf(20), rel=1e-8)
    assert theirs.cdf(80, 20) == approx(-stats.norm.sf(20), rel=1e-8)


def test_entropy_and_the_highest_peak():
    assert ml.poisson(3).to_scipy().entropy() == approx(stats.poisson(3).entropy(), rel=1e-9)
    assert ml.mixture(ml.poisson([1.5, 90.5]), [3, 7]).to_scipy().mode() == 1
    assert ml.mixture(ml.norm([0, 50], [1, 0.01]), [9, 1]).to_scipy().mode() == approx(50, rel=1e-9)


@pytest.mark.slow
def test_in_a_worker():
    exported = [ml.distribution(text).to_scipy() for text in ("norm(10, 2)", "poisson(3)")]
    jobs = (joblib.delayed(each.cdf)(7.0) for each in exported)
    expected = [stats.norm.cdf(7, 10, 2), stats.poisson.cdf(7, 3)]
    assert joblib.Parallel(2)(jobs) == approx(expected, rel=1e-12)


def test_normals_keep_the_attributes_and_draws_of_scipys_own():
    one, native = ml.norm(10, 2).to_scipy(), stats.Normal(mu=10, sigma=2)
    assert (one.mu, one.sigma, one.mode()) == (10, 2, 10)
    assert list(one.sample(4, rng=1)) == list(native.sample(4, rng=1))
    two = ml.mixture(ml.norm([10, 0, 5], [2, 1, 1]), [1, 3, 0]).to_scipy()
    assert ([each.mu for each in two.components], list(two.weights)) == ([10, 0], [0.25, 0.75])
    both = stats.Mixture([native, stats.Normal(mu=0, sigma=1)], weights=[0.25, 0.75])
    assert list(two.sample(9, rng=1)) == list(both.sample(9, rng=1))


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
@pytest.mark.parametrize(
    ("ours", "theirs"), [("full", "full"), ("shared", "tied"), ("diagonal", "diag")]
)
def test_a_fit_keeps_its_covariance_and_columns(names, ours, theirs, tmp_path):
    x = np.random.default_rng(0).normal(size=(80, len(names))) + 8 * (np.arange(80) % 2)[:, None]
    data = pd.DataFrame(x, columns=names)
    ml.save(fit := ml.fit_mixture(data, count=2, covariance=ours), tmp_path / "fit.json")
    exported = ml.load(tmp_path / "fit.json").to_sklearn()
    own = GaussianMixture(2, covariance_type=theirs, reg_covar=0, random_state=0).fit(data)
    assert (exported.covariance_type, list(exported.feature_names_in_)) == (theirs, names)
    assert exported.covariances_.shape == exported.precisions_.shape == own.covariances_.shape
    assert (exported.bic(data), fit.bic) == approx((own.bic(data),) * 2, rel=1e-5)
    assert exported.sample(5)[0].shape == (5, len(names))


def test_a_fit_reads_a_frame_by_its_names():
    import pandas as pd

    points = np.random.default_rng(0).normal([0, 50], 1, (40, 2))
    frame = pd.DataFrame(points, columns=["a", "b"])
    fit = ml.fit_mixture(frame, count=1)
    assert fit.logpdf(frame[["b", "a"]]).tolist() == fit.logpdf(points).tolist()
    unnamed = ml.fit_mixture(pd.DataFrame(points), count=1).to_sklearn()
    assert unnamed.score_samples(pd.DataFrame(points)) == approx(fit.logpdf(points), rel=1e-9)
