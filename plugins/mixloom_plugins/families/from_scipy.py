"""Every other univariate distribution of scipy.stats, by its name."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Atoms, ModelError, ScipyFamily, as_number, as_numbers

_KINKS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "crystalball": lambda beta, m: (-beta,),
    "dgamma": lambda a: (0.0,),
    "dweibull": lambda c: (0.0,),
    "gennorm": lambda beta: (0.0,),
    "laplace_asymmetric": lambda kappa: (0.0,),
    "loglaplace": lambda c: (1.0,),
    "skewcauchy": lambda a: (0.0,),
    "trapezoid": lambda c, d: (c, d),
}

# Tails whose formulas keep their relative accuracy; the tests compare each with quadrature.
_BOTH_TAILS = """"""
_LOWER_TAIL = """"""


def scipy_families() -> dict[str, Any]:
    kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    families: dict[str, Any] = {}
    for name, source in vars(scipy.stats).items():
        if isinstance(source, kinds):
            tails = ("cdf", "sf") * (name in _BOTH_TAILS.split()) + ("cdf",) * (
                name in _LOWER_TAIL.split()
            )
            families[name] = ScipyFamily(source, tails, _KINKS.get(name, lambda *shapes: ()))
    return families | {"poisson_binom": poisson_binom}


def poisson_binom(p: ArrayLike, loc: float = 0) -> Distribution:
    """The number of successes in independent trials with the chances `p`."""
    chances = np.atleast_1d(as_numbers(p, "poisson_binom: p"))
    if chances.ndim != 1 or not np.all((chances >= 0) & (chances <= 1)):
        raise ModelError("poisson_binom: p must be a list of numbers between 0 and 1.")
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return Atoms(np.arange(masses.size) + as_number(loc, "poisson_binom: loc"), masses)
