"""What the layers below `Distribution` may ask of a law. `Distribution` documents each member."""

from typing import Any, Protocol

from mixloom.distributions.outline import Outline
from mixloom.distributions.routes.answers import Answer, Kind
from mixloom.numerics.arrays import Array


class Law(Protocol):
    dim: int
    has_density: bool
    has_atoms: bool
    point_cost: float
    table_tolerance: float

    @property
    def rtol(self) -> float: ...

    @property
    def outline(self) -> Outline: ...

    def support(self) -> tuple[Any, Any]:
        """Two numbers, or two arrays for a vector."""

    def answer(self, kind: Kind, x: Array, *, log: bool = True) -> Answer: ...

    def list_atoms(self, tail: float) -> Array: ...

    def nearest_atom(self, x: Array) -> Array: ...

    def short_text(self) -> str: ...
