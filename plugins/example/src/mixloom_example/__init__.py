"""One of each thing that a plugin can add. Only public names are needed."""

from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

import mixloom
from mixloom.kit import (
    Approximation,
    Array,
    Model,
    ModelError,
    Positive,
    Sum,
    VectorApproximation,
    as_compound,
    measured_error,
    operator,
    tolerance_is,
)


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


@tolerance_is("within")
def gauss_rule(
    of: Model, order: Annotated[int, Field(ge=1, le=40)] = 16, within: Positive = 1e-4
) -> Any:
    """A compound's conditionals at the nodes of a Gauss rule in its latents' normal scores.

    Args:
        of: A compound over any latents, whose conditional may be a vector.
        order: The most nodes for each latent.
        within: The total variation at which the rule stops growing.
    """
    model = as_compound(mixloom.distribution(of))
    latents, conditional = model.latents, model.conditional
    kind = Approximation if model.dim == 1 else VectorApproximation
    for size in range(1, order + 1):
        scores, masses = np.polynomial.hermite_e.hermegauss(size)
        grid = np.array(list(np.ndindex((size,) * len(latents.names))))
        nodes, weights = latents.values(scores[grid]), masses[grid].prod(axis=1)
        laws = [conditional(*node) for node in nodes]
        error = measured_error(model, mixloom.mixture(laws, weights), "total_variation")
        if error <= within:
            break
    guarantee = mixloom.Guarantee("total_variation", error, proven=False)
    return kind(laws, weights, nodes, guarantee)


def two_secants(law: mixloom.Distribution, kind: str, x: Array) -> Any:
    """A route: the sum of two standard secants has the density 2 x / (pi**2 sinh(x))."""
    if kind != "pdf" or not isinstance(law, Sum) or law.offset or sum(law.counts) != 2:
        return None
    if not all(repr(term) == "secant()" for term in law.terms) or np.any(law.coefficients != 1):
        return None
    return np.where(np.abs(x) < 700, 2 * x / (np.pi**2 * np.sinh(x)), np.nan)  # NaN passes it on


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
    return {"gauss_rule": gauss_rule}


@mixloom.hookimpl
def mixloom_steps() -> dict[str, Any]:
    return {"interquartile_range": interquartile_range}


@mixloom.hookimpl
def mixloom_routes() -> dict[str, Any]:
    return {"two_secants": two_secants}


@mixloom.hookimpl
def mixloom_needs() -> list[str]:
    return ["families"]  # for loguniform
