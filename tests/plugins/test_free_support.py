import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.comparing import approx

import mixloom as ml


def test_thyrions_claim_counts():
    fit = ml.npmle(np.arange(8), kernel="poisson", frequencies=[7840, 1317, 239, 42, 14, 4, 4, 1])
    assert 9461 * fit.log_likelihood == approx(-5340.7034643, abs=1e-6)
    assert fit.mean() == approx(2028 / 9461, rel=1e-6)


@pytest.mark.parametrize("kernel", ["location", "poisson", "binomial"])
def test_the_gap_holds_over_the_whole_line(kernel):
    random = np.random.default_rng(0)
    truth, size = random.beta(0.4, 2, 300), random.integers(1, 200, 300)
    name, size, model = {
        "location": ("se", 0.3 / size**0.5, lambda t, s: stats.norm(t, s)),
        "poisson": ("exposure", size, lambda t, s: stats.poisson(t * s)),
        "binomial": ("trials", size, lambda t, s: stats.binom(s, t)),
    }[kernel]
    x = model(truth, size).rvs(random_state=random)
    fit = ml.npmle(x, kernel=kernel, **{name: size})

    def likelihoods(t):
        law = model(t[:, None], size)
        return law.pdf(x) if kernel == "location" else law.pmf(x)

    shares = fit.weights[:, None] * likelihoods(fit.nodes)
    fitted, line = shares.sum(axis=0), np.linspace(-0.5 * (kernel == "location"), 1, 20_001)
    assert np.log(fitted).mean() == approx(fit.log_likelihood)
    assert (likelihoods(line) / fitted).mean(axis=1).max() - 1 <= fit.kkt_gap + 1e-12 < 1e-8
    mean = fit.nodes @ shares / fitted
    assert_allclose(fit.posterior_mean, mean, atol=1e-12)
    assert_allclose(fit.posterior_sd**2, fit.nodes**2 @ shares / fitted - mean**2, atol=1e-12)


def test_false_sign_rates_about_a_gap():
    random = np.random.default_rng(0)
    x = random.choice([0, 6], 2000) + random.normal(size=2000)
    fit = ml.npmle(x, kernel="location", se=1, centre=3)
    above = stats.norm.pdf(x, 6) / (stats.norm.pdf(x, 6) + stats.norm.pdf(x))
    assert_allclose(fit.lfsr, np.minimum(above, 1 - above), atol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "location"}, "needs se"),
        ({"kernel": "binomial", "trials": 2}, r"not exceed its trials, not 3 \(row 3"),
        ({"kernel": "poisson", "se": 1}, "se does not apply"),
        ({"exposure": 1}, "exposure does not apply"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(ml.MixloomError, match=message):
        ml.npmle([1, 2, 3], **options)
