import warnings

import aggregate
import gx2
import numpy as np
import pytest
from scipy import integrate, optimize
from tests.comparing import approx

import mixloom as ml

EIGENVALUES = 1 / np.arange(1, 1001)


@pytest.mark.parametrize(
    ("job", "claim", "layer", "goal"),
    [
        ("100 log-normal claims", "lognorm(2)", "", 2),
        ("the same with a deductible and a limit", "clip(lognorm(2) - 1, 0, 1000)", "1000 xs 1", 1),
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
        f"{job}: 0.999 quantile and shortfall", ours, {"aggregate": peer}, goal=goal, error=error
    )
    assert error(got) < 3e-6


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


def central():
    return ml.quadratic_form(EIGENVALUES).sf(40)


def test_a_quadratic_form(versus):
    ones = np.ones(EIGENVALUES.size)

    def peer():
        with warnings.catch_warnings(action="ignore"):
            return gx2.cdf(40, EIGENVALUES, ones, 0 * ones, 0, 0, side="upper")

    exact = tail_by_quadrature(40, 0)
    got, _ = versus(
        "a p-value of 1e-8 from 1,000 eigenvalues",
        central,
        {"gx2": peer},
        goal=3,
        error=lambda got: abs(got / exact - 1),
    )
    assert got == approx(exact, rel=1e-9)


def test_non_central_terms(versus):
    shifts = np.linspace(0, 1, EIGENVALUES.size)
    got, _ = versus(
        "the same with non-central terms",
        lambda: ml.quadratic_form(EIGENVALUES, mean=shifts).sf(40),
        {"our central case": central},
        goal=0.5,
    )
    assert got == approx(tail_by_quadrature(40, shifts), rel=1e-9)
