"""Every other univariate distribution of scipy.stats, by its name."""

import runpy
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Array, Atoms, ModelError, ScipyFamily, as_number, as_numbers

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
_SOUND_TAILS = """
    betaprime burr12 chi dgamma dweibull erlang exponpow exponweib f genextreme gengamma genlogistic
    gennorm genpareto gibrat gompertz gumbel_l gumbel_r halfcauchy halflogistic halfnorm hypsecant
    invgamma invweibull johnsonsu laplace_asymmetric loglaplace lomax maxwell moyal nakagami
    rayleigh weibull_min geom planck
""".split()  # noqa: SIM905
_SOUND_UPPER_TAIL = ("pareto", "foldnorm", "foldcauchy", "fatiguelife")
_AS_NORMAL = 2e-5  # scipy takes a Pearson III with less skew than about this for a normal
_IMPLAUSIBLE = 3  # standard deviations: few would keep only what lies beyond


class _PearsonIII(ScipyFamily):
    """scipy gives the whole line as its support."""

    def support(self, *shapes: Array) -> Any:
        [skew] = shapes
        return np.where(skew > _AS_NORMAL, -2 / skew, -np.inf), np.where(
            skew < -_AS_NORMAL, -2 / skew, np.inf
        )


class _TruncatedNormal(ScipyFamily):
    @property
    def description(self) -> str:
        return (
            "as in scipy, a and b count standard deviations from loc. For limits in the "
            "variable's own units, write truncate(norm(loc, scale), lower, upper)."
        )

    def _bind(self, positional: tuple[Any, ...], named: dict[str, Any]) -> list[Array]:
        a, b, loc, _ = values = super()._bind(positional, named)
        # Limits on either side of loc, but far from 0, were hardly meant as standard deviations.
        single = all(value.ndim == 0 for value in values)
        if (
            single
            and a < loc < b
            and (a > _IMPLAUSIBLE or b < -_IMPLAUSIBLE)
            and np.isfinite(b - a)
        ):
            warnings.warn(f"truncnorm({a:g}, {b:g}, loc={loc:g}): {self.description}", stacklevel=1)
        return values


def scipy_families() -> dict[str, Any]:
    families: dict[str, Any] = {}
    for name in _scipy_names():
        tails = ("cdf", "sf") if name in _SOUND_TAILS else ("sf",) * (name in _SOUND_UPPER_TAIL)
        families[name] = ScipyFamily(name, tails, _KINKS.get(name, lambda *shapes: ()))
    return families | {
        "pearson3": _PearsonIII("pearson3"),
        "poisson_binom": poisson_binom,
        "truncnorm": _TruncatedNormal("truncnorm"),
        "vonmises": ScipyFamily("vonmises_line"),  # one turn of the circle, and not every turn
    }


@cache
def _scipy_names() -> list[str]:
    """From scipy's own list if it can be read, since importing scipy.stats takes a second."""
    try:
        listed = runpy.run_path(str(Path(scipy.__file__).parent / "stats" / "_distr_params.py"))
        names = (row[0] for row in listed["distcont"] + listed["distdiscrete"])
        return sorted({name for name in names if isinstance(name, str)})
    except (OSError, ImportError, LookupError):
        kinds = scipy.stats.rv_continuous, scipy.stats.rv_discrete
        return [name for name, source in vars(scipy.stats).items() if isinstance(source, kinds)]


def poisson_binom(p: ArrayLike, loc: float = 0) -> Distribution:
    """The number of successes in independent trials with the chances `p`."""
    chances = np.atleast_1d(as_numbers(p, "poisson_binom: p"))
    if chances.ndim != 1 or not np.all((chances >= 0) & (chances <= 1)):
        raise ModelError("poisson_binom: p must be a list of numbers between 0 and 1.")
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return Atoms(np.arange(masses.size) + as_number(loc, "poisson_binom: loc"), masses)
