"""A law for each value of a latent variable."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from mixloom.distributions.base import Distribution
from mixloom.distributions.batch import Batch
from mixloom.distributions.components import Components, Stack
from mixloom.distributions.member import Member
from mixloom.errors import ExpressionError, MixloomError, ModelError
from mixloom.numerics.arrays import Array


class Conditional:
    """`build(latent)` gives a law. If it turns an array into a batch, it is called only once.

    With several latents, each value is a row, and `build` takes an argument for each column.
    """

    def __init__(self, build: Callable[..., Any], latent: str, trial: Array) -> None:
        self._build, self.latent = build, latent
        self._cached = lru_cache(maxsize=20_000)(self._law_or_none)
        self.dim = self.law(trial[0]).dim
        self.vectorised = self._takes_arrays(trial)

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

    def _takes_arrays(self, trial: Array) -> bool:
        """Only if arrays give just what single values give: `[m, -m]` means something else."""
        laws = [self.law(value) for value in trial]
        try:
            with np.errstate(all="ignore"):
                batches = [
                    self._build(*_columns(np.concatenate([trial] * copies))) for copies in (1, 2)
                ]
        except Exception:  # a user's function may do anything with an array
            return False
        return all(
            isinstance(batch, Batch)
            and len(batch) == len(trial) * copies
            and all(_same(law, batch.take(np.array([i]))) for i, law in enumerate(laws))
            for copies, batch in enumerate(batches, start=1)
        )


def _columns(values: Array) -> Array:
    return values.T if values.ndim > 1 else values[None]


def _same(law: Distribution, batch: Batch) -> bool:
    return (
        isinstance(law, Member)
        and law.batch.family is batch.family
        and np.allclose(law.batch.values, batch.values, rtol=1e-12, atol=0)
    )
