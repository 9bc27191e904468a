"""Values that have rounded or underflowed at an end, and densities on a jump or a pole."""

import numpy as np
import pytest
from scipy import special, stats
from tests.comparing import approx

import mixloom as ml


@pytest.mark.parametrize(
    ("model", "method", "at", "exact"),
    [
        ("logit(beta(1, 0.1))", "ppf", 0.99, 20 * np.log(10)),
        ("logit(beta(0.05, 1))", "ppf", 1e-30, -600 * np.log(10)),
        ("log(gamma(0.001))", "mean", None, special.digamma(0.001)),
        ("log10(gamma(0.002))", "var", None, special.polygamma(1, 0.002) / np.log(10) ** 2),
        ("-log(1 - uniform())", "isf", 1e-30, 30 * np.log(10)),
        ("1/(1 - beta(1, 0.5))", "isf", 1e-9, 1e18),
        ("log(halfcauchy())", "sf", 700, 2 / np.pi * np.exp(-700)),
        ("mixture([uniform(), uniform(1, 2)])", "pdf", 1, 0.25),
        ("poisson(3) + uniform()", "pdf", 1, stats.poisson.pmf(1, 3)),
        ("compound(gamma(2, scale=s), s=gamma(0.5))", "pdf", 0, np.inf),
        ("propagate((1 - cos(x))/x**3, x=norm())", "sf", 1e10, stats.norm.pdf(0) / 2e10),
        ("iid_sum(expon(scale=237), geom(1e-3))", "cdf", 3.9e-6, -np.expm1(-3.9e-9 / 237)),
        ("norm(0, 1e200)", "std", None, 1e200),
        ("gamma(2, scale=1e-200) + expon(scale=1e-200)", "std", None, 3**0.5 * 1e-200),
    ],
)
def test_against_closed_forms(model, method, at, exact):
    found = getattr(ml.distribution(model), method)(*([] if at is None else [at]))
    assert found == approx(exact, rel=1e-9)


def test_a_tweedie_density_beside_its_pole():
    counts = np.arange(1, 40)
    exact = stats.poisson.pmf(counts, 0.03) @ stats.gamma.pdf(1e-10, 0.02 * counts)
    assert ml.distribution("iid_sum(gamma(0.02), poisson(0.03))").pdf(1e-10) == approx(exact, 1e-8)


def test_draws_do_not_underflow():
    draws = ml.distribution("log(gamma(0.001))").rvs(2000, 0)
    assert draws.mean() == approx(special.digamma(0.001), rel=0.1)
