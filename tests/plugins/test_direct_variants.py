"""DIRECT with other metrics, the weighted bound, and several latents."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from tests.comparing import approx

import mixloom as ml

STUDENT = "compound(norm(scale=sqrt(5 / s)), s=chi2(5))"
# Normal-inverse-gamma, with the mean in one latent or in two.
TWO = "compound(norm(m, sqrt(v)), m=norm(0, sqrt(v/2)), v=invgamma(2.5, scale=2.5))"
THREE = (
    "compound(norm(a + b, sqrt(v)), a=norm(0, sqrt(v/4)), b=norm(0, sqrt(v/4)),"
    " v=invgamma(2.5, scale=2.5))"
)
MARGINAL = stats.t(5, 0, 1.5**0.5)


@pytest.mark.parametrize(
    "options", [{"bound": "weighted"}, {"metric": "kl"}, {"metric": "reverse_kl"}], ids=str
)
def test_variants_need_fewer_bins(options):
    result = ml.direct(STUDENT, **options)
    assert result.weights.size < ml.direct(STUDENT).weights.size
    assert result.bins.weight @ result.bins.divergence <= 0.01 * (1 + 1e-9)
    assert getattr(ml.divergence("t(5)", result), result.guarantee.metric) <= 0.01


@pytest.mark.parametrize(("metric", "sign"), [("kl", 1), ("reverse_kl", -1)])
def test_a_directed_bound_has_the_right_direction(metric, sign):
    bins = ml.direct(STUDENT, metric=metric).bins
    ratios = (bins.node[1:-1] / [bins.lower[1:-1], bins.upper[1:-1]]) ** sign  # of the variances
    assert_allclose((ratios - 1 - np.log(ratios)) / 2, 0.01, rtol=1e-6)


def test_hellinger_serves_a_moving_support():
    result = ml.direct("compound(uniform(0, w), w=gamma(2))", metric="squared_hellinger")
    x = np.linspace(0, 40, 400_001)
    assert 1 - np.trapezoid(np.sqrt(result.pdf(x) * np.exp(-x)), x) <= 0.01
    bins = result.bins
    assert_allclose(1 - np.sqrt(bins.node / bins.upper)[:-1], 0.01, rtol=1e-4)


def test_two_latents_give_a_student_t():
    model, x = ml.distribution(TWO), np.array([0, 3, 1e4])
    assert_allclose(model.pdf(x), MARGINAL.pdf(x), rtol=1e-9)
    assert_allclose(model.sf(x), MARGINAL.sf(x), rtol=1e-9)
    assert model.var() == approx(MARGINAL.var(), rel=1e-9)


def test_three_latents_give_a_student_t():
    assert ml.distribution(THREE).cdf(1) == approx(MARGINAL.cdf(1), rel=1e-9)


def test_a_discrete_latent_beside_a_continuous_one():
    model, k = ml.distribution("compound(binom(n, p), n=poisson(5), p=uniform())"), np.array([0, 3])
    assert_allclose(model.pmf(k), special.gammainc(k + 1, 5) / 5, rtol=1e-9)


@pytest.mark.parametrize("bound", ["max", "weighted"])
@pytest.mark.parametrize(("model", "delta"), [(TWO, 0.01), (THREE, 0.1)], ids=["two", "three"])
@pytest.mark.slow
def test_cells_keep_their_bound(model, delta, bound):
    result = ml.direct(model, delta, bound=bound)
    assert result.bins.weight @ result.bins.divergence <= delta
    assert bound == "weighted" or result.bins.divergence.max() <= delta
    assert ml.divergence(MARGINAL, result).symmetric_kl <= delta


def test_cells_beat_a_tensor_grid():
    """The smallest tensor grid over (m, log s) that holds 99.9%, with each cell within delta."""
    reach = stats.norm.isf((1 - 0.999**0.5) / 2)
    m, log_s = reach, 0.5 * reach

    def size(half_width):  # in log s; the narrowest conditionals set the step in m
        ratio = np.exp(2 * half_width)
        spare = 0.01 - (ratio + 1 / ratio - 2) / 2
        half_step = np.exp(-log_s) * np.sqrt(2 * spare / (1 + 1 / ratio))
        return np.ceil(log_s / half_width) * np.ceil(m / half_step)

    tensor = size(np.linspace(0.01, 0.07, 200)).min()
    model = "compound(norm(m, s), m=norm(), s=lognorm(0.5))"
    counts = [ml.direct(model, bound=bound).weights.size for bound in ("max", "weighted")]
    assert counts[0] < tensor / 2
    assert counts[1] < tensor / 4
    exact = integrate.quad(
        lambda s: stats.norm.cdf(1 / np.hypot(1, s)) * stats.lognorm.pdf(s, 0.5), 0, np.inf
    )
    assert ml.direct(model).cdf(1) == approx(exact[0], abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ml.direct(TWO, delta=1e-7), "the limit is 1,000,000"),
        (lambda: ml.direct(TWO, start=1), "single latent"),
        (lambda: ml.distribution("compound(norm(a + b), a=norm(b), b=norm(a))"), "depend"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ml.MixloomError, match=message):
        call()


def test_two_latents_that_move_the_support():
    model = ml.distribution(
        "compound(uniform(m - w, 2*w), m=uniform(-0.1, 0.2), w=uniform(0.1, 0.1))"
    )
    exact = integrate.quad(lambda w: (w - 0.15) ** 2 / (4 * w) / 0.02, 0.15, 0.2)[0]
    assert model.sf(0.25) == approx(exact, rel=1e-9)
