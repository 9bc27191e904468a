"""Quantities that follow from a fit's parameters, or from its law."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mixloom import Distribution, MixloomError
from mixloom.kit import (
    Array,
    Components,
    ModelError,
    as_number,
    as_numbers,
    ignoring_warnings,
    names_in,
)
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.written.names import place_of, stems_of
from mixloom_plugins.fitting.models.written.reading import read_text, with_scope


class Quantity:
    """Text in the names, and in `law`."""

    def __init__(
        self,
        name: str,
        given: Any,
        names: list[str],
        constants: Mapping[str, Any],
        law_at: Callable[[Array], Distribution],
        laws_at: Callable[[Array], Components] | None,
    ) -> None:
        """`laws_at` takes rows of values, if the model can."""
        self.name, self._law_at, self._laws_at = name, law_at, laws_at
        if name in names:
            raise ModelError(f"derived: {name} is the name of a parameter.")
        written, scope = with_scope(given)
        try:
            self._read(written, scope | dict(constants), names)
        except MixloomError as error:
            raise ModelError(f"derived: {name}: {error}") from None

    def _read(self, written: Any, scope: dict[str, Any], names: list[str]) -> None:
        if not isinstance(written, str):
            raise ModelError('it must be text, such as "exp(b)" or "law.ppf(0.99)".')
        stems, used = stems_of(names), names_in(written)
        self._takes_law = "law" in used and "law" not in stems
        taken = [name for name in stems if name in used] + ["law"] * self._takes_law
        self._build, slots, _ = read_text(written, taken, {}, {}, scope)
        if "[" in getattr(self._build, "text", ""):  # a list in it would pair up with the laws
            self._laws_at = None
        self._places = [place_of(x, names) for x in slots[: len(slots) - self._takes_law]]

    def at(self, values: Array) -> float:
        law = [self._law_at(values)] if self._takes_law else []
        try:
            return as_number(self._build(*values[self._places].tolist(), *law), "it")
        except MixloomError as error:
            raise ModelError(f"derived: {self.name}: {error}") from None

    def __call__(self, values: Array) -> Array:
        """At each row of values; NaN where it has none."""
        if self._takes_law and self._laws_at is not None:
            with suppress(*NO_SUCH_LAW), ignoring_warnings():
                return self._of_a_list(values, self._laws_at(values))
        found = np.full(len(values), np.nan)
        for row, own in enumerate(values):
            with suppress(*NO_SUCH_LAW), ignoring_warnings():
                found[row] = self.at(own)
        return found

    def _of_a_list(self, values: Array, laws: Components) -> Array:
        """Far quicker than a law at a time."""
        found = as_numbers(self._build(*values[:, self._places].T, laws), "it")
        return found.reshape(len(values))
