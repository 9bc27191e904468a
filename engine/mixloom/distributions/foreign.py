"""Objects from scipy.stats, frozen or new style, as Mixloom's distributions."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.algebra.scaled import scaled
from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.mixtures.mixture import Mixture
from mixloom.distributions.parametric.family import Family
from mixloom.distributions.parametric.member import Member
from mixloom.distributions.parametric.scipy_family import RandomVariableFamily, ScipyFamily
from mixloom.distributions.views.scipy_export import Exported
from mixloom.errors import ModelError, shorten
from mixloom.registry import Registry, active_registry


def from_scipy(value: Any) -> Any:
    """A distribution, or a batch if the object's parameters are arrays."""
    if not any(cls.__module__.startswith("scipy.stats") for cls in type(value).__mro__):
        raise ModelError(f"expected a distribution, not {shorten(repr(value), 60)}.")
    if isinstance(value, Exported):
        return value.law
    generic = scipy.stats.rv_continuous, scipy.stats.rv_discrete
    if isinstance(value, generic):
        return _from_classic(value, (), {})
    if isinstance(getattr(value, "dist", None), generic):
        return _from_classic(value.dist, value.args, value.kwds)
    if isinstance(value, scipy.stats.Mixture):
        return Mixture([from_scipy(part) for part in value.components], value.weights)
    for adopt in _adopters(active_registry()):
        if (law := adopt(value)) is not None:
            return law
    if not hasattr(value, "icdf") or np.ndim(value.support()[0]):
        raise ModelError(f"scipy's {type(value).__name__} cannot be used as one distribution.")
    return RandomVariableFamily(value)()


@lru_cache(maxsize=4)
def _adopters(registry: Registry) -> list[Callable[[Any], Any]]:
    things = (entry.thing for entry in registry.laws.values())
    own = (each for each in things if getattr(type(each), "adopt", None) is not Family.adopt)
    return [each.adopt for each in own if hasattr(each, "adopt")]


def _from_classic(source: Any, args: tuple[Any, ...], kwds: dict[str, Any]) -> Any:
    registry = active_registry()
    if hasattr(source, "xk"):
        return scaled(Atoms(source.xk, source.pk), 1.0, float(kwds.get("loc", sum(args))))
    name: str = source.name
    if name in registry.laws and type(source) is type(getattr(scipy.stats, name, None)):
        law = registry.law(name)(*args, **kwds)
        return _from_s0(law) if getattr(source, "parameterization", "") == "S0" else law
    edges = tuple(getattr(source, "_hbins", ()))  # a histogram's density jumps at each
    return ScipyFamily(source, kinks=lambda *shapes: edges)(*args, **kwds)


def _from_s0(law: Any) -> Any:
    """The stable law whose parameters in Nolan's form S0 are those that `law` has in S1."""
    batch = getattr(law, "batch", law)
    alpha, beta = batch.theta
    twist = np.where(alpha == 1, 2 / np.pi * np.log(batch.scale), np.tan(np.pi * alpha / 2))
    moved = batch.transformed(np.ones(1), -beta * batch.scale * np.where(alpha == 2, 0.0, twist))
    return moved if law is batch else Member(moved)
