"""Every other univariate distribution of scipy.stats, by its name."""

import runpy
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mixloom import Distribution
from mixloom.kit import Atoms, ModelError, as_number, as_numbers
from mixloom_plugins.families.from_scipy.base import BOTH_TAILS, Borrowed, EverydayTails
from mixloom_plugins.families.from_scipy.corrections import corrected_families
from mixloom_plugins.families.from_scipy.gamma_relatives import gamma_relatives
from mixloom_plugins.families.from_scipy.hazards import hazard_families
from mixloom_plugins.families.from_scipy.hyperbolic import hyperbolic_families
from mixloom_plugins.families.from_scipy.rough import rough_families
from mixloom_plugins.families.from_scipy.studentised import studentised_families
from mixloom_plugins.families.from_scipy.truncated import truncated_families
from mixloom_plugins.families.from_scipy.urns import urn_families

_KINKS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "dweibull": lambda c: (0.0,),
    "laplace_asymmetric": lambda kappa: (0.0,),
    "loglaplace": lambda c: (1.0,),
    "skewcauchy": lambda a: (0.0,),
    "trapezoid": lambda c, d: (c, d),
}
# Tails whose formulas keep their relative accuracy; the tests compare each with quadrature.
_SOUND_TAILS = """
    dweibull exponpow genextreme genpareto gibrat gompertz gumbel_l gumbel_r halfcauchy halflogistic
    halfnorm hypsecant invweibull johnsonsu loglaplace lomax maxwell moyal rayleigh planck
""".split()  # noqa: SIM905
_SOUND_UPPER_TAIL = ("pareto", "foldnorm", "foldcauchy", "fatiguelife")
_EVERYDAY_TAILS = ("invgauss", "recipinvgauss", "skewnorm")
# Moments whose formulas cancel nothing. For a narrow law they are surer than quadrature.
_SOUND_MOMENTS = ("invgauss", "planck")


def scipy_families() -> dict[str, Any]:
    families: dict[str, Any] = {}
    for name in _scipy_names():
        tails = BOTH_TAILS if name in _SOUND_TAILS else ("sf",) * (name in _SOUND_UPPER_TAIL)
        kind = EverydayTails if name in _EVERYDAY_TAILS else Borrowed
        families[name] = kind(name, tails, _KINKS.get(name, lambda *shapes: ()))
        families[name].check_moments = name not in _SOUND_MOMENTS
    for group in (
        corrected_families,
        gamma_relatives,
        hazard_families,
        hyperbolic_families,
        rough_families,
        studentised_families,
        truncated_families,
        urn_families,
    ):
        families |= group()
    return families | {"poisson_binom": poisson_binom}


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
    """The number of successes in independent trials with unequal chances.

    Args:
        p: The chance of each trial.
        loc: A shift.

    Example:
        >>> print(f"{ml.poisson_binom([0.1, 0.5, 0.9]).pmf(3):.3f}")
        0.045
    """
    chances = np.atleast_1d(as_numbers(p, "poisson_binom: p"))
    if chances.ndim != 1 or not np.all((chances >= 0) & (chances <= 1)):
        raise ModelError("poisson_binom: p must be a list of numbers between 0 and 1.")
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return Atoms(np.arange(masses.size) + as_number(loc, "poisson_binom: loc"), masses)
