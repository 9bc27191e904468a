"""Any scipy.stats distribution as a Family.

Only scipy's closed formulas are passed on. Its generic stand-ins (1 - cdf for a tail, ppf(1 - q),
quadrature to 1e-8) are left out, so that our own numerics answer instead.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from mixloom.distributions.parametric.domains import REAL, Domain
from mixloom.distributions.parametric.family import Family
from mixloom.errors import StorageError, ignoring_warnings
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import CALL
from mixloom.registry import active_registry

_SMALL = 1e-3  # below this, a tail that may have come from a subtraction is not believed
_FORMULA_COST = 10.0  # scipy's formulas call special functions, and check their arguments
_QUADRATURE_COST = 500.0  # without a cdf, each tail is an integral
_NEAR_ZERO = 1e-100  # so near, an infinite density is an overflow inside the formula


def _no_kinks(*shapes: Array) -> tuple[Any, ...]:
    return ()


def _registered(name: str) -> Family:
    family: Family = active_registry().law(name)
    return family


class ScipyFamily(Family):
    """`sound_tails` lists which of "cdf" and "sf" scipy computes to a relative accuracy."""

    call_cost = 12 * CALL
    check_moments = True

    def __init__(
        self,
        source: Any,
        sound_tails: tuple[str, ...] = (),
        kinks: Callable[..., tuple[Any, ...]] = _no_kinks,
    ) -> None:
        """`source` is the scipy object, or its name: scipy.stats is slow to import."""
        self._given, self._sound_tails, self.kinks = source, sound_tails, kinks
        self.name = source if isinstance(source, str) else source.name
        self.check_density = len(sound_tails) < 2
        self.condition = f"the parameters must be valid for scipy.stats.{self.name}"

    def __copy__(self) -> "ScipyFamily":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __reduce_ex__(self, protocol: Any) -> Any:
        """scipy's own families go by name, since every process has them."""
        if self.registered and isinstance(self._given, str) and hasattr(scipy.stats, self.name):
            return _registered, (self.name,)
        return super().__reduce_ex__(protocol)

    @cached_property
    def _source(self) -> Any:
        return getattr(scipy.stats, self._given) if isinstance(self._given, str) else self._given

    @cached_property
    def discrete(self) -> bool:  # type: ignore[override]
        return isinstance(self._source, scipy.stats.rv_discrete)

    @cached_property
    def shapes(self) -> Mapping[str, Domain]:  # type: ignore[override]
        return dict.fromkeys((self._source.shapes or "").replace(",", " ").split(), REAL)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return _FORMULA_COST if self._defines("_cdf") else _QUADRATURE_COST

    @property
    def description(self) -> str:
        return f"as scipy.stats.{self.name}."

    def admits(self, *shapes: Array) -> Any:
        return self._call("_argcheck", *np.broadcast_arrays(*shapes))

    def support(self, *shapes: Array) -> Any:
        method = "_get_support" if np.all(ScipyFamily.admits(self, *shapes)) else "support"
        return tuple(np.asarray(end, float) for end in self._call(method, *shapes))

    def logpdf(self, z: Array, *shapes: Array) -> Any:
        logs = self._at_points("logpdf", z, shapes)
        return np.where((logs == np.inf) & (z != 0) & (np.abs(z) < _NEAR_ZERO), np.nan, logs)

    def logpmf(self, k: Array, *shapes: Array) -> Any:
        return self._at_points("logpmf", k, shapes)

    def cdf(self, z: Array, *shapes: Array) -> Any:
        return self._tail("cdf", "sf", z, shapes)

    def sf(self, z: Array, *shapes: Array) -> Any:
        return self._tail("sf", "cdf", z, shapes)

    def ppf(self, p: Array, *shapes: Array) -> Any:
        return self._inverse("ppf", p, shapes)

    def isf(self, q: Array, *shapes: Array) -> Any:
        return self._inverse("isf", q, shapes)

    def mean_and_variance(self, *shapes: Array) -> Any:
        return self._call("stats", *shapes, moments="mv") if self._defines("_stats") else None

    def rvs(self, generator: "np.random.Generator", size: int, *shapes: Array) -> Any:
        if not self._defines("_rvs"):
            return None
        if self.discrete:  # numpy insists that counts be integers
            shapes = tuple(each if (each % 1).any() else each.astype(np.int64) for each in shapes)
        given = (shape[0] if shape.size == 1 else shape for shape in shapes)
        return self._call("rvs", *given, size=size, random_state=generator)

    def stored_name(self) -> str:
        if not self.registered:
            raise StorageError(f"{self.name} is not one of scipy's own, so it cannot be stored.")
        return self.name

    def _tail(self, kind: str, other: str, z: Array, shapes: tuple[Array, ...]) -> Any:
        if not (self._defines(f"_{kind}") or self._defines(f"_{other}")):
            return np.nan
        values = self._at_points(kind, z, shapes)
        # Even in a sound formula, a 0 may come from a part that has underflowed.
        return np.where(values > (0 if kind in self._sound_tails else _SMALL), values, np.nan)

    def _inverse(self, method: str, p: Array, shapes: tuple[Array, ...]) -> Any:
        if self.discrete or not self._defines("_ppf"):
            return np.nan
        return self._at_points(method, p, shapes)

    def _at_points(self, method: str, x: Array, shapes: tuple[Array, ...]) -> Any:
        """scipy's method, asked on flat arrays as some formulas need. NaN if it gives up."""
        every = np.broadcast_arrays(x, *shapes)
        flat = [each.ravel() for each in every]
        try:
            with ignoring_warnings(RuntimeWarning):
                is_wrapped = self.discrete or not x.size or self._defines(method)
                values = None if is_wrapped else self._by_bare_formula(method, *flat)
                values = getattr(self._source, method)(*flat) if values is None else values
            return np.asarray(values, float).reshape(every[0].shape)
        except (ArithmeticError, ValueError, RuntimeError, IndexError):
            return np.full(every[0].shape, np.nan)

    def _by_bare_formula(self, method: str, x: Array, *shapes: Array) -> Array | None:
        """The values without scipy's slow wrappers, or None where those would be needed."""
        source: Any = self._source
        if method == "logpdf":
            inside = source._support_mask(x, *shapes)  # noqa: SLF001
        else:
            lower, upper = (0, 1) if method in ("ppf", "isf") else source._get_support(*shapes)  # noqa: SLF001
            inside = (x > lower) & (x < upper)
        formula, is_valid = getattr(source, f"_{method}"), source._argcheck(*shapes)  # noqa: SLF001
        if (inside & is_valid).all():
            return np.asarray(formula(x, *shapes))
        if method != "logpdf" or not (inside.any() and np.all(is_valid)):
            return None
        logs = np.where(np.isnan(x), np.nan, -np.inf)
        logs[inside] = formula(x[inside], *(shape[inside] for shape in shapes))
        return logs

    def _defines(self, method: str) -> bool:
        """Whether scipy's family has this method of its own, and not the generic one."""
        generic = scipy.stats.rv_discrete if self.discrete else scipy.stats.rv_continuous
        return getattr(type(self._source), method) is not getattr(generic, method)

    def _call(self, method: str, *arguments: Any, **options: Any) -> Any:
        # Quadrature visits points so far out that scipy's formulas overflow, harmlessly.
        with ignoring_warnings(RuntimeWarning):
            return getattr(self._source, method)(*arguments, **options)


class RandomVariableFamily(Family):
    """One of scipy's new-style random variables, as a family without shapes."""

    cost = 20.0

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.name = f"<{variable}>"
        self.discrete = "DiscreteDistribution" in (cls.__name__ for cls in type(variable).mro())

    def support(self) -> Any:
        return tuple(map(float, self._variable.support()))

    def logpdf(self, z: Array) -> Any:
        return self._variable.logpdf(z)

    def logpmf(self, k: Array) -> Any:
        return self._variable.logpmf(k)

    def ppf(self, p: Array) -> Any:
        """Only its quartiles, which tell where it lies."""
        return np.select(
            [p == level for level in self._quartiles], [*self._quartiles.values()], np.nan
        )

    @cached_property
    def _quartiles(self) -> dict[float, Array]:
        return {p: np.atleast_1d(self._variable.icdf(p)) for p in (0.25, 0.5, 0.75)}

    def rvs(self, generator: "np.random.Generator", size: int) -> Any:
        return self._variable.sample(size, rng=generator)

    def stored_name(self) -> str:
        raise StorageError(f"scipy's {self._variable} cannot be stored; write the model as text.")
