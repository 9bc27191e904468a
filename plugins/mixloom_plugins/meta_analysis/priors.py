"""The reference priors on tau, as R's bayesmeta names them (Roever 2020, J. Stat. Softw. 93:6)."""

from typing import Literal, get_args

import numpy as np

from mixloom.kit import Array, blocks, integrate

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


def log_prior(name: str, se: Array, tau: Array) -> Array:
    """Up to a constant if the prior is improper; `log_normaliser` gives the conventional's."""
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
    for block in blocks(tau.size, 2**15 // se.size):
        widths = np.log(np.hypot(se, tau[block, None]))
        if name == "Jeffreys":
            least = widths.min(axis=1)
            logs[block] = (
                0.5 * np.log(np.exp(-4 * (widths - least[:, None])).sum(axis=1)) - 2 * least
            )
        else:
            logs[block] = -(2 if name == "BergerDeely" else 3) * widths.mean(axis=1)
    return np.asarray(logs + np.log(tau))


def _harmonic(se: Array) -> float:
    """The root of the harmonic mean of the variances."""
    return float(se.min() / np.sqrt(np.mean((se.min() / se) ** 2)))


def log_normaliser(name: str, se: Array) -> float:
    if name != "conventional":
        return np.nan if name in TAIL_POWERS else 0.0
    points = np.array([[0.0, np.inf]])
    total = integrate(
        lambda _, x: log_prior(name, se, x.ravel()).reshape(x.shape), points, float(np.median(se))
    )
    return float(total.log_value[0])
