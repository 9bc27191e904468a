"""One answer at a time, as in an optimiser or a table of trial outcomes."""

import mpmath
import numpy as np
import openturns as ot
import pytest
from scipy import integrate, optimize, special, stats

import mixloom as ml

MEANS, SDS, WEIGHTS = [0.0, 4.0, 9.0], [1.0, 0.7, 2.0], [0.5, 0.3, 0.2]
THREE = [19.2, 3.5, 1.0], [57.8, 9.4, 1.0], [0.5, 0.3, 0.2]
TWO = [14.5, 2.0], [11.0, 2.0], [0.9, 0.1]


def three_normals():
    return ml.mixture(ml.norm(MEANS, SDS), WEIGHTS)


def their_normals():
    return ot.Mixture([*map(ot.Normal, MEANS, SDS)], WEIGHTS)


def exact_cdf(x):
    return float(sum(map(lambda w, m, s: w * mpmath.ncdf(x, m, s), WEIGHTS, MEANS, SDS)))


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_tail(versus, is_warm):
    ours, theirs = three_normals(), their_normals()

    def error(got):
        return abs(got / exact_cdf(3.3) - 1)

    got, _ = versus(
        "3 normals, one cdf" + ", warm" * is_warm,
        lambda: (ours if is_warm else three_normals()).cdf(3.3),
        {"OpenTURNS": lambda: (theirs if is_warm else their_normals()).computeCDF(3.3)},
        goal=1,
        error=error,
    )
    assert error(got) < 1e-14


@pytest.mark.parametrize("is_warm", [False, True])
def test_a_quantile(versus, is_warm):
    ours, theirs = three_normals(), their_normals()

    def error(got):
        return abs(exact_cdf(got) / 0.9 - 1)

    got, _ = versus(
        "3 normals, one quantile" + ", warm" * is_warm,
        lambda: (ours if is_warm else three_normals()).ppf(0.9),
        {"OpenTURNS": lambda: (theirs if is_warm else their_normals()).computeQuantile(0.9)[0]},
        goal=1,
        error=error,
    )
    assert error(got) < 1e-14


def test_two_arms(versus):
    def ours():
        first, second = (ml.mixture(ml.beta(a, b), weights) for a, b, weights in (THREE, TWO))
        return (first - second).sf(0)

    def peer():
        first, second = (
            ot.Mixture([ot.Beta(*pair, 0, 1) for pair in zip(a, b, strict=True)], weights)
            for a, b, weights in (THREE, TWO)
        )
        return (first - second).computeComplementaryCDF(0)

    def integrand(x):
        return (stats.beta.pdf(x, *THREE[:2]) @ THREE[2]) * (special.betainc(*TWO[:2], x) @ TWO[2])

    exact = integrate.quad(integrand, 0, 1, epsabs=0, epsrel=1e-13)[0]
    got, _ = versus(
        "P(A > B) for two mixtures of betas",
        ours,
        {"OpenTURNS": peer},
        goal=0.2,
        error=lambda got: abs(got / exact - 1),
    )
    assert abs(got / exact - 1) < 1e-9


def test_two_unlike_terms(versus):
    def cdf(x):
        def integrand(y):
            return stats.lognorm.pdf(y, 0.4) * special.gammainc(3, x - y)

        return integrate.quad(integrand, 0, x, epsabs=0, epsrel=1e-13)[0]

    exact = optimize.brentq(lambda x: cdf(x) - 0.99, 1, 20, xtol=1e-14)
    got, _ = versus(
        "gamma(3) + lognorm(0.4), one quantile",
        lambda: (ml.gamma(3) + ml.lognorm(0.4)).ppf(0.99),
        {"OpenTURNS": lambda: (ot.Gamma(3, 1) + ot.LogNormal(0, 0.4)).computeQuantile(0.99)[0]},
        goal=1,
        error=lambda got: abs(got / exact - 1),
    )
    assert abs(got / exact - 1) < 1e-9


@pytest.mark.parametrize("x", [-2.0, 2.0])
@pytest.mark.parametrize(
    ("name", "build", "first", "second"),
    [
        (
            "weibull_min(2) - norm(3, 1)",
            lambda: ml.weibull_min(2) - ml.norm(3, 1),
            stats.weibull_min(2),
            stats.norm(-3, 1),
        ),
        ("norm() + gumbel_r()", lambda: ml.norm() + ml.gumbel_r(), stats.norm(), stats.gumbel_r()),
    ],
)
def test_a_density_without_a_formula_for_the_mgf(versus, name, build, first, second, x):
    ends = max(first.support()[0], -20), 20
    exact = integrate.quad(
        lambda u: first.pdf(u) * second.pdf(x - u), *ends, epsabs=0, epsrel=1e-13
    )
    got, _ = versus(
        f"{name}, the density at {x:g}",
        lambda: build().pdf(x),
        {"our `norm() + expon()`": lambda: (ml.norm() + ml.expon()).pdf(1.0)},
        goal=0.25,
    )
    assert abs(got / exact[0] - 1) < 1e-11


def test_a_conjugate_update(versus):
    a, b, weights = map(np.array, THREE)

    def by_hand():
        logs = np.log(weights) + special.betaln(a + 4, b + 16) - special.betaln(a, b)
        return special.softmax(logs) @ stats.beta.cdf(0.3, a + 4, b + 16)

    def ours():
        prior = ml.mixture(ml.beta(a, b), weights)
        return ml.posterior("binom(20, p)", p=prior, observed=4).cdf(0.3)

    got, exact = versus(
        "a conjugate update of three betas, and one cdf",
        ours,
        {"its formula, in scipy": by_hand},
        error=lambda got: abs(got / by_hand() - 1),
    )
    assert abs(got / exact - 1) < 1e-13
