"""The reference priors on tau, as R's bayesmeta names them: Röver (2020), J. Stat. Softw. 93(6).

With v_i = se_i**2 + tau**2, G the geometric mean of the v_i, and s**2 the harmonic mean of the
se_i**2, the densities are proportional to:

    uniform       1
    sqrt          1 / sqrt(tau)
    Jeffreys      tau sqrt(sum(1 / v_i**2))
    BergerDeely   tau / G
    conventional  tau / G**1.5
    DuMouchel     s / (s + tau)**2
    shrinkage     2 tau s**2 / (s**2 + tau**2)**2
    I2            the same, with `typical_error` for s

The first four are improper. The conventional prior's constant is found by quadrature.
"""

from typing import Literal, get_args

import numpy as np

import mixloom
from mixloom import Distribution
from mixloom.kit import Array, Estimate, Model, as_estimate, blocks, integrate

BLOCK_CELLS = 2**15
"""Studies times values of tau at once: 256 kB, which stays in the processor's cache."""

ReferencePrior = Literal[
    "uniform", "sqrt", "Jeffreys", "BergerDeely", "conventional", "DuMouchel", "shrinkage", "I2"
]
REFERENCE_PRIORS: tuple[str, ...] = get_args(ReferencePrior)

TAIL_POWERS = {"uniform": 0.0, "sqrt": 0.5, "Jeffreys": 1.0, "BergerDeely": 1.0}
"""The improper ones fall off as tau to the minus this."""


def typical_error(se: Array) -> float:
    """The standard error against which I2 measures tau (Higgins and Thompson, 2002)."""
    if se.size == 1:
        return float(se[0])
    weights = (se.min() / se) ** 2
    others = weights.sum() - weights
    others[weights.argmax()] = np.sort(weights)[:-1].sum()  # the subtraction could cancel
    return float(se.min() * np.sqrt((se.size - 1) * weights.sum() / (weights @ others)))


def share_between_studies(se: Array, tau: Distribution) -> float:
    """The posterior median of I2."""
    with np.errstate(divide="ignore"):
        return float(1 / (1 + (typical_error(se) / tau.median()) ** 2))


def read_tau_prior(given: Model | None) -> Distribution | str:
    prior = "uniform" if given is None else given
    is_named = isinstance(prior, str) and prior in REFERENCE_PRIORS
    return str(prior) if is_named else mixloom.distribution(prior)


def log_density(prior: Distribution | str, se: Array, tau: Array) -> Estimate:
    """That of a reference prior may lack its constant: see `log_normaliser`."""
    if isinstance(prior, str):
        return as_estimate(_log_reference(prior, se, tau))
    return prior.answer("pdf", tau).estimate()


def _log_reference(name: str, se: Array, tau: Array) -> Array:
    match name:
        case "uniform":
            return np.zeros(tau.size)
        case "sqrt":
            return np.asarray(-0.5 * np.log(tau))
        case "DuMouchel":
            error = _harmonic(se)
            return np.asarray(np.log(error) - 2 * np.log(error + tau))
        case "shrinkage" | "I2":  # uniform in the share of the variance that tau makes up
            error = _harmonic(se) if name == "shrinkage" else typical_error(se)
            logs = np.log(2 * tau) + 2 * np.log(error) - 4 * np.log(np.hypot(error, tau))
            return np.asarray(logs)
    logs = np.empty(tau.size)
    for block in blocks(tau.size, BLOCK_CELLS // se.size):
        log_sds = np.log(np.hypot(se, tau[block, None]))
        if name == "Jeffreys":
            least = log_sds.min(axis=1)  # taken out of the sum, which could overflow
            terms = np.exp(-4 * (log_sds - least[:, None]))
            logs[block] = 0.5 * np.log(terms.sum(axis=1)) - 2 * least
        elif name == "BergerDeely":
            logs[block] = -2 * log_sds.mean(axis=1)
        else:
            logs[block] = -3 * log_sds.mean(axis=1)
    return np.asarray(logs + np.log(tau))


def _harmonic(se: Array) -> float:
    """The root of the harmonic mean of the variances."""
    return float(se.min() / np.sqrt(np.mean((se.min() / se) ** 2)))


def log_normaliser(prior: Distribution | str, se: Array) -> float:
    """The log of the integral of exp(`log_density`), or NaN if the prior is improper."""
    if prior != "conventional":
        return np.nan if isinstance(prior, str) and prior in TAIL_POWERS else 0.0

    def log_f(_: Array, tau: Array) -> Estimate:
        return log_density(prior, se, tau.ravel()).reshape(tau.shape)

    total = integrate(log_f, np.array([[0.0, np.inf]]), float(np.median(se)))
    return float(total.log_value[0])
