"""`fit_model` beside a hand-written likelihood, minimised from the same start, with its Hessian.

Each likelihood uses a closed form wherever one exists, which Mixloom is not told.
"""

import warnings
from functools import partial

import numpy as np
import pytest
from iminuit import Minuit
from scipy import optimize, special
from tests.reference_fits import CASES, data_of, fitted

import mixloom as ml

LOG_ROOT = np.log(2 * np.pi) / 2
T = np.linspace(-3.2, 3.2, 65)  # the tanh-sinh rule on (0, 1)
SHARE, REST = special.expit(np.pi * np.sinh(T)), special.expit(-np.pi * np.sinh(T))
WEIGHT = 0.1 * np.pi * np.cosh(T) * SHARE * REST
GAUSS = np.polynomial.legendre.leggauss(96)


def log_normal(z, s):
    return -0.5 * (z / s) ** 2 - np.log(s) - LOG_ROOT


def tobit(y, x, upper, a, b, s):
    return np.where(y > 0, log_normal(y - a - b * x, s), special.log_ndtr(-(a + b * x) / s))


def frontier(y, x, upper, a, b, s, u):
    z, both = y - a - b * x, np.hypot(s, u)
    return np.log(2) + log_normal(z, both) + special.log_ndtr(-z * u / (s * both))


def contaminated(y, x, upper, a, b, s, r, w):
    z = y - a - b * x
    return np.logaddexp(np.log(w) + log_normal(z, s), np.log1p(-w) + log_normal(z, r))


def gamma_plus_log_normal(y, x, upper, k, m):
    first, logs = np.outer(y, SHARE), np.log(np.outer(y, REST))
    terms = (k - 1) * np.log(first) - first + log_normal(logs - np.log(m), 0.5) - logs
    return np.log(y * (np.exp(terms) @ WEIGHT)) - special.gammaln(k)


def tweedie(y, x, upper, a, b, d, p):
    mean, n = np.exp(a + b * x), np.arange(1.0, 41)
    rate, scale = mean ** (2 - p) / (d * (2 - p)), d * (p - 1) * mean ** (p - 1)
    shapes, z = n * (2 - p) / (p - 1), np.where(y > 0, y, 1) / scale
    terms = np.outer(np.log(rate), n) + np.outer(np.log(z), shapes - 1)
    terms -= special.gammaln(n + 1) + special.gammaln(shapes)
    return np.where(y > 0, special.logsumexp(terms, axis=1) - z - np.log(scale), 0) - rate


def frailty(y, x, upper, a, b, c, k):
    hazard = (y / np.exp(a + b * x)) ** c
    rest = np.log1p(hazard / k)
    return -k * rest + np.where(upper == y, np.log(c * hazard / y) - rest, 0)


def smeared(y, x, upper, m, s, tau, w):
    whole = 20 * special.voigt_profile(90 + 20 * GAUSS[0] - m, s, 1.25) @ GAUSS[1]
    background = np.exp((70 - y) / tau) / (-tau * np.expm1(-40 / tau))
    return np.log(w * special.voigt_profile(y - m, s, 1.25) / whole + (1 - w) * background)


def competing(y, x, upper, a, b, c, m):
    hazard = (y / np.exp(a + b * x)) ** c
    return np.log(c * hazard / y + 1 / m) - hazard - y / m


POSITIVE, UNIT = (0, np.inf), (0, 1)
BY_HAND = {
    "Tobit": (tobit, {"s": POSITIVE}),
    "stochastic frontier": (frontier, {"s": POSITIVE, "u": POSITIVE}),
    "a line plus contaminated noise": (contaminated, {"s": POSITIVE, "r": POSITIVE, "w": UNIT}),
    "a sum with no closed form": (gamma_plus_log_normal, {"k": POSITIVE, "m": POSITIVE}),
    "Tweedie regression": (tweedie, {"d": POSITIVE, "p": (1, 2)}),
    "Weibull with a gamma frailty, censored": (frailty, {"c": POSITIVE, "k": POSITIVE}),
    "a smeared peak over a background": (smeared, {"s": POSITIVE, "tau": POSITIVE, "w": UNIT}),
    "competing risks": (competing, {"c": POSITIVE, "m": POSITIVE}),
}


def by_scipy(loss, start, ranges):
    """BFGS in unconstrained coordinates, and then the Hessian by central differences."""

    def values(point):
        return [
            u if ends is None else np.exp(u) if ends is POSITIVE else ends[0] + special.expit(u)
            for u, ends in zip(point, ranges, strict=True)
        ]

    first = [
        x if ends is None else np.log(x) if ends is POSITIVE else special.logit(x - ends[0])
        for x, ends in zip(start, ranges, strict=True)
    ]
    found = optimize.minimize(lambda point: loss(*values(point)), first, method="BFGS")
    best = np.array(values(found.x))
    steps, hessian = 1e-4 * np.diag(np.maximum(np.abs(best), 0.1)), np.empty((best.size,) * 2)
    for i, j in zip(*np.triu_indices(best.size), strict=True):
        corners = (
            p * q * loss(*best + p * steps[i] + q * steps[j]) for p in (1, -1) for q in (1, -1)
        )
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * steps[i, i] * steps[j, j])
    np.linalg.inv(hessian)
    return -found.fun


def by_iminuit(loss, start, ranges):
    fit = Minuit(loss, *start)
    fit.errordef, fit.limits = Minuit.LIKELIHOOD, ranges
    return -fit.migrad().hesse().fval


def peers_for(name):
    """A peer that ends away from the optimum is left out."""
    case, (terms, limits) = CASES[name], BY_HAND[name]
    y, options = data_of(case)
    columns = y, options.get("given", {}).get("x"), options.get("upper")

    def loss(*values):
        with np.errstate(all="ignore"):
            return -terms(*columns, *values).sum()

    task = loss, list(case["start"].values()), [limits.get(each) for each in case["start"]]
    peers = {"BFGS": partial(by_scipy, *task), "iminuit": partial(by_iminuit, *task)}
    with warnings.catch_warnings(action="ignore"):
        return {label: peer for label, peer in peers.items() if abs(peer() - case["total"]) < 1e-3}


SHORT_NAMES = {"Weibull with a gamma frailty, censored": "censored, with a frailty"}


@pytest.mark.parametrize("name", BY_HAND)
def test_a_written_model(versus, name):
    case = CASES[name]
    ours, _ = versus(
        f"`fit_model`: {SHORT_NAMES.get(name, name)}",
        lambda: fitted(case).log_likelihood * len(case["of"]),
        peers_for(name),
        goal=0.25,
        error=lambda total: abs(total - case["total"]),
        larger=lambda: fitted(case, copies=10),
    )
    assert abs(ours - case["total"]) < 1e-6


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("a mixture", "mixture([norm(m, 1), norm(m, 4)], [9, 1])"),
        ("a clipped law", "clip(norm(m, 1), 0, 2)"),
        ("a sum", "norm(m, 0.5) + gamma(2)"),
    ],
)
def test_a_posterior(versus, name, model):
    y = ml.sample(model.replace("(m,", "(1,"), 50, 0)
    mean, _ = versus(
        f"`posterior` and its mean: {name}, 50 values",
        lambda: ml.posterior(model, m="norm(0, 3)", observed=y).mean(),
        {},
    )
    assert abs(mean - 1) < 0.6
