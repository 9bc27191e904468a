"""A law for each value of a latent variable."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from mixloom.distributions.algebra.truncated import Truncated
from mixloom.distributions.algebra.truncated_batch import TruncatedBatch
from mixloom.distributions.compounds.degenerate import WithPoints, limiting_point
from mixloom.distributions.core.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components, Stack
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.errors import ExpressionError, MixloomError, ModelError
from mixloom.numerics.arrays import Array
from mixloom.numerics.work import CALL, charge

_MOST_CACHED = 20_000  # laws; a quadrature comes back to the same latents for each point
_BUILDING_WORK = 8 * CALL
_SAME_PARAMETER = 1e-12  # numpy may round an array's functions otherwise than a number's


class Conditional:
    """`build(latent)` gives a law. If it turns an array into a batch, it is called only once.

    With several latents, each value is a row, and `build` takes an argument for each column.
    """

    def __init__(self, build: Callable[..., Any], latent: str, trial: Array) -> None:
        self._build, self.latent = build, latent
        self._latent_count = np.size(trial[0])
        self._points: dict[float, Atoms] = {}
        self._cached = lru_cache(maxsize=_MOST_CACHED)(self._law_or_none)
        laws = self.trial_laws = [self.law(value) for value in trial]
        self.dim = laws[0].dim
        self.vectorised = self._takes_arrays(trial, laws)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_cached"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cached=lru_cache(maxsize=_MOST_CACHED)(self._law_or_none))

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
        if np.size(value) == 1 and (point := self._points.get(np.ravel(value)[0])):
            return point
        charge(_BUILDING_WORK)
        try:
            with np.errstate(all="ignore"):
                law = self._build(*np.array(value, float, ndmin=1))
        except (MixloomError, ArithmeticError, ValueError) as error:
            kind = ExpressionError if isinstance(error, ExpressionError) else ModelError
            place = ", ".join(f"{each:.6g}" for each in np.ravel(value))
            raise kind(f"compound: at {self.latent} = {place}, {error}") from error
        if not isinstance(law, Distribution):
            raise ModelError(
                f"compound: the first argument must give one distribution, not {law!r}."
            )
        return law

    def at(self, values: Array) -> Components:
        if self.vectorised:
            charge(_BUILDING_WORK + 2 * values.size)
            laws: Components = self._build(*_columns(values))
            if self._points and (rows := np.flatnonzero(np.isin(values, [*self._points]))).size:
                return WithPoints(laws, rows, self.one_at_a_time(values[rows]))
            return laws
        return self.one_at_a_time(values)

    def each(self, values: Array) -> Iterator[tuple[Distribution, Array]]:
        """Each distinct law, with the positions of the values that give it."""
        return self.one_at_a_time(values).groups()

    def one_at_a_time(self, values: Array) -> Stack:
        distinct, index = np.unique(
            values, return_inverse=True, axis=0 if values.ndim > 1 else None
        )
        return Stack([self._cached(tuple(np.ravel(value))) for value in distinct], index.ravel())

    def _law_or_none(self, value: tuple[float, ...]) -> Distribution | None:
        try:
            return self.law(value)
        except ModelError:
            return None

    def _takes_arrays(self, trial: Array, laws: list[Distribution]) -> bool:
        """Only if arrays give just what single values give: `[m, -m]` means something else."""
        try:
            with np.errstate(all="ignore"):
                batch = self._build(*_columns(np.concatenate([trial, trial])))
        except Exception:  # a user's function may do anything with an array
            return False
        if not (isinstance(batch, Batch | TruncatedBatch) and len(batch) == 2 * len(trial)):
            return False
        singles = [_as_batch(law) for law in laws] * 2
        if any(
            type(each) is not type(batch) or _family(each) is not _family(batch) for each in singles
        ):
            return False
        found, wanted = (
            batch.parameters(),
            np.hstack([each.parameters() for each in singles if each]),
        )
        return bool(
            ((found == wanted) | (abs(found - wanted) <= _SAME_PARAMETER * abs(wanted))).all()
        )


def _as_batch(law: Distribution) -> Components | None:
    if isinstance(law, Truncated) and isinstance(law.of, Member):
        return TruncatedBatch(law.of.batch, np.array(law.lower), np.array(law.upper))
    return law.batch if isinstance(law, Member) else None


def _family(laws: Components | None) -> object:
    return getattr(getattr(laws, "whole", laws), "family", None)


def _columns(values: Array) -> Array:
    return values.T if values.ndim > 1 else values[None]
