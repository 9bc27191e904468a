"""The queries of a law, for a list of members at once. They broadcast, as in scipy.stats."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mixloom.distributions.core.arguments import Seed, as_generator, draws_shape, one_of
from mixloom.distributions.core.components import Components
from mixloom.distributions.routes.answers import Kind, other_tail
from mixloom.errors import ModelError
from mixloom.numerics.arrays import LOG_HALF, Array, as_numbers


class Broadcasting(Components):
    """The members lie along the last axis of each argument and of each result."""

    @abstractmethod
    def check(self) -> None: ...

    def __getitem__(self, index: Any) -> Any:
        chosen = np.arange(len(self))[index]
        return self.take(chosen) if chosen.ndim else self.member(int(chosen))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """To numpy it is one object, and not a list of them."""
        wrapped = np.empty((), object)
        wrapped[()] = self
        return wrapped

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
        confidence = as_numbers(confidence, "confidence")
        if np.any((confidence < 0) | (confidence > 1)):
            raise ModelError("confidence must be between 0 and 1.")
        return self.ppf((1 - confidence) / 2), self.isf((1 - confidence) / 2)

    def support(self) -> tuple[Array, Array]:
        self.check()
        lower, upper = self.supports()
        return lower, upper

    def mean(self) -> Array:
        return self._paired(0.0, lambda laws, _: laws.moment(1, 0.0))

    @abstractmethod
    def var(self) -> Array: ...

    def std(self) -> Array:
        return np.sqrt(self.var())

    def entropy(self) -> Array:
        return self._each("entropy")

    def stats(self, moments: str = "mv") -> Any:
        found = self._each("stats", moments)
        return found if found.ndim == 1 else tuple(found.T)

    def expect(self, *arguments: Any, **named: Any) -> Array:
        return self._each("expect", *arguments, **named)

    def shortest_interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        lower, upper = self._each("shortest_interval", confidence).T
        return lower, upper

    def expected_shortfall(self, p: ArrayLike) -> Array:
        def each(laws: Components, p: Array) -> Array:
            pairs = zip(laws.members(), p, strict=True)
            return np.array([law.expected_shortfall(own) for law, own in pairs])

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
        def ask(laws: Components, x: Array) -> Array:
            values = np.array(laws.evaluate(kind, x[:, None], log=log)[:, 0])
            if log and kind in ("cdf", "sf") and (rows := np.flatnonzero(values > LOG_HALF)).size:
                other = laws.take(rows).evaluate(other_tail(kind), x[rows, None], log=False)
                values[rows] = np.log1p(-other[:, 0])
            return np.where(np.isnan(x), np.nan, values)

        return self._paired(x, ask)

    def _paired(self, x: ArrayLike, ask: Callable[[Components, Array], Array]) -> Array:
        """ask(laws, points), with a law for each point."""
        self.check()
        x = as_numbers(x, "x")
        if x.shape[-1:] not in ((), (1,), (len(self),)) and len(self) > 1:
            raise ModelError(
                f"{len(self)} laws do not pair with {x.shape[-1]} points. For every law at every "
                "point, give the points as a column: [[1], [2]]."
            )
        index, x = np.broadcast_arrays(np.arange(len(self)), x)
        if not x.size:
            return np.empty(x.shape)
        with np.errstate(all="ignore"):
            found = ask(self.take(index.ravel()), x.ravel())
        return np.array(found.reshape(x.shape))

    def _each(self, method: str, *arguments: Any, **named: Any) -> Array:
        self.check()
        return np.array([getattr(law, method)(*arguments, **named) for law in self.members()])
