"""A model as a function of its names, at one value of each or at many.

There are three ways to many values, and each gives a list of laws.

1. The model is called once with symbols, and its record is replayed with arrays. Only this way
   shows the model's structure.
2. A Python function that cannot take symbols may yet take arrays, as one with `np.interp` does.
3. Otherwise it is called for each row, as one with `if` or `math.exp` must be.
"""

import gc
import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Any, cast

import numpy as np

from mixloom.distributions.basic.atoms import Atoms
from mixloom.distributions.core.base import Distribution
from mixloom.distributions.core.symbols import PLACE, Recorded, Sketch, Symbol, as_operand
from mixloom.distributions.lists.constructs import SINGLE
from mixloom.distributions.lists.dimensions import dimensions
from mixloom.distributions.lists.growth import growth_factors
from mixloom.distributions.lists.law_list import LawList
from mixloom.distributions.lists.structure import Structure
from mixloom.distributions.parametric.broadcasting import Broadcasting
from mixloom.distributions.parametric.family import Family
from mixloom.distributions.parametric.member import Member
from mixloom.errors import ModelError, holding_warnings
from mixloom.numerics.arrays import Array, common_shape

_SAME_PARAMETER = 1e-12  # numpy may round a long array's functions otherwise than a short one's


class Template:
    """`build` takes a value for each of `count` names, and gives a law or a list of them.

    `trial` has a few rows of ordinary values. With it, a function of arrays is tried as such.

    Example:
        >>> from mixloom.kit import Template
        >>> Template(lambda m: ml.norm(m) + ml.expon(), 1).at(np.array([0.0, 5.0])).mean().round(9)
        array([1., 6.])
    """

    def __init__(self, build: Callable[..., Any], count: int, trial: Array | None = None) -> None:
        self.build, self.symbols = build, [Symbol() for _ in range(count)]
        self._trial = trial
        self.sketch = _sketched(build, self.symbols)

    @classmethod
    def on_whole_columns(cls, build: Callable[..., Any], count: int, columns: Array) -> "Template":
        """`build` takes `count` names and then all of each column, so it may centre one.

        The template takes the names, an item of each column, and last the number of their row.
        """

        def for_one_row(*values: Any) -> Any:
            row = values[-1] if isinstance(values[-1], Recorded) else int(values[-1])
            return as_operand(build(*values[:count], *columns)).item_at(row)

        return cls(for_one_row, count + len(columns) + 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Template, (self.build, len(self.symbols), self._trial)

    @property
    def length(self) -> int:
        """Of the list that it is known to give at one value of each name; 0 for a single law."""
        return 0 if self.sketch is None else self.sketch.length

    @cached_property
    def structure(self) -> Structure:
        return Structure(self.sketch, self.symbols)

    def dimensions(self, count: int) -> Array | None:
        """Of its first `count` names, if it is recorded: see `dimensions`. The others are data."""
        if self.sketch is None:
            return None
        return dimensions(self.sketch, self.symbols[:count], self.symbols[count:])

    def growth_factors(self, count: int) -> dict[int, Recorded]:
        """Which of its first `count` names multiply growth, as A does in `A * exp(r * t)`."""
        if self.sketch is None:
            return {}
        return growth_factors(self.sketch, self.symbols[:count], self.symbols[count:])

    @cached_property
    def is_vectorised(self) -> bool:
        """Whether many values need no call of the model for each."""
        return self.sketch is not None or (
            self._trial is not None and self._takes_arrays(self._trial)
        )

    def at(self, *values: Array, place: Array | None = None) -> Broadcasting:
        """A law for each item of the arrays, which broadcast. `place` picks from its own lists."""
        arrays = values if place is None else (*values, place)
        shape = common_shape(arrays)
        if self.sketch is not None:
            laws = self.sketch.replayed([*self.symbols, PLACE][: len(arrays)], arrays)
        else:
            columns = [np.broadcast_to(each, shape).ravel() for each in values]
            laws = self._from_arrays(columns) if self.is_vectorised else None
            if laws is None:
                laws = LawList("a function", [self, *columns])
        assert isinstance(laws, Broadcasting)
        size = math.prod(shape)
        return laws if len(laws) == size else cast(Broadcasting, laws.take(np.zeros(size, np.intp)))

    def law(self, *values: float) -> Distribution:
        if not isinstance(law := self.build(*values), Distribution):
            raise ModelError(f"the model must give one distribution, not {law!r}.")
        return law

    def _takes_arrays(self, trial: Array) -> bool:
        """Only if each row is as it would be alone: `m - m.mean()` mixes them."""
        rows = np.vstack([trial, trial])
        return self._from_arrays(list(rows.T), range(len(trial))) is not None

    def _from_arrays(self, columns: list[Array], checked: Iterable[int] = ()) -> Any:
        """None if it fails, as it may for one bad row, or if a row is not as it would be alone."""
        if not columns or not columns[0].size:
            return None
        size, outermost = columns[0].size, (int(columns[0].argmin()), int(columns[0].argmax()))
        try:
            with np.errstate(all="ignore"), holding_warnings():
                laws = self.build(*columns)
                for row in {*checked, *outermost}:
                    alone = self.build(*(each[[row]] for each in columns)).parameters()
                    own = laws.take(np.array([row])).parameters()
                    if not np.allclose(own, alone, _SAME_PARAMETER, 0, equal_nan=True):
                        return None
        except Exception:  # a user's function may do anything with an array
            return None
        return laws if len(laws) == size else None


SINGLE["a function"] = Template.law


def _sketched(build: Callable[..., Any], symbols: Sequence[Symbol]) -> Sketch | None:
    try:
        with np.errstate(all="ignore"), holding_warnings():
            found = as_operand(build(*symbols))
    except Exception:  # a user's function may do anything with a symbol
        return None
    if not isinstance(found, Sketch):
        return None
    laws = (x for step in found.steps for x in step.operands if isinstance(x, Distribution))
    return None if any(map(_hides_a_symbol, laws)) else found


def _hides_a_symbol(law: Distribution) -> bool:
    """A user's own class may have kept one as its parameter, where no replay can reach it."""
    pending: list[Any] = [law]
    seen: set[int] = set()
    while pending:
        if isinstance(each := pending.pop(), Recorded):
            return True
        is_plain = isinstance(each, type | ModuleType | Family | Member | Atoms | Template)
        if is_plain or id(each) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, FunctionType):  # and not its module's names
            pending += [each.__closure__, each.__defaults__, each.__kwdefaults__]
        elif isinstance(each, np.ndarray):
            pending += list(each.flat) if each.dtype.kind == "O" else []
        else:
            pending += gc.get_referents(each)
    return False
