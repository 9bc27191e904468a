"""A law for each value of a latent variable.

The model is first built at a few `trial` latents. If it then proves to be one family, an array of
latents gives all their laws in one call. Any other, a *whole model*, is built law by law.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, cast

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.basic.components import Components, Stack
from mixloom.distributions.compounds.degenerate import WithPoints, limiting_point
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.lists.law_list import BUILDING_WORK, NO_SUCH_LAW, LawList
from mixloom.distributions.lists.structure import Structure
from mixloom.distributions.lists.template import Template
from mixloom.distributions.parametric.batch import Batch
from mixloom.errors import ExpressionError, ModelError
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import charge

_MOST_CACHED = 20_000  # laws; a quadrature comes back to the same latents for each point


class Conditional:
    """`build(latent)` gives a law. It is `vectorised` if that is one family, perhaps truncated.

    With several latents, each value is a row, and `build` takes an argument for each column.

    Example:
        >>> conditional = ml.compound("poisson(2 * x)", x=ml.expon()).conditional
        >>> conditional(1.5), len(conditional.at(np.array([1.0, 2.0])))
        (poisson(3), 2)
    """

    def __init__(self, build: Callable[..., Any], latent: str, trial: Array) -> None:
        self._build, self.latent = build, latent
        self._latent_count = np.size(trial[0])
        self._points: dict[float, Atoms] = {}
        self._cached = lru_cache(maxsize=_MOST_CACHED)(self._law_or_none)
        laws = self.trial_laws = [self.law(value) for value in trial]
        self.dim = laws[0].dim
        self.template = Template(build, self._latent_count, np.reshape(trial, (len(trial), -1)))
        self.vectorised = self._gives_lists() and self._as_one_family(trial) is not None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cached"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cached=lru_cache(maxsize=_MOST_CACHED)(self._law_or_none))
        if "template" not in state:  # as 0.4 pickled it
            self.template = Template(self._build, self._latent_count)

    @property
    def structure(self) -> Structure:
        return self.template.structure

    def take_limit(self, atom: float) -> bool:
        """At an atom where the law does not exist, use the point that it shrinks to, if it does."""
        point = limiting_point(lambda value: self._law_or_none((value,)), atom)
        if point is not None:
            self._points[atom] = point
            self._cached.cache_clear()
        return point is not None

    def __call__(self, *values: Any) -> Distribution:
        """The law at one value of each latent."""
        if np.size(values) != self._latent_count:
            raise ModelError("give one value of each latent. For an array of values, use `at`.")
        return self.law(np.ravel(values) if self._latent_count > 1 else np.ravel(values)[0])

    def law(self, value: Any) -> Distribution:
        """The law at one value, or one row of values. It raises an error if there is none."""
        if np.size(value) == 1 and (point := self._points.get(np.ravel(value)[0])):
            return point
        charge(BUILDING_WORK)
        try:
            with np.errstate(all="ignore"):
                law = self._build(*np.array(value, float, ndmin=1))
        except NO_SUCH_LAW as error:
            kind = ExpressionError if isinstance(error, ExpressionError) else ModelError
            place = ", ".join(f"{each:.6g}" for each in np.ravel(value))
            raise kind(f"compound: at {self.latent} = {place}, {error}") from error
        if not isinstance(law, Distribution):
            raise ModelError(
                f"compound: the first argument must give one distribution, not {law!r}."
            )
        return law

    def at(self, values: Array) -> Components:
        """The laws at an array of values. One that does not exist is marked as not `valid`."""
        if self.vectorised and not len(values):
            return self.at(np.ones((1, *values.shape[1:]))).take(np.empty(0, np.intp))
        if not self.vectorised or (laws := self._as_one_family(values)) is None:
            return self.one_at_a_time(values)
        if self._points and (rows := np.flatnonzero(np.isin(values, [*self._points]))).size:
            return WithPoints(laws, rows, self.one_at_a_time(values[rows]))
        return laws

    def together(self, values: Array) -> Components:
        """As `at`, but whole models stay one list, whose values are computed in bulk."""
        if self._gives_lists() and not (self.vectorised or self._points):
            with np.errstate(all="ignore"):
                laws = self.template.at(*_columns(values))
            if isinstance(laws, LawList) and laws.bulk is not None:
                return laws
        return self.at(values)

    def draw(self, values: Array, generator: "np.random.Generator") -> Array:
        """One draw at each value.

        A seed must keep its draws. So the laws are drawn together only where they always were: if
        the model is written as one family. Any other is drawn law by law.
        """
        laws = self.at(values)
        is_as_written = self.vectorised and self._is_written_as_one_family(values)
        if isinstance(laws, LawList):  # truncated members
            in_order = is_as_written and values.ndim > 1
            laws = Stack(laws.members()) if in_order else self.one_at_a_time(values)
        elif self.vectorised and not is_as_written:
            laws = self.one_at_a_time(values)
        return laws.draw(np.arange(len(values)), generator)

    def each(self, values: Array) -> Iterator[tuple[Distribution, Array]]:
        """Each distinct law, with the positions of the values that give it."""
        return self.one_at_a_time(values).groups()

    def one_at_a_time(self, values: Array) -> Stack:
        """The laws at these values, each distinct one built on its own and cached."""
        distinct, index = np.unique(
            values, return_inverse=True, axis=0 if values.ndim > 1 else None
        )
        return Stack([self._cached(tuple(np.ravel(value))) for value in distinct], index.ravel())

    def _gives_lists(self) -> bool:
        """Whether an array of latents gives a list of laws, with no call of the model for each."""
        return self.dim == 1 and self.template.is_vectorised and not self.template.length

    def _law_or_none(self, value: tuple[float, ...]) -> Distribution | None:
        try:
            return self.law(value)
        except ModelError:
            return None

    def _as_one_family(self, values: Array) -> Components | None:
        """The laws at these values as members of one family; None if they are not."""
        charge(BUILDING_WORK + 2 * values.size)
        with np.errstate(all="ignore"):
            laws = self.template.at(*_columns(values))
            if not isinstance(laws, LawList):
                return cast(Batch, laws)
            found = laws.as_one_family(may_vanish=True)
            if not isinstance(found, Batch) or found.scale.all():
                return found
            # A factor that is 0 along a whole stretch of a latent gives the compound an atom.
            if any(map(self.structure.may_shrink_to_a_point, range(self._latent_count))):
                rows = np.flatnonzero(np.broadcast_to(found.scale == 0, len(found)))
                return WithPoints(found, rows, laws.take(rows).one_at_a_time)
            return found

    def _is_written_as_one_family(self, values: Array) -> bool:
        """Whether the model names one family. Text may shift and scale it, short of a point."""
        if len({law.has_density for law in self.trial_laws}) > 1:
            return False
        laws = self.template.at(*_columns(values[:1]))
        if isinstance(laws, LawList) and laws.operation == "truncate":
            laws = laws.operands[0]
        is_text = "<function>" not in getattr(self._build, "text", "<function>")
        return is_text or not isinstance(laws, LawList)


def _columns(values: Array) -> Array:
    return values.T if values.ndim > 1 else values[None]
