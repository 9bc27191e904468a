"""The values that a family's parameters may take."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mixloom.numerics.arrays import Array

_FEW_VALUES = 32  # with more, numpy is quicker than a list


class Domain(NamedTuple):
    """The values that a parameter may take."""

    description: str
    contains: Callable[[Array], Any]


REAL = Domain("finite", np.isfinite)
POSITIVE = Domain("positive and finite", lambda v: (v > 0) & (v < np.inf))
POSITIVE_OR_INFINITE = Domain("positive", lambda v: v > 0)
NONNEGATIVE = Domain("finite and 0 or more", lambda v: (v >= 0) & (v < np.inf))
PROBABILITY = Domain("between 0 and 1", lambda v: (v >= 0) & (v <= 1))
INTEGER = Domain("a whole number", lambda v: v % 1 == 0)
COUNT = Domain(
    "a whole number of 0 or more", lambda v: (np.floor(v) == v) & (v >= 0) & (v < np.inf)
)


def plainly_contains(domain: Domain, values: Array) -> bool:
    """For a few values of the commonest domains, lists are far quicker than `contains`."""
    if values.size > _FEW_VALUES or not (domain is REAL or domain is POSITIVE):
        return False
    listed = values.tolist()
    return math.isfinite(sum(listed)) and (domain is REAL or min(listed, default=1) > 0)
