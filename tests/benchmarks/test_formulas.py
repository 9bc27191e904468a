import numpy as np
import openturns as ot
import pytest
from scipy import integrate, special, stats

import mixloom as ml

JCGM = (
    "propagate((m + d)*(1 + (a - 1.2)*(1/w - 1/r)) - 1e5, m=norm(1e5, 0.05), d=norm(1.234, 0.02),"
    " a=uniform(1.1, 0.2), w=uniform(7000, 2000), r=uniform(7950, 100))"
)
DRAWS = 10**7


def test_a_measurement_model(versus):
    def simulated():
        random = np.random.default_rng(0)
        mass = random.normal(1e5, 0.05, DRAWS) + random.normal(1.234, 0.02, DRAWS)
        air, weight = random.uniform(1.1, 1.3, DRAWS), random.uniform(7000, 9000, DRAWS)
        buoyancy = (air - 1.2) * (1 / weight - 1 / random.uniform(7950, 8050, DRAWS))
        return np.quantile(mass * (1 + buoyancy) - 1e5, [0.025, 0.975])

    def error(got):
        return np.abs(np.divide(got, [1.0844333, 1.3835667]) - 1).max()

    got, _ = versus(
        "JCGM 101's mass calibration, an interval",
        lambda: ml.distribution(JCGM).interval(0.95),
        {"1e7 draws": simulated},
        goal=5,
        error=error,
    )
    assert error(got) < 1e-7


@pytest.mark.parametrize(("a", "b"), [(2, 3), (0.5, 30)])
def test_a_product(versus, a, b):
    x = np.random.default_rng(0).gamma(a, size=10**5) * b

    def exact(x):
        def integrand(y):
            return stats.gamma.pdf(y, b) * special.gammainc(a, x / y)

        return integrate.quad(integrand, 0, 200, epsabs=0, epsrel=1e-12, points=[b])[0]

    def error(got):
        return np.abs(np.ravel(got)[:20] / [*map(exact, x[:20])] - 1).max()

    got, _ = versus(
        f"gamma({a}) times gamma({b}), cdf at 1e4 points",
        lambda: (ml.gamma(a) * ml.gamma(b)).cdf(x[: 10**4]),
        {"OpenTURNS": lambda: (ot.Gamma(a, 1) * ot.Gamma(b, 1)).computeCDF(x[: 10**4, None])},
        goal=10,
        error=error,
        larger=lambda: (ml.gamma(a) * ml.gamma(b)).cdf(x),
    )
    assert error(got) < 1e-9
