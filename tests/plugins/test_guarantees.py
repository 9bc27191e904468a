"""What a strategy promises holds for the whole law, or comes with a warning."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml

pytestmark = pytest.mark.slow

NARROW = "compound(norm(m, 0.05), m=norm())"


def test_direct_extends_its_grid_until_the_bound_holds():
    q = ml.direct(NARROW)
    assert (q.guarantee.bound, q.guarantee.proven) == (0.01, True)
    assert ml.divergence(ml.norm(0, np.hypot(1, 0.05)), q).symmetric_kl <= 0.01


def test_with_a_set_epsilon_direct_gives_the_true_bound():
    with pytest.warns(ml.AccuracyWarning, match="Lower epsilon"):
        q = ml.direct(NARROW, epsilon=0.001)
    measured = ml.divergence(ml.norm(0, np.hypot(1, 0.05)), q).symmetric_kl
    assert 0.01 < measured <= q.guarantee.bound < 1.01 * measured


def test_no_finite_grid_bounds_an_infinite_divergence():
    with pytest.warns(ml.AccuracyWarning, match="beyond the grid"):
        assert ml.direct("compound(norm(m), m=cauchy())").guarantee.bound == np.inf


@pytest.mark.parametrize(
    ("conditional", "proven"),
    [
        ("norm(0, sqrt(5/s))", True),
        ("s*norm()", True),
        ("poisson(exp(-abs(s)))", True),
        ("norm((s - 2)**2)", False),
        ("norm(s, s)", False),
        ("norm(1/(s + 1) + sin(s))", False),
        (lambda s: ml.norm(0, s), True),
        (lambda s: ml.norm(0, np.interp(s, [0, 9], [1, 5])), False),
    ],
)
def test_proven_needs_a_proof(conditional, proven):
    assert ml.direct(ml.compound(conditional, s="uniform(1, 2)")).guarantee.proven is proven


def test_a_scale_that_rests_on_probes_is_no_proof():
    assert ml.supnorm("compound(norm(0, v + sqrt(v)), v=gamma(3))").guarantee.proven
    assert not ml.supnorm("compound(norm(0, 2*v - tanh(v)), v=gamma(3))").guarantee.proven


@pytest.mark.parametrize(
    "options", [{"count": 2}, {"count": 2, "family": "norm"}, {"symmetric_kl": 0.02}]
)
def test_compress_frees_the_scale_when_that_helps(options):
    law = ml.mixture(ml.norm([0, 1, 2, 3, 10, 11, 12, 13], 1))
    q, guess = ml.compress(law, **options), ml.mixture(ml.norm([1.5, 11.5], 1.5))
    assert q.guarantee.bound <= ml.divergence(law, guess).symmetric_kl
    assert_allclose(q.nodes, [1.5, 11.5], atol=0.01)


def test_the_nodes_of_a_freed_compound_are_its_latents():
    q = ml.compress("compound(norm(2*m, 1), m=norm(1, 3))")
    assert_allclose([*q.nodes, *q.table.scale], [1, 37**0.5], rtol=1e-6)


@pytest.mark.parametrize("fit", [ml.npmle, ml.unmix, lambda x: ml.npmle(x, se=0.3)])
def test_two_peaks_reject_a_scale_mixture(fit):
    random = np.random.default_rng(0)
    with pytest.warns(ml.AccuracyWarning, match="reject this fit"):
        fit(random.normal(random.choice([-2, 2], 300)))
    assert fit(random.standard_t(4, 3000).round(1)).weights.sum() == approx(1)


def posterior_mean(y, se, prior, given, points):
    """Of given(tau, mean of mu, sd of mu), by scipy's quadrature between the points."""

    def terms(tau):
        weights = 1 / (se**2 + tau**2)
        mean = weights @ y / weights.sum()
        log = (np.log(weights).sum() - np.log(weights.sum()) - weights @ (y - mean) ** 2) / 2
        return log + prior(tau), mean, weights.sum() ** -0.5

    level = max(terms(tau)[0] for tau in points[1:])

    def total(f):
        def integrand(tau):
            log, mean, sd = terms(tau)
            return np.exp(log - level) * f(tau, mean, sd)

        pieces = itertools.pairwise(points)
        return sum(integrate.quad(integrand, *ends, epsabs=0, epsrel=1e-11)[0] for ends in pieces)

    return total(given) / total(lambda *_: 1.0)


@pytest.mark.parametrize(
    ("count", "precision", "prior"),
    [(3, 1, None), (7, 1, stats.halfcauchy()), (40, 1, stats.uniform(0.1, 0.2)), (1600, 100, None)],
)
@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_exact_posteriors_in_the_bulk_and_the_tails(count, precision, prior):
    random = np.random.default_rng(count)
    se = random.uniform(0.1, 0.6, count) / precision
    y = random.normal(0.3, np.hypot(se, 0.25))
    fit = ml.meta_analysis(y, se, tau_prior=prior)
    points = np.union1d(np.linspace(0, 0.5, 21), np.geomspace(1, 1e30 if count < 9 else 2, 31))
    log_prior = prior.logpdf if prior else lambda _: 0.0
    for p in (0.025, 1e-8):
        x, new = fit.mu.isf(p), fit.predictive.ppf(p)
        tails = (
            lambda tau, mean, sd, x=x: float(mp.ncdf((mean - x) / sd)),
            lambda tau, mean, sd, x=new: float(mp.ncdf((x - mean) / np.hypot(sd, tau))),
        )
        exact = [posterior_mean(y, se, log_prior, given, points) for given in tails]
        assert_allclose([fit.mu.sf(x), fit.predictive.cdf(new)], exact, rtol=1e-8)
        assert_allclose(exact, p, rtol=1e-8)
    assert fit.summary.upper[1] == approx(fit.mu.isf(0.025), rel=1e-10)
    assert len(fit.mu.components) == fit.mu.nodes.size == fit.mu.weights.size


def test_an_exact_regression_on_a_constant_is_the_meta_analysis():
    y, se = [1, 3, 2, 7, 4, 5], [1, 2, 1, 3, 1, 1]
    fit = ml.meta_regression(y, {"one": np.ones(6)}, se, intercept=False)
    x = [-1e4, 0, 3]
    assert_allclose(fit.coefficients["one"].cdf(x), ml.meta_analysis(y, se).mu.cdf(x), rtol=1e-8)


def test_a_grid_that_cannot_hold_the_tail_of_tau_says_so():
    with pytest.warns(ml.AccuracyWarning, match="Leave out delta"):
        assert ml.meta_analysis([1, 3, 2], [1, 1, 1], delta=0.01).guarantee.bound == np.inf


def test_many_exact_posteriors_store_their_studies_once(tmp_path):
    fit = ml.meta_analysis(np.sin(np.arange(300)), np.ones(300))
    ml.save(fit, tmp_path / "fit.json")
    assert (tmp_path / "fit.json").stat().st_size < 500_000
    assert ml.load(tmp_path / "fit.json").shrinkage[7].sf(3) == fit.shrinkage[7].sf(3)
