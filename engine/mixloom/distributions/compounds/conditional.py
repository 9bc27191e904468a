"""A law for each value of a latent variable."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.components import Components, Stack
from mixloom.distributions.parametric.batch import Batch
from mixloom.distributions.parametric.member import Member
from mixloom.errors import ExpressionError, MixloomError, ModelError
from mixloom.numerics.arrays import Array

_MOST_CACHED = 20_000  # laws; a quadrature comes back to the same latents for each point
_SAME_PARAMETER = 1e-12  # numpy may round an array's functions otherwise than a number's


class Conditional:
    """`build(latent)` gives a law. If it turns an array into a batch, it is called only once.

    With several latents, each value is a row, and `build` takes an argument for each column.
    """

    def __init__(self, build: Callable[..., Any], latent: str, trial: Array) -> None:
        self._build, self.latent = build, latent
        self._cached = lru_cache(maxsize=_MOST_CACHED)(self._law_or_none)
        laws = [self.law(value) for value in trial]
        self.dim = laws[0].dim
        self.vectorised = self._takes_arrays(trial, laws)

    def law(self, value: Any) -> Distribution:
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
            batch: Batch = self._build(*_columns(values))
            return batch
        return self._stack(values)

    def each(self, values: Array) -> Iterator[tuple[Distribution, Array]]:
        """Each distinct law, with the positions of the values that give it."""
        return self._stack(values).groups()

    def _stack(self, values: Array) -> Stack:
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
        singles = [law.batch for law in laws if isinstance(law, Member)] * 2
        try:
            with np.errstate(all="ignore"):
                batch = self._build(*_columns(np.concatenate([trial, trial])))
        except Exception:  # a user's function may do anything with an array
            return False
        if not (isinstance(batch, Batch) and len(batch) == len(singles) == 2 * len(trial)):
            return False
        if any(single.family is not batch.family for single in singles):
            return False
        expected = np.array([single.values for single in singles])[..., 0].T
        return all(
            (np.abs(values - wanted) <= _SAME_PARAMETER * np.abs(wanted)).all()
            for values, wanted in zip(batch.values, expected, strict=True)
        )


def _columns(values: Array) -> Array:
    return values.T if values.ndim > 1 else values[None]
