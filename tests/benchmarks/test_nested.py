"""No peer computes these to many digits, so the yardstick is what people do: simulate."""

import numpy as np
import pytest
from tests.comparing import approx

import mixloom as ml

DRAWS = 10**6


def schedule(random):
    paths = random.lognormal(np.log(3), 0.4, DRAWS) + random.gamma(3, 1, DRAWS)
    middle = random.triangular(2, 3.5, 7, DRAWS) + np.maximum(paths, random.uniform(2, 8, DRAWS))
    last = (1 + 4 * random.beta(2, 3, DRAWS)) * random.lognormal(0, 0.2, DRAWS)
    return np.maximum(middle, 8 * random.weibull(2, DRAWS)) + last


def uncertain_scale(random):
    return random.gamma(2, random.gamma(5, 0.2, DRAWS)) + random.lognormal(0, 0.5, DRAWS)


MODELS = {
    "a schedule of seven tasks": (
        "maximum(triang(0.3, 2, 5) + maximum(lognorm(0.4, scale=3) + gamma(3), uniform(2, 6)),"
        " weibull_min(2, scale=8)) + beta(2, 3, 1, 4) * lognorm(0.2)",
        schedule,
    ),
    "a sum with an uncertain scale": (
        "compound(gamma(2, scale=s) + lognorm(0.5), s=gamma(5, scale=0.2))",
        uncertain_scale,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_quantile(versus, name):
    text, draw = MODELS[name]
    found = ml.distribution(text).explain("ppf", 0.99)
    got, simulated = versus(
        f"{name}, one quantile",
        lambda: ml.distribution(text).ppf(0.99),
        {"1e6 draws": lambda: np.quantile(draw(np.random.default_rng(0)), 0.99)},
        error=lambda got: abs(got / found.value[0] - 1) + found.error[0],
    )
    assert got == approx(simulated, rel=1e-2)
