"""Quantities that follow from a fit's parameters, or from its law."""

from contextlib import suppress
from typing import Any

import numpy as np

from mixloom import MixloomError
from mixloom.kit import Array, ModelError, as_number, as_numbers, ignoring_warnings, names_in
from mixloom_plugins.fitting.models.written.model import NO_SUCH_LAW
from mixloom_plugins.fitting.models.written.names import place_of, stems_of
from mixloom_plugins.fitting.models.written.origin import ModelOrigin
from mixloom_plugins.fitting.models.written.reading import read_text, with_scope
from mixloom_plugins.fitting.sample import Sample


def quantities_for(derived: Any, origin: ModelOrigin, sample: Sample) -> list["Quantity"]:
    """The user's `derived` quantities. Each is tried at the start, so that a slip costs no fit."""
    if not isinstance(derived := derived or {}, dict):
        raise ModelError('derived must map names to expressions, such as {"odds": "exp(b)"}.')
    found = [Quantity(name, given, origin, sample) for name, given in derived.items()]
    with ignoring_warnings():
        for quantity in found:
            quantity.at(origin.model.start)
    return found


class Quantity:
    """A number written as text in the parameters and the fitted `law`, such as `law.ppf(0.99)`."""

    def __init__(self, name: str, given: Any, origin: ModelOrigin, sample: Sample) -> None:
        self.name, self._origin, self._sample = name, origin, sample
        if name in origin.model.names:
            raise ModelError(f"derived: {name} is the name of a parameter.")
        try:
            self._read(*with_scope(given))
        except MixloomError as error:
            raise ModelError(f"derived: {name}: {error}") from None

    def _read(self, text: Any, scope: dict[str, Any]) -> None:
        if not isinstance(text, str):
            raise ModelError('it must be text, such as "exp(b)" or "law.ppf(0.99)".')
        origin, model = self._origin, self._origin.model
        stems, used = stems_of(model.names), names_in(text)
        self._takes_law = "law" in used and "law" not in stems
        taken = [name for name in stems if name in used] + (["law"] if self._takes_law else [])
        constants = {name: x for name, x in origin.written.fixed.items() if name not in model.names}
        self._build, slots, _ = read_text(text, taken, {}, {}, scope | constants)
        parameters = slots[:-1] if self._takes_law else slots
        self._places = [place_of(name, model.names) for name in parameters]
        has_one_law = model.template.sketch is not None and not (origin.columns or model.turn)
        has_a_list = "[" in getattr(self._build, "text", "")  # it would pair up with the laws
        self._takes_many_laws = self._takes_law and has_one_law and not has_a_list

    def at(self, values: Array) -> float:
        """Its value, given one for each parameter. It raises an error if there is none."""
        law = [self._origin.overall_law(values, self._sample)] if self._takes_law else []
        try:
            return as_number(self._build(*values[self._places].tolist(), *law), "it")
        except MixloomError as error:
            raise ModelError(f"derived: {self.name}: {error}") from None

    def __call__(self, values: Array) -> Array:
        """Its value at each row of parameters; NaN where it has none."""
        if self._takes_many_laws:  # far quicker than one at a time
            with suppress(*NO_SUCH_LAW), ignoring_warnings():
                laws = self._origin.model.template.at(*values.T)
                found = as_numbers(self._build(*values[:, self._places].T, laws), "it")
                return found.reshape(len(values))
        found = np.full(len(values), np.nan)
        for row, one_row in enumerate(values):
            with suppress(*NO_SUCH_LAW), ignoring_warnings():
                found[row] = self.at(one_row)
        return found
