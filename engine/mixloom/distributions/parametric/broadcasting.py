"""The queries of a law, for a list of laws at once. They broadcast, as in scipy.stats."""

import math
from abc import abstractmethod
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.datatypes.table import Table
from mixloom.distributions.basic.components import Components
from mixloom.distributions.core import operators
from mixloom.distributions.core.arguments import (
    MAX_DRAWS,
    Seed,
    as_generator,
    draws_shape,
    one_of,
    outer_shares,
)
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.errors import LimitError, ModelError, one_warning
from mixloom.numerics.arrays import LOG_HALF, MEMORY_BLOCK, Array, as_numbers, blocks

_MOST_VALUES = MAX_DRAWS  # laws times points, in one query


def _operator(symbol: str, *, reflected: bool = False) -> Callable[..., Any]:
    if reflected:
        return lambda laws, other: operators.apply(symbol, other, laws)
    return lambda *operands: operators.apply(symbol, *operands)


class Broadcasting(Components):
    """The members lie along the last axis of each argument and of each result."""

    dim = 1

    @abstractmethod
    def check(self) -> None: ...

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Integral):
            if not -len(self) <= int(index) < len(self):
                raise IndexError(f"there is no law {index} in a list of {len(self)}.")
            return self.member(int(index) % len(self))
        if not (chosen := np.arange(len(self))[index]).size:
            raise ModelError("a list of laws cannot be empty.")
        return self.take(chosen) if chosen.ndim else self.member(int(chosen))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """To numpy it is one object, and not a list of them."""
        wrapped = np.empty((), object)
        wrapped[()] = self
        return wrapped

    __add__, __radd__ = _operator("+"), _operator("+", reflected=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", reflected=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", reflected=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", reflected=True)
    __pow__, __rpow__ = _operator("**"), _operator("**", reflected=True)
    __abs__ = _operator("abs")

    def __neg__(self) -> Any:
        return operators.apply("*", -1.0, self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return operators.apply_ufunc(ufunc, operands)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        """What `numpy.clip` calls."""
        return operators.apply("clip", self, min, max)

    def pdf(self, x: ArrayLike) -> Array:
        return self._values("pdf", x, log=False)

    def logpdf(self, x: ArrayLike) -> Array:
        return self._values("pdf", x, log=True)

    def pmf(self, x: ArrayLike | None = None, *, k: ArrayLike | None = None) -> Array:
        return self._values("pmf", one_of(x, k), log=False)

    def logpmf(self, x: ArrayLike | None = None, *, k: ArrayLike | None = None) -> Array:
        return self._values("pmf", one_of(x, k), log=True)

    def cdf(self, x: ArrayLike) -> Array:
        return self._values("cdf", x, log=False)

    def logcdf(self, x: ArrayLike) -> Array:
        return self._values("cdf", x, log=True)

    def sf(self, x: ArrayLike) -> Array:
        return self._values("sf", x, log=False)

    def logsf(self, x: ArrayLike) -> Array:
        return self._values("sf", x, log=True)

    def ppf(self, q: ArrayLike) -> Array:
        return self._paired(q, lambda laws, q: laws.quantile(q, False))

    def isf(self, q: ArrayLike) -> Array:
        return self._paired(q, lambda laws, q: laws.quantile(q, True))

    def median(self) -> Array:
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        share = outer_shares(confidence)
        return self.ppf(share), self.isf(share)

    def support(self) -> tuple[Array, Array]:
        self.check()
        lower, upper = self.supports()
        return lower, upper

    def mean(self) -> Array:
        return self._paired(0.0, lambda laws, _: laws.moment(1, 0.0))

    def var(self) -> Array:
        return np.array(self._each("var"))

    def std(self) -> Array:
        return np.sqrt(self.var())

    def entropy(self) -> Array:
        return np.array(self._each("entropy"))

    def stats(self, moments: str = "mv") -> Any:
        found = np.array(self._each("stats", moments))
        return found if found.ndim == 1 else tuple(found.T)

    def expect(self, *arguments: Any, **named: Any) -> Array:
        return np.array(self._each("expect", *arguments, **named))

    def shortest_interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        lower, upper = np.transpose(self._each("shortest_interval", confidence))
        return lower, upper

    def highest_density(self, confidence: float = 0.95) -> list[Array]:
        """A list, since the laws' sets may differ in their number of pieces."""
        return self._each("highest_density", confidence)

    def to_scipy(self) -> list[Any]:
        return self._each("to_scipy")

    def explain(self, method: str, x: ArrayLike | None = None) -> Table:
        """Each single law's table, one below another. The column `law` counts them from 0."""
        tables = self._each("explain", method, x)
        sizes = [len(table["value"]) for table in tables]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return Table({"law": np.arange(len(self)).repeat(sizes), **columns})

    def expected_shortfall(self, p: ArrayLike) -> Array:
        def each(laws: Components, p: Array) -> Array:
            pairs = zip(laws.members(), p, strict=True)
            return np.array([law.expected_shortfall(level) for law, level in pairs])

        return self._paired(p, each)

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """One draw of each by default. The last axis of any `size` must be that of the members."""
        shape, _ = draws_shape(len(self) if size is None else size)
        if shape[-1:] != (len(self),):
            raise ModelError(f"the size must end in {len(self)}, the number of laws, not {size}.")
        generator = as_generator(random_state)
        return self._paired(
            np.zeros(shape), lambda laws, x: laws.draw(np.arange(x.size), generator)
        )

    def _values(self, kind: Kind, x: ArrayLike, *, log: bool) -> Array:
        x, shape = self._checked_points(x)
        if len(self) == 1:
            points = x.reshape(1, -1)
        else:  # a row for each law, or one for all
            points = x.reshape(-1, x.shape[-1] if x.ndim else 1).T if x.size else x.reshape(1, 0)
        values = np.empty((points.shape[1], len(self)))
        with np.errstate(all="ignore"), one_warning():
            for block in blocks(points.shape[1], MEMORY_BLOCK // len(self)):
                values[block] = self._at_points(kind, points[:, block], log=log).T
        return values.reshape(shape)

    def _at_points(self, kind: Kind, x: Array, *, log: bool) -> Array:
        """A row of values for each law. The log of a probability near 1 is from the other tail."""
        values = np.where(np.isnan(x), np.nan, self.evaluate(kind, x, log=log))
        if log and kind in ("cdf", "sf") and (is_near_one := values > LOG_HALF).any():
            rows, at = np.nonzero(is_near_one)[0], np.broadcast_to(x, values.shape)[is_near_one]
            other = self.take(rows).evaluate(other_tail(kind), at[:, None], log=False)
            values[is_near_one] = np.log1p(-other[:, 0]) + 0.0
        return values

    def _paired(self, x: ArrayLike, ask: Callable[[Components, Array], Array]) -> Array:
        """ask(laws, points), with a law for each point."""
        x, shape = self._checked_points(x)
        index, x = np.broadcast_arrays(np.arange(len(self)), x)
        if not x.size:
            return np.empty(shape)
        with np.errstate(all="ignore"), one_warning():
            found = ask(self.take(index.ravel()), x.ravel())
        return np.array(found.reshape(shape))

    def _checked_points(self, x: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        """The points as an array that pairs with the laws, and the shape of the result."""
        x = as_numbers(x, "x")
        if x.shape[-1:] not in ((), (1,), (len(self),)) and len(self) > 1:
            raise ModelError(
                f"{len(self)} laws do not pair with {x.shape[-1]} points. For every law at every "
                "point, give the points as a column: [[1], [2]]."
            )
        shape = np.broadcast_shapes(x.shape, (len(self),))
        if (count := math.prod(shape)) > _MOST_VALUES:
            raise LimitError(
                f"{len(self):,} laws at {count // len(self):,} points each are more than the limit "
                f"of {_MOST_VALUES:.0e} values. A flat list of points pairs each with one law."
            )
        self.check()
        return x, shape

    def _each(self, method: str, *arguments: Any, **named: Any) -> list[Any]:
        self.check()
        return [getattr(law, method)(*arguments, **named) for law in self.members()]
