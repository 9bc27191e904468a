"""One of each thing that a plugin can add. Only public names are needed."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import mixloom
from mixloom.kit import Approximation, Array, Compound, Model, ModelError, operator


class HyperbolicSecant(mixloom.Family):
    """f(x) = 1 / (pi cosh(x))."""

    def logpdf(self, x: Array) -> Any:
        return np.log(2 / np.pi) - np.logaddexp(x, -x)

    def cdf(self, x: Array) -> Any:
        return 2 / np.pi * np.arctan(np.exp(x))

    def sf(self, x: Array) -> Any:
        return self.cdf(-x)

    def cf(self, t: Array) -> Any:
        return 1 / np.cosh(np.pi * t / 2)

    def scale_lipschitz(self) -> Any:
        return 1 / np.pi


@mixloom.storable("example_tent")
@dataclass(frozen=True)
class Tent(mixloom.Distribution):
    """A density that falls in straight lines from 0 to either end. Numerics supply the rest."""

    reach: float

    def support(self) -> tuple[float, float]:
        return -self.reach, self.reach

    def pdf(self, x: Any) -> Any:
        return (1 - np.abs(x) / self.reach) / self.reach

    def kinks(self) -> list[float]:
        return [0.0]


def tent(reach: float = 1) -> Tent:
    """The difference of two uniform variables of this width."""
    if not 0 < reach < np.inf:
        raise ModelError(f"tent: the reach must be positive and finite, not {reach:g}.")
    return Tent(float(reach))


@operator("*")
def tent_times_sign(left: Any, right: Any) -> Any:
    """A tent is symmetric, so a random sign leaves it as it is."""
    for law, other in ((left, right), (right, left)):
        is_sign = isinstance(other, mixloom.Distribution) and other.pmf([-1, 1]).sum() == 1
        if isinstance(law, Tent) and is_sign:
            return law
    return NotImplemented


def within_factor(factor: float) -> mixloom.Distribution:
    """A scale that is known only to within this factor of 1: uniform in its logarithm."""
    if not factor > 1:
        raise ModelError(f"within_factor: the factor must exceed 1, not {factor:g}.")
    return mixloom.loguniform(1 / factor, factor)


def equal_bins(of: Model, count: Annotated[int, Field(ge=1, le=10_000)] = 20) -> Approximation:
    """A compound's conditionals at the middle quantiles of equally likely bins.

    Args:
        of: A compound.
        count: The number of bins.
    """
    model = mixloom.distribution(of)
    if not isinstance(model, Compound):
        raise ModelError(f"equal_bins needs a compound, not {model!r}.")
    nodes = model.mixing.ppf((np.arange(count) + 0.5) / count)
    laws = [model.conditional.law(node) for node in nodes]
    error = mixloom.divergence(model, mixloom.mixture(laws)).kolmogorov
    guarantee = mixloom.Guarantee("kolmogorov", error, proven=False)
    return Approximation(laws, np.ones(count), nodes, guarantee)


def interquartile_range(of: Model) -> float:
    """The distance between a distribution's quartiles."""
    first, third = mixloom.distribution(of).ppf([0.25, 0.75])
    return float(third - first)


@mixloom.hookimpl
def mixloom_families() -> dict[str, Any]:
    return {"secant": HyperbolicSecant, "tent": tent, "tent_times_sign": tent_times_sign}


@mixloom.hookimpl
def mixloom_mixings() -> dict[str, Any]:
    return {"within_factor": within_factor}


@mixloom.hookimpl
def mixloom_strategies() -> dict[str, Any]:
    return {"equal_bins": equal_bins}


@mixloom.hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"interquartile_range": interquartile_range}
