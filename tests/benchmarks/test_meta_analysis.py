import numpy as np
import pytest
from scipy import integrate, optimize, special, stats
from tests.comparing import approx

import mixloom as ml

LEVELS = [0.025, 0.5, 0.975]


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

        pieces = [(0, np.inf)] if y.size < 100 else [(0, mode), (mode, 2 * mode)]  # a narrow peak
        return sum(integrate.quad(integrand, *ends, **precision)[0] for ends in pieces)

    level = given(mode := max(y.var() - np.mean(sigma**2), 0.01) ** 0.5)[0]
    total = mass(np.inf)
    return [optimize.brentq(lambda mu, p=p: mass(mu) / total - p, y.min(), y.max()) for p in LEVELS]


@pytest.mark.parametrize(
    ("count", "kind", "precision", "interval", "goal"),
    [
        (37, "", 1, "shortest", 4),
        (37, " very precise", 100, "shortest", None),
        (2000, "", 1, "central", None),
    ],
)
def test_every_interval(versus, count, kind, precision, interval, goal):
    y, sigma = studies(count)
    sigma /= precision
    exact = quantiles_by_quadrature(y, sigma, epsabs=0, epsrel=1e-13, limit=200)[1]

    def ours(y=y, sigma=sigma):
        return ml.meta_analysis(y, sigma, interval=interval).summary.median[1]

    got, _ = versus(
        f"meta-analysis of {count:,}{kind} studies",
        ours,
        {"`quad`": lambda: quantiles_by_quadrature(y, sigma)[1]},
        goal=goal,
        error=lambda got: abs(got / exact - 1),
        larger=(lambda: ours(*studies(370))) if count < 100 else None,
    )
    assert got == approx(exact, rel=1e-8)


def prior_on_a_grid(events, trials, mu_sd, tau_scale, size):
    """The predictive quantiles, from even steps in mu and tau and a Hermite rule for each study."""
    mu, tau = np.linspace(-10, 3, 5 * size), (np.arange(size) + 0.5) * 6 * tau_scale / size
    z, weights = special.roots_hermitenorm(2 * size)
    effects = mu[:, None, None] + tau[:, None] * z
    log_failure = special.log_expit(-effects)
    mass = np.outer(stats.norm.pdf(mu, 0, mu_sd), stats.norm.pdf(tau, 0, tau_scale))
    for k, n in zip(events, trials, strict=True):
        mass *= np.exp(k * effects + n * log_failure) @ weights
        mass /= mass.sum()

    def excess(x, p):
        return (mass * special.ndtr((x - mu[:, None]) / tau)).sum() - p

    return [optimize.brentq(excess, -15, 5, args=(p,)) for p in LEVELS]


ARMS = {
    "eight arms": ([23, 12, 19, 9, 39, 6, 9, 10], [107, 44, 51, 39, 139, 20, 78, 35], 2, 1),
    "six arms with rare events": ([0, 0, 1, 0, 3, 0], [40, 112, 95, 20, 310, 64], 3, 0.5),
}
# By nested adaptive quadrature.
QUANTILES = {
    "eight arms": [-2.0820768265269693, -1.106032055596253, -0.1143808306736047],
    "six arms with rare events": [-6.6581925158497395, -5.079139429917442, -3.8467394400566954],
}


@pytest.mark.parametrize(("name", "goal"), [*zip(ARMS, [10, None], strict=True)])
def test_a_predictive_prior(versus, name, goal):
    events, trials, mu_sd, tau_scale = ARMS[name]

    def ours():
        priors = {"mu_prior": ml.norm(0, mu_sd), "tau_prior": ml.halfnorm(scale=tau_scale)}
        return ml.meta_counts(events, trials, **priors).predictive.ppf(LEVELS)

    def error(got):
        return np.abs(np.subtract(got, QUANTILES[name])).max()

    # The coarsest of these grids that is right to 1e-6, or else the finest.
    sizes = [50, 100, 200]
    size = next((n for n in sizes if error(prior_on_a_grid(*ARMS[name], n)) < 1e-6), sizes[-1])
    got, _ = versus(
        f"a prior from {name}",
        ours,
        {"a dense grid": lambda: prior_on_a_grid(*ARMS[name], size)},
        goal=goal,
        error=error,
    )
    assert error(got) < 1e-6
