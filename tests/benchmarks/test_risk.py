import warnings

import numpy as np
import pytest
from scipy import integrate, optimize
from tests.benchmarks.in_r import InR
from tests.comparing import approx

import mixloom as ml

with warnings.catch_warnings(action="ignore"):  # its source has escapes that Python warns of
    import aggregate

EIGENVALUES = 1 / np.arange(1, 1001)


@pytest.mark.parametrize(
    ("job", "claim", "layer", "goal"),
    [
        ("a year of claims", "lognorm(2)", "", 2.5),
        ("a year in a layer", "clip(lognorm(2) - 1, 0, 1000)", "1000 xs 1", 1.5),
    ],
)
def test_a_random_sum(versus, job, claim, layer, goal):
    def ours():
        year = ml.distribution(f"iid_sum({claim}, poisson(100))")
        return year.ppf(0.999), year.expected_shortfall(0.999)

    def peer(**grid):
        with warnings.catch_warnings(action="ignore"):  # "!" counts the claims below the layer too
            text = f"agg A 100 claims {layer} sev lognorm 2 {'!' * bool(layer)} poisson"
            year = aggregate.build(text, **grid)
            return year.q(0.999), year.tvar(0.999)

    # Published, to seven digits; or else the peer's own on a far finer grid.
    exact = peer(log2=21, bs=1 / 128) if layer else (5853.060, 9470.707)

    def error(got):
        return np.abs(np.divide(got, exact) - 1).max()

    got, _ = versus(
        f"{job}, quantile and shortfall", ours, {"aggregate": peer}, goal=goal, error=error
    )
    assert error(got) < 3e-6


ACTUAR = """
claims <- diff(c(0, plnorm(1 + seq(0.125, 1000, 0.25), 0, 2), 1))
year <- aggregateDist("recursive", "poisson", claims,
  lambda = 100, x.scale = 0.25, maxit = 1e6, tol = 1e-9)
c(VaR(year, 0.999), TVaR(year, 0.999))
"""


def test_a_layer_by_recursion(versus):
    def ours():
        year = ml.distribution("iid_sum(clip(lognorm(2) - 1, 0, 1000), poisson(100))")
        return year.ppf(0.999), year.expected_shortfall(0.999)

    got, theirs = versus(
        "a year in a layer, against Panjer's recursion",
        ours,
        {"actuar": InR("actuar", ACTUAR)},
        error=lambda got: np.abs(np.divide(got, ours()) - 1).max(),
    )
    assert got == approx(theirs, rel=1e-3)


def tail_by_quadrature(x, shifts):
    """The inversion integral, along the line through the saddle point."""

    def exponent(s):
        rest = 1 - 2 * s * EIGENVALUES
        return np.sum(shifts**2 * s * EIGENVALUES / rest - np.log(rest) / 2) - s * x - np.log(s)

    saddle = optimize.minimize_scalar(exponent, bounds=(0.01, 0.4999)).x
    wave = integrate.quad(
        lambda t: np.exp(exponent(saddle + 1j * t)).real, 0, 30, epsabs=0, epsrel=1e-11, limit=5000
    )
    return wave[0] / np.pi


@pytest.mark.parametrize(
    ("job", "x", "most_shift", "goal"),
    [
        ("a p-value from 1,000 eigenvalues", 18, 0, 1),
        ("a p-value of 1e-8", 40, 0, None),
        ("a p-value with non-central terms", 40, 1, 1),
    ],
)
def test_a_quadratic_form(versus, job, x, most_shift, goal):
    shifts = np.linspace(0, most_shift, EIGENVALUES.size)
    exact = tail_by_quadrature(x, shifts)
    # Its tolerance is absolute, so it is asked for four digits of this tail.
    call = f"davies({x}, values, delta = shifts^2, acc = {exact / 1e4}, lim = 1e6)$Qq"
    got, _ = versus(
        job,
        lambda: ml.quadratic_form(EIGENVALUES, mean=shifts).sf(x),
        {"`davies`": InR("CompQuadForm", call, values=EIGENVALUES, shifts=shifts)},
        goal=goal,
        error=lambda got: abs(got / exact - 1),
    )
    assert got == approx(exact, rel=1e-9)
