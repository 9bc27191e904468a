"""What `npmle` says of each observation: its sign, its posterior and its interval."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from tests.comparing import approx

import mixloom as ml

FITS = {
    "location": {"kernel": "location"},
    "scale": {},
    "unimodal": {"kernel": "location", "shape": "unimodal"},
}
RANDOM = np.random.default_rng(1)
SE = RANDOM.uniform(0.5, 1.5, 60)
X = RANDOM.normal(0, 3, 60) * (RANDOM.random(60) < 0.5) + SE * RANDOM.normal(size=60)
COUNTS = RANDOM.poisson(RANDOM.gamma(3, 2, 60))


def simulated(seed, size, *, is_one_sided, nulls=0.7):
    random = np.random.default_rng(seed)
    effects = random.normal(0, 3, size) * (random.random(size) > nulls)
    effects = np.abs(effects) if is_one_sided else effects
    return effects, effects + random.normal(size=size)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The data reject this fit")
@pytest.mark.parametrize("is_one_sided", [True, False])
@pytest.mark.parametrize("fit", FITS)
def test_the_signs_and_the_intervals_hold(fit, is_one_sided):
    covered = []
    for seed in range(20 if fit == "location" else 6):
        effects, x = simulated(seed, 1500, is_one_sided=is_one_sided)
        rows = ml.npmle(x, se=1, tol=1e-5, **FITS[fit]).by_row
        called = rows.lfsr < 0.05
        assert called.sum() > 90  # the true law would call about 140
        assert np.mean(effects[called] * x[called] <= 0) <= 0.08
        covered.append((rows.lower <= effects) & (effects <= rows.upper))
    assert np.mean(covered) > (0.88 if fit == "location" else 0.93)


def test_without_nulls_most_sure_signs_are_still_called():
    _, x = simulated(0, 1500, is_one_sided=False, nulls=0)
    exact = stats.norm.sf(np.abs(x) * 0.9**0.5)
    assert (ml.npmle(x, se=1, kernel="location").lfsr < 0.05).sum() > 0.7 * (exact < 0.05).sum()


def test_the_scale_kernel_has_an_atom_and_its_posteriors_follow_bayess_rule():
    fit = ml.npmle(X, se=SE, centre=0)
    assert fit.pmf(0) > 0.2
    check_posteriors(fit, lambda t, row: stats.norm.pdf(X[row], t, SE[row]), [-20, 0, 20])


@pytest.mark.parametrize(
    ("x", "options", "likelihood"),
    [
        (X, {"kernel": "location", "se": SE}, lambda t, row: stats.norm.pdf(X[row], t, SE[row])),
        (X, {"kernel": "laplace(m)"}, lambda t, row: stats.laplace.pdf(X[row], t)),
        (COUNTS, {"kernel": "poisson"}, lambda t, row: stats.poisson.pmf(COUNTS[row], t)),
    ],
    ids=["location", "laplace", "poisson"],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* error of the estimated mode")
def test_unimodal_posteriors_follow_bayess_rule(x, options, likelihood):
    fit = ml.npmle(x[:20], shape="unimodal", centre="estimate", **first_rows(options))
    check_posteriors(fit, likelihood, np.union1d(fit.nodes, [fit.centre, x[0], x[7]]))


def first_rows(options):
    return {name: x[:20] if name == "se" else x for name, x in options.items()}


def check_posteriors(fit, likelihood, cuts):
    """By scipy's quadrature of the fitted density, and the atom at the centre."""
    laws, centre = fit.posteriors, fit.centre
    upper = laws.ppf(0.99)
    for row in (0, 7):

        def integral(power, end=np.inf, row=row):
            ends = np.minimum(cuts, end)
            parts = (
                integrate.fixed_quad(
                    lambda t: t**power * fit.pdf(t) * likelihood(t, row), a, b, n=200
                )
                for a, b in pairwise(ends)
            )
            atom = fit.pmf(centre) * likelihood(centre, row) * centre**power * (centre <= end)
            return atom + sum(part[0] for part in parts)

        total = integral(0)
        mean = integral(1) / total
        assert [laws.mean()[row], laws[row].mean()] == approx([mean, mean], abs=1e-8)
        assert fit.posterior_sd[row] ** 2 == approx(integral(2) / total - mean**2, abs=1e-8)
        assert laws[row].sf(0.4) == approx(1 - integral(0, 0.4) / total, abs=1e-8)
        assert integral(0, upper[row]) / total == approx(0.99, abs=1e-8)


@pytest.mark.parametrize("kernel", ["location", "norm(m, se)"])
def test_the_unimodal_gap_holds_over_all_uniform_laws(kernel):
    fit = ml.npmle(X, kernel=kernel, se=SE, shape="unimodal", centre=0.5)

    def likelihoods(ends):
        masses = stats.norm.cdf(ends[:, None], X, SE) - stats.norm.cdf(0.5, X, SE)
        at_mode = np.tile(stats.norm.pdf(0.5, X, SE), (ends.size, 1))
        return np.divide(masses, ends[:, None] - 0.5, at_mode, where=ends[:, None] != 0.5)

    fitted = fit.weights @ likelihoods(fit.nodes)
    assert fit.log_likelihood == approx(np.log(fitted).mean())
    slopes = (likelihoods(np.arange(-2000, 2000) / 128) / fitted).mean(axis=1)
    assert slopes.max() - 1 <= fit.kkt_gap + 1e-11 < 1e-8


@pytest.mark.slow
def test_the_estimated_mode_is_the_best():
    x, options = X[:30] + 50, {"kernel": "location", "se": SE[:30], "shape": "unimodal"}
    best = ml.npmle(x, centre="estimate", **options).log_likelihood
    others = [ml.npmle(x, centre=c, **options).log_likelihood for c in np.linspace(48, 52, 17)]
    assert 30 * (max(others) - best) < 0.01


def test_a_second_peak_is_reported():
    x = ml.sample("mixture(norm([0, 5]))", 500, 0)
    with pytest.warns(ml.AccuracyWarning, match="reject a law with one peak"):
        ml.npmle(x, kernel="location", se=1, shape="unimodal")


def test_precise_values_do_not_reject_one_peak():
    x = ml.sample("norm()", 12, 0)
    fit = ml.npmle(x, kernel="location", se=1e-6, shape="unimodal")
    assert_allclose(fit.posterior_mean, x, atol=1e-5)


def test_discrete_posteriors_are_a_list_of_laws():
    fit = ml.npmle(COUNTS, kernel="poisson")
    masses = fit.weights[:, None] * stats.poisson.pmf(COUNTS, fit.nodes[:, None])
    masses /= masses.sum(axis=0)
    laws = fit.posteriors
    assert_allclose(laws.pmf(fit.nodes[:, None]), masses)
    assert_allclose(laws.ppf(0.8), fit.nodes[(masses.cumsum(axis=0) < 0.8).sum(axis=0)])
    assert_allclose(laws.isf(0.8), [law.isf(0.8) for law in laws])
    assert_allclose((2 * laws[:3] + 1).mean(), 2 * fit.nodes @ masses[:, :3] + 1)
    assert_allclose(laws[:2].rvs((4000, 2), 0).mean(axis=0), fit.posterior_mean[:2], rtol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"se": SE},
        {"kernel": "t(4, m)"},
        {"kernel": "t(4, m)", "shape": "unimodal"},
        {"kernel": lambda m: ml.t(4, m)},
    ],
)
def test_posteriors_are_saved(options, tmp_path):
    ml.save(fit := ml.npmle(X, **options), tmp_path / "fit.json")
    assert_allclose(ml.load(tmp_path / "fit.json").posteriors.sf(1), fit.posteriors.sf(1))


def test_a_unimodal_fit_of_a_function_is_saved_with_its_table(tmp_path):
    fit = ml.npmle(X, kernel=lambda m: ml.norm(m), shape="unimodal")
    ml.save(fit, tmp_path / "fit.json")
    assert ml.load(tmp_path / "fit.json").by_row == fit.by_row


@pytest.mark.parametrize("name", ["unimodal_fit", "latent_fit_written"])
def test_stored_posteriors_give_their_stored_means(name):
    fit = ml.load(Path(__file__).parents[1] / "golden/v1-0.5/saved" / f"{name}.json")
    assert_allclose(fit.posteriors.mean(), fit.posterior_mean)
