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
from mixloom.kit import Atoms, ModelError, ScipyFamily, as_number, as_numbers
from mixloom_plugins.families.bernoulli import Bernoulli
from mixloom_plugins.families.corrections import (
    Argus,
    BiasedUrn,
    CrystalBall,
    DensityOnly,
    DoubleParetoLogNormal,
    EverydayTails,
    ExponentialPlusNormal,
    GaussHypergeometric,
    Geometric,
    IrwinHall,
    KolmogorovSmirnov,
    Levy,
    LogSeries,
    NoncentralChiSquare,
    Rice,
    Skellam,
    Slow,
    TukeyLambda,
    VonMises,
    WrappedCauchy,
    Zipf,
)
from mixloom_plugins.families.gamma_relatives import gamma_relatives
from mixloom_plugins.families.hazards import hazard_families
from mixloom_plugins.families.hyperbolic import GeneralisedInverseGaussian, Hyperbolic
from mixloom_plugins.families.studentised import NoncentralT, StudentisedRange
from mixloom_plugins.families.truncated_exponential import truncated_families
from mixloom_plugins.families.truncated_normal import TruncatedNormal
from mixloom_plugins.families.urns import urn_families
from mixloom_plugins.families.weibull import Weibull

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
_BOTH = ("cdf", "sf")
_SOUND_UPPER_TAIL = ("pareto", "foldnorm", "foldcauchy", "fatiguelife")
_EVERYDAY_TAILS = ("invgauss", "recipinvgauss", "skewnorm")
# Moments whose formulas cancel nothing. For a narrow law they are surer than quadrature.
_SOUND_MOMENTS = ("invgauss", "planck")


def scipy_families() -> dict[str, Any]:
    families: dict[str, Any] = {}
    for name in _scipy_names():
        tails = _BOTH if name in _SOUND_TAILS else ("sf",) * (name in _SOUND_UPPER_TAIL)
        kind = EverydayTails if name in _EVERYDAY_TAILS else ScipyFamily
        families[name] = kind(name, tails, _KINKS.get(name, lambda *shapes: ()))
        families[name].check_moments = name not in _SOUND_MOMENTS
    return families | {
        **gamma_relatives(),
        **hazard_families(),
        **urn_families(),
        **truncated_families(),
        "argus": Argus("argus"),
        "bernoulli": Bernoulli("bernoulli"),
        "crystalball": CrystalBall(),
        "dpareto_lognorm": DoubleParetoLogNormal("dpareto_lognorm"),
        "exponnorm": ExponentialPlusNormal("exponnorm"),
        "gausshyper": GaussHypergeometric("gausshyper"),
        "genhyperbolic": Hyperbolic("genhyperbolic"),
        "geninvgauss": GeneralisedInverseGaussian("geninvgauss"),
        "geom": Geometric("geom", _BOTH),
        "irwinhall": IrwinHall(),
        "ksone": Slow("ksone", lambda n: 200 + 40 * n, _BOTH),
        "kstwo": KolmogorovSmirnov(),
        "levy": Levy("levy", _BOTH),
        "logser": LogSeries("logser"),
        "nchypergeom_fisher": BiasedUrn("nchypergeom_fisher", lambda total: 500),
        "nchypergeom_wallenius": BiasedUrn("nchypergeom_wallenius", lambda total: 1000),
        "nct": NoncentralT("nct"),
        "ncx2": NoncentralChiSquare("ncx2"),
        "norminvgauss": Hyperbolic("norminvgauss"),
        "poisson_binom": poisson_binom,
        "rice": Rice("rice"),
        "skellam": Skellam("skellam"),
        "studentized_range": StudentisedRange("studentized_range"),
        "truncnorm": TruncatedNormal(),
        "tukeylambda": TukeyLambda("tukeylambda", _BOTH),
        "vonmises": VonMises("vonmises_line"),
        "vonmises_line": DensityOnly("vonmises_line"),
        "weibull_min": Weibull(),
        "wrapcauchy": WrappedCauchy("wrapcauchy"),
        "zipf": Zipf("zipf"),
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
