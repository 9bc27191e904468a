import numpy as np
import pytest
from scipy import stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

STUDENT = "compound(norm(scale=sqrt(5 / s)), s=chi2(5))"


def symmetric_kl_by_quad(exact, result):
    u = np.linspace(-15, 15, 6001)
    log_p, log_q = exact.logpdf(np.sinh(u)), result.logpdf(np.sinh(u))
    return np.trapezoid((np.exp(log_p) - np.exp(log_q)) * (log_p - log_q) * np.cosh(u), u)


@pytest.mark.parametrize(("tolerance", "count"), [(4.8e-5, 5), (1e-6, 7)])
def test_student_t(tolerance, count):
    result = ml.compress(STUDENT, symmetric_kl=tolerance)
    assert result.weights.size == count
    assert result.guarantee.bound <= tolerance
    assert symmetric_kl_by_quad(stats.t(5), result) == approx(result.guarantee.bound, 1e-3)
    assert ml.compress(STUDENT, count=count - 1).guarantee.bound > tolerance


@pytest.mark.parametrize(
    ("of", "exact", "options"),
    [
        ("logistic()", stats.logistic(), {"family": "norm", "sup_density": 1e-4}),
        ("gamma(3)", stats.gamma(3), {"family": "norm", "kolmogorov": 1e-3}),
        ("lognorm(0.5)", stats.lognorm(0.5), {"family": "gamma", "total_variation": 1e-3}),
    ],
)
def test_a_named_family_in_each_metric(of, exact, options):
    result = ml.compress(of, **options)
    x = np.linspace(-30, 30, 600_001)
    gap = np.abs(result.pdf(x) - exact.pdf(x))
    errors = {
        "sup_density": gap.max(),
        "kolmogorov": np.abs(result.cdf(x) - exact.cdf(x)).max(),
        "total_variation": np.trapezoid(gap, x) / 2,
    }
    metric, bound = result.guarantee.metric, result.guarantee.bound
    assert errors[metric] == approx(bound, rel=1e-3)
    assert bound <= options[metric]


def test_discrete_family():
    result = ml.compress("compound(poisson(r), r=gamma(3, scale=2))", symmetric_kl=1e-6)
    k = np.arange(400)
    log_p, log_q = stats.nbinom.logpmf(k, 3, 1 / 3), result.logpmf(k)
    assert (np.exp(log_p) - np.exp(log_q)) @ (log_p - log_q) <= 1e-6
    assert result.weights.size <= 8


@pytest.mark.parametrize(
    "build",
    [
        lambda: ml.supnorm("cauchy()", 0.003),
        lambda: ml.unmix(ml.sample("t(3)", 5000, 0)),
        lambda: ml.meta_analysis([1, 3, 2, 7, 4, 4.5], [1, 1, 2, 1, 3, 1]).mu,
    ],
    ids=["supnorm", "unmix", "meta_analysis"],
)
def test_other_steps_results(build):
    large = build()
    small = ml.compress(large, kolmogorov=1e-3)
    x = large.ppf(np.linspace(1e-4, 1 - 1e-4, 2000))
    assert np.abs(small.cdf(x) - large.cdf(x)).max() <= 1e-3
    assert small.weights.size < large.weights.size


def test_it_is_deterministic():
    first, second = (ml.compress("logistic()", count=3) for _ in range(2))
    assert np.array_equal(first.nodes, second.nodes)
    assert np.array_equal(first.weights, second.weights)


def test_a_small_mixture_comes_back_whole():
    result = ml.compress("mixture(norm([0, 9, 20]))", symmetric_kl=1e-12)
    assert result.nodes == approx([0, 9, 20], abs=1e-9)


@pytest.mark.parametrize(
    ("of", "options", "message"),
    [
        ("logistic()", {"symmetric_kl": 1e-30, "family": "norm"}, r"out of reach: the best was \d"),
        ("logistic()", {"kolmogorov": 1e-9, "count": 2, "family": "norm"}, "with 2 components"),
        ("cauchy()", {"family": "norm"}, "too heavy"),
        ("norm()", {"kolmogorov": 1, "sup_density": 1}, "give one tolerance"),
        ("norm()", {"family": "poisson"}, "not a continuous family"),
    ],
)
def test_refusals(of, options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.compress(of, **options)


def test_several_latents():
    model = "compound(norm(m, sqrt(v)), m=norm(0, sqrt(v/2)), v=invgamma(2.5, scale=2.5))"
    result = ml.compress(model)
    measured = symmetric_kl_by_quad(stats.t(5, 0, 1.5**0.5), result)
    assert measured == approx(result.guarantee.bound, rel=1e-3)


def test_a_bounded_law_by_normals():
    """Eleven evenly spaced normals of one width reach 0.00139, so the best must do better."""
    result = ml.compress("triang(0.5, 0, 2)", family="norm", count=11, metric="kolmogorov")
    x = np.linspace(-1, 3, 4001)
    assert np.abs(result.cdf(x) - stats.triang.cdf(x, 0.5, 0, 2)).max() < 0.00139
    with pytest.raises(ml.MixloomError, match="is bounded"):
        ml.compress("uniform() + uniform()")


def test_a_stack_of_bounded_tolerances():
    """Its ends are beyond a relative accuracy, which must not matter to an absolute metric."""
    stack = "uniform(50.4, 0.2) - uniform(9.95, 0.1) - triang(0.5, 9.9, 0.2) - uniform(9.97, 0.06)"
    q = ml.compress(stack, count=2, metric="kolmogorov")
    x = np.linspace(20.2, 20.8, 2001)
    table = q.table
    rebuilt = stats.norm.cdf(x[:, None], table.loc, table.scale) @ table.weight
    gap = np.abs(rebuilt - ml.distribution(stack).cdf(x)).max()
    assert gap == approx(q.guarantee.bound, rel=1e-3)
