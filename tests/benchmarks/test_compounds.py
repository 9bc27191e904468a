import numpy as np
import openturns as ot
import pytest
from scipy import integrate, optimize, special, stats

import mixloom as ml

LEVELS = [0.025, 0.5, 0.975]


@pytest.mark.parametrize("query", ["pdf", "cdf"])
def test_student_t(versus, query):
    x = np.random.default_rng(0).uniform(-20, 20, 10**4)

    def ours(at):
        return getattr(ml.distribution("compound(norm(scale=sqrt(5/s)), s=chi2(5))"), query)(at)

    def peer():
        link = ot.SymbolicFunction(["s"], ["0", "sqrt(5 / s)"])
        model = ot.CompoundDistribution(ot.Normal(), ot.ChiSquare(5), link)
        return getattr(model, "compute" + query.upper())(x[:, None])

    def error(got):
        return np.abs(np.ravel(got) / getattr(stats.t(5), query)(x) - 1).max()

    got, _ = versus(
        f"Student-t as a compound, {query} at 1e4 points",
        lambda: ours(x),
        {"OpenTURNS": peer},
        goal=10,
        error=error,
        larger=lambda: ours(np.linspace(-20, 20, 10**5)),
    )
    assert error(got) < 1e-9


def studies(count):
    random = np.random.default_rng(0)
    sigma = random.uniform(0.1, 0.6, count)
    return random.normal(0.3, np.hypot(sigma, 0.25)), sigma


def quantiles_by_quadrature(y, sigma, **precision):
    """With flat priors on mu and tau."""

    def given(tau):
        w = 1 / (sigma**2 + tau**2)
        mean = w @ y / w.sum()
        log = (np.log(w).sum() - np.log(w.sum()) - w @ (y - mean) ** 2) / 2
        return log, mean, w.sum() ** -0.5

    def mass(below):
        def integrand(tau):
            log, mean, sd = given(tau)
            return np.exp(log - level) * special.ndtr((below - mean) / sd)

        return integrate.quad(integrand, 0, np.inf, **precision)[0]

    level = given(y.std())[0]
    total = mass(np.inf)
    return [optimize.brentq(lambda mu, p=p: mass(mu) / total - p, y.min(), y.max()) for p in LEVELS]


def test_meta_analysis(versus):
    y, sigma = studies(37)
    exact = quantiles_by_quadrature(y, sigma, epsabs=0, epsrel=1e-13, limit=200)

    def error(got):
        return np.abs(np.subtract(got, exact)).max()

    got, _ = versus(
        "meta-analysis of 37 studies, three quantiles of mu",
        lambda: ml.meta_analysis(y, sigma).mu.ppf(LEVELS),
        {"quad in brentq": lambda: quantiles_by_quadrature(y, sigma)},
        goal=10,
        error=error,
        larger=lambda: ml.meta_analysis(*studies(370)).mu.ppf(LEVELS),
    )
    assert error(got) < 1e-8


@pytest.mark.parametrize(("kind", "precision"), [("ordinary", 1), ("precise", 100)])
def test_the_whole_summary(versus, kind, precision):
    def fit(count):
        y, sigma = studies(count)
        return ml.meta_analysis(y, sigma / precision).summary

    summary, _ = versus(
        f"meta-analysis of 2,000 {kind} studies, the whole summary",
        lambda: fit(2000),
        {
            "quad, ten times, for 37": lambda: [
                quantiles_by_quadrature(*studies(37)) for _ in range(10)
            ]
        },
        goal=1,
        larger=lambda: fit(20_000),
    )
    assert (summary.lower[3:] < summary.upper[3:]).sum() == 2000
