"""Checks of the arguments that a distribution's methods take."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from mixloom.errors import LimitError, ModelError
from mixloom.numerics.arrays import Array, as_number, as_numbers

# numpy.random is slow to import, so annotations throughout name it in quotes.
Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"

MAX_DRAWS = 10**8
"""They take 800 MB."""


def draws_shape(size: int | tuple[int, ...] | None, dim: int = 1) -> tuple[tuple[int, ...], int]:
    """The shape of an array of draws, and how many it holds."""
    size = () if size is None else size
    shape = tuple(size) if isinstance(size, Iterable) else (size,)
    if not all(isinstance(n, Integral) and n >= 0 for n in shape):
        raise ModelError(f"size must be a whole number or a tuple of them, not {size!r}.")
    if (count := np.prod(shape, dtype=float)) * dim > MAX_DRAWS:
        each = f" of {dim} coordinates" if dim > 1 else ""
        raise LimitError(f"{count:.3g} draws{each} are more than the limit of {MAX_DRAWS:.0e}.")
    return shape, int(count)


def one_of(x: Any, k: Any) -> Any:
    """The points of a mass, given either as `x` or, as in scipy, as `k`."""
    if (x is None) == (k is None):
        raise ModelError("give the points once, as x or as k.")
    return k if x is None else x


def as_confidence(value: float) -> float:
    if not 0 < (value := as_number(value, "confidence")) < 1:
        raise ModelError(f"confidence must lie strictly between 0 and 1, not {value:g}.")
    return value


def outer_shares(confidence: Any) -> Array:
    """The probability on either side of a central interval."""
    confidence = as_numbers(confidence, "confidence")
    if np.any((confidence < 0) | (confidence > 1)):
        raise ModelError("confidence must be between 0 and 1.")
    return np.asarray((1 - confidence) / 2)


def as_generator(seed: Seed) -> "np.random.Generator":
    if isinstance(seed, np.random.RandomState):
        return np.random.default_rng(seed.randint(2**31, size=4))
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"a seed must be a whole number of 0 or more, not {seed!r}.") from None
